"""Whether the mass that Potentials leave to some variables depends on the other variables.

It does not if a move of the others only shifts and stretches the density, and the density's
height makes up for the stretch. That is shown by algebra, since a dependence may begin
anywhere, or be too slight to see where one looks.
"""

import enum
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_lift.graph.model.distributions import parameters
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.model.transforms import image
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.priors import ranks
from pymc_lift.graph.priors.expansion import COMPARISONS, Expander, Opaque, Polynomial, summed
from pymc_lift.graph.priors.roles import EXACT_CONSTANT, Role, is_flat, is_test, parents
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, ancestry, kind, operands, union
from pymc_lift.graph.terms.monomials import ONE, Monomial, multiply
from pymc_lift.native import matrices


class Mass(enum.Enum):
    """What a move of a variable does to a mass."""

    KEPT = enum.auto()
    CHANGED = enum.auto()
    UNKNOWN = enum.auto()


class _Family(NamedTuple):
    """Which parameters shift and stretch a distribution, the second by a ``power`` of itself."""

    location: int | None
    scale: int
    power: float = 1.0


_FAMILIES = {
    **dict.fromkeys(("NormalRV", "HalfNormalRV", "LaplaceRV", "CauchyRV"), _Family(0, 1)),
    **dict.fromkeys(("LogisticRV", "GumbelRV"), _Family(0, 1)),
    **dict.fromkeys(("ExponentialRV", "HalfCauchyRV", "ZeroSumNormalRV"), _Family(None, 0)),
    **dict.fromkeys(("GammaRV", "InvGammaRV", "HalfStudentTRV", "WeibullBetaRV"), _Family(None, 1)),
    "StudentTRV": _Family(1, 2),
    "MvNormalRV": _Family(0, 1, 0.5),
}


class Cluster:
    """Some variables, with their priors and some Potentials that act on them.

    Attributes
    ----------
    learnt : int
        The mask of the other variables that these read.
    """

    def __init__(self, model: ModelGraph, subjects: int, roles: Sequence[Role]) -> None:
        self.model, self.subjects, self.roles = model, subjects, roles
        read = union(role.factor.mask for role in roles) | parents(model, subjects)
        self.learnt = read & ~subjects
        self._variables = model.among(subjects)
        self._soft = [role.factor.value for role in roles if not role.is_hard]

    @cached_property
    def _implied(self) -> list[Node] | None:
        """The conditions that the subjects' transforms add, or None if some are hidden."""
        found: list[Node] = []
        for variable in self._variables:
            implied = image(variable.links, variable.node, self.model.values)
            if implied is None or not variable.continuous:
                return None
            # This prior has mass one on its own equalities, however it is stretched.
            own = "EQ" if kind(variable.rv) == "ZeroSumNormalRV" else None
            found += (self.model.graph.add(test) for test in implied if kind(test) != own)
        return found

    @cached_property
    def _tests(self) -> list[Node]:
        """The comparisons and the sets that the subjects meet."""
        roots = [*(role.factor.value for role in self.roles), *(self._implied or ())]
        within = lambda node: self.model.graph.masks[node] & self.subjects and node.name != ROUNDING
        tests = filter(is_test, ancestry(roots, within))
        return [test for test in tests if kind(test) in (*COMPARISONS, "Supplied")]

    def _gap(self, test: Node) -> Node:
        first, second = operands(test)
        return self.model.graph.add(first.astype("float64") - second)

    def _dimension(self, whole: bool) -> int | None:
        """Count the flat variables' free directions: the ``whole`` of them, or those penalised."""
        gaps = [self._gap(test) for test in self._tests if kind(test) == "EQ"]
        level = ranks.affine_map(self.model, gaps, self.subjects)
        if level is None or (fixed := level.rank()) is None:
            return None
        count: int | None = sum(variable.size for variable in self._variables if is_flat(variable))
        if not all(map(is_flat, self._variables)):
            return None if gaps else count
        if not whole:
            rows = ranks.penalised_map(self.model, self._soft, self.subjects)
            count = rows and ranks.rank(matrices.stack([rows.matrix, level.matrix]))
        return None if count is None else count - fixed

    def _standardised(self, expander: Expander, variable: FreeVariable) -> Polynomial | None:
        """Write a variable in terms of one whose prior is free of the variables in question."""
        if (family := _FAMILIES.get(kind(variable.rv))) is None:
            settled = all(expander.is_settled(expander.expand(n)) for n in operands(variable.rv))
            return {ONE: Opaque.ARRAY} if settled else None
        given = [expander.expand(self.model.graph.add(node)) for node in parameters(variable.rv)]
        shapes = (each for k, each in enumerate(given) if k not in (family.location, family.scale))
        location = {} if family.location is None else given[family.location]
        scale = expander.factor_of(given[family.scale])
        if location is None or scale is None or not all(map(expander.is_settled, shapes)):
            return None
        spread = multiply((scale, family.power))
        return summed([*location.items(), (spread, Opaque.ARRAY)], variable.shape)

    def _expander(self, moving: int, stretch: Monomial) -> Expander | None:
        """Return an expander in which the priors are standardised, and the flat ones stretched."""
        expander = Expander(self.model, self.subjects, moving)
        for variable in self._variables:
            flat: Polynomial = {stretch: Opaque.ARRAY}
            found = flat if is_flat(variable) else self._standardised(expander, variable)
            if found is None:
                return None
            expander.define(variable.node, found)
        return expander

    def _stretch(self, moving: int) -> Monomial:
        """Return the stretch of the flat variables that would take the weight off a penalty."""
        unknown = Expander.unknown(self.model, moving)
        if (expander := self._expander(moving, frozenset([(unknown, 1.0)]))) is None:
            return ONE
        for term in (term for log in self._soft for term in expander.expand(log) or ()):
            if (degree := dict(term).get(unknown)) and expander.factor_of({term: Opaque.ARRAY}):
                return multiply((term - {(unknown, degree)}, -1 / degree))
        return ONE

    def _log_mass(self, moving: int, whole: bool) -> list[np.ndarray | Opaque] | None:
        """Return the coefficients of the log-mass's terms in some variables, if it has terms."""
        stretch = self._stretch(moving)
        if self._implied is None or (expander := self._expander(moving, stretch)) is None:
            return None
        logs = [expander.total(role.factor.value) for role in self.roles]
        if not all(expander.is_settled(expander.expand(test)) for test in self._implied):
            return None
        if any(log is None for log in logs):
            return None
        if any(expander.moves(multiply((each, 1.0), (stretch, -1.0))) for each in expander.levels):
            return None
        if expander.moves(stretch):
            if (dimension := self._dimension(whole)) is None:
                return None
            logs.append(expander.logarithm(stretch, np.array(float(dimension))))
        terms = summed(term for log in logs if log for term in log.items())
        return [coefficient for term, coefficient in terms.items() if expander.moves(term)]

    def effect(self, variable: FreeVariable) -> Mass:
        """Tell what one of the `learnt` variables does to the mass of the penalised directions."""
        terms = self._log_mass(variable.bit, whole=False)
        if terms is not None and not terms:
            return Mass.KEPT
        # Several terms may be one function, written in two ways.
        single = terms is not None and len(terms) == 1 and terms[0] is not Opaque.ARRAY
        return Mass.CHANGED if single else Mass.UNKNOWN

    @cached_property
    def is_lone(self) -> bool:
        """Whether one penalty is the whole prior, but for signs that only halve its mass."""
        own = [r for r in self.roles if not r.is_hard and r.factor.mask & self.subjects]
        if len(own) != 1 or self._implied is None or not all(map(is_flat, self._variables)):
            return False
        inner = set(ancestry([own[0].factor.value]))
        cuts = [test for test in self._tests if test not in inner]
        moving = self.model.graph.mask(cuts) & self.learnt
        if moving or any(kind(test) in ("EQ", "Supplied") for test in cuts):
            return False
        if not cuts:
            return True
        signs = ranks.affine_map(self.model, list(map(self._gap, cuts)), self.subjects)
        rows = ranks.penalised_map(self.model, [own[0].factor.value], self.subjects)
        return all(each is not None and each.is_entrywise for each in (signs, rows))

    @property
    def is_steady(self) -> bool:
        """Whether the mass is known to be the same at all values of the `learnt` variables."""
        if any(role.is_hard and not role.factor.mask & self.subjects for role in self.roles):
            return False
        # The volume of an equality's solutions is not that of its slices, added up.
        levels = (test for test in self._tests if kind(test) in ("EQ", "Supplied"))
        if self.model.graph.mask(levels) & self.learnt:
            return False
        exact = [r for r in self.roles if any(p.name == EXACT_CONSTANT for p in r.pieces)]
        read = union(role.factor.mask for role in self.roles if role.is_hard)
        weighted = len(exact) == len(self._soft) == 1 and self.learnt == exact[0].weights & ~read
        if weighted and self.is_lone:
            return True
        return self._log_mass(self.learnt, whole=True) == []

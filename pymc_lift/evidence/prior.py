"""A model's prior, and the parts of it whose mass is not one by construction."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV

from pymc_lift.errors import ImproperPosteriorError, InputError, quote
from pymc_lift.evidence.likelihoods import may_hold_data
from pymc_lift.evidence.submodels import submodel
from pymc_lift.graph import Listing
from pymc_lift.graph.assembly.entry import listed
from pymc_lift.graph.joint.demands import find_demands
from pymc_lift.graph.model.factors import Factor, ModelGraph
from pymc_lift.graph.model.transforms import Between, Foreign, Link, read_transform
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.priors.invariance import Cluster
from pymc_lift.graph.priors.roles import Role, is_flat, overlapping, parents
from pymc_lift.graph.priors.tails import unbounded
from pymc_lift.graph.tensors.dims import has_dims
from pymc_lift.graph.tensors.internals import default_transform
from pymc_lift.graph.tensors.nodes import Node, ancestry, is_real, kind, operands, union

_FLAT = ("FlatRV", "HalfFlatRV")
# PyMC's densities of these lack a constant, or have in some of its versions.
_UNNORMALISED = ("CAR", "ICAR", "LKJ", "_LKJ")
# An equality that reads one of these can hold on a set that has volume.
_PIECEWISE = ("Abs", "Maximum", "Minimum", "Max", "Min", "Clip", "SortOp", "Sign", "Floor", "Ceil")
_log = logging.getLogger("pymc")


class Part(NamedTuple):
    """A mask of variables with all their ancestors, and the Potentials on them."""

    variables: int
    potentials: tuple[Node, ...]


def _has_flat(variable: FreeVariable) -> bool:
    return any(kind(node) in _FLAT for node in ancestry([variable.rv]))


def _is_confined(graph: ModelGraph, variable: FreeVariable) -> bool:
    """Tell whether a variable's transform may cut its prior, as the ordered one does."""

    def marks(links: Sequence[Link]) -> list[object]:
        bounds = [node for link in links if isinstance(link, Between) for node in link.parameters]
        # A bound that moves may meet another at one point, and part from it at the next.
        fixed = lambda node: np.ravel(graph.values[node]).tolist()
        return [*map(type, links), *(n if graph.graph.masks[n] else fixed(n) for n in bounds)]

    if not variable.links:
        return False
    usual = default_transform(variable.rv)
    if isinstance(variable.links[0], Foreign):
        return not has_dims(variable.value_var) and type(variable.transform) is not type(usual)
    links = read_transform(graph.graph, usual, variable.rv.owner.inputs, variable.value_var)
    return marks(links) != marks(variable.links)


def _is_loose(graph: ModelGraph, variable: FreeVariable) -> bool:
    """Tell whether a variable's own density may integrate to anything but one."""
    by_hand = isinstance(variable.rv.owner.op, CustomDistRV)
    unsure = by_hand or kind(variable.rv).startswith(_UNNORMALISED)
    return unsure or _has_flat(variable) or _is_confined(graph, variable)


def _is_thin(graph: ModelGraph, factor: Factor) -> bool:
    """Tell whether a Potential demands a smooth equality, which draws meet only by rounding."""
    for demand in find_demands(graph, factor)[1]:
        if demand.is_equality and demand.gap() is None:
            behind = ancestry(operands(demand.comparison), graph.graph.masks.__getitem__)
            if all(is_real(node) and kind(node) not in _PIECEWISE for node in behind):
                return True
    return False


class Prior:
    """The free variables' densities, times the Potentials that are not likelihoods.

    Parameters
    ----------
    model : pymc.Model
    likelihood : sequence of Potentials or of their names, optional
        Those that read an observed variable need not be listed.
    extra : sequence of Potentials
        Not the model's own, which `with_potential` may add to a part.

    Attributes
    ----------
    parts : list of Part
        They are independent of one another. Given them, all other variables have mass one.
    loose : int
        The mask of the variables that cannot be drawn from their own distribution.
    likelihood : list
        The other Potentials.
    """

    def __init__(self, model: pm.Model, likelihood: Listing, extra: Sequence[Node] = ()) -> None:
        self.model, every = model, [*model.potentials, *extra]
        graph = self.graph = ModelGraph(submodel(model, model.free_RVs, every, model.observed_RVs))
        factors = [factor for factor in graph.factors if factor.is_potential]
        self._roles = {p: Role.of(graph, f) for p, f in zip(every, factors, strict=True)}
        self._rvs = {v: rv for v in graph.variables for rv in model.free_RVs if rv.name == v.name}
        self.likelihood = self._likelihood(likelihood)
        own = [p for p in model.potentials if p not in self.likelihood and self._mask(p)]
        if likelihood is None:
            self._announce([self._roles[potential] for potential in own])
        loose = [v.bit for v in graph.variables if _is_loose(graph, v)]
        self.loose = union(loose)
        groups = overlapping(map(self.with_ancestors, [*loose, *map(self._mask, own)]))
        self.parts = [Part(g, tuple(p for p in own if self._mask(p) & g)) for g in groups]
        for part in self.parts:
            self._check_flat(part)

    def _mask(self, potential: Node) -> int:
        return self._roles[potential].factor.mask

    def _observations(self, roots: Sequence[Node]) -> list[Node]:
        observed = set(self.model.observed_RVs)
        return [node for node in ancestry(roots) if node in observed]

    def _likelihood(self, given: Listing) -> list[Node]:
        names = {getattr(term, "name", term) for term in listed(given)}
        potentials = {potential.name: potential for potential in self.model.potentials}
        if unknown := names.difference(potentials):
            raise InputError(
                f"likelihood lists {quote(sorted(map(str, unknown)))}, but the model's Potentials "
                f"are {quote(potentials) or 'none'}."
            )
        return [p for name, p in potentials.items() if name in names or self._observations([p])]

    def _announce(self, roles: Sequence[Role]) -> None:
        if unsure := may_hold_data(self.graph, roles):
            _log.warning(
                f"pymc-lift counts {quote(unsure)} as part of the "
                "prior. If a Potential holds data, name it in likelihood=[...]. If none does, "
                "likelihood=[] says so."
            )

    def with_ancestors(self, mask: int) -> int:
        """Add to some variables all that their priors read, however far back."""
        while more := parents(self.graph, mask) & ~mask:
            mask |= more
        return mask

    def names(self, mask: int) -> str:
        """List some variables for a message."""
        return quote(variable.name for variable in self.graph.among(mask))

    def variables(self, mask: int) -> list[Node]:
        """Return the model's own random variables."""
        return [self._rvs[variable] for variable in self.graph.among(mask)]

    def check_continuous(self, mask: int = -1) -> None:
        """Refuse the discrete variables of a mask."""
        if found := [v.name for v in self.graph.variables if v.bit & mask and not v.continuous]:
            raise InputError(
                f"{quote(found)} is discrete, and only continuous variables can be integrated. "
                "Sum it out of the model, as pm.Mixture and pymc_extras.marginalize do."
            )

    def flat(self, part: Part) -> int:
        """Return the variables of a part whose own prior has no finite mass."""
        return union(v.bit for v in self.graph.among(part.variables) if _has_flat(v))

    def _improper(self, mask: int) -> ImproperPosteriorError:
        return ImproperPosteriorError(
            f"The prior of {self.names(mask)} is improper: it has no finite mass, so there are no "
            "prior draws, prior probabilities or evidence. Give it a proper distribution, or a "
            "penalty or bounds that hold it in every direction. A learnt weight needs "
            "normalise=True."
        )

    def _check_flat(self, part: Part) -> None:
        flat, held = self.flat(part), union(map(self._mask, part.potentials))
        if flat & ~held:
            raise self._improper(flat & ~held)
        plain = union(v.bit for v in self.graph.among(flat) if is_flat(v) and not v.reads)
        if plain:
            priors = (
                f for f in self.graph.factors if f.variable and f.variable.bit & part.variables
            )
            logs = [
                f.reference for f in (*priors, *(self._roles[p].factor for p in part.potentials))
            ]
            if found := unbounded(self.graph, logs, plain, part.variables):
                raise self._improper(found)

    @contextmanager
    def blamed(self, part: Part) -> Iterator[None]:
        """Report an infinite integral as the fault of a part's prior."""
        try:
            yield
        except ImproperPosteriorError as error:
            suspects = self.graph.among(self.flat(part) or part.variables)
            named = union(v.bit for v in suspects if f"'{v.name}'" in str(error))
            raise self._improper(named or union(v.bit for v in suspects)) from None

    def with_potential(self, potential: Node) -> tuple[Part, list[Part]]:
        """Return the part that a further Potential makes, and the parts that it joins."""
        mask = self.with_ancestors(self._mask(potential))
        joined = [part for part in self.parts if part.variables & mask]
        variables = mask | union(part.variables for part in joined)
        return Part(
            variables, (*(p for part in joined for p in part.potentials), potential)
        ), joined

    def can_reject(self, part: Part) -> bool:
        """Tell whether a part is what constraints leave of draws that PyMC can make."""
        self._check_unobserved(part)
        hard = all(self._roles[potential].is_hard for potential in part.potentials)
        thin = (_is_thin(self.graph, self._roles[each].factor) for each in part.potentials)
        return hard and not part.variables & self.loose and not any(thin)

    def _check_unobserved(self, part: Part) -> None:
        if found := self._observations([*self.variables(part.variables), *part.potentials]):
            raise InputError(
                f"{self.names(part.variables) or 'The hypothesis'} cannot be weighed before the "
                f"data, since it reads the observed {quote(str(rv.name) for rv in found)}. Use "
                "the data themselves in place of that variable."
            )

    def steady(self, part: Part) -> int:
        """Return those variables of a part that are known to leave the mass of the rest alone."""
        roles = [self._roles[potential] for potential in part.potentials]
        subjects = union(role.subjects for role in roles if role.acts) | self.loose & part.variables
        others = part.variables & ~subjects
        if not subjects or not others or self.with_ancestors(others) & subjects:
            return 0
        return others if Cluster(self.graph, subjects, roles).is_steady else 0

    def model_of(self, part: Part, held: int = 0) -> tuple[pm.Model, float]:
        """Return a part as a model with some variables held, and the log-density of those."""
        graph, fixed = self.graph, self.graph.among(held)
        values = {self._rvs[variable]: graph.values[variable.node] for variable in fixed}
        logs = (graph.values[f.reference] for f in graph.factors if f.variable in fixed)
        free = self.variables(part.variables & ~held)
        model = submodel(self.model, free, part.potentials, held=values)
        return model, float(sum(map(np.sum, logs)))

    def posterior(self, *extra: Node) -> pm.Model:
        """Return the whole model, without the prior's constant Potentials."""
        own = [potential for part in self.parts for potential in part.potentials]
        potentials = [*own, *self.likelihood, *extra]
        return submodel(self.model, self.model.free_RVs, potentials, self.model.observed_RVs)

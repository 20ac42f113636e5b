"""Comparison of what was read with the model's own log-probability.

Each factor is compared at a few points of the set, in its tails, and on both sides of its
walls. That is repeated with the variables outside the block at two other settings.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pymc_lift.convex.target import Target
from pymc_lift.errors import LiftError, ModelMismatchError, quote
from pymc_lift.graph.checks import probes
from pymc_lift.graph.checks.references import ROUNDING_ERROR, Arithmetic, Placement, References
from pymc_lift.graph.compiled.functions import ConvexProgram
from pymc_lift.graph.model.factors import Factor, ModelGraph, impossible
from pymc_lift.graph.model.transforms import Foreign
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import union
from pymc_lift.graph.tensors.operations import TOLERANCES

# In PyMC's space. The second changes the sign of a made-up value.
_MOVES = (0.4, -1.3)
_SHRINKING = (1.0, 0.1, 1e-3)  # of a move, until the point stays in the set
# The share of their range by which two log-densities may differ, as constants in single precision
# make them do. Beside that come rounding errors, relative and in nats.
_MISFIT, _RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-5, 1e-11, 1e-9
# Further down than this many nats for each coordinate, PyMC's formulas may underflow.
_DEPTH = 60.0
# What an Op or an oracle raises at a made-up point, which then decides nothing.
_UNDECIDED = (LiftError, ArithmeticError, LookupError, ValueError)


class Subject(Protocol):
    """What was read, as it follows the values that its model holds."""

    model: ModelGraph

    def shares(self) -> dict[Factor, Target]:
        """Return each factor's own part of the target."""

    def refresh(self, changed: int) -> object:
        """Catch up with new values of the variables of a mask."""


def _energy(target: Target, xs: np.ndarray) -> np.ndarray:
    terms = (t.weight * t.function.at_each(t.image(xs))[0] for t in target.terms if t.weight)
    return sum(terms, np.zeros(len(xs)))


def _rounding(target: Target, xs: np.ndarray) -> np.ndarray:
    """Bound the error that cancellation in the terms' arguments causes at each row of ``xs``."""
    error = np.zeros(len(xs))
    for term in target.terms:
        sizes = (abs(term.matrix) @ np.abs(xs).T).T + np.abs(term.offset)
        slopes = term.function.at_each(term.image(xs))[1]
        error += ROUNDING_ERROR * term.weight * (np.abs(slopes) * sizes).sum(axis=1)
    return error


def _agree(ours: np.ndarray, theirs: np.ndarray, noise: np.ndarray | float) -> bool:
    """Tell whether two log-densities differ by a constant."""
    if not np.isfinite(theirs).all():
        return False
    if ours.size < 2:
        return True
    rounding = _RELATIVE_ERROR * (np.abs(ours) + np.abs(theirs)) + _ABSOLUTE_ERROR
    allowed = _MISFIT * np.ptp(ours) + rounding + noise
    return bool((ours - theirs - allowed).max() <= (ours - theirs + allowed).min())


def _calls_python(share: Target) -> bool:
    """Tell whether a share has an oracle of the user's, which is not asked in odd places."""
    functions = (term.function for term in share.every_term)
    return any(f.opaque and not isinstance(f, ConvexProgram) for f in functions)


@dataclass(frozen=True)
class _Comparison:
    """The shares and the model at one setting of the outside variables.

    ``moved`` lists the variables that the setting has moved from their current values.
    """

    shares: dict[Factor, Target]
    references: References
    place: Callable[[np.ndarray], Placement]
    variables: Sequence[FreeVariable]
    moved: Sequence[FreeVariable] = ()

    @cached_property
    def whole(self) -> Target:
        """The set, as far as no oracle of the user's describes it."""
        shares = list(self.shares.values())
        regions = (r for share in shares if not _calls_python(share) for r in share.regions)
        walls, equalities = [s.walls for s in shares], [s.equalities for s in shares]
        return Target.build(shares[0].dim, (), walls, equalities, regions)

    def logs(self, factor: Factor, xs: np.ndarray, how: Arithmetic) -> np.ndarray:
        """Return the model's log-density of a factor at each row of ``xs``."""
        return np.array([self.references.log(factor, self.place(x), how) for x in xs])

    def mismatch(self, factor: Factor, finding: str) -> ModelMismatchError:
        """Put a finding in words."""
        names = quote(v.name for v in self.moved if v.bit & factor.mask)
        where = f"at other values of {names}, " if names else ""
        return ModelMismatchError(
            f"'{factor.name}' was not read correctly: {where}{finding}. Nothing was sampled. "
            "Write the term in another way, and please report this with the model.",
            term=factor.name,
        )

    def check_density(self, factor: Factor, xs: np.ndarray, theirs: np.ndarray) -> None:
        """Compare a factor's values at points of the set, up to a constant."""
        share = self.shares[factor]
        ours = -_energy(share, xs)
        if np.isfinite(ours).all() and _agree(ours, theirs, 0.0):
            return
        shaken = self.logs(factor, xs, Arithmetic.SHAKEN)
        telling = np.isfinite(ours) & (np.isfinite(theirs) == np.isfinite(shaken))
        noise = 10 * np.abs(shaken - theirs) + _rounding(share, xs)
        if factor.value.dtype == "float32":
            noise += 1e-6 * np.abs(theirs)
        if _agree(ours[telling], theirs[telling], noise[telling]):
            return
        if not np.isfinite(theirs).any() and (np.isnan(theirs).all() or not factor.is_potential):
            raise impossible(factor.name, theirs[0])
        if not np.isfinite(theirs[telling]).all():
            raise self.mismatch(factor, "it rules out values that would have been sampled")
        gap = np.ptp((ours - theirs)[telling])
        raise self.mismatch(factor, f"its log-probability was off by as much as {gap:.3g}")

    def check(self, factor: Factor, xs: np.ndarray, far: Sequence[np.ndarray] = ()) -> None:
        """Compare a factor at points of the set, and then around its walls."""
        share = self.shares[factor]
        theirs = self.logs(factor, xs, Arithmetic.PLAIN)
        self.check_density(factor, xs, theirs)
        if _calls_python(share) or not np.isfinite(theirs[0]):
            return
        inside = list(far)
        outside: list[np.ndarray] = []
        with suppress(*_UNDECIDED):
            for x in probes.wall_points(share, self.whole.equalities, xs):
                (inside if probes.holds(share, x) else outside).append(x)
        # PyMC leaves the sum of a Dirichlet to its transform.
        outside += probes.off_equalities(share, xs) if factor.is_potential else ()
        if any(self._is_lost(factor, x) for x in outside):
            raise self.mismatch(factor, "it allows values that would never have been sampled")
        if inside:
            self._check_inside(factor, np.array([xs[0], *inside]), theirs[0])

    def _check_inside(self, factor: Factor, xs: np.ndarray, first: float) -> None:
        try:
            energies = _energy(self.shares[factor], xs)
            shallow = energies <= energies[0] + _DEPTH * xs.shape[1]
            xs = xs[shallow]
            theirs = np.array([first, *self.logs(factor, xs[1:], Arithmetic.PLAIN)])
            if not len(xs) or _agree(-energies[shallow], theirs, 0.0):
                return
            # A difference matters only where the sampler could go.
            kept = np.array([self._is_sampled(x) for x in xs])
        except _UNDECIDED:
            return
        self.check_density(factor, xs[kept], theirs[kept])

    def _is_sampled(self, x: np.ndarray) -> bool:
        point = self.place(x)
        priors = {factor.variable for factor in self.shares}
        others = (variable for variable in self.variables if variable not in priors)
        return (
            all(self.references.can_store(v, point, Arithmetic.PLAIN) for v in others)
            and all(probes.holds(share, x) for share in self.shares.values())
            and all(np.isfinite(_energy(share, x[None])[0]) for share in self.shares.values())
        )

    def _is_lost(self, factor: Factor, x: np.ndarray) -> bool:
        """Tell whether the model allows a point that a factor's share rules out."""
        point = self.place(x)
        how = Arithmetic.STRICT
        with suppress(*_UNDECIDED):
            if all(np.isfinite(self.references.log(f, point, how)) for f in (factor, *self.shares)):
                tolerance = 100 * max(TOLERANCES[node.dtype][0] for node in point)
                stored = all(self.references.can_store(v, point, how) for v in self.variables)
                return stored and probes.is_clear_of(self.shares[factor], x, tolerance)
        return False

    def is_possible(self, factors: Sequence[Factor], x: np.ndarray) -> bool:
        """Tell whether all of some factors are positive at ``x``."""
        return all(np.isfinite(self.references.log(f, self.place(x))) for f in factors)


def _move(variables: Sequence[FreeVariable], values: Values, step: float) -> None:
    """Move each variable in PyMC's space, by about ``step``. A discrete one moves by one."""
    stored = [
        None
        if any(isinstance(link, Foreign) for link in v.links)
        else v.transformed(values[v.node], values)
        for v in variables
    ]
    for variable, y in zip(variables, stored, strict=True):
        if y is not None and variable.continuous:
            uneven = 1 + 0.3 * np.sin(variable.bit.bit_length() + np.arange(y.size))
            values.set(variable.node, variable.natural(y + step * uneven.reshape(y.shape), values))
        elif y is not None and abs(step) >= min(map(abs, _MOVES)):
            values.set(variable.node, np.asarray(y + int(np.sign(step)), y.dtype))


def _other_settings(
    subject: Subject, now: _Comparison, x: np.ndarray
) -> Generator[_Comparison, None, None]:
    """Move the outside variables, as far as leaves ``x`` in the set. Then put them back."""
    model = subject.model
    changed = union(factor.mask for factor in now.shares) & ~model.graph.mask(now.place(x))
    outside = model.among(changed)
    values = model.values
    usual = {variable.node: values[variable.node] for variable in outside}

    def put_back() -> None:
        for node, value in usual.items():
            values.set(node, value)

    try:
        for step in _MOVES if outside else ():
            for shrink in _SHRINKING:
                other = None
                # A made-up setting may be one that the model rules out.
                with suppress(*_UNDECIDED):
                    put_back()
                    _move(outside, values, step * shrink)
                    subject.refresh(changed)
                    now.references.follow(values, changed)
                    tried = replace(now, shares=subject.shares(), moved=outside)
                    other = tried if probes.holds(tried.whole, x) else None
                if other:
                    yield other
                    break
    finally:
        if outside:
            put_back()
            subject.refresh(changed)


def _check_moved(model: ModelGraph, other: _Comparison, xs: np.ndarray) -> None:
    changed = model.graph.mask(variable.node for variable in other.moved)
    try:
        xs = xs[[probes.holds(other.whole, x) for x in xs]]
        for factor in other.shares:
            if factor.mask & changed:
                other.check(factor, xs)
    except ModelMismatchError:
        with suppress(*_UNDECIDED):
            apart = [f for f in model.factors if f.mask & changed and f not in other.shares]
            if not any(other.is_possible([*apart, *other.shares], x) for x in xs):
                return
        raise
    except _UNDECIDED:
        return


def verify(subject: Subject, xs: np.ndarray, place: Callable[[np.ndarray], Placement]) -> None:
    """Check each factor's share of the target, starting from the rows of ``xs``.

    Parameters
    ----------
    subject : Subject
        It is left as it was found.
    xs : ndarray
        A central point of the set, then a few that are scattered about it.
    place : callable
        Gives the natural value of each of the block's variables at a point, by node.

    Raises
    ------
    ModelMismatchError
        If a factor was misread. Its ``term`` is the factor's name.
    InputError
        If a factor is impossible wherever it was tried.
    """
    model = subject.model
    point = place(xs[0])
    block = model.among(model.graph.mask(point))
    now = _Comparison(subject.shares(), References(model, point), place, block)
    if not now.shares:
        return
    with np.errstate(all="ignore"):
        far = []
        with suppress(*_UNDECIDED):
            far = probes.far_points(now.whole, xs)
        for factor in now.shares:
            now.check(factor, xs, far)
        with closing(_other_settings(subject, now, xs[0])) as settings:
            for other in settings:
                _check_moved(model, other, xs[:3])

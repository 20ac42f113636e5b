"""Refusing equalities on which a prior's density is infinite.

A scale that nears its end draws its children together. If they gather on the equalities faster
than the scale's own prior falls off, the density there has no finite integral. Chains cannot
show that, since they never reach the neck of the funnel.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np
from pymc.pytensorf import reseed_rngs
from pytensor.tensor.random.type import RandomType
from scipy import linalg

from pymc_lift.errors import ImproperPosteriorError, InfeasibleError, InputError, quote
from pymc_lift.evidence.density import Density
from pymc_lift.evidence.prior import Part, Prior
from pymc_lift.evidence.submodels import INTERPRETED, simulator
from pymc_lift.graph.model.coordinates import Transformed
from pymc_lift.graph.model.variables import FreeVariable, mask_of
from pymc_lift.graph.priors.roles import PROBE_FAILURES
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.runs.preparation import prepare

_DEPTHS = np.arange(28.0, -1.0, -4.0)  # in the logarithm of a scale, from the deepest
_GATHERS = 0.5  # the least rise in log-density, over one step, of children that gather
_FALLS = 0.1  # the least fall in log-mass, over one step, of a tail that has a finite integral
_RESOLVED = 1e-13  # a spread beside the numbers that it is a difference of
_SPARE_DRAWS = 12  # beyond the number of equalities
_WALLED_OFF = 100.0  # standard deviations
_SUNK = 1e-14  # the low draws of a positive entry beside its high ones

# From a depth, a variable's value and the log-Jacobian of the way there.
Path = Callable[[float], tuple[np.ndarray, float]]


class _Spread:
    """How closely the prior's draws gather on some equalities, given one variable."""

    def __init__(self, prior: Prior, density: Density, given: FreeVariable) -> None:
        self._density = density
        natural = density.reading.coordinates.natural
        drawn = [prior.model[variable.name] for variable in natural]
        rng = np.random.default_rng(0)
        self._simulate = simulator(drawn, prior.variables(given.bit), rng, mode=INTERPRETED)
        self._solved = np.setdiff1d(np.arange(density.reading.dim), density.survey.reduction.free)

    def draws(self, value: np.ndarray, count: int) -> np.ndarray:
        """Return rows of x, from the same random numbers whatever the value."""
        shared = self._simulate.get_shared()
        reseed_rngs([each for each in shared if isinstance(each.type, RandomType)], 0)
        xs = np.array([np.concatenate(self._simulate(value), axis=None) for _ in range(count)])
        return np.pad(xs, [(0, 0), (0, self._density.reading.dim - xs.shape[1])])

    def gaps(self, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far rows of x are from the equalities, and the size of what that subtracts."""
        reduction = self._density.survey.reduction
        given, implied = xs[:, self._solved], reduction.expand(reduction.contract(xs))
        implied = implied[:, self._solved]
        return given - implied, (np.abs(given) + np.abs(implied)).max(axis=0)

    def log_density(self, value: np.ndarray) -> tuple[int, float]:
        """Return how many directions rounding leaves a spread, and a Gaussian's density at zero."""
        xs = self.draws(value, self._solved.size + _SPARE_DRAWS)
        gaps, sizes = self.gaps(xs)
        sizes = np.where(sizes > 0, sizes, 1.0)
        mean = gaps.mean(axis=0) / sizes
        triangle, order = linalg.qr(gaps / sizes - mean, mode="r", pivoting=True)
        rank = int(np.count_nonzero(np.abs(np.diag(triangle)) > _RESOLVED * len(xs) ** 0.5))
        root, kept = triangle[:rank, :rank], order[:rank]
        distance = linalg.solve_triangular(root, mean[kept], trans="T")
        log = -np.log(np.abs(np.diag(root)) * sizes[kept]).sum() - len(xs) * distance @ distance / 2
        excess = self._density.target.walls.image(xs)
        walled = (excess.min(axis=0) > _WALLED_OFF * excess.std(axis=0)) & (excess.std(axis=0) > 0)
        return rank, -np.inf if walled.any() else float(log)


def _paths(values: Values, variable: FreeVariable) -> Iterator[Path]:
    """Yield ways for a variable to run off, one entry at a time."""
    usual = np.broadcast_to(variable.typical(values), variable.shape) * 1.0
    own = Transformed.of(variable, values) if variable.transform else None
    y = Values.beside(values, {variable.node: usual})[own.forward] if own else usual

    def shifted(depth: float, way: np.ndarray) -> tuple[np.ndarray, float]:
        if own is None:
            return y + depth * way, 0.0
        moved = Values.beside(values, {own.leaf: y + depth * way})
        return moved[own.natural], float(np.sum(moved[own.jacobian]))

    def shrunk(depth: float, way: np.ndarray) -> tuple[np.ndarray, float]:
        usual_entries = np.asarray(values[variable.node])
        return np.where(way, np.exp(-depth), usual_entries), float(-depth * way.sum())

    for way in np.eye(y.size).reshape(y.size, *y.shape):
        yield from (partial(shifted, way=sign * way) for sign in (-1.0, 1.0))
        if own is None:
            yield partial(shrunk, way=way)


def _diverges(spread: _Spread, path: Path, log_prior: Callable[[np.ndarray], float]) -> bool:
    """Tell whether the mass on the equalities fails to fall, as deep as rounding lets one see."""
    near, far = (spread.gaps(spread.draws(path(depth)[0], 1))[0] for depth in _DEPTHS[-2:])
    if np.array_equal(near, far):
        return False
    full = spread.log_density(path(0.0)[0])[0]

    def level(depth: float) -> tuple[bool, float, float]:
        value, jacobian = path(depth)
        rank, log = spread.log_density(value)
        return rank >= full, log, log + jacobian + log_prior(value)

    for (seen, deep, deep_mass), (_, shallow, mass) in pairwise(map(level, _DEPTHS)):
        if seen:
            return deep > shallow + _GATHERS and deep_mass > mass - _FALLS
    return False


def _runs_off(prior: Prior, part: Part, density: Density, variable: FreeVariable) -> bool:
    graph, spread = prior.graph, _Spread(prior, density, variable)
    names = {variable.name, *(potential.name for potential in part.potentials)}
    own = [f for f in graph.factors if f.name in names and f.mask & variable.bit]
    logs = [f.reference for f in own if f.variable or f.mask == variable.bit]

    def log_prior(value: np.ndarray) -> float:
        moved = Values.beside(graph.values, {variable.node: value})
        return float(sum(np.sum(moved[log]) for log in logs))

    for path in _paths(graph.values, variable):
        with suppress(*PROBE_FAILURES):
            if _diverges(spread, path, log_prior):
                return True
    return False


def _scales(prior: Prior, part: Part, density: Density) -> Iterator[FreeVariable]:
    """Yield the variables that, at one of their ends, pile the prior up on the equalities."""
    graph, reading = prior.graph, density.reading
    tied = set(reading.labels[abs(density.target.equalities.matrix).sum(axis=0) > 0])
    tied |= set(np.delete(reading.labels, density.survey.reduction.free))
    children = mask_of(variable for variable in graph.variables if variable.name in tied)
    for variable in graph.among(prior.with_ancestors(children) & ~children):
        with suppress(*PROBE_FAILURES):
            if variable.name in reading.labels and _runs_off(prior, part, density, variable):
                yield variable


def _weight(prior: Prior, part: Part, density: Density) -> FreeVariable | None:
    """Return a plain scale that does so under a penalty, which cannot be drawn from."""
    if density.dim and prior.flat(part):
        try:
            prepare(density.model, density.model.free_RVs)
        except ImproperPosteriorError as error:
            named = (v for v in prior.graph.variables if f"posterior of '{v.name}'" in str(error))
            return next(named, None)
    return None


def _sinks(density: Density) -> bool:
    """Tell whether the pilot chains sink into a pole at the edge of a variable's own support."""
    try:
        points = np.concatenate([cell.draws.reshape(-1, density.dim) for cell in density.cells])
    except InfeasibleError:
        if density.target.curved:
            raise
        return True
    sizes = np.abs(density.survey.reduction.expand(points))
    low, high = np.quantile(sizes, [0.01, 0.99], axis=0)
    return bool((low < _SUNK * high).any())


def check_poles(prior: Prior, part: Part, density: Density) -> None:
    """Refuse a part whose density on its equalities is infinite, or all but so."""
    target = density.target
    if density.dim == target.dim or not target.remainder:
        return
    where = quote(target.equalities.names) or "its equalities"
    if scale := next(_scales(prior, part, density), None) or _weight(prior, part, density):
        raise InputError(
            f"The prior has an infinite density on {where}, or all but one, since '{scale.name}' "
            f"can draw its children together there. Give '{scale.name}' a prior that falls off "
            "faster at that end, such as a LogNormal, or write the smaller model and compare the "
            "two with log_evidence."
        )
    if _sinks(density) if density.dim else not np.isfinite(density.integral().log):
        raise InputError(
            f"The prior of {quote(density.reading.labels)} seems to have no finite, positive "
            f"density on {where}. A Beta or a Dirichlet with parameters under 1 can have an "
            "infinite density. Give it a bounded one, or test a narrow band."
        )

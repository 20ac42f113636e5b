"""Holding starts and draws to the constraints as the model states them, whoever made the draws."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pymc_lift.convex.target import Target
from pymc_lift.errors import InfeasibleError, quote
from pymc_lift.graph import Point
from pymc_lift.graph.joint.demands import Demand, find_demands
from pymc_lift.graph.model.deterministics import evaluate
from pymc_lift.graph.model.factors import Factor, ModelGraph
from pymc_lift.graph.model.variables import mask_of
from pymc_lift.graph.priors.roles import is_test
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import Node, ancestry, operands

# How far rounding may have moved an entry of a draw, over its size.
ROUNDING = 1e-9
# An equality mixes the entries, so each counts as no smaller than this share of the largest.
_MIXED = 1e-5
_NUDGES = 3  # one random direction could lie along the wall
_BATCH_ENTRIES = 1_000_000
_ORACLE_DRAWS = 100  # a region may be known only by an oracle in Python, which is slow


def constraints_of(model: ModelGraph) -> list[Factor]:
    """List the Potentials that test the variables."""
    potentials = (factor for factor in model.factors if factor.is_potential)
    varies = model.graph.masks.__getitem__
    return [factor for factor in potentials if any(map(is_test, ancestry([factor.value], varies)))]


def _values_at(model: ModelGraph, point: Point, mask: int) -> Values:
    """Return the graph's values with some variables, and all that those read, at PyMC's point."""
    values = Values.beside(model.values, {})
    for variable in model.among(model.with_parents(mask)):
        values.set(variable.node, variable.natural(point[variable.value_var.name], values))
    return values


def _rules_out(factor: Factor, values: Values) -> bool:
    try:
        return not np.all(values[factor.reference] > -np.inf)
    except IndexError:  # a discrete variable outside its support
        return True


def check_discrete_starts(model: ModelGraph, starts: Iterable[Point]) -> None:
    """Refuse starts that the discrete variables alone rule out, and warn of equalities on them.

    PyMC's steps accept no move from a point of zero density, so they would stay there.
    """
    discrete = mask_of(variable for variable in model.variables if not variable.continuous)
    own = [factor for factor in model.factors if factor.mask and not factor.mask & ~discrete]
    for chain, start in enumerate(starts):
        values = _values_at(model, start, discrete)
        if broken := [factor for factor in own if _rules_out(factor, values)]:
            names = (variable.name for factor in broken for variable in model.among(factor.mask))
            raise InfeasibleError(
                f"Chain {chain} starts at values of {quote(names)} that are ruled out by "
                f"{quote(factor.name for factor in broken)}, and PyMC's steps for discrete "
                "variables cannot leave such a start. Give initvals that are allowed."
            )
    for factor in constraints_of(model):
        equalities = [d.test for d in find_demands(model, factor)[1] if d.stated and d.is_equality]
        if held := model.among(model.graph.mask(equalities) & discrete):
            warnings.warn(
                f"'{factor.name}' holds {quote(variable.name for variable in held)} to an "
                "equality. PyMC's steps change one discrete entry at a time, which breaks it, so "
                "those entries may never leave their start, and the draws are then wrong. Solve "
                "the equality for one entry, or list the allowed states in one Categorical.",
                stacklevel=2,
            )


def _excess(demand: Demand) -> Node | None:
    """Return what is positive just where a demand fails, and grows with the distance."""
    if (gap := demand.gap()) is not None or not demand.is_equality:
        return gap
    left, right = operands(demand.comparison)
    return demand.factor.graph.add(abs(left - right))


def _sizes(rows: np.ndarray, largest: float) -> np.ndarray:
    """Return the size that sets the rounding error of each entry of some draws."""
    return np.maximum(np.abs(rows).max(axis=0), _MIXED * largest)


def _is_beyond_rounding(
    model: ModelGraph, factor: Factor, draws: Mapping[str, np.ndarray], rounding: float
) -> np.ndarray:
    """Mark those of some draws that fail a constraint by more than a rounding error."""
    count = len(next(iter(draws.values())))
    excesses = [_excess(demand) for demand in find_demands(model, factor)[1]]
    if not excesses or any(excess is None for excess in excesses):
        return np.ones(count, bool)

    def excess_at(values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.hstack([each.reshape(count, -1) for each in evaluate(model, excesses, values)])

    real = {name: rows for name, rows in draws.items() if rows.dtype.kind == "f"}
    tops = {name: np.abs(rows).max(initial=0.0) for name, rows in real.items()}
    sizes = {name: _sizes(rows, max(tops.values())) for name, rows in real.items()}
    # A transform may compute each entry from all the others.
    for name in real.keys() & {variable.name for variable in model.variables if variable.links}:
        sizes[name] = sizes[name] + tops[name]
    rng = np.random.default_rng(0)
    excess = excess_at(draws)
    allowed = np.zeros_like(excess)
    with np.errstate(invalid="ignore"):
        for _ in range(_NUDGES):
            nudged = {name: rng.normal(rows, rounding * sizes[name]) for name, rows in real.items()}
            allowed = np.fmax(allowed, np.abs(excess_at({**draws, **nudged}) - excess))
        return ~(excess <= allowed).all(axis=1)


def broken_by_draws(
    model: ModelGraph, draws: Mapping[str, np.ndarray], rounding: float = ROUNDING
) -> list[str]:
    """Name the constraints that any of some draws of the free variables break."""
    names = []
    for factor in constraints_of(model):
        (logs,) = evaluate(model, [factor.value], draws)
        failed = ~(logs.reshape(len(logs), -1) > -np.inf).all(axis=1)
        suspects = {name: rows[failed] for name, rows in draws.items()}
        if failed.any() and _is_beyond_rounding(model, factor, suspects, rounding).any():
            names.append(factor.name)
    return names


def broken_at_point(
    model: ModelGraph, constraints: Sequence[Factor], point: Point, rounding: float
) -> list[str]:
    """Name the constraints that one of PyMC's points breaks."""
    values = _values_at(model, point, model.graph.mask(factor.value for factor in constraints))
    if not any(_rules_out(factor, values) for factor in constraints):
        return []
    values = _values_at(model, point, mask_of(model.variables))
    draw = {variable.name: values[variable.node][None] for variable in model.variables}
    return broken_by_draws(model, draw, rounding)


def broken_in_target(target: Target, xs: np.ndarray) -> list[str]:
    """Name the constraints of a target that any of some rows of x break."""
    size = np.abs(xs).max()
    names: list[str] = []
    for rows, excess in ((target.walls, np.positive), (target.equalities, np.abs)):
        allowed = ROUNDING * rows.magnitude(_sizes(xs, size))
        for batch in np.array_split(xs, len(xs) * len(rows) // _BATCH_ENTRIES + 1):
            names.extend(rows.names[~(excess(rows.image(batch)) <= allowed).all(axis=0)])
    spaced = xs[:: len(xs) // _ORACLE_DRAWS + 1]
    for region in target.regions:
        if not all(region.value(x) <= ROUNDING * size for x in spaced):
            names.append(region.name)
    return names


def breach(names: Sequence[str]) -> str:
    """Word the warning for draws that break some constraints."""
    return (
        f"pymc-lift: some draws break {quote(names)}, so they are not from this posterior. Check "
        "the start values, and any other step or oracle. If those are right, please report it."
    )


def check_chains(model: ModelGraph, chains: Iterable[Mapping[str, np.ndarray]]) -> None:
    """Warn if the draws of the free variables in any chain break a constraint."""
    if names := [name for draws in chains for name in broken_by_draws(model, draws)]:
        warnings.warn(breach(names), stacklevel=2)

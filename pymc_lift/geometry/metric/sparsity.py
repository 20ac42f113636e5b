"""Choosing the structure of a metric."""

import numpy as np

from pymc_lift.convex.target import Rows, Target
from pymc_lift.geometry.metric.metrics import SPARSE, Metric
from pymc_lift.geometry.metric.precision import (
    BANDED,
    DENSE,
    DIAGONAL,
    Roots,
    banded_metric,
    bandwidth,
    factor,
    narrowest,
    solve_scaled,
    unit_scaled,
)
from pymc_lift.geometry.metric.sparse import diagonal_metric, is_sound, sparse_metric, work_allowed
from pymc_lift.geometry.scaling import single_entries

_SMALL = 100  # dimensions in which a dense metric is cheap, and a window of draws can correct it
_SHORTEST_CHAIN = 30  # dimensions from which a tridiagonal solve beats a dense product
_WORST_PIVOT = 1e3  # the inverse of one, past which a band's solves lose too many digits
_LARGEST_DENSE, _MOST_ENTRIES = 4000, 40_000_000  # these keep a frame within a gigabyte
# What a bounce costs, in units of one product of sparse entries, as measured on AVX-512.
_ROW, _DENSE_ENTRY, _SPARSE_ENTRY, _TABLE_ENTRY = 6.0, 1.5, 4.0, 0.3
_CHAIN_ROW, _BAND_ROW, _BAND_ENTRY = 12.0, 80.0, 2.0
# With so many walls a box is worth this much longer flights, by the cost of a pass for each bounce.
_MANY_WALLS, _BOX_GAIN = 200, 5.0
_QUICK_LOOK, _LONGEST_LOOK = 30, 3000  # steps of conjugate gradients


def _is_chain(roots: Roots, dim: int) -> bool:
    """Tell whether a precision is tridiagonal, and its band factor is quick and accurate."""
    if dim < _SHORTEST_CHAIN or bandwidth(roots) > 1:
        return False
    roots = unit_scaled(roots)[1]
    return bool(roots) and banded_metric(roots).units.max() < _WORST_PIVOT


def _is_round(roots: Roots, dim: int, allowed: float) -> bool:
    """Tell whether a diagonal metric lengthens flights by less than the ``allowed`` factor.

    It does so by the root of the smallest eigenvalue, which takes as many iterations to see.
    """
    if allowed < 1:
        return False
    probe = 1.0 + np.random.default_rng(0).standard_normal(dim)
    thorough = min(int(3 * allowed), _LONGEST_LOOK)
    for iterations in sorted({_QUICK_LOOK, max(thorough, _QUICK_LOOK)}):
        slow = solve_scaled(roots, probe, iterations)
        if roots and allowed**2 * sum(np.sum((root @ slow) ** 2) for root in roots) < slow @ slow:
            return False
    return True


def _pass_cost(roots: Roots) -> float:
    entries = (
        _DENSE_ENTRY * root.size if isinstance(root, np.ndarray) else _SPARSE_ENTRY * root.nnz
        for root in roots
    )
    return _ROW * sum(root.shape[0] for root in roots) + sum(entries)


def _cheapest(roots: Roots, dim: int, banded: bool) -> tuple[str, float]:
    """Return the structure with the least work for an independent draw, and that of a bounce."""
    _, roots = unit_scaled(roots)
    rows, work = sum(root.shape[0] for root in roots), _pass_cost(roots)
    costs = {}
    if dim <= _LARGEST_DENSE and dim * rows <= _MOST_ENTRIES:
        costs[DENSE] = _TABLE_ENTRY * dim * rows
    width = narrowest(roots)[1]
    if banded and dim * width <= _MOST_ENTRIES:
        costs[BANDED] = work + dim * (_CHAIN_ROW if width <= 1 else _BAND_ROW + _BAND_ENTRY * width)
    return min(costs.items(), key=lambda item: item[1], default=(DIAGONAL, np.inf))


def _unless_round(roots: Roots, dim: int, structure: str, cost: float) -> str:
    roots = unit_scaled(roots)[1]
    is_round = cost == np.inf or _is_round(roots, dim, cost / max(_pass_cost(roots), 1.0))
    return DIAGONAL if is_round else structure


def choose_structure(roots: Roots, dim: int, banded: bool = True, trusted: bool = False) -> str:
    """Pick a dense, a banded or a diagonal metric, by a count of operations.

    A small precision stays dense, which lets draws correct it, unless it is ``trusted``.
    """
    if dim <= _SMALL:
        return BANDED if banded and trusted and _is_chain(roots, dim) else DENSE
    return _unless_round(roots, dim, *_cheapest(roots, dim, banded))


def is_box(walls: Rows) -> bool:
    """Tell whether each wall is on one coordinate, and alone on its side of that."""
    _, columns, slopes = single_entries(walls.matrix)
    return np.unique(np.sign(slopes) * (columns + 1)).size == len(walls)


def suits_a_box(target: Target, roots: Roots) -> bool:
    """Tell whether a diagonal metric is worth having, for bounces that cost one coordinate each."""
    is_plain = not (target.regions or target.curved) and all(
        t.function.smooth for t in target.terms
    )
    if not (is_plain and len(target.walls) >= _MANY_WALLS and is_box(target.walls)):
        return False
    return _is_round(unit_scaled(roots)[1], target.dim, _BOX_GAIN)


def choose_metric(target: Target, roots: Roots) -> Metric:
    """Return the cheapest metric of any structure, for a target whose terms show its shape."""
    dim = target.dim
    if dim <= _SMALL:
        return factor(roots, choose_structure(roots, dim, trusted=True))
    if suits_a_box(target, roots):
        return diagonal_metric(roots, target.terms)
    structure, cost = _cheapest(roots, dim, banded=True)
    metric = sparse_metric(roots, target.terms, work_allowed(roots, target.terms))
    if metric is not None:
        solves = 2 * (_SPARSE_ENTRY * metric.columns.size + _DENSE_ENTRY * metric.rows.size)
        own = _pass_cost(roots) + _CHAIN_ROW * dim + solves
        if not len(target.walls) and all(term.function.smooth for term in target.terms):
            own /= dim**0.25  # kicks grow with the fourth root of the dimension, bounces the square
        if own < cost and is_sound(metric):
            structure, cost = SPARSE, own
    structure = _unless_round(roots, dim, structure, cost)
    return metric if metric and structure == SPARSE else factor(roots, structure)

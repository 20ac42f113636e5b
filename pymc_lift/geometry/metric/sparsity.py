"""Choosing between a dense, a banded and a diagonal metric."""

import numpy as np

from pymc_lift.geometry.metric.precision import (
    BANDED,
    DENSE,
    DIAGONAL,
    Roots,
    banded_metric,
    bandwidth,
    narrowest,
    solve_scaled,
    unit_scaled,
)

_SMALL = 100  # dimensions in which a dense metric is cheap, and a window of draws can correct it
_SHORTEST_CHAIN = 30  # dimensions from which a tridiagonal solve beats a dense product
_WORST_PIVOT = 1e3  # the inverse of one, past which a band's solves lose too many digits
_LARGEST_DENSE, _MOST_ENTRIES = 4000, 40_000_000  # these keep a frame within a gigabyte
# What a bounce costs, in units of one product of sparse entries, as measured on AVX-512.
_ROW, _DENSE_ENTRY, _SPARSE_ENTRY, _TABLE_ENTRY = 6.0, 1.5, 4.0, 0.3
_CHAIN_ROW, _BAND_ROW, _BAND_ENTRY = 12.0, 80.0, 2.0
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


def choose_structure(roots: Roots, dim: int, banded: bool = True, trusted: bool = False) -> str:
    """Pick the structure with the least work for an independent draw, by a count of operations.

    A small precision stays dense, which lets draws correct it, unless it is ``trusted``.
    """
    if dim <= _SMALL:
        return BANDED if banded and trusted and _is_chain(roots, dim) else DENSE
    _, roots = unit_scaled(roots)
    rows = sum(root.shape[0] for root in roots)
    work = _ROW * rows + sum(
        _DENSE_ENTRY * root.size if isinstance(root, np.ndarray) else _SPARSE_ENTRY * root.nnz
        for root in roots
    )
    costs = {}
    if dim <= _LARGEST_DENSE and dim * rows <= _MOST_ENTRIES:
        costs[DENSE] = _TABLE_ENTRY * dim * rows
    width = narrowest(roots)[1]
    if banded and dim * width <= _MOST_ENTRIES:
        costs[BANDED] = work + dim * (_CHAIN_ROW if width <= 1 else _BAND_ROW + _BAND_ENTRY * width)
    if not costs:
        return DIAGONAL
    best = min(costs, key=costs.__getitem__)
    return DIAGONAL if _is_round(roots, dim, costs[best] / max(work, 1.0)) else best

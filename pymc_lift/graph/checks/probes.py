"""Points that tell a wrong set from the right one: far out, and on both sides of its walls."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import lsqr

from pymc_lift.convex.target import Rows, Target
from pymc_lift.native import matrices

_MARGIN = 1e-3  # of the way to a wall
_FAR = 10.0  # times the scatter of the given points, which is about half a standard deviation
_NEAREST, _FARTHEST = 1e-3, 1e6  # times that scatter, between which an edge is sought
_KINDS = 6  # of walls, in one factor
_SLACK = 1e-11  # the relative rounding error of a long sum


def _size(rows: Rows, x: np.ndarray) -> np.ndarray:
    return matrices.row_sizes(rows.matrix) * np.abs(x).max() + np.abs(rows.offset)


def holds(target: Target, x: np.ndarray) -> bool:
    """Tell whether ``x`` is in a target's set, up to rounding."""
    walls, level = target.walls, target.equalities
    gaps = walls.image(x)
    if not ((gaps <= 0).all() or (gaps <= _SLACK * walls.magnitude(x)).all()):
        return False
    if len(level) and not (np.abs(level.image(x)) <= _SLACK * _size(level, x)).all():
        return False
    return all(region.value(x) <= 0 for region in target.regions)


def is_clear_of(target: Target, x: np.ndarray, tolerance: float) -> bool:
    """Tell whether ``x`` is outside a target's set by more than a model would forgive."""
    walls, level = target.walls, target.equalities
    return bool(
        (walls.image(x) > tolerance * _size(walls, x)).any()
        or (np.abs(level.image(x)) > 1e-2 * _size(level, x)).any()
        or any(region.value(x) > tolerance * np.abs(x).max() for region in target.regions)
    )


def _reach(target: Target, x: np.ndarray, step: np.ndarray, limit: float) -> float:
    """Return how many steps lead from ``x`` to the edge of a set, or the limit."""
    walls = target.walls
    if len(walls):
        slopes = walls.matrix @ step
        rising = slopes > _SLACK * np.abs(slopes).max()
        limit = (-walls.image(x)[rising] / slopes[rising]).min(initial=limit)
    for region in target.regions:
        if limit > _NEAREST and not region.value(x + limit * step) <= 0:
            low = _NEAREST
            while limit > low * (1 + _MARGIN / 2):
                middle = (low * limit) ** 0.5
                inside = region.value(x + middle * step) <= 0
                low, limit = (middle, limit) if inside else (low, middle)
    return float(limit)


def far_points(whole: Target, xs: np.ndarray) -> list[np.ndarray]:
    """Return points of the set in the tails, where a missing wall would show."""
    longest = sorted(xs[1:] - xs[0], key=np.linalg.norm)[-2:]
    steps = [sign * step for step in longest for sign in (1, -1)]
    return [xs[0] + (1 - _MARGIN) * _reach(whole, xs[0], s, _FAR) * s for s in steps]


def _normals(share: Target, x: np.ndarray, elsewhere: np.ndarray) -> Iterator[np.ndarray]:
    """Yield an outward normal for each kind of wall, and for the first and the last region."""
    if len(walls := share.walls):
        # Lower bounds, upper bounds, differences and sums differ in these two.
        kinds = 3 * matrices.row_counts(walls.matrix) + np.sign(walls.matrix @ np.ones(x.size))
        rows = {*np.unique(kinds, return_index=True)[1][:_KINDS], len(walls) - 1}
        yield from matrices.dense(walls.matrix[sorted(rows)])
    for region in dict.fromkeys(share.regions[:1] + share.regions[-1:]):
        yield region.cut(elsewhere).matrix[0]


def wall_points(share: Target, equalities: Rows, xs: np.ndarray) -> Iterator[np.ndarray]:
    """Yield points just inside and just outside a factor's walls, on all the ``equalities``."""
    x = xs[0]
    spread = np.ptp(xs, axis=0)
    for normal in _normals(share, x, xs[-1]):
        step = scaled = spread * normal
        if len(equalities):
            across = matrices.scale_columns(equalities.matrix, spread).T
            step = scaled - across @ lsqr(across, scaled, atol=1e-15, btol=1e-15, iter_lim=200)[0]
        if (length := np.linalg.norm(step)) > 1e-6 * np.linalg.norm(scaled):
            step = spread * step / length
            if 0 < (reach := _reach(share, x, step, _FARTHEST)) < _FARTHEST:
                yield from (x + (1 + side * _MARGIN) * reach * step for side in (-1, 1))


def off_equalities(share: Target, xs: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a point beside a factor's first equality, if it has one."""
    if len(share.equalities):
        normal = matrices.dense(share.equalities.matrix[:1])[0]
        yield xs[0] + 0.05 * np.abs(xs).max() * np.sign(normal)

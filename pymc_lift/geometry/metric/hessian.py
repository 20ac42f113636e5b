"""The mean Hessian of a remainder, by differences of its gradient.

Coordinates that share no neighbour are moved together (Curtis, Powell and Reid, 1974), so a chain
or a hierarchy takes a few gradients, whatever its size.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_lift.convex.target import Target

_LARGEST = 20_000  # dimensions, each of which takes one gradient to find the pattern
_BATCH_ENTRIES = 200_000  # of the points that are evaluated at once
_STEP = 1e-4  # of a standard deviation, where neither rounding nor bending spoils a difference
_ALWAYS_WHOLE = 150  # dimensions in which a full Hessian is cheap
_MOST_NEIGHBOURS = 40  # of a coordinate, on average, in a larger one
_ROUNDING = 1e-7  # of a Hessian in standard deviations, which a long sum leaves in its zeros
_HUBS = 0.5, 2.0  # times the root of the dimension, the neighbours of what may best move alone


def gradients_at(target: Target, points: np.ndarray) -> np.ndarray:
    """Return the remainder's gradient at each row, which is NaN outside its domain."""
    total = np.zeros_like(points)
    for term in target.remainder:
        values, slopes = term.function.at_each(term.image(points))
        slopes[~np.isfinite(values)] = np.nan
        total += term.weight * (slopes @ term.matrix)
    return total


def _changes(target: Target, points: np.ndarray, steps: sparse.csr_array) -> Iterator[np.ndarray]:
    """Yield the change of the gradient along each row of ``steps``, some rows at a time.

    The first axis is that of the ``points``.
    """
    size, here = _BATCH_ENTRIES // points.size + 1, gradients_at(target, points)
    for start in range(0, steps.shape[0], size):
        moved = points[:, None] + steps[start : start + size].toarray()
        found = gradients_at(target, moved.reshape(-1, target.dim))
        yield found.reshape(moved.shape) - here[:, None]


def _colours(pattern: sparse.csr_array) -> np.ndarray:
    """Colour the columns greedily, so that no row has two of one colour."""
    clashes = sparse.csr_array(pattern.T @ pattern)
    colours = np.full(pattern.shape[1], -1)
    for j in range(colours.size):
        taken = set(colours[clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]].tolist())
        colours[j] = next(colour for colour in range(colours.size) if colour not in taken)
    return colours


class Pattern(NamedTuple):
    """Entry k of a Hessian is in ``rows[k]`` and ``columns[k]``, and its mirror image is too.

    It can be read in that row when all columns of one of the ``colours`` move. A coordinate that
    is left out has the colour -1.
    """

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray

    @classmethod
    def of(cls, neighbours: sparse.csr_array, is_free: np.ndarray) -> "Pattern":
        """Return the pattern among the marked coordinates, in few colours."""
        free = np.flatnonzero(is_free)
        pattern = neighbours[free][:, free]
        found = []
        for least in np.sqrt(free.size) * np.array(_HUBS):
            is_hub = np.diff(pattern.indptr) > least
            colours = np.full(is_free.size, -1)
            colours[free[is_hub]] = np.arange(is_hub.sum())
            colours[free[~is_hub]] = is_hub.sum() + _colours(pattern[~is_hub][:, ~is_hub])
            rows, columns = pattern.nonzero()
            readable = is_hub[columns] | ~is_hub[rows]
            found.append(cls(free[rows[readable]], free[columns[readable]], colours))
        return min(found, key=lambda own: own.cost)

    @property
    def cost(self) -> int:
        """How many gradients give the Hessian at one point."""
        return int(self.colours.max()) + 2


def find_neighbours(
    target: Target, u: np.ndarray, deviations: np.ndarray
) -> sparse.csr_array | None:
    """Mark the entries of the remainder's Hessian at ``u``, unless it is large and dense."""
    dim, parts = u.size, []
    if dim > _LARGEST:
        return None
    # In a random order, the first columns show how dense the others are.
    order = np.random.default_rng(0).permutation(dim)
    steps = sparse.diags_array(_STEP * deviations, format="csr")[order]
    for (changes,) in _changes(target, u[None], steps):
        parts.append(sparse.csr_array(~(np.abs(changes) * deviations < _ROUNDING * _STEP)))
        seen, entries = sum(part.shape[0] for part in parts), sum(part.nnz for part in parts)
        if dim > _ALWAYS_WHOLE and entries > _MOST_NEIGHBOURS * (seen + dim / 4):
            return None
    found = sparse.vstack(parts, format="csr")[np.argsort(order)]
    return sparse.csr_array(found + found.T + sparse.eye_array(dim, dtype=bool), dtype=float)


def mean_hessian(
    target: Target, pattern: Pattern, points: np.ndarray, deviations: np.ndarray
) -> sparse.csr_array:
    """Return the mean of the remainder's Hessian over the rows of ``points``."""
    (rows, columns, colours), dim = pattern, target.dim
    free = np.flatnonzero(colours >= 0)
    steps = sparse.csr_array(
        (_STEP * deviations[free], (colours[free], free)), (pattern.cost - 1, dim)
    )
    means = [
        np.nan_to_num(c, posinf=0, neginf=0).mean(axis=0) for c in _changes(target, points, steps)
    ]
    found = np.vstack(means)[colours[columns], rows] / (_STEP * deviations[columns])
    half = sparse.csr_array((found, (rows, columns)), (dim, dim))
    read = sparse.csr_array((np.ones(rows.size), (rows, columns)), (dim, dim))
    return sparse.csr_array((half + half.T).multiply((read + read.T).power(-1)))

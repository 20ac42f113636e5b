"""The metric: a factor of the precision ``sum(A.T @ W @ A)``, dense, banded or diagonal."""

from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from pymc_lift.geometry.metric.metrics import (
    BANDED,
    DENSE,
    DIAGONAL,
    BandedMetric,
    DenseMetric,
    DiagonalMetric,
    Metric,
)
from pymc_lift.geometry.metric.triangles import banded_lower, dense_upper
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

# Matrices B whose ``B.T @ B`` sum to the precision.
Roots: TypeAlias = list[Matrix]

_NARROW, _LOCAL = 8, 50  # a band not worth reordering, and the longest row that allows it
_BAND_WORK = 1e9  # of a factorisation that is worth making for one solve
# A Newton step needs its direction only. The ridge keeps a singular precision solvable.
_ROUGH, _SOLVE_STEPS, _RIDGE = 1e-3, 200, 1e-12
_MOST_SWING = -0.95  # of an autocorrelation, which keeps the noise that it implies finite
# Draws that have not yet spread must not collapse the metric. Both are ratios of variances.
_LEAST_LEVEL, _MOST_SHRINKING = 1e-4, 1e-2


def root_of(matrix: Matrix, curvature: np.ndarray) -> Matrix:
    """Return ``sqrt(W) @ A`` for a curvature W that is a vector or a matrix."""
    if curvature.ndim == 1:
        return matrices.scale_rows(matrix, np.sqrt(curvature))
    length = np.sqrt(np.maximum(np.diag(curvature), 1e-300))
    values, vectors = np.linalg.eigh(curvature / length / length[:, None])
    return ((vectors * np.sqrt(np.maximum(values, 0.0))).T * length) @ matrix


def squares(root: Matrix) -> np.ndarray:
    """Return the diagonal of ``root.T @ root``."""
    if isinstance(root, np.ndarray):
        return np.einsum("ij,ij->j", root, root)
    return np.bincount(root.indices, root.data**2, root.shape[1])


def diagonal_of(roots: Roots) -> np.ndarray:
    """Return the precision's diagonal, with ones where nothing is known."""
    diagonal = np.sum([squares(root) for root in roots], axis=0)
    return np.where(diagonal > 0, diagonal, 1.0)


def unit_scaled(roots: Roots) -> tuple[np.ndarray, Roots]:
    """Scale the columns so that the precision has a unit diagonal."""
    scale = 1 / np.sqrt(diagonal_of(roots))
    return scale, [matrices.scale_columns(root, scale) for root in roots if root.shape[0]]


def bandwidth(roots: Roots) -> int:
    """Return how far the precision reaches from its diagonal."""
    width = 0
    for root in roots:
        row, column, _ = matrices.cells(root)
        if row.size:
            starts = np.flatnonzero(np.diff(row, prepend=-1))
            first, last = (end.reduceat(column, starts) for end in (np.minimum, np.maximum))
            width = max(width, int((last - first).max()))
    return width


def narrowest(roots: Roots) -> tuple[Roots, int, np.ndarray]:
    """Return roots with a narrow band, its width, and their order of columns.

    A ring, or two series that are added, has a narrow band only once it is reordered.
    """
    width = bandwidth(roots)
    given = roots, width, np.arange(roots[0].shape[1] if roots else 0)
    if width <= _NARROW or any(
        matrices.row_counts(root).max(initial=0) > min(_LOCAL, width / 2) for root in roots
    ):
        return given
    pattern = abs(sparse.vstack([sparse.csr_array(root) for root in roots], format="csr"))
    order = reverse_cuthill_mckee(sparse.csr_array(pattern.T @ pattern), symmetric_mode=True)
    moved = [root[:, order] for root in roots]
    return (moved, new, order) if 2 * (new := bandwidth(moved)) < width else given


def banded_metric(roots: Roots) -> BandedMetric:
    """Return the metric of a precision, in the order that gives it a narrow band."""
    scale, roots = unit_scaled(roots)
    dim = scale.size
    roots, width, order = narrowest(roots or [matrices.identity(dim)])
    lower, band = banded_lower(roots, dim, width), np.zeros((dim, width))
    for k in range(1, width + 1):
        band[k:, width - k] = lower[k, : dim - k] / lower[0, k:]
    return BandedMetric(scale / lower[0, np.argsort(order)], order, band)


def dense_root(roots: Roots) -> np.ndarray:
    """Return a matrix R for which ``R @ R.T`` is the inverse of a precision."""
    scale, roots = unit_scaled(roots)
    root = linalg.lapack.dtrtri(dense_upper(roots, scale.size), overwrite_c=True)[0]
    root *= scale[:, None]
    return root


def factor(roots: Roots, structure: str) -> Metric:
    """Return the metric of a precision."""
    if structure == DIAGONAL:
        return DiagonalMetric(diagonal_of(roots) ** -0.5)
    return banded_metric(roots) if structure == BANDED else DenseMetric(dense_root(roots))


def solve_scaled(roots: Roots, vector: np.ndarray, iterations: int) -> np.ndarray:
    """Roughly invert a precision that has a unit diagonal, by conjugate gradients."""
    transposed = [root.T for root in roots]

    def product(v: np.ndarray) -> np.ndarray:
        return sum((t @ (r @ v) for r, t in zip(roots, transposed, strict=True)), _RIDGE * v)

    operator = LinearOperator((vector.size, vector.size), product, dtype=np.float64)
    return cg(operator, vector, rtol=_ROUGH, maxiter=iterations)[0]


def solve(roots: Roots, structure: str, vector: np.ndarray) -> np.ndarray:
    """Multiply by the inverse of the precision, roughly unless it is dense or a narrow band."""
    scale, roots = unit_scaled(roots)
    if roots and structure == DENSE:
        return scale * linalg.lapack.dpotrs(dense_upper(roots, scale.size), scale * vector)[0]
    if roots and structure == BANDED:
        moved, width, order = narrowest(roots)
        if scale.size * width**2 <= _BAND_WORK:
            lower, found = banded_lower(moved, scale.size, width), scale * vector
            found[order] = linalg.lapack.dpbtrs(lower, found[order], lower=True)[0]
            return scale * found
    return scale * (solve_scaled(roots, scale * vector, _SOLVE_STEPS) if roots else scale * vector)


def correct(metric: DenseMetric, draws: np.ndarray) -> DenseMetric:
    """Stretch a dense metric where draws show a variance that noise cannot explain.

    Eigenvalues of the whitened covariance inside the Marchenko-Pastur bulk give way to
    their mean.
    """
    white = metric.to_y(draws - draws.mean(axis=0))
    count, dim = white.shape
    values, vectors = np.linalg.eigh(white.T @ white / count)
    if not values[-1] > 0:
        return metric
    # Autocorrelation leaves about half of the draws' worth. Where they swing from side to side,
    # their squares hardly change and are worth less still.
    modes = white @ vectors
    swing = np.einsum("ij,ij->j", modes[1:], modes[:-1]) / np.maximum(count * values, 1e-300)
    square = np.clip(swing, _MOST_SWING, 0.0) ** 2
    noise = np.sqrt(2 * (1 + square) / (1 - square) * dim / count)
    level = np.median(values[-min(dim, count - 1) :]) * min(1.0, (count - 1) / dim)
    level = max(level, _LEAST_LEVEL * values[-1])
    low = np.where(noise < 1, level * (1 - noise) ** 2, -np.inf)
    bulk = (values > low) & (values < level * (1 + noise) ** 2)
    values = np.where(bulk, values[bulk].mean() if bulk.any() else level, values)
    return DenseMetric(
        metric.root @ (vectors * np.sqrt(np.maximum(values, _MOST_SHRINKING * level)))
    )

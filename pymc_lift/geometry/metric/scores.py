"""A metric from draws and the energy's gradients at them.

It is the geometric mean of the draws' covariance and the inverse of the gradients', which
minimises the Fisher divergence to a standard normal. For a Gaussian that is exact as soon as the
draws span the space, however little they have mixed.
"""

import numpy as np

from pymc_lift.geometry.metric.precision import Metric, squares
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

_ALWAYS_DENSE, _LARGEST_DENSE = 60, 1500
_RIDGE = 1e-6
# A direction with no gradient, as between curved walls, takes its width from the draws.
_FLOOR = 0.1


def widths(metric: Metric) -> np.ndarray:
    """Return the length of each row of a metric's root."""
    if metric.root.ndim == 1:
        return np.abs(metric.root)
    size = np.maximum(np.abs(metric.root).max(axis=1), 1e-300)  # squares could overflow
    return size * np.linalg.norm(metric.root / size[:, None], axis=1)


def _variances(draws: np.ndarray, scores: np.ndarray, walls: Matrix) -> np.ndarray:
    """Return the variance that each column should have in the metric."""
    spread = draws.var(axis=0)
    return spread / np.sqrt(np.maximum(spread * (scores.var(axis=0) + squares(walls)), _FLOOR))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _RIDGE**2) ** exponent) @ vectors.T


def _axes(draws: np.ndarray, scores: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """Return the eigenvectors of the geometric mean, within the span of the rows."""
    count, dim = draws.shape
    draws, scores = ((part - part.mean(axis=0)) / np.sqrt(count) for part in (draws, scores))
    span = np.linalg.qr(np.vstack([draws, scores]).T)[0] if 2 * count < dim else np.eye(dim)
    draws, scores = draws @ span, np.vstack([scores, walls]) @ span
    ridge = _RIDGE * np.eye(span.shape[1])
    values, vectors = np.linalg.eigh(draws.T @ draws + ridge)
    root = vectors * np.sqrt(np.maximum(values, _RIDGE))
    middle = _power(root.T @ (scores.T @ scores + ridge) @ root + ridge**2, -0.5)
    return span @ np.linalg.eigh(root @ middle @ root.T)[1]


def _log_correlation(draws: np.ndarray, scores: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """Return the logarithm of the geometric mean.

    Each half of the draws finds axes and the other measures along them, so that an axis that is
    only noise gets an ordinary width.
    """
    halves, total = np.array_split(np.arange(len(draws)), 2), np.zeros((draws.shape[1],) * 2)
    for finding, measuring in (halves, halves[::-1]):
        axes = _axes(draws[finding], scores[finding], walls)
        found = _variances(draws[measuring] @ axes, scores[measuring] @ axes, walls @ axes)
        total += (axes * np.log(np.where(found > 0, found, 1.0))) @ axes.T / 2
    return total


def fit_scores(
    draws: np.ndarray, scores: np.ndarray, walls: Matrix, old: Metric, work: int
) -> Metric:
    """Return the metric for rows of draws and of gradients.

    ``walls`` is a root of the precision that walls add. A coordinate that never moved gets a
    part of its ``old`` width. A dense metric must be worth its cost beside a gradient's ``work``.
    """
    (count, dim), variances = draws.shape, _variances(draws, scores, walls)
    known = (variances > 0) & (variances < np.inf) & (np.ptp(draws, axis=0) > 0)
    scale = np.where(known, np.sqrt(variances), 0.3 * widths(old))
    if not known.all() or not 1 < dim <= _LARGEST_DENSE or count < min(dim + 4, 50):
        return Metric.plain(scale)
    near = matrices.scale_columns(walls, scale)
    near = matrices.dense(near[np.argsort(-matrices.row_sizes(near))[: 10 * dim]])
    log = _log_correlation((draws - draws.mean(axis=0)) / scale, scores * scale, near)
    values, vectors = np.linalg.eigh(log)
    # The legs of a flight are as many as the widest direction is longer than the narrowest.
    gain, cost = np.exp(np.ptp(values) / 2), 1.3 + 2 * dim**2 / (work + 200 * dim)
    if dim > _ALWAYS_DENSE and gain < cost:
        return Metric.plain(scale)
    return Metric.plain(scale[:, None] * (vectors * np.exp(values / 2)))

"""A metric from draws and the energy's gradients at them.

It is the geometric mean of the draws' covariance and the inverse of the gradients', which
minimises the Fisher divergence to a standard normal. For a Gaussian that is exact as soon as the
draws span the space, however little they have mixed.
"""

import numpy as np

from pymc_lift.geometry.metric.metrics import DenseMetric, DiagonalMetric, Metric
from pymc_lift.geometry.metric.precision import squares
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

_ALWAYS_DENSE = 60  # dimensions in which its products cost less than any gradient
_LARGEST_DENSE = 1500  # dimensions in which its decompositions take seconds
_ENOUGH_DRAWS, _SPARE_DRAWS = 50, 4  # to look for axes: so many, or so many more than dimensions
_RIDGE = 1e-6  # on variances near one, for the directions that the draws do not span
_STUCK = 0.3  # of its old standard deviation goes to a coordinate that never moved
_WALLS_A_DIMENSION = 10  # the nearest, which are enough to show the shape
_LEAST_GAIN = 1.3  # that is not noise
_COORDINATE_WORK = 200  # what a step costs for each coordinate, besides the gradient's own work
# A direction with no gradient, as between curved walls, takes its width from the draws.
_FLOOR = 0.1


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
    count, dim = draws.shape
    variances = _variances(draws, scores, walls)
    known = (variances > 0) & (variances < np.inf) & (np.ptp(draws, axis=0) > 0)
    scale = np.where(known, np.sqrt(variances), _STUCK * old.standard_deviations())
    if (
        not known.all()
        or not 1 < dim <= _LARGEST_DENSE
        or count < min(dim + _SPARE_DRAWS, _ENOUGH_DRAWS)
    ):
        return DiagonalMetric(scale)
    near = matrices.scale_columns(walls, scale)
    near = matrices.dense(near[np.argsort(-matrices.row_sizes(near))[: _WALLS_A_DIMENSION * dim]])
    log = _log_correlation((draws - draws.mean(axis=0)) / scale, scores * scale, near)
    values, vectors = np.linalg.eigh(log)
    # The steps of a flight are as many as the widest direction is longer than the narrowest.
    gain = np.exp(np.ptp(values) / 2)
    cost = _LEAST_GAIN + 2 * dim**2 / (work + _COORDINATE_WORK * dim)
    if dim > _ALWAYS_DENSE and gain < cost:
        return DiagonalMetric(scale)
    return DenseMetric(scale[:, None] * (vectors * np.exp(values / 2)))

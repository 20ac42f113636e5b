"""A metric from draws and the energy's gradients at them.

It is the geometric mean of the draws' covariance and the inverse of the gradients', which
minimises the Fisher divergence to a standard normal. For a Gaussian that is exact as soon as the
draws span the space, however little they have mixed.
"""

from dataclasses import replace

import numpy as np

from pymc_lift.geometry.metric.metrics import DenseMetric, DiagonalMetric, Metric, SparseMetric
from pymc_lift.geometry.metric.precision import squares
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

ALWAYS_DENSE = 60  # dimensions in which its products cost less than any gradient
LARGEST_DENSE = 300  # dimensions, past which a window of draws shows only some axes
_FAR_OFF, _MOST_AXES = (
    2.0,
    100,
)  # the ratio of variances that earns an axis, as in nutpie, and a cap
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


def _log_correlation(
    draws: np.ndarray, scores: np.ndarray, walls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and the eigenvectors of the geometric mean's logarithm.

    Each half of the draws finds axes and the other measures along them, so that an axis that is
    only noise gets an ordinary width. The eigenvalues that are left out are zero.
    """
    halves, axes, logs = np.array_split(np.arange(len(draws)), 2), [], []
    for finding, measuring in (halves, halves[::-1]):
        axes.append(own := _axes(draws[finding], scores[finding], walls))
        found = _variances(draws[measuring] @ own, scores[measuring] @ own, walls @ own)
        logs.append(np.log(np.where(found > 0, found, 1.0)) / 2)
    span, within = np.linalg.qr(np.hstack(axes))
    values, vectors = np.linalg.eigh((within * np.hstack(logs)) @ within.T)
    return values, span @ vectors


def _spreads(draws: np.ndarray, scores: np.ndarray, walls: Matrix) -> np.ndarray:
    """Return each column's standard deviation in the metric, or NaN if it never moved."""
    variances = _variances(draws, scores, walls)
    known = (variances > 0) & (variances < np.inf) & (np.ptp(draws, axis=0) > 0)
    return np.where(known, np.sqrt(variances), np.nan)


def _has_enough(draws: np.ndarray) -> bool:
    count, dim = draws.shape
    return dim > 1 and count >= min(dim + _SPARE_DRAWS, _ENOUGH_DRAWS)


def fit_scores(
    draws: np.ndarray, scores: np.ndarray, walls: Matrix, old: Metric, work: int
) -> Metric:
    """Return a dense or a diagonal metric for rows of draws and of gradients.

    ``walls`` is a root of the precision that walls add. A coordinate that never moved gets a
    part of its ``old`` width. A dense metric must be worth its cost beside a gradient's ``work``.
    """
    dim, spreads = draws.shape[1], _spreads(draws, scores, walls)
    if np.isnan(spreads).any() or dim > LARGEST_DENSE or not _has_enough(draws):
        return DiagonalMetric(
            np.where(np.isnan(spreads), _STUCK * old.standard_deviations(), spreads)
        )
    near = matrices.scale_columns(walls, spreads)
    near = matrices.dense(near[np.argsort(-matrices.row_sizes(near))[: _WALLS_A_DIMENSION * dim]])
    centred = (draws - draws.mean(axis=0)) / spreads
    values, vectors = _log_correlation(centred, scores * spreads, near)
    # The steps of a flight are as many as the widest direction is longer than the narrowest.
    gain = np.exp(np.ptp(values) / 2)
    cost = _LEAST_GAIN + 2 * dim**2 / (work + _COORDINATE_WORK * dim)
    if dim > ALWAYS_DENSE and gain < cost:
        return DiagonalMetric(spreads)
    root = np.eye(dim) + (vectors * np.expm1(values / 2)) @ vectors.T
    return DenseMetric(spreads[:, None] * root)


def misfit(draws: np.ndarray, scores: np.ndarray) -> float:
    """Return the Fisher divergence to a standard normal that the best diagonal metric leaves."""
    draws, scores = draws - draws.mean(axis=0), scores - scores.mean(axis=0)
    return float(
        (draws.std(axis=0) * scores.std(axis=0)).sum() - (draws * scores).mean(axis=0).sum()
    )


def corrected(metric: SparseMetric, draws: np.ndarray, scores: np.ndarray) -> SparseMetric:
    """Correct a metric, from draws and gradients that it has whitened, as nutpie does.

    Each coordinate gets a spread, and each axis whose width is far off gets a stretch.
    """
    no_walls = np.zeros((0, draws.shape[1]))
    spreads = np.nan_to_num(_spreads(draws, scores, no_walls), nan=_STUCK)
    if not _has_enough(draws):
        return replace(metric, spreads=spreads)
    centred = (draws - draws.mean(axis=0)) / spreads
    values, vectors = _log_correlation(centred, scores * spreads, no_walls)
    kept = np.argsort(-np.abs(values))[:_MOST_AXES]
    kept = kept[np.abs(values[kept]) > np.log(_FAR_OFF)]
    axes = np.ascontiguousarray(vectors[:, kept].T)
    return replace(metric, spreads=spreads, axes=axes, stretches=np.exp(-values[kept] / 2))

"""Finding the entries of small variables on which the remainder's curvature in the rest depends.

A second difference of the gradient, along two random directions, shows that for all entries at
once. So it finds a scale in any form, centred or not, and also a correlation or a length.
"""

import numpy as np

from pymc_lift.convex.target import Target
from pymc_lift.geometry.metric.hessian import gradients_at

_SMALL = 10  # entries, as in the Cholesky factor of four effects
_PROBES = 12  # give each influence to within a factor of two
_STEP = 0.01  # of a standard deviation
# An influence is twice the factor by which the others lower an entry's variance, less two. One must
# be strong for the search to have found anything, and weak ones then come along.
_STRONG, _WEAK = 1.0, 0.1


def are_small(labels: np.ndarray) -> np.ndarray:
    """Mark the entries of variables that are small, and smaller than the largest."""
    _, owners, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return ((sizes <= _SMALL) & (sizes < sizes.max(initial=0)))[owners]


def find_hyperparameters(
    target: Target, centre: np.ndarray, draws: np.ndarray, is_small: np.ndarray, most: int
) -> np.ndarray:
    """Return up to ``most`` of the marked entries, in order."""
    # What changes from one draw to the next has about the covariance given the hyperparameters.
    changes = np.diff(draws, axis=0) * ~is_small / np.sqrt(2)
    changes = changes[changes.any(axis=1)]
    if len(changes) < 2 * _PROBES:
        return np.zeros(0, int)
    chosen = np.random.default_rng(0).permutation(len(changes))[: 2 * _PROBES]
    v, w = _STEP * changes[chosen].reshape(2, _PROBES, -1)
    deviations = draws.std(axis=0) * is_small
    corners = gradients_at(target, centre + np.vstack([v + w, v - w, w - v, -v - w]))
    bends = np.tensordot([1, -1, -1, 1], corners.reshape(4, _PROBES, -1), 1) / (2 * _STEP) ** 2
    # This is the squared change in the scaled Hessian, as an entry moves by a deviation.
    influences = np.nan_to_num(np.mean((bends * deviations) ** 2, axis=0), posinf=0.0)
    strongest = np.argsort(-influences)[:most]
    is_found = influences.max() >= _STRONG
    return np.sort(strongest[is_found & (influences[strongest] >= _WEAK)])

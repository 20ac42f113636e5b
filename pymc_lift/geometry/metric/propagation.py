"""The mean and the covariance of a density within many walls, by expectation propagation.

A barrier counts every wall, however redundant, so its ellipsoid can be far off the set's shape.
Here each wall gives way to the Gaussian factor that has the same effect on its row's mean and
variance, given all the other factors (Braunstein, Muntoni and Pagnani, 2017).
"""

import numpy as np
from scipy import special

from pymc_lift.convex.target import Rows, Target
from pymc_lift.geometry.gram import gram_entries, row_blocks
from pymc_lift.geometry.interior.equalities import MAX_COUPLED_DIMENSIONS
from pymc_lift.geometry.metric.precision import Roots, dense_root, squares
from pymc_lift.geometry.progress import report
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

_SMALL, _CHEAP = 100, 1000
_STRAYS = 0.01  # the most that the chance of ending a flight beyond a far wall may be
_SWEEPS, _DAMPING, _CLOSE = 40, 0.7, 0.1


def needs_propagation(target: Target) -> bool:
    """Tell whether many walls each join several coordinates, as a network's do.

    Warm-up learns such a shape slowly. Walls that are small, or large and local, are left to it.
    """
    dim, walls = target.dim, target.walls.matrix
    if target.regions or not _SMALL < dim <= MAX_COUPLED_DIMENSIONS:
        return False
    many = 10 * np.count_nonzero(matrices.row_counts(walls) > 4) >= dim
    return bool(many and (dim <= _CHEAP or 10 * gram_entries(walls) >= dim**2))


def _variances(matrix: Matrix, root: np.ndarray) -> np.ndarray:
    """Return the variance of each row under the covariance ``root @ root.T``."""
    variances, root = np.empty(matrix.shape[0]), np.ascontiguousarray(root)
    for rows, block in row_blocks(matrix):
        variances[rows] = squares((block @ root).T)
    return variances


def far_walls(walls: Rows, mean: np.ndarray, roots: Roots) -> np.ndarray:
    """Mark the walls that draws hardly ever reach, given their mean and their precision.

    A log-concave law has a mass of at most ``exp(1 - z)`` beyond z standard deviations.
    """
    distances = -walls.image(mean) / np.sqrt(_variances(walls.matrix, dense_root(roots)))
    order, far = np.argsort(-distances), np.empty(len(walls), bool)
    far[order] = np.cumsum(np.exp(1 - distances[order])) < _STRAYS
    return far


def _tail(edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far past an edge a standard normal that exceeds it lies, and its variance."""
    mean = np.sqrt(2 / np.pi) / special.erfcx(edge / np.sqrt(2))
    far = edge > 100
    gap = np.where(far, 1 / edge, mean - edge)
    return gap, np.where(far, gap**2, 1 - mean * gap)


def propagate(
    walls: Rows, u: np.ndarray, roots: Roots, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the approximate mean and each wall's precision, or None if they do not settle.

    Parameters
    ----------
    walls : Rows
    u : ndarray
        A central point, whose barrier gives the first factors.
    roots, gradient
        The precision and the gradient at ``u`` of a Gaussian that stands for the energy.
    """
    matrix = walls.matrix
    # Each factor is held as its precision, and its force at the present mean.
    force = -1 / walls.image(u)
    precision = force**2
    for sweep in range(_SWEEPS):
        report(f"finding the shape of a polytope of {u.size:,} dimensions, at sweep {sweep + 1}")
        root = dense_root([*roots, matrices.scale_rows(matrix, np.sqrt(precision))])
        step = -root @ ((gradient + force @ matrix) @ root)
        u, force = u + step, force + precision * (matrix @ step)
        gradient = gradient + sum((part @ step) @ part for part in roots)
        z, variance = walls.image(u), _variances(matrix, root)
        # Without its own factor, a row has this precision. The wall then cuts that normal law.
        others = np.maximum(1 / variance - precision, 1e-6 / variance)
        unit = others**-0.5
        edge = z / unit + force * unit
        gap, shrink = _tail(edge)
        shift = (z + gap * unit) / np.sqrt(variance)
        miss = np.maximum(np.abs(shift), np.abs(np.log(shrink / (others * variance)))).max()
        if miss < _CLOSE and (z < 0).all():
            return u, precision
        if not np.isfinite(miss):
            break
        wanted = others * np.maximum(1 / shrink - 1, 0.0)
        force += _DAMPING * ((edge + gap) / unit + wanted * (z + gap * unit) - force)
        precision += _DAMPING * (wanted - precision)
    return None

"""A Gaussian fitted to a landscape about a point, and what it says of the mass and the scales.

Curvature is the change of the gradient over part of a width, so a kink counts for the room that it
leaves. A flat wall counts by its barrier. The scales are judged with the other entries
integrated out: the neck of a funnel has a high density, and little room.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_lift.geometry.metric.precision import squares
from pymc_lift.geometry.mode.landscape import Landscape
from pymc_lift.native import matrices

MOST_DENSE = 200  # dimensions, past which a fit is diagonal
_PROBES = 6  # of a diagonal fit
_LEAST_BEND = 0.2  # of the energy in a scale's logarithm, which bounds its width
_NUDGE = 1e-3  # of a scale's logarithm, for a difference
_BENDS = 1e-4, 1e8  # the curvatures that one pass believes, where the last fit expects 1
_PASSES = 8
_REACH = 0.5  # widths. Further off a smooth density bends, and nearer a kink is missed.


@dataclass(frozen=True, eq=False)
class Fit:
    """A Gaussian in z, as ``root @ y`` for a white y, where ``root`` is a matrix or a diagonal.

    The logarithm of the room that the inner entries have falls with each scale's logarithm at
    the rate ``slopes``, which itself changes at about the rate ``bends``. ``surprise`` is the
    largest log-ratio of a curvature to what the fit before had expected. The true ``log_volume``
    may well be larger by the ``doubt``.
    """

    root: np.ndarray
    log_volume: float
    slopes: np.ndarray
    bends: np.ndarray
    surprise: float
    doubt: float


def widths_of(root: np.ndarray) -> np.ndarray:
    """Return the standard deviation of each entry under a fit's root."""
    return root if root.ndim == 1 else np.linalg.norm(root, axis=1)


def _upper(precision: np.ndarray) -> np.ndarray:
    """Return a triangular factor of a symmetric matrix, with negative curvature mirrored."""
    sizes = np.sqrt(np.maximum(np.abs(precision.diagonal()), _BENDS[0]))
    unit = precision / sizes / sizes[:, None]
    # True curvature is symmetric. What is not shows how small an eigenvalue could be mere error.
    noise = min(np.linalg.norm(unit - unit.T) / np.sqrt(len(unit)), 1.0)
    unit = np.clip((unit + unit.T) / 2, -1.0, 1.0)
    np.fill_diagonal(unit, 1.0 + 1e-8 + noise / 2)
    unit /= 1 + noise / 2
    upper, failed = linalg.lapack.dpotrf(unit)
    if failed:
        values, vectors = np.linalg.eigh(unit)
        upper = linalg.cholesky((vectors * np.maximum(np.abs(values), 0.05)) @ vectors.T)
    return upper * np.minimum(sizes, np.sqrt(_BENDS[1]))


def _differences(
    landscape: Landscape, z: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the gradient's first and second differences along rows, shortened where need be."""
    first, second = np.zeros(steps.shape), np.zeros(steps.shape)
    left = np.arange(len(steps))
    for length in _REACH * 0.3 ** np.arange(25):
        own = length * steps[left]
        values, slopes = landscape(z + np.vstack([own, -own, np.zeros(z.size)]))
        ahead, behind = slopes[: left.size], slopes[left.size : -1]
        first[left] = (ahead - behind) / (2 * length)
        second[left] = (ahead + behind - 2 * slopes[-1]) / length**2
        left = left[(values[:-1].reshape(2, -1) == np.inf).any(axis=0)]
        if not left.size:
            return first, second
    return None


def _shares(second: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Return how each axis's width falls with each scale. It is at most in proportion."""
    return np.clip(second / (2 * np.maximum(bends, _BENDS[0]))[:, None], -1.0, 1.0)


def _room_bends(shares: np.ndarray) -> np.ndarray:
    """Return the rate at which shares change, as it is where two Gaussian terms compete."""
    return 2 * np.abs(shares) * (1 - np.abs(shares))


def _surprise(bends: np.ndarray) -> float:
    return float(np.abs(np.log(np.maximum(np.abs(bends), 1e-300))).max(initial=0.0))


def _dense(landscape: Landscape, z: np.ndarray, root: np.ndarray) -> Fit | None:
    inner, outer, count = landscape.inner, landscape.outer, landscape.inner.size
    axes = np.zeros((z.size, z.size))
    axes[:count] = root[:, inner].T
    axes[np.arange(count, z.size), outer] = _NUDGE
    if (found := _differences(landscape, z, axes)) is None:
        return None
    bends = found[0] @ axes.T
    bends[count:, :count] = bends[:count, count:].T  # only these were taken across the kinks
    if len(walls := landscape.walls):
        nearness = (walls.matrix @ axes.T) / walls.image(z)[:, None]
        bends += nearness.T @ nearness
    if not np.isfinite(bends).all():
        return None
    seen = bends.diagonal()[:count]
    root = np.zeros(root.shape)
    turn = linalg.lapack.dtrtri(_upper(bends[:count, :count]))[0] if count else np.zeros((0, 0))
    root[:, inner] = given = axes[:count].T @ turn
    # The inner block stays triangular.
    log_volume = np.log(np.abs(root[inner, inner])).sum()
    shares = _shares(found[1][:count, outer], seen)
    room_bends = _room_bends(shares).sum(axis=0)
    if outer.size:
        pulls = turn.T @ bends[:count, count:] / _NUDGE
        left = bends[count:, count:] / _NUDGE**2 - pulls.T @ pulls + np.diag(room_bends)
        values, vectors = np.linalg.eigh(left)
        widths = np.maximum(np.abs(values), _LEAST_BEND) ** -0.5
        root[:, outer] = (axes[count:].T / _NUDGE - given @ pulls) @ (vectors * widths)
        log_volume += np.log(widths).sum()
    # The errors of Laplace's estimate add up over the dimensions, with either sign.
    doubt = 0.2 * np.sqrt(z.size)
    return Fit(root, float(log_volume), shares.sum(axis=0), room_bends, _surprise(seen), doubt)


def _diagonal(landscape: Landscape, z: np.ndarray, root: np.ndarray) -> Fit | None:
    inner, outer, walls = landscape.inner, landscape.outer, landscape.walls
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2 * _PROBES, z.size))
    signs[:_PROBES, outer] = signs[_PROBES:, inner] = 0.0
    steps = signs * root
    steps[_PROBES:] = _NUDGE * signs[_PROBES:]
    if (found := _differences(landscape, z, steps)) is None:
        return None
    first, second = found
    nearness = squares(matrices.scale_rows(walls.matrix, 1 / walls.image(z)))
    # The norm of a row stands in for its diagonal entry, and is never negative.
    seen = (np.sqrt(np.mean(first[:_PROBES] ** 2, axis=0)) * root + nearness * root**2)[inner]
    total = np.sum(first[:_PROBES] * steps[:_PROBES]) / _PROBES + (nearness * root**2)[inner].sum()
    shares = _shares(second[:_PROBES, outer].mean(axis=0)[None], np.array([total]))[0]
    room_bends = inner.size * _room_bends(shares)
    own = np.sqrt(np.mean(first[_PROBES:, outer] ** 2, axis=0)) / _NUDGE + nearness[outer]
    root = root.copy()
    root[inner] /= np.sqrt(np.clip(seen, *_BENDS))
    root[outer] = np.maximum(own + room_bends, _LEAST_BEND) ** -0.5
    if not np.isfinite(root).all():
        return None
    # Correlations leave more room than a diagonal shows, and make a row's norm pass its diagonal.
    doubt = 0.2 * np.sqrt(z.size) + inner.size * np.clip(1 - total / seen.sum(), 0.0, 1.0)
    return Fit(
        root, float(np.log(root).sum()), inner.size * shares, room_bends, _surprise(seen), doubt
    )


def fit_gaussian(landscape: Landscape, z: np.ndarray, root: np.ndarray) -> Fit | None:
    """Fit a Gaussian at ``z`` from a guess at its root. There is none at the edge of a domain."""
    is_dense = z.size <= MOST_DENSE
    root = np.diag(root) if is_dense and root.ndim == 1 else root
    # A diagonal fit is cheap, and its slopes are right only once its widths are.
    tolerated = -np.log(_BENDS[0]) if is_dense else 1.0
    for _ in range(_PASSES if is_dense else _PASSES // 2):
        fit = (_dense if is_dense else _diagonal)(landscape, z, root)
        if fit is None or fit.surprise < tolerated:
            break
        root = fit.root
    return fit

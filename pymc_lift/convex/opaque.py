"""Convex functions that are known through their oracles alone."""

import numpy as np

from pymc_lift.convex.function import Function

_DENSE_CURVATURE = 500  # entries; a larger matrix would take seconds to diagonalise
# A secant's width changes by this factor until the rise is within it of one nat. So many
# changes span the scales from 1e-36 to 1e36.
_STRIDE, _MOST_STRIDES = 4.0, 60


class OpaqueFunction(Function):
    """A function whose structure is unknown, so that its shape must be probed."""

    opaque, stackable = True, False

    def curvature(self, z: np.ndarray) -> np.ndarray | float:
        """Return secants of the subgradient, taken where each entry adds about one nat.

        For a short vector this is a whole matrix, and exact if the function is quadratic.
        """
        value = self.value(z)
        slope = self.subgradient(z)
        secants = (self._secant(z, i, value, slope) for i in range(z.size))
        if not 1 < z.size <= _DENSE_CURVATURE:
            return np.maximum([secant[i] for i, secant in enumerate(secants)], 0.0)
        columns = np.array(list(secants))
        diagonal = np.maximum(np.diag(columns), 0.0)
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        matrix = columns / scale / scale[:, None]
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        # Kinks make the secants disagree, and a negative eigenvalue shows by how much.
        root = scale[:, None] * vectors * np.sqrt(np.maximum(values, -min(values[0], 0.0)))
        return root @ root.T

    def _secant(self, z: np.ndarray, i: int, value: float, slope: np.ndarray) -> np.ndarray:
        width = max(1e-3 * abs(z[i]), 0.25)
        last = 0.0
        ends = np.array([z, z])
        for _ in range(_MOST_STRIDES):
            ends[:, i] = z[i] - width, z[i] + width
            values, slopes = self.at_each(ends)
            rise = values.sum() - 2 * value
            if values.min() < rise == np.inf:
                # At the edge of the domain, only the open side can tell the scale.
                rise = abs(values.min() - value)
            factor = _STRIDE if rise < 1 / _STRIDE else 1 / _STRIDE if rise > _STRIDE else 1.0
            if factor == 1.0 or factor * last == 1.0:
                break
            width = width * factor
            last = factor
        secant = np.zeros(z.size)
        for side, end_value, end_slope in zip((-1, 1), values, slopes, strict=True):
            if np.isfinite(end_value) and np.isfinite(end_slope).all():
                secant += side * (end_slope - slope) / (2 * width)
            else:
                secant[i] += 0.5 / width**2
        return np.nan_to_num(secant)

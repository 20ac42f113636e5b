"""The nuclear norm."""

import numpy as np

from pymc_lift.convex.function import Function, Tails
from pymc_lift.convex.oracle import Oracle, Routine
from pymc_lift.errors import InputError
from pymc_lift.native.linear import add, clear, dot


@Routine
def _evaluate(oracle: Oracle) -> None:
    if not dot(oracle.z, oracle.z) < np.inf:
        return  # LAPACK would raise, which a C function cannot pass on
    weight = oracle.params[0, 0]
    columns = int(oracle.params[1, 0])
    left, values, right = np.linalg.svd(oracle.z.reshape((-1, columns)), False)
    clear(oracle.slope)
    total = 0.0
    for k in range(values.size):
        total += values[k]
        direction = right[k].copy()
        for i in range(left.shape[0]):
            add(weight * left[i, k], direction, oracle.slope[i * columns : (i + 1) * columns])
    oracle.value = weight * total


@Routine
def _prox(oracle: Oracle) -> None:
    if not dot(oracle.z, oracle.z) < np.inf:
        oracle.out[0] = np.nan
        return
    reach = oracle.step * oracle.params[0, 0]
    columns = int(oracle.params[1, 0])
    left, values, right = np.linalg.svd(oracle.z.reshape((-1, columns)), False)
    clear(oracle.out)
    for k in range(values.size):
        kept = max(values[k] - reach, 0.0)
        direction = right[k].copy()
        for i in range(left.shape[0]):
            add(kept * left[i, k], direction, oracle.out[i * columns : (i + 1) * columns])


class NuclearNorm(Function):
    """The sum of the singular values of a matrix, whose rows are joined into ``z``.

    Parameters
    ----------
    shape : tuple of int
        The numbers of rows and columns.
    weight : float, default 1
        Non-negative multiplier.
    """

    label = "nuclear norm"
    evaluate, closed_prox = _evaluate, _prox
    stackable = broadcasts = False
    degree = 1

    def __init__(self, shape: tuple[int, int], weight: float = 1.0) -> None:
        if len(shape) != 2 or min(shape) < 1 or np.size(weight) != 1:
            raise InputError("NuclearNorm takes the shape of a matrix and one weight.")
        super().__init__(weight, np.full(shape, shape[1]))
        self.shape = shape

    def newton_model(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Round off each singular value, and use their mean curvature."""
        left, values, right = np.linalg.svd(z.reshape(self.shape), full_matrices=False)
        curvature = self.weight**2 / (max(self.shape) + self.weight * values)
        return ((left * (curvature * values)) @ right).ravel(), curvature.mean()

    def tails(self) -> Tails:
        """Return the slopes of the l1 norm, which bounds it."""
        return -self.weight, self.weight

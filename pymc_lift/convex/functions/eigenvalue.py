"""The largest eigenvalue."""

import numpy as np

from pymc_lift.convex.errors import InputError
from pymc_lift.convex.function import Function
from pymc_lift.convex.oracle import Oracle, Routine


@Routine
def _evaluate(oracle: Oracle) -> None:
    weight, order = oracle.params[0, 0], int(oracle.params[1, 0])
    matrix = np.empty((order, order))
    for i in range(order):
        for j in range(order):
            matrix[i, j] = 0.5 * (oracle.z[i * order + j] + oracle.z[j * order + i])
    values, vectors = np.linalg.eigh(matrix)
    for i in range(order):
        for j in range(order):
            oracle.slope[i * order + j] = weight * vectors[i, -1] * vectors[j, -1]
    oracle.value = weight * values[-1]


class LargestEigenvalue(Function):
    """The largest eigenvalue of the symmetric part of a matrix, whose rows are joined into ``z``.

    Parameters
    ----------
    order : int
        The number of rows.
    weight : float, default 1
        Non-negative multiplier.
    """

    label = "largest eigenvalue"
    evaluate = _evaluate
    stackable = False
    degree = 1

    def __init__(self, order: int, weight: float = 1.0) -> None:
        if order < 1 or np.size(weight) != 1:
            raise InputError("LargestEigenvalue takes the order of a matrix and one weight.")
        super().__init__(weight, np.full(order * order, order))

"""The l2 norm, of one group or summed over several."""

import numpy as np

from pymc_lift.convex.function import GroupFunction
from pymc_lift.convex.oracle import Oracle, Routine


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight, ends = oracle.z, oracle.slope, oracle.params[0], oracle.params[1]
    total, square, start = 0.0, 0.0, 0
    for i in range(z.size):
        square += z[i] * z[i]
        if ends[i]:
            norm = np.sqrt(square)
            total += weight[i] * norm
            factor = weight[i] / norm if norm > 0.0 else 0.0
            for j in range(start, i + 1):
                slope[j] = factor * z[j]
            square = 0.0
            start = i + 1
    oracle.value = total


@Routine
def _prox(oracle: Oracle) -> None:
    z, weight, ends = oracle.z, oracle.params[0], oracle.params[1]
    square, start = 0.0, 0
    for i in range(z.size):
        square += z[i] * z[i]
        if ends[i]:
            norm, reach = np.sqrt(square), oracle.step * weight[i]
            factor = 1.0 - reach / norm if norm > reach else 0.0
            for j in range(start, i + 1):
                oracle.out[j] = factor * z[j]
            square = 0.0
            start = i + 1


class L2Norm(GroupFunction):
    """The Euclidean norm, or with ``groups`` the group lasso penalty.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier, for all groups or for each.
    groups : array_like of int, optional
        The sizes of consecutive groups. By default all entries form one group.
    """

    label = "l2 norm"
    evaluate, closed_prox = _evaluate, _prox
    degree = 1

    def newton_model(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reweighted least-squares model."""
        norm = np.sqrt(self.over_groups(np.add, z * z))
        size = self.over_groups(np.add, np.ones_like(z))
        curvature = self.weight**2 / (size + self.weight * norm)
        return curvature * z, curvature

"""The log of a sum of exponentials."""

import numpy as np

from pymc_lift.convex.function import GroupFunction, Tails
from pymc_lift.convex.oracle import VALUE, Oracle, Routine
from pymc_lift.native.elementary import exp


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight, ends = oracle.z, oracle.slope, oracle.params[0], oracle.params[1]
    total, top, start = 0.0, -np.inf, 0
    for i in range(z.size):
        top = z[i] if z[i] > top else top
        if ends[i]:
            for j in range(start, i + 1):
                slope[j] = z[j] - top
            total += weight[i] * top
            top = -np.inf
            start = i + 1
    # Groups are short, so the exponentials vectorise only in a pass of their own.
    for i in range(z.size):
        slope[i] = exp(slope[i])
    start = 0
    for i in range(z.size):
        if ends[i]:
            mass = 0.0
            for part in slope[start : i + 1]:
                mass += part
            share = weight[i] / mass
            for j in range(start, i + 1):
                slope[j] *= share
            if oracle.wants & VALUE:
                total += weight[i] * np.log(mass)
            start = i + 1
    oracle.value = total


class LogSumExp(GroupFunction):
    """The softmax loss ``log(sum(exp(z)))``, or its sum over groups.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier, for all groups or for each.
    groups : array_like of int, optional
        The sizes of consecutive groups. By default all entries form one group.
    """

    label = "log-sum-exp"
    evaluate = _evaluate
    smooth = True

    def stiffness(self) -> np.ndarray:
        """Return half the largest curvature."""
        return self.weight / 8

    def curvature(self, z: np.ndarray) -> np.ndarray:
        """Return a diagonal bound on the Hessian, kept from vanishing in the tails."""
        return self.subgradient(z) + 1e-3 * self.weight / (4.0 + z * z)

    def tails(self) -> Tails:
        """Return the slopes of the hinge, which bounds its growth."""
        return 0.0, self.weight

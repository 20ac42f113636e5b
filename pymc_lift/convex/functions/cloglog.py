"""The loss of a success under the complementary log-log link."""

import math

import numpy as np

from pymc_lift.convex.function import Function, Tails
from pymc_lift.convex.functions.complement import log_complement
from pymc_lift.convex.oracle import VALUE, Oracle, Routine


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight = oracle.z, oracle.slope, oracle.params[0]
    total = 0.0
    for i in range(z.size):
        if z[i] < -40.0:
            slope[i] = -weight[i]
            total -= weight[i] * z[i]
        else:
            rate = math.exp(7.0 if z[i] > 7.0 else z[i])
            slope[i] = -weight[i] * rate / math.expm1(rate)
            if oracle.wants & VALUE:
                total -= weight[i] * log_complement(rate)
    oracle.value = total


class Cloglog(Function):
    """The loss ``-sum(weight * log(1 - exp(-exp(z))))``.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier of each entry.
    """

    label = "complementary log-log"
    evaluate = _evaluate
    separable = smooth = True

    def stiffness(self) -> np.ndarray:
        """Return half the largest curvature."""
        return self.weight / 5

    def curvature(self, z: np.ndarray) -> np.ndarray:
        """Return the second derivative, kept from vanishing in the tails."""
        pull = -Cloglog().subgradient(z)
        rate = np.exp(np.minimum(z, 7.0))
        return self.weight * (pull * np.maximum(pull + rate - 1, 0) + 1e-3 / (4.0 + z * z))

    def tails(self) -> Tails:
        """Return the slopes of the asymptotes."""
        return -self.weight, 0.0

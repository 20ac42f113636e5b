"""The exponential."""

import numpy as np

from pymc_lift.convex.function import Function, Tails
from pymc_lift.convex.oracle import Oracle, Routine
from pymc_lift.native.elementary import exp


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight = oracle.z, oracle.slope, oracle.params[0]
    total = 0.0
    for i in range(z.size):
        value = weight[i] * exp(z[i] if weight[i] > 0.0 else 0.0)
        slope[i] = value
        total += value
    oracle.value = total


class Exponential(Function):
    """The function ``sum(weight * exp(z))``.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier of each entry.
    """

    label = "exponential"
    evaluate = _evaluate
    separable = smooth = True

    def curvature(self, z: np.ndarray) -> np.ndarray:
        """Return the second derivative, kept from vanishing in the tail."""
        return self.subgradient(z) + 1e-3 / (1.0 + z * z)

    def tails(self) -> Tails:
        """Return the limiting slopes."""
        return 0.0, np.inf

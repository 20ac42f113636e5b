"""Half the weighted sum of squares."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.function import Function
from pymc_lift.convex.oracle import Oracle, Routine


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight = oracle.z, oracle.slope, oracle.params[0]
    total = 0.0
    for i in range(z.size):
        slope[i] = weight[i] * z[i]
        total += weight[i] * z[i] * z[i]
    oracle.value = 0.5 * total


@Routine
def _prox(oracle: Oracle) -> None:
    for i in range(oracle.z.size):
        oracle.out[i] = oracle.z[i] / (1.0 + oracle.step * oracle.params[0, i])


class Quadratic(Function):
    """The Gaussian energy ``sum(weight * z**2) / 2``.

    Parameters
    ----------
    weight : array_like, default 1
        The precision of each entry.
    """

    label = "quadratic"
    evaluate, closed_prox = _evaluate, _prox
    separable = smooth = True

    def value(self, z: ArrayLike) -> float:
        """Return the value at ``z``, without the cost of binding an oracle."""
        z = np.asarray(z, np.float64)
        value = 0.5 * self.weight.item() * float(np.vdot(z, z)) if self.weight.size == 1 else np.nan
        return value if value < np.inf else super().value(z)

"""The negative logarithm, cut off at one."""

import numpy as np

from pymc_lift.convex.functions.logarithm import STEEP, NegativeLog
from pymc_lift.convex.oracle import Oracle, Routine


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight = oracle.z, oracle.slope, oracle.params[0]
    total = 0.0
    for i in range(z.size):
        if weight[i] == 0.0 or z[i] >= 1.0:
            slope[i] = 0.0
        elif z[i] <= 0.0:
            slope[i] = STEEP
            total = total + np.inf
        else:
            slope[i] = -weight[i] / z[i]
            total -= weight[i] * np.log(z[i])
    oracle.value = total


class CappedLog(NegativeLog):
    """The function ``-sum(weight * log(minimum(z, 1)))``, infinite unless ``z > 0``.

    Each side of a triangular density is one of these.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier of each entry.
    """

    label = "capped log"
    elbowed = True
    evaluate = _evaluate
    closed_prox = None

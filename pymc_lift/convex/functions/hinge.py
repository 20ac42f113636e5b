"""The positive part."""

import numpy as np

from pymc_lift.convex.function import Function, Tails
from pymc_lift.convex.functions.absolute import L1Norm
from pymc_lift.convex.oracle import Oracle, Routine


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight = oracle.z, oracle.slope, oracle.params[0]
    total = 0.0
    for i in range(z.size):
        active = weight[i] if z[i] > 0.0 else 0.0
        slope[i] = active
        total += active * z[i]
    oracle.value = total


@Routine
def _prox(oracle: Oracle) -> None:
    for i in range(oracle.z.size):
        reach = oracle.step * oracle.params[0, i]
        oracle.out[i] = oracle.z[i] - min(max(oracle.z[i], 0.0), reach)


class Hinge(Function):
    """The hinge loss ``sum(weight * maximum(z, 0))``.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier of each entry.
    """

    label = "hinge"
    evaluate, closed_prox = _evaluate, _prox
    separable = polyhedral = True
    degree = 1

    def newton_model(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model of ``(abs(z) + z) / 2``."""
        slope, curvature = L1Norm(self.weight / 2).newton_model(z)
        return slope + self.weight / 2, curvature

    def tails(self) -> Tails:
        """Return the slopes of the two sides."""
        return 0.0, self.weight

"""Huber's loss."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.function import Function, Tails
from pymc_lift.convex.oracle import Oracle, Routine
from pymc_lift.errors import InputError


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight, delta = oracle.z, oracle.slope, oracle.params[0], oracle.params[1]
    total = 0.0
    for i in range(z.size):
        clipped = min(max(z[i], -delta[i]), delta[i])
        slope[i] = weight[i] * clipped
        total += weight[i] * clipped * (z[i] - 0.5 * clipped)
    oracle.value = total


@Routine
def _prox(oracle: Oracle) -> None:
    for i in range(oracle.z.size):
        pull = oracle.step * oracle.params[0, i]
        delta = oracle.params[1, i]
        oracle.out[i] = oracle.z[i] - pull * min(max(oracle.z[i] / (1.0 + pull), -delta), delta)


class Huber(Function):
    """Huber's loss: ``z**2 / 2`` up to ``abs(z) = delta``, and linear beyond.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier of each entry.
    delta : array_like, default 1
        Where the loss turns linear.
    """

    label = "Huber"
    evaluate, closed_prox = _evaluate, _prox
    separable = smooth = True

    def __init__(self, weight: ArrayLike = 1.0, delta: ArrayLike = 1.0) -> None:
        super().__init__(weight, delta)
        if (self.params[1] <= 0).any():
            raise InputError("The delta of Huber must be positive.")

    def curvature(self, z: np.ndarray) -> np.ndarray:
        """Return the reweighted least-squares weights."""
        return self.weight * self.params[1] / np.maximum(np.abs(z), self.params[1])

    def tails(self) -> Tails:
        """Return the slopes of the linear parts."""
        return -self.weight * self.params[1], self.weight * self.params[1]

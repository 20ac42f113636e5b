"""A positive scalar that enters a target only through the weights of its terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Scale:
    """A scale variable s, such as a noise level.

    Moving weight k is proportional to ``s ** exponents[k]``, and the weights that come with a
    scale hold where s equals ``at``. Apart from the terms that they multiply, the joint
    log-density of s on ``(lower, upper)``, without any Jacobian, is::

        power * log(s) - rate * s**order - tail * log1p(s**2 / width)
            - precision * (log(s) - centre)**2 / 2

    That covers the usual priors. ``power`` includes the terms' normalising constants.
    """

    name: str
    exponents: np.ndarray
    power: float = 0.0
    rate: float = 0.0
    order: float = 1.0
    tail: float = 0.0
    width: float = 1.0
    precision: float = 0.0
    centre: float = 0.0
    lower: float = 0.0
    upper: float = np.inf
    at: float = 1.0

    def log_density(self, s: float) -> float:
        """Return the part of the log-density that the moving terms leave out."""
        log = np.log(s)
        return float(-self.energy_of_log(log)[0] - log)

    def energy_of_log(self, log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return minus that part for the logarithm of s, with its Jacobian, and the slope."""
        decay, ratio = self.rate * np.exp(self.order * log), np.exp(2 * log) / self.width
        pull = self.precision * (log - self.centre)
        prior = decay + self.tail * np.log1p(ratio) + pull * (log - self.centre) / 2
        slope = self.order * decay + 2 * self.tail * ratio / (1 + ratio) + pull
        return prior - (self.power + 1) * log, slope - (self.power + 1)


def weights_at(weights: np.ndarray, scales: Sequence[Scale], logs: np.ndarray) -> np.ndarray:
    """Return the moving weights where the scales have the given logarithms."""
    for scale, log in zip(scales, logs, strict=True):
        weights = weights * np.exp(scale.exponents * (log - np.log(scale.at)))
    return weights

"""What a chain returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Draws:
    """Rows of points x, of the scales' logarithms, and of statistics."""

    points: np.ndarray
    logs: np.ndarray
    stats: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Draws"]) -> "Draws":
        """Put stretches of a chain end to end."""
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __getitem__(self, rows: slice) -> "Draws":
        return Draws(self.points[rows], self.logs[rows], self.stats[rows])

"""Endless supplies of draws, and the tables that keep a few numbers from each draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.draws import STATS
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler

_DIVERGING = list(STATS).index("diverging")
# Short legs reach further into a narrow part, whose mass would otherwise be missing.
_OPTIONS = Options(target_accept=0.95)


class Stream(Protocol):
    """A sequence of draws."""

    @property
    def cost(self) -> float:
        """The rough price of one draw, where a chain's is 1."""

    def take(self, count: int) -> np.ndarray:
        """Return the next draws, as rows."""


class Walk:
    """A Markov chain on a surveyed target, which tunes itself before its first draw."""

    cost = 1.0

    def __init__(
        self, survey: Survey, start: np.ndarray, tune: int, rng: np.random.Generator
    ) -> None:
        self.sampler, self._rng = Sampler(survey, _OPTIONS), rng
        self._start, self._tune = start, tune
        self.made = self.diverged = 0

    def take(self, count: int) -> np.ndarray:
        """Return the next draws, as rows."""
        sampler = self.sampler
        if self._tune:
            sampler.start(self._start, (), self._rng)
        while self._tune and not sampler.stopped:
            self._tune -= len(sampler.advance(self._rng, self._tune, True).points)
        draws = sampler.advance(self._rng, count, False)
        self.made += count
        self.diverged += int(draws.stats[:, _DIVERGING].sum())
        return draws.points


@dataclass(frozen=True, eq=False)
class Independent:
    """Independent draws, from a function of a generator and a count."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    rng: np.random.Generator
    cost: float

    def take(self, count: int) -> np.ndarray:
        """Return the next draws, as rows."""
        return self.draw(self.rng, count)


class Tally:
    """Summaries of the draws of streams that share one law.

    Parameters
    ----------
    streams : sequence of Stream
    summarise : callable
        Maps rows of draws to as many rows of numbers.
    width : int
        About how many numbers summarising one draw holds in memory.

    Attributes
    ----------
    table : ndarray
        The summaries by stream, draw and column.
    """

    def __init__(
        self, streams: Sequence[Stream], summarise: Callable[[np.ndarray], np.ndarray], width: int
    ) -> None:
        self.streams, self.summarise = streams, summarise
        self.block = int(np.clip(1_000_000 // max(width, 1), 1, 5000))
        self.cost = streams[0].cost
        self.table = np.zeros((len(streams), 0, 0))

    @property
    def count(self) -> int:
        """The number of draws, over all streams."""
        return self.table.shape[0] * self.table.shape[1]

    def append(self, rows: Sequence[np.ndarray]) -> None:
        """Add as many summaries to each stream."""
        self.table = np.concatenate([self.table, rows], axis=1) if self.count else np.array(rows)

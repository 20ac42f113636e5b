"""What is measured of a run: its effective draws, its convergence, and agreement with another."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats

# A run has converged if it meets the first three within this many draws a chain.
LEAST_ESS, MOST_RHAT, MOST_DIVERGING, VERDICT_DRAWS = 400, 1.01, 0.01, 4000
CHANCE = 1e-3  # that two right samplers are said to disagree


class Means(NamedTuple):
    """Each coordinate's posterior mean, and its Monte Carlo standard error."""

    value: np.ndarray
    error: np.ndarray

    @classmethod
    def pooled(cls, runs):
        """Average independent runs."""
        values, errors = zip(*(run.means for run in runs), strict=True)
        return cls(np.mean(values, axis=0), np.linalg.norm(errors, axis=0) / len(runs))

    def compare(self, other):
        """Return the largest gap, in standard errors, and whether chance can explain it."""
        gap = np.nanmax(np.abs(self.value - other.value) / np.hypot(self.error, other.error))
        return float(gap), bool(gap < stats.norm.isf(CHANCE / (2 * self.value.size)))


@dataclass
class Run:
    """Draws of shape (chain, draw, coordinate), the seconds that they took, and which diverged."""

    draws: np.ndarray
    seconds: float
    diverging: np.ndarray | None = None

    @classmethod
    def of(cls, result, names, seconds):
        """Collect the named variables of an ArviZ result."""
        parts = [result.posterior[name].values for name in names]
        draws = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
        flags = [flag for name, flag in result.sample_stats.items() if name.endswith("diverging")]
        return cls(draws, seconds, np.any(flags, axis=0) if flags else None)

    def _apply(self, function, **options):
        data = xr.Dataset({"x": (("chain", "draw", "coordinate"), self.draws)})
        return function(data, **options)["x"].values

    @cached_property
    def bulk(self):
        return self._apply(az.ess, method="bulk")

    @cached_property
    def sizes(self):
        """The smaller of each coordinate's bulk and tail ESS."""
        tail = self._apply(az.ess, method="tail", prob=(0.05, 0.95))
        return np.nan_to_num(np.minimum(self.bulk, tail), nan=1.0)

    @property
    def ess(self):
        return float(self.sizes.min())

    @property
    def rate(self):
        return self.ess / self.seconds

    @cached_property
    def rhat(self):
        return float(self._apply(az.rhat).max())

    @property
    def divergences(self):
        return 0 if self.diverging is None else int(self.diverging.sum())

    @property
    def means(self):
        return Means(self.draws.mean(axis=(0, 1)), np.sqrt(self.draws.var(axis=(0, 1)) / self.bulk))

    @cached_property
    def converged(self):
        """Whether the run has converged, on its first `VERDICT_DRAWS` draws at most."""
        chains, length = self.draws.shape[:2]
        if length > VERDICT_DRAWS:
            flags = None if self.diverging is None else self.diverging[:, :VERDICT_DRAWS]
            return Run(self.draws[:, :VERDICT_DRAWS], self.seconds, flags).converged
        calm = self.divergences < MOST_DIVERGING * chains * length
        return calm and self.ess >= LEAST_ESS and self.rhat <= MOST_RHAT

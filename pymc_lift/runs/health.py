"""Deciding from a chain's statistics and its motion whether to warn, and what to advise."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_lift.errors import quote
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.chain import CAPPED, DIVERGING, ITERATIONS
from pymc_lift.kernel.draws import Draws

_PREFIX = "pymc-lift: "
_DIVERGING = (
    "Many flights passed the cap on bounces, or ended outside the set by rounding, and went "
    "back to their start, so the chains mix slowly. Raise `tune` or `max_bounces`, or write a "
    "very thin constraint as an equality. If you used `assume_convex`, its claim may be false."
)
_CAPPED = (
    "Many proximal iterations used up `max_proposals` and stayed where they were, so the chains "
    "mix slowly. Raise `tune` or `max_proposals`, or lower `eta`."
)
_WATCHED_ENTRIES = 200  # of each variable


def advice(totals: np.ndarray, draws: int, joint: bool = False) -> str | None:
    """Return a warning for statistics summed over the draws after tuning, if one is due.

    A ``joint`` chain's divergences are like those of NUTS, so PyMC's own warning covers them.
    """
    troubles = []
    if not joint and totals[DIVERGING] >= max(5, 0.02 * draws):
        troubles.append(_DIVERGING)
    if totals[CAPPED] >= max(10, 0.1 * totals[ITERATIONS]):
        troubles.append(_CAPPED)
    return _PREFIX + " ".join(troubles) if troubles else None


def _free_entries(survey: Survey) -> np.ndarray:
    """Mark the entries of x that the equalities leave free to move."""
    step = (1 + np.abs(survey.centre)) * (2 + np.sin(np.arange(survey.centre.size) ** 2.0))
    here, there = survey.reduction.expand(np.array([survey.centre, survey.centre + step]))
    moved = np.abs(there - here)
    return moved > 1e-9 * (np.abs(here) + moved.max(initial=0.0))


class Motion:
    """How far one chain's draws move, beside their spread.

    The mean squared jump over the variance is 2 for independent draws, and about 6 / n for n
    draws of a chain that only drifts. This needs no second chain and no stored draws.
    """

    def __init__(self, survey: Survey) -> None:
        free, labels = np.flatnonzero(_free_entries(survey)), survey.labels
        starts = np.flatnonzero(labels[free][1:] != labels[free][:-1]) + 1
        parts = (own[:: own.size // _WATCHED_ENTRIES + 1] for own in np.split(free, starts))
        self._entries = np.concatenate(list(parts))
        self._labels = labels[self._entries]
        unproved = (t for t in survey.target.every_term if t.function.opaque)
        self._suspects = [
            name for t in unproved if not getattr(t.function, "proved", False) for name in t.names
        ]
        self.count = 0
        self._first, self._last = np.zeros((2, self._entries.size))
        self._sums, self._squares, self._jumps = np.zeros((3, self._entries.size))

    def add(self, points: np.ndarray) -> None:
        """Take in the chain's next draws after tuning, as rows of x."""
        # Along rows of a few entries, NumPy's loops would be mostly overhead.
        series = points.T[self._entries]
        if not self.count:
            self._first = series[:, 0].copy()
        series -= self._first[:, None]
        jumps = series[:, 1:] - series[:, :-1]
        self._jumps += (series[:, 0] - self._last) ** 2 + np.vecdot(jumps, jumps)
        self._sums += series.sum(axis=1)
        self._squares += np.vecdot(series, series)
        self._last, self.count = series[:, -1].copy(), self.count + len(points)

    def advice(self) -> str | None:
        """Return a warning if some variable is nearly frozen."""
        if (count := self.count) < 20:
            return None
        spread = self._squares - self._sums**2 / count
        # Under this ratio, at most ten draws and about 1% of them are effective.
        limit = min(0.04 + 5 / count, 40 / count) if count >= 100 else 0.0
        frozen = self._jumps <= limit * spread
        if not frozen.any():
            return None
        remedy = (
            f"Check that {quote(self._suspects)} is convex, as you vouched, or the draws are wrong."
            if self._suspects
            else "Raise `tune` and `draws`, or rescale or reparametrise the model."
        )
        return (
            f"{_PREFIX}A chain barely moved in {quote(self._labels[frozen])} over {count} draws, "
            f"so these do not yet describe the posterior. {remedy}"
        )


def report(survey: Survey, chains: Sequence[Draws]) -> None:
    """Log what is amiss with whole chains, given their draws after tuning."""
    if not (count := sum(len(chain.points) for chain in chains)):
        return
    totals = np.sum([np.einsum("ij->j", chain.stats) for chain in chains], axis=0)
    joint = not survey.target.is_convex
    messages = [advice(totals, count, joint)]
    if joint and totals[DIVERGING]:
        messages.append(
            f"{_PREFIX}There were {totals[DIVERGING]:.0f} divergences after tuning, as NUTS has "
            "in a funnel. Increase `target_accept` or reparametrise."
        )
    for chain in chains:
        motion = Motion(survey)
        motion.add(chain.points)
        if frozen := motion.advice():
            messages.append(frozen)
            break
    for message in filter(None, messages):
        logging.getLogger("pymc").warning(message)


def expect_fixed_entries(survey: Survey) -> None:
    """Hide the 0 / 0 that ArviZ meets in `pymc.sample`, if equalities fix an entry of x."""
    if not _free_entries(survey).all():
        message, module = "invalid value encountered in .*divide", r"arviz.*\.diagnostics"
        warnings.filterwarnings("ignore", message, RuntimeWarning, module)


def as_warning(message: str) -> SamplerWarning:
    """Wrap advice as a statistic, which PyMC carries to the main process and logs."""
    return SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")


class _Once(logging.Filter):
    """Lets one chain's advice through, since chains in other processes cannot confer."""

    shown = False

    def filter(self, record: logging.LogRecord) -> bool:
        if not str(record.msg).startswith(_PREFIX):
            return True
        repeated, self.shown = self.shown, True
        return not repeated


_once = _Once()


def expect_one_warning() -> None:
    """Mark the start of a run of `pymc.sample`."""
    _once.shown = False
    logging.getLogger("pymc.stats.convergence").addFilter(_once)

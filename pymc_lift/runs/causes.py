"""Why chains mix badly, as far as their draws can tell.

Draws are arrays by chain and draw, and then by entry. A cause is named if taking it out of a slow
entry leaves something that mixes, since slow series also look related by chance.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import arviz as az
import numpy as np
from scipy import stats
from xarray import Dataset

from pymc_lift.errors import quote

_GAIN = 10  # the factor by which taking out a cause must raise the effective sample size
_MODE_SHARE = 0.8  # of the variance, between two groups of draws; halving a normal gives 0.64
_RIDGE_SHARE = 0.9  # of an entry's variance, that the others on its ridge must account for
_RIDGE_PARTNERS = 3  # with more, slow series fit each other by chance
_SPREAD_CORRELATION = 0.3  # chance gives about 0.1 in the shortest run that is judged
_SPREAD_ENTRIES = 100  # of a variable, which are enough to measure its jumps
_TAIL_RATIO = 12  # of the central 99% to the central 50%: 3.8 for a normal, 64 for a Cauchy


class Entry(NamedTuple):
    """One entry of a variable, with its draws and their effective number."""

    name: str
    place: int
    draws: np.ndarray
    ess: float


def effective_sizes(draws: np.ndarray) -> np.ndarray:
    """Return the bulk effective sample size of each entry."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return az.ess(Dataset({"x": (("chain", "draw", "entry"), draws)}))["x"].values


def _mixes_without(entry: Entry, rest: np.ndarray) -> bool:
    """Tell whether what is left of an entry, with a cause taken out, mixes far better."""
    return bool(effective_sizes(rest.reshape(*entry.draws.shape, 1))[0] > _GAIN * entry.ess)


def _less_two_levels(draws: np.ndarray) -> np.ndarray:
    """Split draws at the value that separates them best, and subtract each side's mean."""
    centred = draws - draws.mean()
    ordered = np.sort(centred, axis=None)
    below = np.arange(1, ordered.size)
    between = np.cumsum(ordered)[:-1] ** 2 / (below * (ordered.size - below))
    low = centred <= ordered[between.argmax()]
    return centred - np.where(low, centred[low].mean(), centred[~low].mean())


def _has_modes(entry: Entry) -> bool:
    draws = entry.draws
    if _mixes_without(entry, draws - np.median(draws, axis=1, keepdims=True)):
        return True
    rest = _less_two_levels(draws)
    return rest.var() < (1 - _MODE_SHARE) * draws.var() and _mixes_without(entry, rest)


def modes(slow: Sequence[Entry]) -> str | None:
    """Describe chains that mix within separate places, and seldom or never between them."""
    if not (names := [entry.name for entry in slow if _has_modes(entry)]):
        return None
    return (
        f"The chains sit in different modes of {quote(names)}, and seldom or never cross, so the "
        "draws do not weigh the modes. Rule out a mirror image with an order or a sign, or sample "
        "each mode under a constraint of its own."
    )


def _partners(entry: Entry, others: Sequence[Entry], by_rank: bool) -> list[Entry]:
    """Choose, one by one, the few entries that together account for another. There may be none."""
    columns = np.column_stack([each.draws.ravel() for each in (entry, *others)])
    columns = stats.zscore(stats.rankdata(columns, axis=0) if by_rank else columns)
    rest = columns[:, 0]
    candidates = columns[:, 1:]
    chosen = []
    for _ in range(min(_RIDGE_PARTNERS, len(others))):
        squares = (candidates**2).sum(axis=0) + np.finfo(float).eps
        best = int(((rest @ candidates) ** 2 / squares).argmax())
        along = candidates[:, best] / np.sqrt(squares[best])
        rest = rest - along * (along @ rest)
        candidates = candidates - np.outer(along, along @ candidates)
        chosen.append(others[best])
        if rest.var() < 1 - _RIDGE_SHARE and _mixes_without(entry, rest):
            return chosen
    return []


def ridge(slow: Sequence[Entry]) -> str | None:
    """Describe entries that can only move together. Ranks straighten a bent ridge."""
    for entry in slow:
        others = [other for other in slow if other is not entry]
        if partners := _partners(entry, others, False) or _partners(entry, others, True):
            names = {each.name: None for each in (entry, *partners)}
            between = quote(names) if len(names) > 1 else f"entries of '{entry.name}'"
            return (
                f"There is a ridge between {between}: the data fix only a combination of them. "
                "Sample that combination instead, or tighten the prior of one."
            )
    return None


def _is_spread_by(scale: Entry, draws: np.ndarray) -> bool:
    """Tell whether a variable's jumps grow, or shrink, with a scale."""
    jumps = np.abs(np.diff(draws[..., :: draws.shape[-1] // _SPREAD_ENTRIES + 1], axis=1))
    sizes = [stats.rankdata(jumps.reshape(-1, jumps.shape[-1]), axis=0).mean(axis=1)]
    if scale.place < draws.shape[-1]:  # it may be the scale of just the matching entry
        sizes.append(np.abs(np.diff(draws[..., scale.place], axis=1)).ravel())
    levels = scale.draws[:, :-1].ravel()
    correlations = (stats.spearmanr(levels, size).statistic for size in sizes if np.ptp(size))
    return any(abs(correlation) > _SPREAD_CORRELATION for correlation in correlations)


def slow_scale(slow: Sequence[Entry], variables: Mapping[str, np.ndarray]) -> str | None:
    """Describe a slow entry that sets how widely other variables move."""
    for entry in sorted(slow, key=lambda entry: entry.draws.min() <= 0):  # positive ones first
        others = (name for name in variables if name != entry.name)
        if spread := [name for name in others if _is_spread_by(entry, variables[name])]:
            return (
                f"'{entry.name}' is a slow scale that spreads {quote(spread)}, as in a funnel. "
                "Write those as the scale times a standard variable, or give the scale a prior "
                "that keeps it from zero."
            )
    return None


def heavy_tails(slow: Sequence[Entry]) -> str | None:
    """Describe entries whose chains make long excursions."""
    names = []
    for entry in slow:
        least, low, high, most = np.quantile(entry.draws, [0.005, 0.25, 0.75, 0.995])
        if most - least > _TAIL_RATIO * (high - low) > 0:
            names.append(entry.name)
    if not names:
        return None
    return (
        f"The posterior of {quote(names)} has heavy tails, in which the chains linger. Choose a "
        "prior with lighter tails, or sample a logarithm."
    )

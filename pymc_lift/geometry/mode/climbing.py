"""A climb from one point to a mode, in rounds of quasi-Newton steps between Gaussian fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_lift.geometry.mode.landscape import Landscape
from pymc_lift.geometry.mode.laplace import Fit, fit_gaussian, widths_of

# Takes rows, and returns values and gradients.
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_ROUNDS, _STEPS, _MEMORY = 12, 10, 6
_LENGTHS = np.array([0.3, 1.0, 3.0])  # that a step tries at once
_SAME_BASIN = 1.5  # widths from a known mode, at which a climb need go no further
_STRIDE = 2.0  # the most that a scale's logarithm moves in a round
_HOPE = 2.0  # times the last round's gain, that may be still to come
_SMALL_GAIN = 0.02  # nats
_SMALL_SHARE = 0.003  # of a round's gain, at which a step shows that the fit is used up


@dataclass(frozen=True, eq=False)
class Mode:
    """A Gaussian for one basin: z is about ``centre + root @ y``, for a white y.

    ``root`` is a matrix or a diagonal. ``log_mass`` is Laplace's estimate, which may well be too
    low by the ``doubt``. If the climb had not ``settled``, the centre is only the most promising
    point on its way.
    """

    centre: np.ndarray
    root: np.ndarray
    log_mass: float
    doubt: float
    settled: bool

    @cached_property
    def widths(self) -> np.ndarray:
        """The standard deviation of each entry."""
        return widths_of(self.root)

    def apart_from(self, other: "Mode") -> np.ndarray:
        """Mark the entries in which two modes hardly overlap."""
        return np.abs(self.centre - other.centre) > 2 * (self.widths + other.widths)

    def holds(self, z: np.ndarray, reach: float) -> bool:
        """Tell whether each entry of a point is within so many widths of the centre."""
        return bool((np.abs(z - self.centre) < reach * self.widths).all())


class _Descent(NamedTuple):
    """Where some steps ended, by how much they lowered the objective, and its slope there."""

    y: np.ndarray
    gain: float
    slope: np.ndarray


def _direction(
    slope: np.ndarray, pairs: Sequence[tuple[np.ndarray, np.ndarray, float]]
) -> np.ndarray:
    """Return the step of limited-memory BFGS, from past steps, their changes of slope and dots."""
    step, parts = -slope, []
    for moved, change, dot in reversed(pairs):
        parts.append(moved @ step / dot)
        step = step - parts[-1] * change
    if pairs:
        step = step * (pairs[-1][2] / (pairs[-1][1] @ pairs[-1][1]))
    for (moved, change, dot), part in zip(pairs, reversed(parts), strict=True):
        step = step + (part - change @ step / dot) * moved
    return step


def _minimise(objective: Objective, size: int, steps: int, longest: float = np.inf) -> _Descent:
    """Descend from zero.

    SciPy's line searches stop at an infinite value or a kink, and both are usual here.
    """
    y = np.zeros(size)
    (first,), (slope,) = objective(y[None])
    value = first
    pairs: list[tuple[np.ndarray, np.ndarray, float]] = []
    for _ in range(steps):
        step = _direction(slope, pairs)
        if not -slope @ step > _SMALL_GAIN:
            break
        step *= min(longest / np.abs(step).max(), 1.0)
        for shortened in 30.0 ** -np.arange(10):
            trials = y + shortened * _LENGTHS[:, None] * step
            values, slopes = objective(trials)
            if values[best := values.argmin()] < value:
                break
        else:
            break
        moved, change, gain = trials[best] - y, slopes[best] - slope, value - values[best]
        if (dot := moved @ change) > 0:
            pairs = [*pairs[-_MEMORY:], (moved, change, dot)]
        y, value, slope = trials[best], values[best], slopes[best]
        if gain < max(_SMALL_GAIN, _SMALL_SHARE * (first - value)) and len(pairs) > 1:
            break
    return _Descent(y, first - value, slope)


def _steps(size: int) -> int:
    """Return how many steps a round takes. Under a diagonal fit, each achieves less."""
    return _STEPS + min(size // 20, 3 * _STEPS)


def slide(
    landscape: Landscape,
    z: np.ndarray,
    root: np.ndarray,
    powers: tuple[float, float] = (1.0, 1.0),
    longest: float = np.inf,
) -> np.ndarray:
    """Descend the energy along the columns of a root, or the entries of a diagonal one.

    No step goes much further along any of them than the ``longest``.
    """

    def spread(ys: np.ndarray) -> np.ndarray:
        return z + (ys * root if root.ndim == 1 else ys @ root.T)

    def objective(ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = landscape.fenced(spread(ys), powers)
        return values, slopes * root if root.ndim == 1 else slopes @ root

    return spread(_minimise(objective, z.size, _steps(z.size), longest).y)


def _round(
    landscape: Landscape, z: np.ndarray, fit: Fit, bends: np.ndarray
) -> tuple[np.ndarray, _Descent]:
    """Descend the energy less the logarithm of the room, as a fit foretells that nearby."""
    outer, root = landscape.outer, fit.root

    def spread(ys: np.ndarray) -> np.ndarray:
        moves = ys * root if root.ndim == 1 else ys @ root.T
        moves[..., outer] = _STRIDE * np.tanh(moves[..., outer] / _STRIDE)
        return moves

    def objective(ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves = spread(ys)
        values, slopes = landscape.fenced(z + moves)
        if outer.size:
            shifts = moves[:, outer]
            values = values + shifts @ fit.slopes + shifts**2 @ bends / 2
            pulls = slopes[:, outer] + fit.slopes + shifts * bends
            slopes[:, outer] = pulls * (1 - (shifts / _STRIDE) ** 2)
        return values, slopes * root if root.ndim == 1 else slopes @ root

    descent = _minimise(objective, z.size, _steps(z.size))
    return z + spread(descent.y), descent


def climb(
    landscape: Landscape,
    z: np.ndarray,
    fit: Fit,
    known: Sequence[Mode],
    limit: float,
    last_limit: float,
) -> Mode | None:
    """Return the mode that a point leads to, which may be a ``known`` one.

    The climb stops short once the landscape has spent the ``limit``. If it may yet find a mode
    that matters, it goes on to the ``last_limit``.
    """
    outer, best = landscape.outer, None
    caution, last = np.ones(outer.size), np.zeros(outer.size)
    enough = 0.1 + 0.005 * z.size
    for _ in range(_ROUNDS):
        before = z
        z, descent = _round(landscape, z, fit, caution * fit.bends)
        for mode in known:
            if mode.settled and mode.holds(z, _SAME_BASIN):
                return mode
        shift = (z - before)[outer]
        # A fit overstates how fast the room bends, so a scale that keeps its course may hurry.
        caution = np.where(shift * last >= 0, caution / 2, np.minimum(4 * caution, 2.0))
        last = shift
        ended = descent.gain < enough and fit.surprise < 1.5 and best is not None
        # A kink can end a climb short of the top.
        settled = bool(ended and descent.slope @ descent.slope < 10 * enough)
        if not ended:
            if (refit := fit_gaussian(landscape, z, fit.root)) is None:
                break
            fit = refit
        log_mass = landscape.log_density(z) + fit.log_volume + z.size * np.log(2 * np.pi) / 2
        if settled or best is None or log_mass > best.log_mass:
            best = Mode(z, fit.root, log_mass, fit.doubt, settled)
        hoped = log_mass + _HOPE * descent.gain + fit.doubt
        is_hopeful = all(hoped > mode.log_mass for mode in known)
        if ended or landscape.spent > (last_limit if is_hopeful else limit):
            break
    return best if best and np.isfinite(best.log_mass) else None

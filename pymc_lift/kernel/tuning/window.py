"""The window of draws that warm-up learns from."""

from typing import NamedTuple

import numpy as np

from pymc_lift.convex.lifting.packing import Packing

TELLING_DRAWS = 80  # a window with fewer says little about mixing
_BATCH = 8  # draws, which outlast a swing and leave ten batches in a telling window
_WIDE = 0.55  # the standard deviation of a logarithm that reaches the neck of a funnel
_SLOW = 0.25  # the autocorrelation of a scale above which a move with x repays its cost
_TINY = np.finfo(float).tiny


class Window(NamedTuple):
    """A window's draws in the frame's coordinates, oldest first.

    ``walls`` and ``arguments`` hold the rows of the walls and of each convex term, ``logs`` the
    scales' logarithms, and ``gradients`` those of the remainder, if there is one.
    """

    y: np.ndarray
    walls: np.ndarray
    arguments: list[np.ndarray]
    logs: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, packing: Packing, n_scales: int) -> "Window":
        """Take apart the table that the kernel filled."""
        problem = packing.problem
        size = problem.offset.size
        return cls(
            table[:, : problem.dim],
            table[:, problem.wall_start : problem.wall_stop],
            [table[:, term.start : term.stop] for term in packing.terms],
            table[:, size : size + n_scales],
            table[:, size + n_scales :],
        )

    @property
    def wide_scales(self) -> np.ndarray:
        """Mark the scales that range so far that the draws show x given no one value of them."""
        return self.logs.std(axis=0) > _WIDE

    @property
    def slow_scales(self) -> np.ndarray:
        """Mark the scales that x pins down, by more than the noise of an estimate."""
        return autocorrelation(self.logs) > _SLOW + 0.5 / np.sqrt(len(self.logs))

    def middle(self, u: np.ndarray) -> np.ndarray:
        """Return a centre for the draws ``u``.

        Under a scale that spans decades the mean is set by the widest draws, and the narrowest
        would lose their digits beside it.
        """
        return np.median(u, axis=0) if self.logs.size else u.mean(axis=0)


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """Return each column's correlation with the draw before."""
    draws = draws - draws.mean(axis=0)
    variance = np.maximum(np.einsum("ij,ij->j", draws, draws), _TINY)
    return np.einsum("ij,ij->j", draws[1:], draws[:-1]) / variance


def largest_autocorrelation(draws: np.ndarray) -> float:
    """Return the largest `autocorrelation`, less the noise that the largest of many has."""
    found = autocorrelation(draws)
    noise = np.sqrt(np.log(draws.shape[1]) / len(draws))
    return float(max(found.max() - noise, np.median(found)))


def draws_to_forget(draws: np.ndarray, suspects: np.ndarray) -> float:
    """Return the longest autocorrelation time of any column, as if each were autoregressive.

    The few ``suspects`` are taken at their word. A short series understates it (Kendall, 1954).
    """
    found = max(largest_autocorrelation(draws), autocorrelation(suspects).max(initial=0.0))
    found = min(found + (1 + 3 * found) / len(draws), 1 - 1 / len(draws))
    return (1 + found) / (1 - found)


def autocorrelation_time(draws: np.ndarray) -> float:
    """Return the columns' mean autocorrelation time by batch means, less its standard error."""
    batches, dim = len(draws) // _BATCH, draws.shape[1]
    means = draws[: batches * _BATCH].reshape(batches, _BATCH, dim).mean(axis=1)
    times = _BATCH * means.var(axis=0, ddof=1) / np.maximum(draws.var(axis=0), _TINY)
    return float(times.mean() / (1 + np.sqrt(2 / (batches * dim))))

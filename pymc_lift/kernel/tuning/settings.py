"""What warm-up has learnt, and the window of draws that it learns from."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.geometry.metric.precision import Metric
from pymc_lift.geometry.metric.stiffness import Stiffness

FIRST_DURATION, FIRST_WINDOW = 2.3, 30
TELLING_DRAWS = 80  # a window with fewer says little about mixing
_BATCH = 8


class Flow(TypedDict):
    """How u follows scale ``index``. See `pymc_lift.kernel.scales.interweaving`.

    The modes are ``to_modes @ (u - centre)``. Without that matrix and its inverse, they are y.
    A ``whole`` flow stretches fully all that the scale spreads, as non-centring does.
    """

    index: int
    whole: bool
    to_modes: np.ndarray | None
    from_modes: np.ndarray | None
    rates: np.ndarray
    anchor: np.ndarray
    step: float


@dataclass(eq=False)
class Tuning:
    """A chain's adapted state.

    The metric was made for the ``reference`` weights. ``duration`` is what the next flight
    takes, which a lost flight cuts to less than ``usual_duration``. ``divergences`` counts those
    of the present window. A field that is added needs a default, for the sake of stored states.
    """

    centre: np.ndarray
    stiffness: Stiffness
    layout: str
    metric: Metric
    reference: np.ndarray
    eta: float
    slopes: np.ndarray
    kick: float
    duration: float = FIRST_DURATION
    usual_duration: float = FIRST_DURATION
    windows: int = 0
    window_length: int = FIRST_WINDOW
    finished: bool = False
    target_accept: float = 0.85
    divergences: int = 0
    stretches: list[Flow] = field(default_factory=list)
    has_stand_in: bool = False

    def as_dict(self) -> dict[str, object]:
        """Return a copy made of dicts, lists, arrays and numbers."""
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Tuning":
        """Invert `as_dict`."""
        stiffness, metric = Stiffness(**saved["stiffness"]), Metric(**saved["metric"])
        stretches = [flow.copy() for flow in saved.get("stretches", ())]
        return replace(cls(**saved), stiffness=stiffness, metric=metric, stretches=stretches)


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


def memory(draws: np.ndarray) -> np.ndarray:
    """Return each column's correlation with the draw before."""
    draws = draws - draws.mean(axis=0)
    variance = np.maximum(np.einsum("ij,ij->j", draws, draws), 1e-300)
    return np.einsum("ij,ij->j", draws[1:], draws[:-1]) / variance


def slowest_memory(draws: np.ndarray) -> float:
    """Return the largest `memory`, less the noise that the largest of many estimates has."""
    found = memory(draws)
    noise = np.sqrt(np.log(draws.shape[1]) / len(draws))
    return float(max(found.max() - noise, np.median(found)))


def draws_per_effective(draws: np.ndarray) -> float:
    """Return the columns' mean autocorrelation time by batch means, less its standard error."""
    batches, dim = len(draws) // _BATCH, draws.shape[1]
    means = draws[: batches * _BATCH].reshape(batches, _BATCH, dim).mean(axis=1)
    times = _BATCH * means.var(axis=0, ddof=1) / np.maximum(draws.var(axis=0), 1e-300)
    return float(times.mean() / (1 + np.sqrt(2 / (batches * dim))))

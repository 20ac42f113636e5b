"""What warm-up has learnt."""

from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from pymc_lift.geometry.metric.metrics import Metric
from pymc_lift.geometry.metric.stiffness import Stiffness
from pymc_lift.kernel.flight.dynamics import Treatment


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
    """A chain's adapted state. A field that is added needs a default, for stored states.

    The metric was made for the ``reference`` weights. ``duration`` is what the next flight takes,
    which lost flights cut to less than ``usual_duration``. A flight that makes no error has an
    infinite ``step_size``. So far ``windows`` have closed, after ``elapsed`` draws, and the present
    one has had these ``divergences``. Once a window has had nothing to teach, it ``is_tuned``.
    """

    centre: np.ndarray
    stiffness: Stiffness
    metric: Metric
    reference: np.ndarray
    eta: float
    slopes: np.ndarray
    treatment: Treatment
    step_size: float
    target_accept: float
    duration: float
    usual_duration: float
    window_length: int
    windows: int = 0
    elapsed: int = 0
    divergences: int = 0
    is_tuned: bool = False
    stretches: list[Flow] = field(default_factory=list)

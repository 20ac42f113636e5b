"""How many steps a flight takes, and which point it keeps. It sees only `step` and the energy."""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.oracle import BOTH, SLOPE
from pymc_lift.kernel.flight.dynamics import Dynamics, energy, step
from pymc_lift.kernel.flight.point import COMPLETED, REJECTED, UNDEFINED
from pymc_lift.kernel.flight.shortening import BLOWN_UP, DIVERGED, Shortening, step_with_care
from pymc_lift.kernel.state.moves import MOVED, STAYED, Setting
from pymc_lift.native.compiler import compiled
from pymc_lift.native.records import Record
from pymc_lift.native.routines import Routine

MAX_STEPS = 1024  # as in Stan's NUTS


class Trajectory(Record):
    """The settings of a flight, and how the latest one went.

    A flight of fixed length is longer or shorter than ``duration`` by up to the share ``jitter``.
    The latest had this ``length``, and its last step this ``outcome``. ``error`` is the change of
    energy to the point that was kept.
    """

    dynamics: Dynamics
    shortening: Shortening
    step_size: Setting
    duration: Setting
    jitter: float
    max_steps: int
    length: float
    outcome: int
    error: float
    acceptance: float


@compiled
def _plan_steps(trajectory: Trajectory, rng: Generator) -> tuple[int, float]:
    """Draw a flight's length, whatever the point. Return the number of its steps and their size."""
    trajectory.length = trajectory.duration.value
    usual = trajectory.duration.value / trajectory.dynamics.current.pace
    time = usual * (1.0 + trajectory.jitter * (2.0 * rng.random() - 1.0))
    count = int(min(time / trajectory.step_size.value + 1.0, trajectory.max_steps))
    return count, min(time / count, trajectory.step_size.value)


@compiled
def _metropolis(trajectory: Trajectory, error: float, rng: Generator) -> int:
    trajectory.error = error
    trajectory.acceptance = 1.0 if error <= 0.0 else np.exp(-error)
    return MOVED if error <= 0.0 or rng.random() < trajectory.acceptance else STAYED


@Routine
def fly_blind(trajectory: Trajectory, rng: Generator) -> int:
    """Take steps of one size for a fixed time, and look at the energy after the last only."""
    dynamics = trajectory.dynamics
    count, size = _plan_steps(trajectory, rng)
    start = energy(dynamics)
    for left in range(count, 0, -1):
        outcome = step(dynamics, size, SLOPE if left > 1 else BOTH)
        trajectory.outcome = REJECTED if outcome == UNDEFINED else outcome
        if outcome != COMPLETED:
            return STAYED
    return _metropolis(trajectory, energy(dynamics) - start, rng)


@Routine
def fly_watched(trajectory: Trajectory, rng: Generator) -> int:
    """Take steps that shorten where they must for a fixed time, and stop if the energy blows up.

    Its range is the same on the way back, so stopping is exact.
    """
    dynamics = trajectory.dynamics
    count, size = _plan_steps(trajectory, rng)
    start = lowest = highest = energy(dynamics)
    for _ in range(count):
        trajectory.outcome = step_with_care(trajectory.shortening, size)
        if trajectory.outcome != COMPLETED:
            return STAYED
        lowest, highest = min(lowest, energy(dynamics)), max(highest, energy(dynamics))
        if not highest - lowest < BLOWN_UP:
            trajectory.outcome = DIVERGED
            return STAYED
    return _metropolis(trajectory, energy(dynamics) - start, rng)

"""The flight as a move: a launch, a trajectory and a landing."""

import numpy as np
from numpy.random import Generator

from pymc_lift.kernel.draws import ACCEPTANCE, BOUNCES, DIVERGING, DURATION, ENERGY, STEP_SIZE
from pymc_lift.kernel.flight.dynamics import land, launch
from pymc_lift.kernel.flight.point import COMPLETED, LOST, REJECTED
from pymc_lift.kernel.flight.trajectory import DIVERGED, Trajectory
from pymc_lift.kernel.state.current import potential
from pymc_lift.kernel.state.moves import MOVED, STAYED, report
from pymc_lift.native.records import Record
from pymc_lift.native.routines import Routine, call_with


class Flight(Record):
    """A ``trajectory``, the routine that follows it, and the latest ``outcome``."""

    trajectory: Trajectory
    follow: int
    outcome: int


@Routine
def fly(flight: Flight, rng: Generator) -> int:
    """Fly from the current point. Staying after a failure is exact, as the way back fails too."""
    trajectory, dynamics = flight.trajectory, flight.trajectory.dynamics
    row, problem = dynamics.current.row, dynamics.ball.problem
    before = potential(dynamics.current)
    row[ENERGY] = launch(dynamics, rng)
    trajectory.acceptance = 0.0
    outcome = call_with(flight.follow, trajectory, rng)
    if outcome == COMPLETED and not land(dynamics):
        # Ending beyond a far wall is a Metropolis rejection.
        outcome = REJECTED if problem.near_stop < problem.wall_stop else LOST
        trajectory.acceptance = 0.0
    flight.outcome = outcome
    report(trajectory.duration, 0.0 if outcome == LOST else 1.0)
    if outcome != LOST:
        report(trajectory.step_size, trajectory.acceptance)
    row[DURATION], row[BOUNCES] = trajectory.duration.value, dynamics.ball.bounces
    row[DIVERGING] = outcome in (LOST, DIVERGED)
    row[ACCEPTANCE] = trajectory.acceptance
    if trajectory.step_size.value < np.inf:
        row[STEP_SIZE] = trajectory.step_size.value
    if outcome != COMPLETED:
        return STAYED
    # The row has the energy that is not potential.
    row[ENERGY] += trajectory.error + before - potential(dynamics.current)
    return MOVED

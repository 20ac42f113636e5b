"""The flight as a move: a launch, a trajectory and a landing."""

from enum import StrEnum

import numpy as np
from numpy.random import Generator

from pymc_lift.kernel.draws import ACCEPTANCE, BOUNCES, DIVERGING, DURATION, ENERGY, STEP_SIZE
from pymc_lift.kernel.flight.dynamics import land, launch
from pymc_lift.kernel.flight.point import LOST
from pymc_lift.kernel.flight.shortening import DIVERGED
from pymc_lift.kernel.flight.trajectory import Trajectory, fly_blind, fly_watched
from pymc_lift.kernel.flight.tree import fly_until_turn, tree
from pymc_lift.kernel.state.current import potential
from pymc_lift.kernel.state.moves import MOVED, STAYED, report
from pymc_lift.native.records import Record
from pymc_lift.native.routines import Routine, call_with


class Rule(StrEnum):
    """How a flight's steps are chosen."""

    BLIND = "blind"  # a fixed time, in steps of one size
    WATCHED = "watched"  # a fixed time, in steps that shorten where the target narrows
    NO_U_TURN = "no U-turn"  # such steps, until the flight turns back


class Flight(Record):
    """A ``trajectory``, and the routine that follows it by its ``rule``."""

    trajectory: Trajectory
    follow: int
    rule: Record


def flight(trajectory: Trajectory, rule: Rule) -> Flight:
    """Return a flight. Every rule is exact with any dynamics."""
    if rule == Rule.NO_U_TURN:
        return Flight(trajectory=trajectory, follow=fly_until_turn.address, rule=tree(trajectory))
    follow = fly_blind if rule == Rule.BLIND else fly_watched
    return Flight(trajectory=trajectory, follow=follow.address, rule=trajectory)


@Routine
def fly(flight: Flight, rng: Generator) -> int:
    """Fly from the current point. Staying after a failure is exact, as the way back fails too."""
    trajectory, dynamics = flight.trajectory, flight.trajectory.dynamics
    row, problem, care = dynamics.current.row, dynamics.ball.problem, trajectory.shortening
    before = potential(dynamics.current)
    row[ENERGY] = launch(dynamics, rng)
    trajectory.acceptance = 0.0
    care.steps = care.halved = 0
    result = call_with(flight.follow, flight.rule, rng)
    if result == MOVED and not land(dynamics):
        result, trajectory.acceptance = STAYED, 0.0
        # Ending beyond a far wall is a Metropolis rejection.
        if problem.near_stop >= problem.wall_stop:
            trajectory.outcome = LOST
    report(trajectory.duration, 0.0 if trajectory.outcome == LOST else 1.0)
    if trajectory.outcome != LOST:
        # A step that had to be halved was too long, however well the flight ended.
        whole = 1.0 - care.halved / max(care.steps, 1)
        report(trajectory.step_size, whole * trajectory.acceptance)
    row[DURATION], row[BOUNCES] = trajectory.length, dynamics.ball.bounces
    row[DIVERGING] = trajectory.outcome in (LOST, DIVERGED)
    row[ACCEPTANCE] = trajectory.acceptance
    if trajectory.step_size.value < np.inf:
        row[STEP_SIZE] = trajectory.step_size.value
    if result == MOVED:
        # The row has the energy that is not potential.
        row[ENERGY] += trajectory.error + before - potential(dynamics.current)
    return result

"""A step that is halved until its energy error is small, as in WALNUTS.

The method is that of Bou-Rabee, Carpenter, Kleppe and Liu (2025). A step that was halved counts
only if the way back would be halved as often.
"""

import numpy as np

from pymc_lift.convex.oracle import BOTH
from pymc_lift.kernel.flight.billiard.coasting import restore
from pymc_lift.kernel.flight.dynamics import Dynamics, energy, measure_forces, step
from pymc_lift.kernel.flight.point import (
    COMPLETED,
    LOST,
    REJECTED,
    UNDEFINED,
    PhasePoint,
    copy_point,
    phase_point,
    reverse,
)
from pymc_lift.native.compiler import compiled
from pymc_lift.native.records import Record

BLOWN_UP = 1000.0  # a range of energies that is a divergence, as in Stan's NUTS
DIVERGED = UNDEFINED + 1  # an outcome, beside those of a plain step
_TOLERANCE = 2.0  # a range of energies that the bulk seldom gives at a tuned step size
_MOST_HALVINGS = 6  # the finest steps take any error, so that a jump in the density can be crossed


class Shortening(Record):
    """Room for the two ends of a step. Of the flight's ``steps``, so many were ``halved``."""

    dynamics: Dynamics
    before: PhasePoint
    after: PhasePoint
    steps: int
    halved: int


def shortening(dynamics: Dynamics) -> Shortening:
    """Allocate the record."""
    problem = dynamics.ball.problem
    return Shortening(dynamics=dynamics, before=phase_point(problem), after=phase_point(problem))


@compiled
def step_in_parts(dynamics: Dynamics, time: float, halvings: int) -> int:
    """Take a step in equal parts. They diverge if their energies differ by too much."""
    allowed = _TOLERANCE if halvings < _MOST_HALVINGS else BLOWN_UP
    lowest = highest = energy(dynamics)
    for _ in range(1 << halvings):
        outcome = step(dynamics, time / (1 << halvings), BOTH)
        if outcome != COMPLETED:
            return DIVERGED if outcome == UNDEFINED else outcome
        lowest, highest = min(lowest, energy(dynamics)), max(highest, energy(dynamics))
        if not (highest - lowest < allowed and abs(energy(dynamics)) < np.inf):
            return DIVERGED
    return COMPLETED


@compiled
def step_forward(own: Shortening, time: float) -> tuple[int, int]:
    """Halve a step until it completes. Return its outcome, and the number of halvings."""
    ball = own.dynamics.ball
    copy_point(ball.point, own.before)
    outcome = COMPLETED
    for halvings in range(_MOST_HALVINGS + 1):
        if halvings:
            restore(ball, own.before)
        outcome = step_in_parts(own.dynamics, time, halvings)
        if outcome in (COMPLETED, LOST):
            return outcome, halvings
    return outcome, _MOST_HALVINGS


@compiled
def step_with_care(own: Shortening, time: float) -> int:
    """Take a step, in as few parts as will do, and return the outcome."""
    dynamics, ball = own.dynamics, own.dynamics.ball
    outcome, halvings = step_forward(own, time)
    own.steps += 1
    if halvings == 0:
        return outcome
    own.halved += 1
    if outcome != COMPLETED:
        return outcome
    copy_point(ball.point, own.after)
    for fewer in range(halvings):
        reverse(ball.point)
        if step_in_parts(dynamics, time, fewer) in (COMPLETED, LOST):
            return REJECTED
        restore(ball, own.after)
    measure_forces(dynamics, BOTH)  # the forces last saw the way back
    return COMPLETED

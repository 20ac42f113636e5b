"""A leg of a flight among curved walls, which need not be convex.

The walls are tested at the leg's end only. If that is outside, the ball goes back to some
crossing and bounces there. A search can pass over a crossing, so a leg that bounced counts only
if the same search, run backwards, returns to its start.
"""

import numpy as np

from pymc_lift.convex.oracle import Routine
from pymc_lift.kernel.flight.billiard.coasting import Course, coast
from pymc_lift.kernel.flight.billiard.collision import BACK_OFF, add_in_play, take_tangent
from pymc_lift.kernel.flight.billiard.reflection import respond, turn_back
from pymc_lift.kernel.state.remainder import Remainder, measure_walls
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import copy, dot
from pymc_lift.native.records import Record, Vector

_MOST_BOUNCES, _TRIALS = 100, 80
_AT_ROOT = 1e-7  # Newton's next step would be about the square of this
_RETURNED = 1e-5


class Mark(Record):
    """A copy of a course at one moment."""

    state: Vector
    velocity: Vector
    levels: Vector
    rates: Vector
    hits: Vector
    bounces: int


class Leg(Record):
    """A leg of length ``time``, and whether it was ``completed``."""

    course: Course
    remainder: Remainder
    start: Mark
    inside: Mark
    end: Mark
    time: float
    completed: bool


def curved_leg(course: Course, remainder: Remainder) -> Leg:
    """Allocate a leg."""
    ball = course.ball
    parts = {name: getattr(ball, name) for name in ("state", "velocity", "levels", "rates")}
    parts["hits"] = course.hits
    start, inside, end = (Mark(**{k: v.copy() for k, v in parts.items()}) for _ in range(3))
    return Leg(course=course, remainder=remainder, start=start, inside=inside, end=end)


@compiled
def _save(course: Course, mark: Mark) -> None:
    ball = course.ball
    copy(ball.state, mark.state)
    copy(ball.velocity, mark.velocity)
    copy(ball.levels, mark.levels)
    copy(ball.rates, mark.rates)
    copy(course.hits, mark.hits)
    mark.bounces = course.bounces


@compiled
def _restore(course: Course, mark: Mark) -> None:
    ball = course.ball
    copy(mark.state, ball.state)
    copy(mark.velocity, ball.velocity)
    copy(mark.levels, ball.levels)
    copy(mark.rates, ball.rates)
    copy(mark.hits, course.hits)
    course.bounces = mark.bounces
    for k in range(len(ball.faces)):
        if not ball.faces[k].kinked:
            take_tangent(ball, k, 0.0)


@compiled
def _bounce(leg: Leg, high: float, excess: float) -> float:
    """Bounce at a crossing before ``high``, where the ball is outside by ``excess``.

    Return the time of the bounce, or -1 on failure. The search is Newton's, inside a bracket.
    """
    course, ball, rest = leg.course, leg.course.ball, leg.remainder
    low, time, stride, smooth = 0.0, high, np.inf, False
    for _ in range(_TRIALS):
        approach = dot(rest.normal, ball.velocity)
        step = -excess / approach if 0.0 < approach < np.inf else np.inf
        smooth = abs(step) < _AT_ROOT
        if smooth or high - low < 2.0 * BACK_OFF:
            time = max(time + step - BACK_OFF, low) if smooth else low
            break
        gains = low < time + step < high and abs(step) < 0.7 * stride
        stride = abs(step) if gains else np.inf
        time = time + step if gains else 0.5 * (low + high)
        _restore(course, leg.inside)
        if not coast(course, time - low):
            return -1.0
        excess = measure_walls(rest, ball.state)
        if excess > 0.0:
            high = time
        else:
            low = time
            _save(course, leg.inside)
    else:
        return -1.0
    _restore(course, leg.inside)
    if not coast(course, time - low):
        return -1.0
    if smooth:
        # The normal is taken at the bounce itself, or the way back would miss by the last step.
        measure_walls(rest, ball.state)
        copy(rest.normal, ball.normal)
        respond(ball, ball.push)
        impulse = 2.0 * dot(ball.normal, ball.velocity) / dot(ball.normal, ball.push)
        smooth = 0.0 < impulse < np.inf
        if smooth:
            add_in_play(ball, -impulse, ball.push, ball.velocity)
    if not smooth:
        # A jump, or the edge of the wall's domain, has no normal.
        turn_back(ball)
    course.bounces += 1
    course.hits[rest.owner] += 1
    return time


@compiled
def travel(leg: Leg) -> int:
    """Move for the leg's time. Return the number of bounces off curved walls, or -1 on failure."""
    course, left = leg.course, leg.time
    for count in range(_MOST_BOUNCES):
        _save(course, leg.inside)
        if not coast(course, left):
            break
        excess = measure_walls(leg.remainder, course.ball.state)
        if excess <= 0.0:
            return count
        time = _bounce(leg, left, excess)
        if time < 0.0:
            break
        left -= time
    return -1


@compiled
def retraces(leg: Leg) -> bool:
    """Tell whether the leg, run backwards from where the ball is, ends at its start."""
    course, ball, start = leg.course, leg.course.ball, leg.start
    _save(course, leg.end)
    turn_back(ball)
    course.bounces = 0
    miss = np.inf if travel(leg) < 0 else 0.0
    for i in range(ball.problem.dim):
        miss += (ball.state[i] - start.state[i]) ** 2 + (ball.velocity[i] + start.velocity[i]) ** 2
    _restore(course, leg.end)
    return miss < _RETURNED**2 * ball.problem.dim


@Routine
def fly_leg(leg: Leg) -> None:
    """Fly one leg. Flights reach this by its address, so that only curved walls compile it."""
    course = leg.course
    # The cap on bounces holds for each leg, so that it is the same in both directions.
    before, course.bounces = course.bounces, 0
    _save(course, leg.start)
    count = travel(leg)
    leg.completed = count == 0 or (count > 0 and retraces(leg))
    course.bounces += before

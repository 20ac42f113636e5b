"""The drift among curved walls, which need not be convex.

The walls are tested at the drift's end only. If that is outside, the ball goes back to some
crossing and bounces there. A search can pass over a crossing, so a drift that bounced counts only
if the same search, run backwards, returns to its start.
"""

import numpy as np

from pymc_lift.kernel.flight.billiard.ball import BACK_OFF, Ball, add_in_play, respond
from pymc_lift.kernel.flight.billiard.coasting import coast, restore
from pymc_lift.kernel.flight.point import (
    COMPLETED,
    REJECTED,
    PhasePoint,
    copy_point,
    phase_point,
    reverse,
)
from pymc_lift.kernel.state.remainder import Remainder, measure_walls
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import copy, dot
from pymc_lift.native.records import Record, Vector
from pymc_lift.native.routines import Routine, call_with

_MOST_BOUNCES = 100  # in one drift, past which a shorter one would cost less
_MOST_TRIALS = 80  # enough for bisection alone to reach the back-off
_STALLED = 0.7  # a Newton step that is this share of the last gives way to bisection
# In a flight's own units: a Newton step whose successor would be lost to rounding, and the miss
# of a coordinate that has returned.
_AT_ROOT, _RETURNED = 1e-7, 1e-5
_FAILED = -1


class Mark(Record):
    """A copy of a ball's point and of its counts."""

    point: PhasePoint
    hits: Vector
    bounces: int


class CurvedWalls(Record):
    """A ball, the routine that it ``coast``s by, and the curved walls of a ``remainder``."""

    ball: Ball
    coast: int
    remainder: Remainder
    start: Mark
    inside: Mark
    end: Mark


def curved_walls(ball: Ball, remainder: Remainder) -> CurvedWalls:
    """Allocate the record."""
    marks = {
        name: Mark(point=phase_point(ball.problem), hits=ball.hits.copy())
        for name in ("start", "inside", "end")
    }
    return CurvedWalls(ball=ball, coast=coast.address, remainder=remainder, **marks)


@compiled
def _mark(ball: Ball, mark: Mark) -> None:
    copy_point(ball.point, mark.point)
    copy(ball.hits, mark.hits)
    mark.bounces = ball.bounces


@compiled
def _go_back(ball: Ball, mark: Mark) -> None:
    restore(ball, mark.point)
    copy(mark.hits, ball.hits)
    ball.bounces = mark.bounces


@compiled
def _coast_from_inside(walls: CurvedWalls, time: float) -> bool:
    _go_back(walls.ball, walls.inside)
    return call_with(walls.coast, walls.ball, time) == COMPLETED


@compiled
def _mirror(walls: CurvedWalls) -> bool:
    """Mirror the velocity in the highest wall, and tell whether that has a normal to do it by."""
    ball, normal = walls.ball, walls.remainder.normal
    # The normal is taken at the bounce itself, or the way back would miss by the last step.
    measure_walls(walls.remainder, ball.point.state)
    respond(ball, normal, ball.push)
    impulse = 2.0 * dot(normal, ball.point.velocity) / dot(normal, ball.push)
    if not 0.0 < impulse < np.inf:
        return False
    add_in_play(ball, -impulse, ball.push, ball.point.velocity)
    return True


@compiled
def _bounce(walls: CurvedWalls, high: float, excess: float) -> float:
    """Bounce at a crossing before ``high``, where the ball is outside by ``excess``.

    Return the time of the bounce, or `_FAILED`. The search is Newton's, inside a bracket.
    """
    ball, remainder = walls.ball, walls.remainder
    low, time = 0.0, high
    stride = np.inf
    at_root = False
    for _ in range(_MOST_TRIALS):
        approach = dot(remainder.normal, ball.point.velocity)
        step = -excess / approach if 0.0 < approach < np.inf else np.inf
        at_root = abs(step) < _AT_ROOT / BACK_OFF * ball.back_off
        if at_root or high - low < 2.0 * ball.back_off:
            time = max(time + step - ball.back_off, low) if at_root else low
            break
        gains = low < time + step < high and abs(step) < _STALLED * stride
        stride = abs(step) if gains else np.inf
        time = time + step if gains else 0.5 * (low + high)
        if not _coast_from_inside(walls, time - low):
            return _FAILED
        excess = measure_walls(remainder, ball.point.state)
        if excess > 0.0:
            high = time
        else:
            low = time
            _mark(ball, walls.inside)
    else:
        return _FAILED
    if not _coast_from_inside(walls, time - low):
        return _FAILED
    if not (at_root and _mirror(walls)):
        reverse(ball.point)  # a jump, or the edge of the wall's domain, has no normal
    ball.bounces += 1
    ball.hits[remainder.owner] += 1
    return time


@compiled
def travel(walls: CurvedWalls, time: float) -> int:
    """Move for a time. Return the number of bounces off curved walls, or `_FAILED`."""
    ball = walls.ball
    last_bounce = ball.bounces + ball.max_bounces
    for count in range(_MOST_BOUNCES):
        _mark(ball, walls.inside)
        if call_with(walls.coast, ball, time) != COMPLETED or ball.bounces > last_bounce:
            break
        excess = measure_walls(walls.remainder, ball.point.state)
        if excess <= 0.0:
            return count
        taken = _bounce(walls, time, excess)
        if taken == _FAILED:
            break
        time -= taken
    return _FAILED


@compiled
def _retraces(walls: CurvedWalls, time: float) -> bool:
    """Tell whether the drift, run backwards from where the ball is, ends at its start."""
    ball, point, start = walls.ball, walls.ball.point, walls.start.point
    _mark(ball, walls.end)
    reverse(point)
    miss = np.inf if travel(walls, time) == _FAILED else 0.0
    unit = ball.back_off / BACK_OFF
    for i in range(ball.problem.dim):
        miss += ((point.state[i] - start.state[i]) / unit) ** 2
        miss += (point.velocity[i] + start.velocity[i]) ** 2
    _go_back(ball, walls.end)
    return miss < _RETURNED**2 * ball.problem.dim


@Routine
def drift_among_walls(walls: CurvedWalls, time: float) -> int:
    """Move for a time, if the same search would lead back."""
    _mark(walls.ball, walls.start)
    count = travel(walls, time)
    return COMPLETED if count == 0 or (count > 0 and _retraces(walls, time)) else REJECTED

"""When a ball in flight next meets the boundary of the lifted set."""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from pymc_lift.convex.compiler import compiled
from pymc_lift.convex.faces import ask_term, check_tangent
from pymc_lift.convex.linear import dot
from pymc_lift.convex.oracle import BOTH
from pymc_lift.convex.packed import CURVED, LINEAR, QUADRATIC, Face, Problem
from pymc_lift.convex.records import Record, Vector
from pymc_lift.kernel.kinks import Kinks, cross_kinks, list_kinks, tangent_at

# A bounce happens this long before the boundary, so that rounding never carries it outside.
BACK_OFF = 1e-9


class Ball(Record):
    """A state that moves in a straight line, under levels that fall.

    Face k's level moves at ``rates[k]`` and is pulled down by ``pulls[k]``, the square of
    its gravity. Its curved terms have a tangent with value ``planes[k]`` at the ball,
    changing at ``tilts[k]``. Only the first ``n_faces`` faces, which fill the first
    ``size`` entries of a state, are in play. A hit is first sought within
    ``reaches[k]``. ``blind`` marks a hit that has no normal.
    """

    problem: Problem
    n_faces: int
    size: int
    state: Vector
    velocity: Vector
    levels: Vector
    rates: Vector
    pulls: Vector
    planes: Vector
    tilts: Vector
    reaches: Vector
    kinks: Kinks
    blind: bool
    normal: Vector
    push: Vector


@compiled
def first_wall(ball: Ball, limit: float) -> tuple[int, float]:
    """Return the first wall that is hit before ``limit`` and the time, or -1 and ``limit``."""
    dim, stop = ball.problem.dim, ball.problem.wall_stop
    rows, speeds = ball.state[dim:stop], ball.velocity[dim:stop]
    # Positive floats are ordered like their bits, and a maximum of integers vectorises.
    # The last few bits give way to the wall's number, which matters only in a near tie.
    best, numbers = -1, (1 << 64 - leading_zeros(rows.size)) - 1
    for i in range(rows.size):
        rate = np.float64(speeds[i] / (-rows[i] if rows[i] < 0.0 else 1e-300))
        best = max(best, int(rate.view(np.int64)) & ~numbers | i)
    wall = best & numbers
    if best <= numbers or not rows[wall] + limit * speeds[wall] > 0.0:
        return -1, limit
    return wall, max(-rows[wall] / speeds[wall] - BACK_OFF, 0.0)


@compiled
def _landing(gap: float, rate: float, pull: float) -> float:
    """Return the root ahead of ``gap + rate * t - pull * t**2 / 2``."""
    gap = max(gap, 0.0)
    root = np.sqrt(rate * rate + 2.0 * pull * gap)
    if rate < 0.0:
        return 2.0 * gap / (root - rate)
    return (root + rate) / pull if pull > 0.0 else np.inf


@compiled
def _parabola(ball: Ball, k: int) -> tuple[float, float, float]:
    """Return gap, rate and pull of a face's level over its linear and quadratic terms."""
    gap, rate, pull = ball.levels[k], ball.rates[k], ball.pulls[k]
    for term in ball.problem.faces[k].terms:
        rows, speeds = ball.state[term.start : term.stop], ball.velocity[term.start : term.stop]
        value, slope, bend = 0.0, 0.0, 0.0
        if term.shape == QUADRATIC:
            for i in range(rows.size):
                value += 0.5 * rows[i] * rows[i]
                slope += rows[i] * speeds[i]
                bend += speeds[i] * speeds[i]
        elif term.shape == LINEAR:
            for i in range(rows.size):
                value += rows[i]
                slope += speeds[i]
        gap -= term.weight * value
        rate -= term.weight * slope
        pull += term.weight * bend
    return gap, rate, pull


@compiled
def _tilt(ball: Ball, face: Face) -> float:
    """Return how fast the latest tangent of a face's curved terms rises along the path."""
    total = 0.0
    for term in face.terms:
        if term.shape == CURVED and term.weight > 0.0:
            total += term.weight * dot(term.oracle.slope, ball.velocity[term.start :])
    return total


@compiled
def take_tangent(ball: Ball, k: int, time: float) -> float:
    """Return the value of a face's curved terms after ``time``, and keep their tangent."""
    face, value = ball.problem.faces[k], 0.0
    for term in face.terms:
        if term.shape == CURVED and term.weight > 0.0:
            z, rows, speeds = term.oracle.z, ball.state[term.start :], ball.velocity[term.start :]
            for i in range(z.size):
                z[i] = rows[i] + time * speeds[i]
            value += term.weight * ask_term(ball.problem, term, BOTH)
    ball.tilts[k] = _tilt(ball, face)
    ball.planes[k] = value - time * ball.tilts[k]
    return value


@compiled
def hit_plain_face(ball: Ball, k: int, limit: float) -> float:
    """Return the time to a face that has no curved terms, or ``limit`` if that comes first."""
    gap, rate, pull = _parabola(ball, k)
    if gap + limit * (rate - 0.5 * pull * limit) > 0.0:
        return limit
    return max(_landing(gap, rate, pull) - BACK_OFF, 0.0)


@compiled
def hit_kinked_face(ball: Ball, k: int, limit: float) -> float:
    """Return the time to a piecewise linear face, or ``limit`` if that comes first."""
    gap, rate, pull = _parabola(ball, k)
    for reach in (ball.reaches[k], 4.0 * ball.reaches[k], limit):
        time = horizon = min(reach, limit)
        list_kinks(ball.kinks, ball.problem.faces[k], ball.state, ball.velocity, horizon)
        ball.problem.calls += 1
        # Each root lies in an earlier piece than the last, until it lies in its own.
        for _ in range(ball.kinks.count + 1):
            value, tilt = tangent_at(ball.kinks, time)
            root = _landing(gap - value, rate - tilt, pull)
            if not root < time:
                break
            time = root
        if time < horizon:
            cross_kinks(ball.kinks, time)
            return max(time - BACK_OFF, 0.0)
        if horizon == limit:
            break
    return limit


@compiled
def hit_curved_face(ball: Ball, k: int, limit: float) -> float:
    """Return the time to a face, or ``limit`` if that comes first.

    The gap is concave in time, so the root under any tangent bounds the hit from above.
    A trial just short of such a bound that is inside ends the search. Bisection takes
    over while trials are not finite or gain little.
    """
    problem, face = ball.problem, ball.problem.faces[k]
    gap, rate, pull = _parabola(ball, k)
    low, high, miss, stalled, blind = 0.0, np.inf, np.inf, False, False
    ball.tilts[k] = _tilt(ball, face)
    if not face.untrusted and abs(ball.planes[k]) < np.inf:
        high = _landing(gap - ball.planes[k], rate - ball.tilts[k], pull)
    for _ in range(200):
        if high - low <= 2.0 * BACK_OFF or problem.status:
            break
        time = 0.5 * (low + high) if stalled else min(high - BACK_OFF, limit)
        excess = take_tangent(ball, k, time) - gap - time * (rate - 0.5 * pull * time)
        finite = abs(ball.planes[k]) < np.inf
        # A set's oracle gives no tangent inside the set.
        if finite and (excess > 0.0 or k >= problem.n_regions):
            check_tangent(problem, face, ball.planes[k], gap, abs(time * ball.tilts[k]))
        if excess <= 0.0:
            if time == limit:
                return limit
            low = time
            continue
        high, blind, stalled, miss = time, not finite, not excess < 0.3 * miss, excess
        if finite:
            high = min(time, _landing(gap - ball.planes[k], rate - ball.tilts[k], pull))
        else:
            stalled = True
    ball.blind = blind
    return low

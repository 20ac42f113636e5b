"""When a ball in flight next meets the boundary of the lifted set."""

import numpy as np

from pymc_lift.convex.lifting.faces import ask_term, check_tangent
from pymc_lift.convex.lifting.packed import QUADRATIC, Face
from pymc_lift.convex.oracle import BOTH
from pymc_lift.kernel.flight.billiard.ball import Ball, rate_of
from pymc_lift.kernel.flight.billiard.kinks import cross_kinks, list_kinks, tangent_at
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.internals import leading_zeros
from pymc_lift.native.linear import dot
from pymc_lift.native.memory import LINE
from pymc_lift.native.simd import (
    Lanes,
    at_least,
    keep_larger,
    largest_bits,
    load,
    total,
    zeros,
)

_LEAST_SLACK = 1e-300  # keeps the inverse time to a wall that is touched from being 0 / 0
_MOST_TRIALS = 200  # more than bisection needs for all the digits of a time
_STALLED = 0.3  # a trial that leaves this share of the last excess gives way to bisection
_FURTHER = 4.0  # times the first reach, for the second look


@inlined
def row_bits(ball: Ball) -> int:
    """Return the last few bits of a rate, which give way to its row. They decide only near ties."""
    return (1 << 64 - leading_zeros(ball.problem.wall_stop + LINE)) - 1


@inlined
def keep_nearer(rates: Lanes, rows: Lanes, speeds: Lanes, first: int, bits: int) -> Lanes:
    """Keep the larger of ``rates`` and of the inverse times to a line of walls."""
    return keep_larger(
        rates, at_least(speeds / at_least(-1.0 * rows, _LEAST_SLACK), 0.0), first, bits
    )


@inlined
def nearest_of(rates: Lanes, bits: int) -> int:
    """Return the row of the largest rate that was kept, or -1 if no wall lies ahead."""
    best = largest_bits(rates)
    return best & bits if best > bits else -1


@compiled
def nearest_wall(ball: Ball) -> int:
    """Return the row in the state of the first wall ahead, or -1."""
    state, velocity = ball.point.state, ball.point.velocity
    rates, bits = zeros(), row_bits(ball)
    for i in range(ball.problem.wall_start, ball.problem.near_stop, LINE):
        rates = keep_nearer(rates, load(state, i), load(velocity, i), i, bits)
    return nearest_of(rates, bits)


@compiled
def hit_wall(ball: Ball, row: int, limit: float) -> tuple[int, float]:
    """Return the wall of a row and the time to it, or -1 and ``limit`` if that comes first."""
    if row < 0 or not ball.point.state[row] + limit * ball.point.velocity[row] > 0.0:
        return -1, limit
    time = -ball.point.state[row] / ball.point.velocity[row]
    return row - ball.problem.wall_start, max(time - ball.back_off, 0.0)


@compiled
def _landing(gap: float, rate: float, pull: float) -> float:
    """Return the root ahead of ``gap + rate * t - pull * t**2 / 2``."""
    gap = max(gap, 0.0)
    root = np.sqrt(rate * rate + 2.0 * pull * gap)
    # Neither form cancels. One division, after the choice, leaves no branch to mispredict.
    both = root + abs(rate)
    above = 2.0 * gap if rate < 0.0 else both
    below = both if rate < 0.0 else pull
    return above / below if below > 0.0 else np.inf


@compiled
def _parabola(ball: Ball, k: int) -> tuple[float, float, float]:
    """Return gap, rate and pull of a face's level over its linear and quadratic terms."""
    gap, rate, pull = ball.point.levels[k], rate_of(ball, k), ball.pulls[k]
    for term in ball.faces[k].terms:
        if term.shape > QUADRATIC:
            continue
        value, slope, bend = zeros(), zeros(), zeros()
        for i in range(term.start, term.stop, LINE):
            rows, speeds = load(ball.point.state, i), load(ball.point.velocity, i)
            if term.shape == QUADRATIC:
                value += 0.5 * rows * rows
                slope += rows * speeds
                bend += speeds * speeds
            else:
                value += rows
                slope += speeds
        gap -= term.weight * total(value)
        rate -= term.weight * total(slope)
        pull += term.weight * total(bend)
    return gap, rate, pull


@compiled
def _tilt(ball: Ball, face: Face) -> float:
    """Return how fast the latest tangent of a face's other terms rises along the path."""
    tilt = 0.0
    for term in face.terms:
        if term.shape > QUADRATIC and term.weight > 0.0:
            tilt += term.weight * dot(term.oracle.slope, ball.point.velocity[term.start :])
    return tilt


@compiled
def take_tangent(ball: Ball, k: int, time: float) -> float:
    """Return the value of a face's other terms after ``time``, and keep their tangent."""
    face, value = ball.faces[k], 0.0
    for term in face.terms:
        if term.shape > QUADRATIC and term.weight > 0.0:
            z, rows, speeds = (
                term.oracle.z,
                ball.point.state[term.start :],
                ball.point.velocity[term.start :],
            )
            for i in range(z.size):
                z[i] = rows[i] + time * speeds[i]
            value += term.weight * ask_term(ball.problem, term, BOTH)
    ball.tilts[k] = _tilt(ball, face)
    ball.planes[k] = value - time * ball.tilts[k]
    return value


@compiled
def hit_plain_face(ball: Ball, k: int, limit: float) -> float:
    """Return the time to a face of linear and quadratic terms, or ``limit`` if that comes first."""
    gap, rate, pull = _parabola(ball, k)
    if gap + limit * (rate - 0.5 * pull * limit) > 0.0:
        return limit
    return max(_landing(gap, rate, pull) - ball.back_off, 0.0)


@compiled
def hit_kinked_face(ball: Ball, k: int, limit: float) -> float:
    """Return the time to a piecewise linear face, or ``limit`` if that comes first."""
    gap, rate, pull = _parabola(ball, k)
    for reach in (ball.reaches[k], _FURTHER * ball.reaches[k], limit):
        time = horizon = min(reach, limit)
        list_kinks(ball.kinks, ball.faces[k], ball.point.state, ball.point.velocity, horizon)
        ball.problem.calls += 1
        # Each root lies in an earlier piece than the last, until it lies in its own.
        last = np.nan
        for _ in range(ball.kinks.count + 1):
            value, tilt = tangent_at(ball.kinks, time)
            if tilt == last or gap - value + time * (rate - tilt - 0.5 * pull * time) > 0.0:
                break
            root = _landing(gap - value, rate - tilt, pull)
            if not root < time:
                break
            time, last = root, tilt
        if time < horizon:
            cross_kinks(ball.kinks, time)
            return max(time - ball.back_off, 0.0)
        if horizon == limit:
            break
    return limit


@compiled
def hit_general_face(ball: Ball, k: int, limit: float) -> float:
    """Return the time to a face, or ``limit`` if that comes first.

    The gap is concave in time, so the root under any tangent bounds the hit from above.
    A trial just short of such a bound that is inside ends the search. Bisection takes
    over while trials are not finite or gain little.
    """
    problem, face = ball.problem, ball.faces[k]
    gap, rate, pull = _parabola(ball, k)
    low, high = 0.0, np.inf
    miss = np.inf
    stalled = blind = False
    ball.tilts[k] = _tilt(ball, face)
    if not face.untrusted and abs(ball.planes[k]) < np.inf:
        high = _landing(gap - ball.planes[k], rate - ball.tilts[k], pull)
    for _ in range(_MOST_TRIALS):
        if high - low <= 2.0 * ball.back_off or problem.status:
            break
        time = 0.5 * (low + high) if stalled else min(high - ball.back_off, limit)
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
        blind = not finite
        stalled = blind or not excess < _STALLED * miss
        miss = excess
        high = time
        if finite:
            high = min(time, _landing(gap - ball.planes[k], rate - ball.tilts[k], pull))
    ball.blind = blind
    return low

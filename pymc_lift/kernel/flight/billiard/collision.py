"""When a ball in flight next meets the boundary of the lifted set."""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from pymc_lift.convex.lifting.faces import ask_term, check_tangent
from pymc_lift.convex.lifting.packed import CURVED, QUADRATIC, Face, Problem
from pymc_lift.convex.oracle import BOTH
from pymc_lift.kernel.flight.billiard.kinks import Kinks, cross_kinks, list_kinks, tangent_at
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.linear import dot
from pymc_lift.native.memory import LINE
from pymc_lift.native.records import Record, Vector
from pymc_lift.native.simd import (
    Lanes,
    at_least,
    keep_larger,
    largest_bits,
    load,
    store,
    total,
    zeros,
)

# A bounce happens this long before the boundary, so that rounding never carries it outside.
BACK_OFF = 1e-9


class Ball(Record):
    """A state that moves in a straight line, under levels that fall.

    Face k's level moves at ``rates[k]`` and is pulled down by ``pulls[k]``, the square of
    its gravity. Its curved terms have a tangent with value ``planes[k]`` at the ball,
    changing at ``tilts[k]``. Only the ``faces`` that fill the first ``size``
    entries of a state are in play. A hit is first sought within
    ``reaches[k]``. ``blind`` marks a hit that has no normal.

    Face k has ``signs[k] * lean @ y`` added to it, and ``drift`` is ``lean @ velocity``. Its level
    is kept less that term, so that a search for a hit need not know of it.
    """

    problem: Problem
    faces: list[Face]
    size: int
    state: Vector
    velocity: Vector
    levels: Vector
    rates: Vector
    pulls: Vector
    planes: Vector
    tilts: Vector
    reaches: Vector
    lean: Vector
    signs: Vector
    drift: float
    kinks: Kinks
    blind: bool
    normal: Vector
    push: Vector


@compiled
def add_in_play(ball: Ball, factor: float, source: Vector, out: Vector) -> None:
    """Add ``factor * source`` to the part of a state that is in play."""
    for i in range(0, ball.size, LINE):
        store(out, i, load(out, i) + factor * load(source, i))


@inlined
def row_bits(ball: Ball) -> int:
    """Return the last few bits of a rate, which give way to its row. They decide only near ties."""
    return (1 << 64 - leading_zeros(ball.problem.wall_stop + LINE)) - 1


@inlined
def keep_nearer(rates: Lanes, rows: Lanes, speeds: Lanes, first: int, bits: int) -> Lanes:
    """Keep the larger of ``rates`` and of the inverse times to a line of walls."""
    return keep_larger(rates, speeds / at_least(-1.0 * rows, 1e-300), first, bits)


@inlined
def nearest_of(rates: Lanes, bits: int) -> int:
    """Return the row of the largest rate that was kept, or -1 if no wall lies ahead."""
    best = largest_bits(rates)
    return best & bits if best > bits else -1


@compiled
def nearest_wall(ball: Ball) -> int:
    """Return the row in the state of the first wall ahead, or -1."""
    state, velocity, rates, bits = ball.state, ball.velocity, zeros(), row_bits(ball)
    for i in range(ball.problem.wall_start, ball.problem.near_stop, LINE):
        rates = keep_nearer(rates, load(state, i), load(velocity, i), i, bits)
    return nearest_of(rates, bits)


@compiled
def hit_wall(ball: Ball, row: int, limit: float) -> tuple[int, float]:
    """Return the wall of a row and the time to it, or -1 and ``limit`` if that comes first."""
    if row < 0 or not ball.state[row] + limit * ball.velocity[row] > 0.0:
        return -1, limit
    time = -ball.state[row] / ball.velocity[row]
    return row - ball.problem.wall_start, max(time - BACK_OFF, 0.0)


@compiled
def _landing(gap: float, rate: float, pull: float) -> float:
    """Return the root ahead of ``gap + rate * t - pull * t**2 / 2``."""
    gap = max(gap, 0.0)
    root = np.sqrt(rate * rate + 2.0 * pull * gap)
    # Neither form cancels. One division, after the choice, leaves no branch to mispredict.
    falls, both = rate < 0.0, root + abs(rate)
    above, below = 2.0 * gap if falls else both, both if falls else pull
    return above / below if below > 0.0 else np.inf


@inlined
def rate_of(ball: Ball, k: int) -> float:
    """Return how fast a level, as it is kept, moves."""
    return ball.rates[k] - ball.signs[k] * ball.drift


@compiled
def _parabola(ball: Ball, k: int) -> tuple[float, float, float]:
    """Return gap, rate and pull of a face's level over its linear and quadratic terms."""
    gap, rate, pull = ball.levels[k], rate_of(ball, k), ball.pulls[k]
    for term in ball.faces[k].terms:
        if term.shape == CURVED:
            continue
        value, slope, bend = zeros(), zeros(), zeros()
        for i in range(term.start, term.stop, LINE):
            rows, speeds = load(ball.state, i), load(ball.velocity, i)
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
    """Return how fast the latest tangent of a face's curved terms rises along the path."""
    tilt = 0.0
    for term in face.terms:
        if term.shape == CURVED and term.weight > 0.0:
            tilt += term.weight * dot(term.oracle.slope, ball.velocity[term.start :])
    return tilt


@compiled
def take_tangent(ball: Ball, k: int, time: float) -> float:
    """Return the value of a face's curved terms after ``time``, and keep their tangent."""
    face, value = ball.faces[k], 0.0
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
        list_kinks(ball.kinks, ball.faces[k], ball.state, ball.velocity, horizon)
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
    problem, face = ball.problem, ball.faces[k]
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

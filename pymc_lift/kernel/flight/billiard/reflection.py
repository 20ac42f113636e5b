"""Mirroring a ball's velocity in the boundary, and kicking it by a gradient."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pymc_lift.convex.lifting.faces import map_direction, raise_index, wall_normal
from pymc_lift.convex.lifting.packed import CURVED, QUADRATIC, Face, Response
from pymc_lift.kernel.flight.billiard.collision import (
    Ball,
    add_in_play,
    keep_nearer,
    nearest_of,
    row_bits,
)
from pymc_lift.kernel.flight.billiard.kinks import write_slopes
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.linear import add, add_adjoint, add_rows, clear, copy, dot_lines
from pymc_lift.native.memory import LINE, prefetch
from pymc_lift.native.records import Indices, Vector
from pymc_lift.native.simd import Lanes, load, mark_unequal, store, zeros

_ONE = np.uint64(1)


@compiled
def respond(ball: Ball, out: Vector) -> None:
    """Write what an impulse along ``ball.normal`` does to the velocity of a whole state."""
    raise_index(ball.problem, ball.normal, out[: ball.problem.dim])
    map_direction(ball.problem, out[: ball.size], ball.faces)


@inlined
def _move_and_push(
    state: Vector, velocity: Vector, push: Vector, i: int, time: float, impulse: float
) -> tuple[Lanes, Lanes]:
    speeds = load(velocity, i)
    rows, speeds = load(state, i) + time * speeds, speeds + impulse * load(push, i)
    store(state, i, rows)
    store(velocity, i, speeds)
    return rows, speeds


@inlined
def _rebound(ball: Ball, push: Vector, time: float, impulse: float) -> int:
    """Move for a time, take an impulse and return `nearest_wall`, all in one pass."""
    problem, state, velocity = ball.problem, ball.state, ball.velocity
    start, stop, rates, bits = problem.wall_start, problem.near_stop, zeros(), row_bits(ball)
    for i in range(0, start, LINE):
        _move_and_push(state, velocity, push, i, time, impulse)
    for i in range(start, stop, LINE):
        rows, speeds = _move_and_push(state, velocity, push, i, time, impulse)
        rates = keep_nearer(rates, rows, speeds, i, bits)
    for i in range((problem.wall_stop + LINE - 1) & -LINE, ball.size, LINE):
        _move_and_push(state, velocity, push, i, time, impulse)
    return nearest_of(rates, bits)


@compiled
def bounce_off_wall(ball: Ball, wall: int, time: float) -> int:
    """Move for a time, mirror the velocity in a wall and return `nearest_wall`.

    Where there is room, the wall's response is kept for next time.
    """
    problem, row = ball.problem, ball.problem.wall_start + wall
    kept = problem.wall_response.size > 0
    push = problem.wall_response[problem.wall_slot[wall]] if kept else ball.push
    if not kept or push[row] == 0.0:
        wall_normal(problem, wall, ball.normal)
        respond(ball, push)
    return _rebound(ball, push, time, -2.0 * ball.velocity[row] / push[row])


@compiled
def _list_changes(slope: Vector, last: Vector, entries: Indices) -> int:
    """List the rows in which two padded vectors differ, and return their number."""
    count = 0
    for first in range(0, slope.size, LINE):
        marks = mark_unequal(load(slope, first), load(last, first))
        while marks:
            entries[count], count = first + trailing_zeros(marks), count + 1
            marks &= marks - 1
    return count


@compiled
def _follow_slope(response: Response, slope: Vector, changed: Indices) -> None:
    """Bring a push up to date with the rows of a slope that have changed, which are few."""
    last, push, rows = response.slope, response.push, changed.view(np.uint64)
    if response.table.size:
        for i in range(0, slope.size, LINE):
            store(last, i, load(slope, i) + -1.0 * load(last, i))
        add_rows(response.table, last, push)
        for i in range(0, slope.size, LINE):
            store(last, i, load(slope, i))
        return
    starts, columns, values = response.starts, response.columns, response.values
    for i in rows:
        for j in range(starts[i], starts[i + _ONE] + LINE - 1, LINE):
            prefetch(columns, j)
            prefetch(values, j)
    for i in rows:
        change, last[i] = slope[i] - last[i], slope[i]
        for j in range(np.uint64(starts[i]), np.uint64(starts[i + _ONE])):
            push[np.uint64(columns[j])] += change * values[j]


@compiled
def _sum_pushes(ball: Ball, face: Face, sign: float) -> Vector:
    """Put the response to a face's subgradient in ``ball.push``, and return that subgradient."""
    gradient, push, pulled_back = ball.normal, ball.push[: ball.size], False
    clear(gradient)
    for term in face.terms:
        if not term.response.push.size:
            add_adjoint(term.operator, term.weight, term.oracle.slope, gradient)
            pulled_back = True
        else:
            sign = 0.0  # the response has the lean
    if sign:
        add(sign, ball.lean, gradient)
    if pulled_back:
        respond(ball, push)
    else:
        clear(push)
    for term in face.terms:
        if term.response.push.size:
            add_in_play(ball, term.weight, term.response.push, push)
            gradient = push[: gradient.size]
    return gradient


@compiled
def bounce_off_face(ball: Ball, k: int, time: float) -> tuple[int, float]:
    """Move for a time and mirror the velocity in a face.

    Return `nearest_wall`, and the squared length of the face's subgradient.
    Responses are kept only where y is white, so that such a push starts with its gradient.
    """
    face = ball.faces[k]
    for term in face.terms:
        slope, response, listed = term.oracle.slope, term.response, -1
        if term.shape == QUADRATIC:
            for i in range(0, slope.size, LINE):
                j = term.start + i
                store(slope, i, load(ball.state, j) + time * load(ball.velocity, j))
        elif term.shape != CURVED:
            copy(term.oracle.params[0], slope)
        elif face.kinked:
            listed = write_slopes(ball.kinks, term)
        if listed < 0 and response.starts.size:
            listed = _list_changes(slope, response.slope, ball.kinks.entries)
        if response.push.size:
            _follow_slope(response, slope, ball.kinks.entries[: max(listed, 0)])
    weight, push = face.terms[0].weight, face.terms[0].response.push
    if len(face.terms) == 1 and push.size:
        gradient = push[: ball.problem.dim]
    else:
        weight, push, gradient = 1.0, ball.push, _sum_pushes(ball, face, ball.signs[k])
    approach = weight * dot_lines(gradient, ball.velocity) - ball.rates[k]
    square = weight * weight * dot_lines(gradient, push)
    impulse = 2.0 * max(approach, 0.0) / (square + ball.pulls[k])
    ball.rates[k] += impulse * ball.pulls[k]
    return _rebound(ball, push, time, -impulse * weight), square


@compiled
def turn_back(ball: Ball) -> None:
    """Reverse the motion, which is exact at the edge of a domain that gives no normal."""
    add(-2.0, ball.velocity, ball.velocity)
    add(-2.0, ball.rates, ball.rates)

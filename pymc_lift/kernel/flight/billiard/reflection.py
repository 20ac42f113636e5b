"""Mirroring a ball's velocity in the boundary."""

import numpy as np

from pymc_lift.convex.lifting.faces import wall_normal
from pymc_lift.convex.lifting.packed import (
    DENSE_ROWS,
    KINKED,
    LINEAR,
    QUADRATIC,
    SPARSE_ROWS,
    UNKEPT,
    Face,
    PackedTerm,
    Response,
)
from pymc_lift.kernel.flight.billiard.ball import Ball, add_in_play, respond
from pymc_lift.kernel.flight.billiard.collision import keep_nearer, nearest_of, row_bits
from pymc_lift.kernel.flight.billiard.kinks import write_slopes
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.internals import trailing_zeros
from pymc_lift.native.linear import add, add_adjoint, add_rows, clear, copy, dot_lines
from pymc_lift.native.memory import LINE, prefetch
from pymc_lift.native.records import Indices, Vector
from pymc_lift.native.simd import Lanes, load, mark_unequal, store, zeros

_ONE = np.uint64(1)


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
    problem, state, velocity = ball.problem, ball.point.state, ball.point.velocity
    start, stop = problem.wall_start, problem.near_stop
    rates, bits = zeros(), row_bits(ball)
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
    row, table = ball.problem.wall_start + wall, ball.wall_table
    is_kept = table.storage == DENSE_ROWS
    push = table.pushes[table.slots[wall]] if is_kept else ball.push
    # A wall's own row of its response is positive, once that has been worked out.
    if not is_kept or push[row] == 0.0:
        wall_normal(ball.problem, wall, ball.normal)
        respond(ball, ball.normal, push)
    return _rebound(ball, push, time, -2.0 * ball.point.velocity[row] / push[row])


@compiled
def _list_changes(slope: Vector, last: Vector, entries: Indices) -> int:
    """List the rows in which two padded vectors differ, and return their number."""
    count = 0
    for first in range(0, slope.size, LINE):
        marks = mark_unequal(load(slope, first), load(last, first))
        while marks:
            entries[count] = first + trailing_zeros(marks)
            count += 1
            marks &= marks - 1
    return count


@compiled
def _follow_slope(response: Response, slope: Vector, changed: Indices) -> None:
    """Bring a push up to date with the rows of a slope that have changed, which are few."""
    last, push, rows = response.slope, response.push, changed.view(np.uint64)
    if response.storage == DENSE_ROWS:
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
        change = slope[i] - last[i]
        last[i] = slope[i]
        for j in range(np.uint64(starts[i]), np.uint64(starts[i + _ONE])):
            push[np.uint64(columns[j])] += change * values[j]


@compiled
def _sum_pushes(ball: Ball, face: Face, sign: float) -> Vector:
    """Put the response to a face's subgradient in ``ball.push``, and return that subgradient."""
    gradient, push = ball.normal, ball.push[: ball.size]
    clear(gradient)
    all_kept = True
    for term in face.terms:
        if term.response.storage == UNKEPT:
            add_adjoint(term.operator, term.weight, term.oracle.slope, gradient)
            all_kept = False
        else:
            sign = 0.0  # the response has the lean
    if sign:
        add(sign, ball.lean, gradient)
    if all_kept:
        clear(push)
    else:
        respond(ball, gradient, push)
    for term in face.terms:
        if term.response.storage != UNKEPT:
            add_in_play(ball, term.weight, term.response.push, push)
            gradient = push[: gradient.size]
    return gradient


@inlined
def _take_slopes(ball: Ball, face: Face, term: PackedTerm, time: float) -> None:
    """Give a term the slopes that it has after a time, and bring its response up to date."""
    slope, response, entries = term.oracle.slope, term.response, ball.kinks.entries
    changed = 0
    if term.shape == QUADRATIC:
        for i in range(0, slope.size, LINE):
            j = term.start + i
            store(slope, i, load(ball.point.state, j) + time * load(ball.point.velocity, j))
    elif term.shape == LINEAR:
        copy(term.oracle.params[0], slope)
    if term.shape == KINKED and face.shape == KINKED:
        changed = write_slopes(ball.kinks, term)
    elif response.storage == SPARSE_ROWS:
        changed = _list_changes(slope, response.slope, entries)
    if response.storage != UNKEPT:
        _follow_slope(response, slope, entries[:changed])


@compiled
def bounce_off_face(ball: Ball, k: int, time: float) -> tuple[int, float]:
    """Move for a time and mirror the velocity in a face.

    Return `nearest_wall`, and the squared length of the face's subgradient.
    Responses are kept only where y is white, so that such a push starts with its gradient.
    """
    face, rates = ball.faces[k], ball.point.rates
    for term in face.terms:
        _take_slopes(ball, face, term, time)
    first = face.terms[0]
    if len(face.terms) == 1 and first.response.storage != UNKEPT:
        weight, push = first.weight, first.response.push
        gradient = push[: ball.problem.dim]
    else:
        weight, push = 1.0, ball.push
        gradient = _sum_pushes(ball, face, ball.signs[k])
    approach = weight * dot_lines(gradient, ball.point.velocity) - rates[k]
    square = weight * weight * dot_lines(gradient, push)
    impulse = 2.0 * max(approach, 0.0) / (square + ball.pulls[k])
    rates[k] += impulse * ball.pulls[k]
    return _rebound(ball, push, time, -impulse * weight), square

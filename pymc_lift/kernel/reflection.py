"""Mirroring a ball's velocity in the boundary, and kicking it by a gradient."""

from pymc_lift.convex.compiler import compiled
from pymc_lift.convex.faces import map_direction, raise_index, wall_normal
from pymc_lift.convex.linear import add, add_adjoint, add_rows, clear, copy, dot
from pymc_lift.convex.packed import CURVED, QUADRATIC, PackedTerm
from pymc_lift.convex.records import Vector
from pymc_lift.kernel.collision import Ball


@compiled
def respond(ball: Ball, out: Vector) -> None:
    """Write what an impulse along ``ball.normal`` does to the velocity of a whole state."""
    raise_index(ball.problem, ball.normal, out[: ball.problem.dim])
    map_direction(ball.problem, out[: ball.size], ball.n_faces)


@compiled
def reflect_in_wall(ball: Ball, wall: int) -> None:
    """Mirror the velocity in a wall. Where there is room, its response is kept for next time."""
    problem, row = ball.problem, ball.problem.dim + wall
    kept = problem.wall_response.size > 0
    push = problem.wall_response[wall] if kept else ball.push
    if not kept or push[row] == 0.0:
        wall_normal(problem, wall, ball.normal)
        respond(ball, push)
    add(-2.0 * ball.velocity[row] / push[row], push, ball.velocity[: ball.size])


@compiled
def _follow_slope(term: PackedTerm) -> None:
    """Bring a term's push up to date. A polyhedral term changes few slopes between bounces."""
    slope, change = term.oracle.slope, term.pushed_slope
    for i in range(slope.size):
        change[i] = slope[i] - change[i]
    add_rows(term.response, change, term.push)
    copy(slope, change)


@compiled
def reflect_in_face(ball: Ball, k: int) -> float:
    """Mirror the velocity in a face. Return the squared length of the face's subgradient."""
    terms, push = ball.problem.faces[k].terms, ball.push[: ball.size]
    clear(ball.normal)
    pulled_back = False
    for term in terms:
        slope = term.oracle.slope
        if term.shape == QUADRATIC:
            copy(ball.state[term.start :], slope)
        elif term.shape != CURVED:
            copy(term.oracle.params[0], slope)
        if not term.response.size:
            add_adjoint(term.operator, term.weight, slope, ball.normal)
            pulled_back = True
    if pulled_back:
        respond(ball, push)
    else:
        clear(push)
    gradient = ball.normal
    for term in terms:
        if term.response.size:
            _follow_slope(term)
            add(term.weight, term.push, push)
            # Responses are kept only where y is white, so that the push starts with the gradient.
            gradient = push[: gradient.size]
    approach, square = dot(gradient, ball.velocity) - ball.rates[k], dot(gradient, push)
    impulse = 2.0 * max(approach, 0.0) / (square + ball.pulls[k])
    add(-impulse, push, ball.velocity[: ball.size])
    ball.rates[k] += impulse * ball.pulls[k]
    return square


@compiled
def turn_back(ball: Ball) -> None:
    """Reverse the motion, which is exact at the edge of a domain that gives no normal."""
    add(-2.0, ball.velocity, ball.velocity)
    add(-2.0, ball.rates, ball.rates)

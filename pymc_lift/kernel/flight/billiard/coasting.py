"""The billiard drift: straight lines between bounces off the lifted set's walls and faces."""

import numpy as np

from pymc_lift.convex.lifting.packed import GENERAL, KINKED, QUADRATIC
from pymc_lift.kernel.flight.billiard.ball import Ball, add_in_play, rate_of
from pymc_lift.kernel.flight.billiard.collision import (
    hit_general_face,
    hit_kinked_face,
    hit_plain_face,
    hit_wall,
    nearest_wall,
    take_tangent,
)
from pymc_lift.kernel.flight.billiard.reflection import bounce_off_face, bounce_off_wall
from pymc_lift.kernel.flight.point import COMPLETED, LOST, PhasePoint, copy_point, reverse
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.linear import dot_lines
from pymc_lift.native.routines import Routine

_NONE = -1


@inlined
def _advance_levels(ball: Ball, time: float) -> None:
    levels, rates = ball.point.levels, ball.point.rates
    for k in range(len(ball.faces)):
        levels[k] += time * (rate_of(ball, k) - 0.5 * ball.pulls[k] * time)
        rates[k] -= time * ball.pulls[k]
        ball.planes[k] += time * ball.tilts[k]


@inlined
def _first_face(ball: Ball, time: float) -> tuple[int, float, bool]:
    """Return the first face that is hit within a time, when, and whether it gives no normal."""
    first, blind = _NONE, False
    # The closed forms go first, since they shorten the searches.
    for k in range(len(ball.faces)):
        hit = hit_plain_face(ball, k, time) if ball.faces[k].shape <= QUADRATIC else np.inf
        if hit < time:
            first, time = k, hit
    for k in range(len(ball.faces)):
        ball.blind = False
        if ball.faces[k].shape == KINKED:
            hit = hit_kinked_face(ball, k, time)
        else:
            hit = hit_general_face(ball, k, time) if ball.faces[k].shape == GENERAL else np.inf
        if hit < time:
            first, time, blind = k, hit, ball.blind
    return first, time, blind


@Routine
def coast(ball: Ball, duration: float) -> int:
    """Move and bounce for a time, unless that passes the cap on bounces."""
    problem, point = ball.problem, ball.point
    row = nearest_wall(ball)
    last_bounce = ball.bounces + ball.max_bounces
    while ball.bounces <= last_bounce and not problem.status:
        ball.leaning = dot_lines(ball.lean, point.velocity)
        wall, time = hit_wall(ball, row, duration)
        face, time, blind = _first_face(ball, time)
        _advance_levels(ball, time)
        duration -= time
        if face == _NONE and wall == _NONE:
            add_in_play(ball, time, point.velocity, point.state)
            return COMPLETED
        ball.bounces += 1
        if face == _NONE:
            ball.hits[problem.wall_owner[wall]] += 1
            row = bounce_off_wall(ball, wall, time)
        elif blind:
            # Turning back is exact at the edge of a domain.
            add_in_play(ball, time, point.velocity, point.state)
            reverse(point)
            row = nearest_wall(ball)
        else:
            row, square = bounce_off_face(ball, face, time)
            ball.squares[face] += square
            ball.counts[face] += 1
            if face < problem.n_regions:
                ball.hits[ball.faces[face].owner] += 1
    return LOST


@compiled
def take_tangents(ball: Ball) -> None:
    """Bring the faces' tangents to where the ball is."""
    for k in range(len(ball.faces)):
        if ball.faces[k].shape == GENERAL:
            take_tangent(ball, k, 0.0)


@compiled
def restore(ball: Ball, saved: PhasePoint) -> None:
    """Put the ball back at a saved point."""
    copy_point(saved, ball.point)
    take_tangents(ball)

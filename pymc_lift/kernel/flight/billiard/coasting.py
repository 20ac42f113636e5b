"""Moving in straight lines between bounces off the lifted set's walls and faces."""

import numpy as np

from pymc_lift.kernel.flight.billiard.collision import (
    Ball,
    add_in_play,
    hit_curved_face,
    hit_kinked_face,
    hit_plain_face,
    hit_wall,
    nearest_wall,
    rate_of,
)
from pymc_lift.kernel.flight.billiard.reflection import bounce_off_face, bounce_off_wall, turn_back
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import dot_lines
from pymc_lift.native.records import Record, Vector


class Course(Record):
    """A ball, and what it has met.

    Face k was hit ``counts[k]`` times, by subgradients whose squared lengths sum to
    ``squares[k]``. ``hits`` counts the bounces off each named constraint.
    """

    ball: Ball
    max_bounces: int
    bounces: int
    squares: Vector
    counts: Vector
    hits: Vector


@compiled
def _advance_levels(ball: Ball, time: float) -> None:
    for k in range(len(ball.faces)):
        ball.levels[k] += time * (rate_of(ball, k) - 0.5 * ball.pulls[k] * time)
        ball.rates[k] -= time * ball.pulls[k]
        ball.planes[k] += time * ball.tilts[k]


@compiled
def coast(course: Course, duration: float) -> bool:
    """Move and bounce for a time. Return False on passing the cap on bounces."""
    ball, problem = course.ball, course.ball.problem
    row = nearest_wall(ball)
    while course.bounces <= course.max_bounces and not problem.status:
        ball.drift = dot_lines(ball.lean, ball.velocity)
        wall, time = hit_wall(ball, row, duration)
        face, blind = -1, False
        # The closed forms go first, since they shorten the searches.
        for k in range(len(ball.faces)):
            hit = np.inf if ball.faces[k].curved else hit_plain_face(ball, k, time)
            if hit < time:
                face, time = k, hit
        for k in range(len(ball.faces)):
            ball.blind = False
            if ball.faces[k].kinked:
                hit = hit_kinked_face(ball, k, time)
            else:
                hit = hit_curved_face(ball, k, time) if ball.faces[k].curved else np.inf
            if hit < time:
                face, time, blind = k, hit, ball.blind
        _advance_levels(ball, time)
        duration -= time
        if face < 0 and wall < 0:
            add_in_play(ball, time, ball.velocity, ball.state)
            return True
        course.bounces += 1
        if face < 0:
            course.hits[problem.wall_owner[wall]] += 1
            row = bounce_off_wall(ball, wall, time)
        elif blind:
            add_in_play(ball, time, ball.velocity, ball.state)
            turn_back(ball)
            row = nearest_wall(ball)
        else:
            row, square = bounce_off_face(ball, face, time)
            course.squares[face] += square
            course.counts[face] += 1
            if face < problem.n_regions:
                course.hits[ball.faces[face].owner] += 1
    return False

"""The drift in a box, where a bounce concerns one coordinate and costs no pass over the others."""

import numpy as np

from pymc_lift.convex.target import Rows
from pymc_lift.geometry.scaling import single_entries
from pymc_lift.kernel.flight.billiard.ball import Ball
from pymc_lift.kernel.flight.point import COMPLETED, LOST
from pymc_lift.native.records import Indices, Record, Vector
from pymc_lift.native.routines import Routine

_NO_WALL = -1


class Box(Record):
    """Coordinate i is held by the walls ``below[i]`` and ``above[i]``, of these ``slopes``.

    The ball has no faces, and its metric is diagonal. The walls' rows in its state go stale.
    """

    ball: Ball
    below: Indices
    above: Indices
    slopes: Vector


def box(ball: Ball, walls: Rows) -> Box:
    """Allocate the record."""
    rows, columns, slopes = single_entries(walls.matrix)
    below, above = np.full((2, ball.problem.dim), _NO_WALL)
    below[columns[slopes < 0]] = rows[slopes < 0]
    above[columns[slopes > 0]] = rows[slopes > 0]
    return Box(ball=ball, below=below, above=above, slopes=slopes)


@Routine
def drift_in_box(box: Box, time: float) -> int:
    """Move each coordinate for a time, and fold it back at each wall that it has passed."""
    ball, problem = box.ball, box.ball.problem
    y, velocity, offsets = (
        ball.point.state,
        ball.point.velocity,
        problem.offset[problem.wall_start :],
    )
    last_bounce = ball.bounces + ball.max_bounces
    for i in range(problem.dim):
        y[i] += time * velocity[i]
        while True:
            wall = box.above[i] if velocity[i] > 0.0 else box.below[i]
            excess = 0.0 if wall == _NO_WALL else box.slopes[wall] * y[i] + offsets[wall]
            if not excess > 0.0:
                break
            y[i] -= 2.0 * excess / box.slopes[wall]
            velocity[i] = -velocity[i]
            ball.hits[problem.wall_owner[wall]] += 1
            ball.bounces += 1
            if ball.bounces > last_bounce:
                return LOST
    return COMPLETED

"""The drift in a box, where a bounce concerns one coordinate and costs no pass over the others.

A bounce between two kicks makes an error in the energy that is of first order in the step and in
the force at the wall. So that force acts during the drift, as gravity, and not in the kicks.
"""

import numpy as np

from pymc_lift.convex.target import Target
from pymc_lift.geometry.scaling import single_entries
from pymc_lift.kernel.flight.billiard.ball import Ball
from pymc_lift.kernel.flight.point import COMPLETED, LOST
from pymc_lift.native.compiler import inlined
from pymc_lift.native.linear import add, dot
from pymc_lift.native.records import Indices, Record, Vector
from pymc_lift.native.routines import Routine

_NO_WALL = -1
_NEARLY = 0.99  # of the way to a wall, where the force is still defined


class Box(Record):
    """Coordinate i is held by the walls ``below[i]`` and ``above[i]``, of these ``slopes``.

    Gravity has this ``gradient``. The ball has no faces, and its metric is diagonal, with the
    ``spreads`` of its correction. The walls' rows in its state go stale.
    """

    ball: Ball
    below: Indices
    above: Indices
    slopes: Vector
    gradient: Vector
    spreads: Vector


def _gradient_at_walls(target: Target, columns: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the gradient with each coordinate at its nearer wall, or zero where it has none."""
    y, order = np.zeros(target.dim), np.argsort(-np.abs(places))
    y[columns[order]] = _NEARLY * places[order]
    with np.errstate(all="ignore"):
        terms = (*target.terms, *target.remainder)
        gradient = sum((term.gradient(y) for term in terms), np.zeros(target.dim))
    return np.where((y != 0) & np.isfinite(gradient), gradient, 0.0)


def box(ball: Ball, target: Target) -> Box:
    """Allocate the record."""
    rows, columns, slopes = single_entries(target.walls.matrix)
    below, above = np.full((2, target.dim), _NO_WALL)
    below[columns[slopes < 0]] = rows[slopes < 0]
    above[columns[slopes > 0]] = rows[slopes > 0]
    spreads = ball.problem.metric.root.spreads
    return Box(
        ball=ball,
        below=below,
        above=above,
        slopes=slopes,
        gradient=_gradient_at_walls(target, columns, -target.walls.offset[rows] / slopes),
        spreads=spreads if spreads.size else np.ones(target.dim),
    )


@Routine
def take_out_gravity(box: Box, wants: int) -> int:
    """Be the force that leaves the kicks only what gravity does not give."""
    point = box.ball.point
    point.potential -= dot(box.gradient, point.state)
    add(-1.0, box.gradient, point.gradient)
    return COMPLETED


@inlined
def _hit_time(box: Box, wall: int, y: float, speed: float, pull: float, time: float) -> float:
    """Return when a coordinate reaches a wall, or infinity if that is not within the time."""
    if wall == _NO_WALL:
        return np.inf
    problem, slope = box.ball.problem, box.slopes[wall]
    gap = max(-slope * y - problem.offset[problem.wall_start + wall], 0.0)
    speed, pull = slope * speed, slope * pull
    if time * (max(speed, 0.0) + 0.5 * time * max(pull, 0.0)) <= gap:
        return np.inf
    square = speed * speed + 2.0 * pull * gap
    if square <= 0.0:
        return np.inf
    hit = 2.0 * gap / (speed + np.sqrt(square)) if speed > 0.0 else (np.sqrt(square) - speed) / pull
    return hit if hit < time else np.inf


@Routine
def drift_in_box(box: Box, time: float) -> int:
    """Let each coordinate fall for a time, and turn it back at each wall that it reaches."""
    ball, problem = box.ball, box.ball.problem
    state, velocity, deviations = (
        ball.point.state,
        ball.point.velocity,
        problem.metric.root.deviations,
    )
    last_bounce = ball.bounces + ball.max_bounces
    for i in range(problem.dim):
        pull = -((deviations[i] * box.spreads[i]) ** 2) * box.gradient[i]
        y, speed, left = state[i], velocity[i], time
        while True:
            down = _hit_time(box, box.below[i], y, speed, pull, left)
            up = _hit_time(box, box.above[i], y, speed, pull, left)
            leg = min(down, up, left)
            y += leg * (speed + 0.5 * leg * pull)
            speed += leg * pull
            if leg == left:
                break
            left -= leg
            speed = -speed
            ball.hits[problem.wall_owner[box.below[i] if down < up else box.above[i]]] += 1
            ball.bounces += 1
            if ball.bounces > last_bounce:
                return LOST
        state[i], velocity[i] = y, speed
    return COMPLETED

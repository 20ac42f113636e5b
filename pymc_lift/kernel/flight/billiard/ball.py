"""A phase point among the walls and faces that it bounces off."""

import numpy as np

from pymc_lift.convex.lifting.faces import map_direction
from pymc_lift.convex.lifting.metric import apply_inverse_metric
from pymc_lift.convex.lifting.packed import Face, Problem
from pymc_lift.kernel.flight.billiard.kinks import Kinks, kinks
from pymc_lift.kernel.flight.billiard.responses import WallTable
from pymc_lift.kernel.flight.point import PhasePoint, phase_point
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.linear import copy
from pymc_lift.native.memory import LINE, aligned_vectors
from pymc_lift.native.records import Record, Vector
from pymc_lift.native.simd import load, store

# A bounce happens this long before the boundary, in a flight's own unit of time, so that rounding
# never carries it outside.
BACK_OFF = 1e-9


class Ball(Record):
    """A point that moves in a straight line, under levels that fall.

    Only the ``faces`` that fill the first ``size`` entries of a state are in play. Face k's level
    is pulled down by ``pulls[k]``, the square of its gravity. Its terms that are not quadratic
    have a tangent with value ``planes[k]`` at the ball, changing at ``tilts[k]``. A kink is first
    sought within ``reaches[k]``. ``blind`` marks a hit that has no normal.

    Face k has ``signs[k] * lean @ y`` added to it, which grows at ``signs[k] * leaning``. Its level
    is kept less that term, so that a search for a hit need not know of it.

    The flight so far has hit face k ``counts[k]`` times, by subgradients whose squared lengths sum
    to ``squares[k]``. ``hits`` counts the bounces off each named constraint.
    """

    point: PhasePoint
    problem: Problem
    faces: list[Face]
    size: int
    wall_table: WallTable
    pulls: Vector
    planes: Vector
    tilts: Vector
    reaches: Vector
    lean: Vector
    signs: Vector
    leaning: float
    back_off: float
    kinks: Kinks
    blind: bool
    normal: Vector
    push: Vector
    max_bounces: int
    bounces: int
    squares: Vector
    counts: Vector
    hits: Vector


def ball(
    problem: Problem, faces: list[Face], wall_table: WallTable, max_bounces: int, hits: np.ndarray
) -> Ball:
    """Allocate a ball that bounces off the walls and ``faces``. The others' rows must come last."""
    size = problem.offset.size
    left_out = [face for face in problem.faces if face not in faces]
    pulls, planes, tilts, signs, squares, counts = np.zeros((6, len(problem.faces)))
    return Ball(
        point=phase_point(problem),
        problem=problem,
        faces=faces,
        size=left_out[0].terms[0].start if left_out else size,
        wall_table=wall_table,
        pulls=pulls,
        planes=planes,
        tilts=tilts,
        reaches=np.full(len(problem.faces), np.inf),
        signs=signs,
        back_off=BACK_OFF,
        kinks=kinks(faces, size),
        normal=aligned_vectors(1, problem.dim)[0],
        push=aligned_vectors(1, size)[0],
        max_bounces=max_bounces,
        squares=squares,
        counts=counts,
        hits=hits,
    )


@inlined
def rate_of(ball: Ball, k: int) -> float:
    """Return how fast a level, as it is kept, moves."""
    return ball.point.rates[k] - ball.signs[k] * ball.leaning


@compiled
def add_in_play(ball: Ball, factor: float, source: Vector, out: Vector) -> None:
    """Add ``factor * source`` to the part of a state that is in play."""
    for i in range(0, ball.size, LINE):
        store(out, i, load(out, i) + factor * load(source, i))


@compiled
def respond(ball: Ball, gradient: Vector, out: Vector) -> None:
    """Write what an impulse along a gradient does to the velocity of a whole state."""
    problem = ball.problem
    copy(gradient, out[: problem.dim])
    apply_inverse_metric(problem.metric, out[: problem.dim])
    map_direction(problem, out[: ball.size], ball.faces)

"""A flight that doubles until it turns back, as in NUTS (Hoffman and Gelman, 2014).

The usual test on velocities would fire at the first wall. This one is on positions: a subtree has
turned when its ends are little further apart than those of one of its halves. It depends on the
subtree alone, so the flight is exact. The point is drawn as in Stan (Betancourt, 2017).
"""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.metric import SPARSE_ROOT
from pymc_lift.convex.lifting.sparse import multiply_root_transpose
from pymc_lift.convex.oracle import BOTH
from pymc_lift.kernel.flight.billiard.coasting import restore
from pymc_lift.kernel.flight.dynamics import energy, measure_forces
from pymc_lift.kernel.flight.point import COMPLETED, PhasePoint, copy_point, phase_point, reverse
from pymc_lift.kernel.flight.shortening import BLOWN_UP, DIVERGED, step_with_care
from pymc_lift.kernel.flight.trajectory import MAX_STEPS, Trajectory
from pymc_lift.kernel.state.moves import MOVED, STAYED
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import copy
from pymc_lift.native.records import Record, Table, Vector
from pymc_lift.native.routines import Routine

# The ends of an oscillation that has just passed half a turn are this much further apart than
# those of its halves. A diffusion gives the root of 2, and so goes on.
_TURNED = 1.3


class Tree(Record):
    """The two ``ends`` of a flight, each facing outwards, and their white ``tips``.

    The subtree that grows has its ``candidate`` and the ``log_weight`` of its points. ``firsts``
    has the first white point of each of its parts that is unfinished, and ``spans`` the squared
    distance between the ends of the latest part of each depth. ``start`` is the first energy.
    A part that is shorter than ``least_time`` goes on, since fast directions can hide a slow one.
    """

    trajectory: Trajectory
    ends: list[PhasePoint]
    tips: Table
    chosen: PhasePoint
    candidate: PhasePoint
    firsts: Table
    spans: Vector
    log_weight: float
    start: float
    step_size: float
    least_time: float


def tree(trajectory: Trajectory) -> Tree:
    """Allocate the record."""
    problem, depths = trajectory.dynamics.ball.problem, MAX_STEPS.bit_length()
    return Tree(
        trajectory=trajectory,
        ends=[phase_point(problem), phase_point(problem)],
        tips=np.zeros((2, problem.dim)),
        chosen=phase_point(problem),
        candidate=phase_point(problem),
        firsts=np.zeros((depths, problem.dim)),
        spans=np.zeros(depths),
    )


@compiled
def _locate(tree: Tree, out: Vector) -> None:
    """Write where the ball is. Any coordinates would be exact, and white ones tell most."""
    ball = tree.trajectory.dynamics.ball
    copy(ball.point.state, out)
    if ball.problem.metric.kind == SPARSE_ROOT:
        multiply_root_transpose(ball.problem.metric.root, out)


@compiled
def _span(first: Vector, last: Vector) -> float:
    total = 0.0
    for i in range(first.size):
        total += (first[i] - last[i]) ** 2
    return total


@compiled
def _has_turned(tree: Tree, depth: int, span: float, left: float, right: float) -> bool:
    """Judge a part of ``2**depth`` points by its squared span and those of its halves."""
    is_long = (1 << depth) * tree.step_size >= tree.least_time
    return is_long and not span > _TURNED**2 * max(left, right)


@compiled
def _add_point(tree: Tree, rng: Generator) -> bool:
    """Take a step, and let its point compete in the subtree. Tell whether that can go on."""
    trajectory, dynamics = tree.trajectory, tree.trajectory.dynamics
    trajectory.outcome = step_with_care(trajectory.shortening, tree.step_size)
    error = energy(dynamics) - tree.start
    if trajectory.outcome == COMPLETED and not error < BLOWN_UP:
        trajectory.outcome = DIVERGED
    if trajectory.outcome != COMPLETED:
        return False
    trajectory.acceptance += np.exp(-max(error, 0.0))
    tree.log_weight = np.logaddexp(tree.log_weight, -error)
    if rng.random() < np.exp(-error - tree.log_weight):
        copy_point(dynamics.ball.point, tree.candidate)
    return True


@compiled
def _grow(tree: Tree, depth: int, tip: Vector, rng: Generator) -> bool:
    """Fly a subtree of ``2**depth`` points. Tell whether it is whole, with no part that turned."""
    tree.log_weight = -np.inf
    unfinished = 0
    for index in range(1 << depth):
        if not _add_point(tree, rng):
            return False
        _locate(tree, tip)
        copy(tip, tree.firsts[unfinished])
        # Each trailing one of the index is a part that ends here.
        level, span = 0, 0.0
        while index >> level & 1:
            unfinished -= 1
            whole = _span(tree.firsts[unfinished], tip)
            if _has_turned(tree, level + 1, whole, tree.spans[level], span):
                return False
            level, span = level + 1, whole
        tree.spans[level] = span
        unfinished += 1
    return True


@Routine
def fly_until_turn(tree: Tree, rng: Generator) -> int:
    """Double the flight forwards or backwards until it turns, and go to one of its points."""
    trajectory, dynamics = tree.trajectory, tree.trajectory.dynamics
    ball, pace = dynamics.ball, dynamics.current.pace
    tree.start = energy(dynamics)
    tree.least_time = trajectory.duration.value / pace
    tree.step_size = min(trajectory.step_size.value, tree.least_time)
    for side in range(2):
        reverse(ball.point)
        copy_point(ball.point, tree.ends[side])
        _locate(tree, tree.tips[side])
    log_weight, span, depth, result = 0.0, 0.0, 0, STAYED
    while 2 << depth <= trajectory.max_steps:
        side = 0 if rng.random() < 0.5 else 1
        restore(ball, tree.ends[side])
        if not _grow(tree, depth, tree.tips[side], rng):
            break
        copy_point(ball.point, tree.ends[side])
        if rng.random() < np.exp(tree.log_weight - log_weight):
            copy_point(tree.candidate, tree.chosen)
            result = MOVED
        log_weight = np.logaddexp(log_weight, tree.log_weight)
        left, span = span, _span(tree.tips[0], tree.tips[1])
        if _has_turned(tree, depth + 1, span, left, tree.spans[depth]):
            break
        depth += 1
    trajectory.length = trajectory.shortening.steps * tree.step_size * pace
    trajectory.acceptance /= trajectory.shortening.steps
    if result == MOVED:
        copy_point(tree.chosen, ball.point)
        measure_forces(dynamics, BOTH)
        trajectory.error = energy(dynamics) - tree.start
    return result

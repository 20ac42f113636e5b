"""Membership and separation oracles of the lifted set.

A lifted point is given as a *step* from a base point: its entries are the change in y and
then the changes in the heights. Face k must stay under ``levels[k] + rises[k] @ heights``.
Diagonal rises give independent heights. The paper's nested lift has the rows ``(a, 0)``
for h and ``(-a, b)`` for f. Either way the density is ``exp(-sum of the levels)``.
"""

import numpy as np

from pymc_lift.convex.lifting.epigraph import Projection, project_on_epigraph
from pymc_lift.convex.lifting.faces import (
    face_gradient,
    face_value,
    map_face,
    map_walls,
    wall_normal,
)
from pymc_lift.convex.lifting.packed import Problem
from pymc_lift.convex.oracle import BOTH, VALUE
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import clear, copy, dot
from pymc_lift.native.memory import aligned_vectors
from pymc_lift.native.records import Record, Table, Vector
from pymc_lift.native.routines import call


class LiftedSet(Record):
    """The lifted set about ``base``, with the state and face values of the latest query."""

    problem: Problem
    base: Vector
    levels: Vector
    rises: Table
    state: Vector
    values: Vector
    normal: Vector
    projection: Projection
    project: int


def lift(problem: Problem, tolerance: float = 1e-3, max_iterations: int = 200) -> LiftedSet:
    """Allocate a problem's lifted set. The arguments bound the work on a cut from the prox."""
    faces, heights = len(problem.faces), len(problem.faces) - problem.n_regions
    state, normal = aligned_vectors(1, problem.offset.size)[0], np.zeros(problem.dim + heights)
    return LiftedSet(
        problem=problem,
        base=np.zeros(problem.dim),
        levels=np.zeros(faces),
        rises=np.zeros((faces, heights)),
        state=state,
        values=np.zeros(faces),
        normal=normal,
        projection=Projection(
            problem=problem,
            state=state,
            gradient=normal[: problem.dim],
            tolerance=tolerance,
            max_iterations=max_iterations,
        ),
        project=project_on_epigraph.address if any(f.by_prox for f in problem.faces) else 0,
    )


@compiled
def set_rises(lifted: LiftedSet, a: float, b: float, nested: bool) -> None:
    """Set the scalings: ``a`` for the first height and ``b`` for the second."""
    first, rises = lifted.problem.n_regions, lifted.rises
    if rises.shape[1] > 0:
        rises[first, 0] = a
    if rises.shape[1] > 1:
        rises[first + 1, 0] = -a if nested else 0.0
        rises[first + 1, 1] = b


@compiled
def level_at(lifted: LiftedSet, k: int, step: Vector) -> float:
    """Return the level that face k must stay under."""
    return lifted.levels[k] + dot(lifted.rises[k], step[lifted.problem.dim :])


@compiled
def visit(lifted: LiftedSet, step: Vector) -> int:
    """Start the state at a lifted point. Return a wall that it is outside, or -1."""
    state, base = lifted.state, lifted.base
    for i in range(base.size):
        state[i] = base[i] + step[i]
    return map_walls(lifted.problem, state)


@compiled
def measure(lifted: LiftedSet, k: int, wants: int) -> float:
    """Fill in face k of the visited state, and return its value."""
    face = lifted.problem.faces[k]
    map_face(face, lifted.state)
    lifted.values[k] = face_value(lifted.problem, face, lifted.state, wants)
    return lifted.values[k]


@compiled
def contains(lifted: LiftedSet, step: Vector) -> bool:
    """Tell whether a point is in the lifted set. If so, the state and values are complete."""
    if visit(lifted, step) >= 0:
        return False
    for k in range(lifted.values.size):
        if not measure(lifted, k, VALUE) <= level_at(lifted, k, step):
            return False
    return True


@compiled
def measure_for_cut(lifted: LiftedSet, k: int) -> float:
    """Measure face k, asking for slopes unless its cuts come from the prox."""
    return measure(lifted, k, VALUE if lifted.problem.faces[k].by_prox else BOTH)


@compiled
def cut_by_wall(lifted: LiftedSet, wall: int) -> float:
    """Put a wall's normal in ``normal``, and return the visited point's excess over it."""
    problem = lifted.problem
    clear(lifted.normal)
    wall_normal(problem, wall, lifted.normal[: problem.dim])
    return lifted.state[problem.wall_start + wall]


@compiled
def cut_by_face(lifted: LiftedSet, k: int, step: Vector) -> float:
    """Put a measured face's cut in ``normal``, and return the point's excess over the cut.

    It is the tangent at the point (Lemma B.4), or at its projection on the epigraph
    (Lemmas B.5 and B.3). An infinite excess means that there is no cut.
    """
    problem, task, rises = lifted.problem, lifted.projection, lifted.rises[k]
    face, level = problem.faces[k], level_at(lifted, k, step)
    for j in range(rises.size):
        lifted.normal[problem.dim + j] = -rises[j]
    if not face.by_prox:
        face_gradient(face, lifted.normal[: problem.dim])
        return lifted.values[k] - level
    task.face_index, task.level, task.spread = k, level, dot(rises, rises)
    call(lifted.project, task)
    return task.tangent - level


@compiled
def separate(lifted: LiftedSet, step: Vector, n_faces: int) -> tuple[int, float]:
    """Separate a point from the walls and the first ``n_faces`` faces.

    Return the face that cuts it off (-1 for a wall, ``n_faces`` for none) and the excess.
    """
    wall = visit(lifted, step)
    if wall >= 0:
        return -1, cut_by_wall(lifted, wall)
    for k in range(n_faces):
        if not measure_for_cut(lifted, k) <= level_at(lifted, k, step):
            return k, cut_by_face(lifted, k, step)
    return n_faces, 0.0


@compiled
def settle(lifted: LiftedSet, point: Vector, n_faces: int) -> bool:
    """Fill in the walls and the first faces at y. Tell whether it is in K and they are finite."""
    problem = lifted.problem
    copy(point, lifted.state[: problem.dim])
    if not dot(lifted.state[: problem.dim], point) < np.inf:
        return False
    if map_walls(problem, lifted.state) >= 0:
        return False
    for k in range(n_faces):
        value = measure(lifted, k, VALUE)
        if not (value <= 0.0 if k < problem.n_regions else abs(value) < np.inf):
            return False
    return True

"""Compiled evaluation of a packed problem: states, values and gradients."""

import numpy as np

from pymc_lift.convex.lifting.packed import BAD_CUT, NOT_A_NUMBER, Face, PackedTerm, Problem
from pymc_lift.convex.oracle import ask
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.linear import (
    COLUMNS,
    add_adjoint,
    add_image,
    clear,
    copy,
)
from pymc_lift.native.memory import LINE
from pymc_lift.native.records import Vector

# Relative errors that a user's oracle may have. Its slopes may come from differences.
_TANGENT_ERROR, _VALUE_ERROR = 1e-5, 1e-9


@inlined
def _wall_rows(problem: Problem, state: Vector) -> Vector:
    """Return the walls' part of a state. With its padding, a product ends in no scalar loop."""
    return state[problem.wall_start : (problem.wall_stop + LINE - 1) & -LINE]


@compiled
def map_face(face: Face, state: Vector) -> None:
    """Add the image of the point at the head of ``state`` to the face's rows."""
    for term in face.terms:
        add_image(term.operator, state, state[term.start : (term.stop + LINE - 1) & -LINE])


@compiled
def map_direction(problem: Problem, direction: Vector, faces: list[Face]) -> None:
    """Fill in the rows, without offsets, of the walls and of some faces."""
    clear(direction[problem.dim :])
    add_image(problem.walls, direction, _wall_rows(problem, direction))
    for face in faces:
        map_face(face, direction)


@compiled
def map_walls(problem: Problem, state: Vector) -> int:
    """Start a state from the point at its head. Return a wall that it is outside, or -1."""
    rows = _wall_rows(problem, state)
    copy(problem.offset[problem.dim :], state[problem.dim :])
    add_image(problem.walls, state, rows)
    worst, excess = -1, 0.0
    for i in range(rows.size):
        if rows[i] > excess:
            worst, excess = i, rows[i]
    return worst


@compiled
def ask_term(problem: Problem, term: PackedTerm, wants: int) -> float:
    """Return the term's unweighted value at its oracle's ``z``, noting a failure."""
    problem.calls += 1
    value = ask(term.oracle, wants)
    if np.isnan(value):
        if not problem.status:
            problem.status, problem.culprit = NOT_A_NUMBER, term.index
        return np.inf
    return value


@compiled
def face_value(problem: Problem, face: Face, state: Vector, wants: int) -> float:
    """Return the face's value at a state. Its oracles keep the slopes."""
    total = 0.0
    for term in face.terms:
        if term.weight > 0.0:
            copy(state[term.start :], term.oracle.z)
            total += term.weight * ask_term(problem, term, wants)
    return total


@compiled
def face_gradient(face: Face, out: Vector) -> None:
    """Pull the oracles' latest slopes back to a subgradient in y."""
    clear(out)
    for term in face.terms:
        add_adjoint(term.operator, term.weight, term.oracle.slope, out)


@compiled
def wall_normal(problem: Problem, wall: int, out: Vector) -> None:
    """Write a wall's outward normal."""
    if problem.walls.storage == COLUMNS:
        columns = problem.walls.columns
        for j in range(out.size):
            out[j] = columns[j, wall]
        return
    unit = problem.scratch
    clear(unit)
    unit[wall] = 1.0
    clear(out)
    add_adjoint(problem.walls, 1.0, unit, out)


@compiled
def check_tangent(problem: Problem, face: Face, tangent: float, value: float, size: float) -> None:
    """Report an untrusted face whose tangent lies above a known value.

    ``size`` is the scale of what was summed into the tangent, for the tolerance.
    """
    allowed = _TANGENT_ERROR * size + _VALUE_ERROR * abs(value)
    if face.untrusted and not problem.status and tangent > value + allowed:
        problem.status, problem.culprit = BAD_CUT, face.terms[0].index

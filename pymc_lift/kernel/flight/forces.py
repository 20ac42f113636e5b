"""What acts by kicks. Each routine adds its part to a phase point's potential and gradient.

Any force that depends on the position alone keeps a flight exact, as long as the potential is
right. That is owed only where both it and the slope are wanted.
"""

from typing import Any

import numpy as np

from pymc_lift.convex.lifting.faces import face_value, map_face
from pymc_lift.convex.lifting.packed import Face, Problem
from pymc_lift.convex.oracle import BOTH, SLOPE, VALUE
from pymc_lift.kernel.flight.point import COMPLETED, UNDEFINED, PhasePoint
from pymc_lift.kernel.state.current import Current
from pymc_lift.kernel.state.remainder import measure_remainder
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import COLUMNS, add, add_adjoint, add_image, copy
from pymc_lift.native.records import Record
from pymc_lift.native.routines import Routine
from pymc_lift.native.single import (
    SingleOperator,
    add_single_adjoint,
    add_single_image,
    pack_single,
)

# Both, at the chain's current point, where the state is complete and the remainder is known.
AT_CURRENT: Any = np.int64(0)


class Force(Record):
    """The routine that adds a ``part``'s force, given what is wanted."""

    add: int
    part: Record


class RemainderForce(Record):
    """The remainder."""

    point: PhasePoint
    current: Current


class FaceForce(Record):
    """The last face of a problem, whose latest ``value`` it keeps.

    If a ``surrogate`` is bounced off in its place, ``singles`` has the face's dense matrices.
    """

    point: PhasePoint
    problem: Problem
    face: Face
    value: float
    surrogate: Face
    singles: list[SingleOperator]


def remainder_force(point: PhasePoint, current: Current) -> Force:
    """Return the force of the remainder."""
    return Force(add=_add_remainder.address, part=RemainderForce(point=point, current=current))


def face_force(point: PhasePoint, problem: Problem, surrogate: Face | None) -> Force:
    """Return the force of the last face, less that of its surrogate if it has one."""
    face = problem.faces[-1]
    force = FaceForce(point=point, problem=problem, face=face)
    if surrogate is None:
        return Force(add=_add_face.address, part=force)
    force.surrogate = surrogate
    force.singles = [pack_single(t.operator.columns[:, : t.stop - t.start].T) for t in face.terms]
    return Force(add=_add_face_less_surrogate.address, part=force)


@Routine
def _add_remainder(force: RemainderForce, wants: int) -> int:
    point, current = force.point, force.current
    value, gradient = current.remainder_value, current.remainder_gradient
    if wants != AT_CURRENT:
        if not measure_remainder(current.remainder, point.state):
            return UNDEFINED
        value, gradient = current.remainder.value, current.remainder.gradient
    point.potential += value
    add(1.0, gradient, point.gradient)
    return COMPLETED


@compiled
def _start_rows(force: FaceForce) -> None:
    first = force.face.terms[0].start
    copy(force.problem.offset[first:], force.point.state[first:])


@compiled
def _measure_face(force: FaceForce, wants: int) -> bool:
    """Evaluate the face on its rows, and tell whether they are in its domain."""
    asked = SLOPE if wants == SLOPE else BOTH
    force.value = face_value(force.problem, force.face, force.point.state, asked)
    force.point.potential += force.value
    return force.value < np.inf


@Routine
def _add_face(force: FaceForce, wants: int) -> int:
    if wants != AT_CURRENT:
        _start_rows(force)
        map_face(force.face, force.point.state)
    if not _measure_face(force, wants):
        return UNDEFINED
    for term in force.face.terms:
        add_adjoint(term.operator, term.weight, term.oracle.slope, force.point.gradient)
    return COMPLETED


@Routine
def _add_face_less_surrogate(force: FaceForce, wants: int) -> int:
    """Add what the surrogate leaves. That only steers the ball, so single precision will do."""
    point, state = force.point, force.point.state
    if wants != AT_CURRENT:
        _start_rows(force)
        for k, term in enumerate(force.face.terms):
            if wants == SLOPE and term.operator.storage == COLUMNS:
                add_single_image(force.singles[k], state, state[term.start : term.stop])
            else:
                add_image(term.operator, state, state[term.start : term.stop])
    if not _measure_face(force, wants):
        return UNDEFINED
    for k, term in enumerate(force.face.terms):
        if term.operator.storage == COLUMNS:
            add_single_adjoint(force.singles[k], term.weight, term.oracle.slope, point.gradient)
        else:
            add_adjoint(term.operator, term.weight, term.oracle.slope, point.gradient)
    term = force.surrogate.terms[0]
    add_adjoint(term.operator, -1.0, state[term.start : term.stop], point.gradient)
    point.potential -= face_value(force.problem, force.surrogate, state, VALUE)
    return COMPLETED

"""The difference between a smooth f and the quadratic that stands in for it during a flight.

Its gradient only steers the ball, so single precision will do. The Metropolis test at the end of
the flight takes f itself.
"""

import numpy as np

from pymc_lift.convex.lifting.faces import face_value
from pymc_lift.convex.lifting.packed import Face
from pymc_lift.convex.oracle import SLOPE, VALUE, Routine
from pymc_lift.kernel.flight.billiard.collision import Ball
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add_adjoint, add_image, clear, copy
from pymc_lift.native.memory import aligned_table
from pymc_lift.native.records import Record, Vector
from pymc_lift.native.single import (
    RoundedOperator,
    add_rounded_adjoint,
    add_rounded_image,
    pack_rounded,
)


class Difference(Record):
    """The face f less the ball's last face. ``rounded`` has each dense matrix of f.

    The routine at ``pull`` puts its gradient in the ball's normal, if f is ``defined`` there.
    """

    ball: Ball
    face: Face
    rounded: list[RoundedOperator]
    gradient: Vector
    pull: int
    defined: bool


def difference(ball: Ball) -> Difference:
    """Allocate the record for a ball whose last face stands in for its problem's."""
    face = ball.problem.faces[-1]
    rounded = [pack_rounded(t.operator.columns[:, : t.stop - t.start].T) for t in face.terms]
    gradient = aligned_table(1, ball.problem.dim)[0]
    return Difference(ball=ball, face=face, rounded=rounded, gradient=gradient, pull=_pull.address)


@compiled
def measure_stand_in(ball: Ball) -> float:
    """Return the stand-in's value at the ball."""
    return face_value(ball.problem, ball.faces[-1], ball.state, VALUE)


@Routine
def _pull(rest: Difference) -> None:
    ball, face, gradient = rest.ball, rest.face, rest.gradient
    state = ball.state
    copy(ball.problem.offset[ball.size :], state[ball.size :])
    for k, term in enumerate(face.terms):
        if term.operator.columns.size:
            add_rounded_image(rest.rounded[k], state, state[term.start : term.stop])
        else:
            add_image(term.operator, state, state[term.start : term.stop])
    rest.defined = face_value(ball.problem, face, state, SLOPE) < np.inf
    clear(gradient)
    for k, term in enumerate(face.terms):
        if term.operator.columns.size:
            add_rounded_adjoint(rest.rounded[k], term.weight, term.oracle.slope, gradient)
        else:
            add_adjoint(term.operator, term.weight, term.oracle.slope, gradient)
    term = ball.faces[-1].terms[0]
    add_adjoint(term.operator, -1.0, state[term.start : term.stop], gradient)
    copy(gradient, ball.normal)

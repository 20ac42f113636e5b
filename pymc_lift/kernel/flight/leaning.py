"""Moving a linear function from f to h, so that a flight bounces less.

At rest, the mean slopes of f and h cancel. Each face is still hit as often as its own slope is
long, so the part that cancels costs bounces and does nothing. Any linear function leaves
f + h, and so the target, as it is.
"""

from pymc_lift.kernel.flight.billiard.collision import Ball
from pymc_lift.kernel.flight.billiard.reflection import respond
from pymc_lift.native.memory import aligned_vectors
from pymc_lift.native.records import Vector


def lean(ball: Ball, slope: Vector) -> None:
    """Add ``slope @ y`` to h and take it from f, the last two faces. Their weights must stay."""
    ball.lean = aligned_vectors(1, slope.size)[0]
    ball.lean[:], ball.normal[:], ball.signs[-2:] = slope, slope, (1.0, -1.0)
    respond(ball, ball.push)
    for face, sign in zip(ball.faces[-2:], ball.signs[-2:], strict=True):
        # A face that keeps a response carries the slope in that, at no cost.
        if term := next((term for term in face.terms if term.response.push.size), None):
            term.response.usual_push += sign / term.weight * ball.push

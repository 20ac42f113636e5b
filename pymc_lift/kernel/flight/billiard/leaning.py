"""Moving a linear function from f to h, so that a flight bounces less.

At rest, the mean slopes of f and h cancel. Each face is still hit as often as its own slope is
long, so the part that cancels costs bounces and does nothing. Any linear function leaves
f + h, and so the target, as it is.
"""

from pymc_lift.convex.lifting.packed import UNKEPT
from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.kernel.flight.billiard.ball import Ball, respond
from pymc_lift.native.memory import aligned_vectors


def lean(ball: Ball, packing: Packing) -> None:
    """Take the slope that f has at y = 0 from it, and give it to h. Their weights must stay."""
    if packing.heights != ["h", "f"] or any(t.slot is not None for t in packing.target.terms):
        raise ValueError("A lean needs both f and h, with weights that do not move.")
    ball.lean = aligned_vectors(1, packing.target.dim)[0]
    for packed in ball.faces[-1].terms:
        term = packing.sources[packed.index]
        ball.lean += term.weight * term.function.subgradient(term.offset) @ term.matrix
    ball.signs[-2:] = 1.0, -1.0
    respond(ball, ball.lean, ball.push)
    for face, sign in zip(ball.faces[-2:], ball.signs[-2:], strict=True):
        # A face that keeps a response carries the slope in that, at no cost.
        if kept := [packed for packed in face.terms if packed.response.storage != UNKEPT]:
            kept[0].response.usual_push += sign / kept[0].weight * ball.push

"""A point in phase space."""

import numpy as np

from pymc_lift.convex.lifting.packed import Problem
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add, copy
from pymc_lift.native.memory import aligned_vectors
from pymc_lift.native.records import Record, Vector

# How a step ends. One that is rejected would not lead back, one that is lost has passed the cap on
# bounces, and an undefined one has left the domain of a force. The step back ends in the same way.
COMPLETED, REJECTED, LOST, UNDEFINED = 0, 1, 2, 3


class PhasePoint(Record):
    """A ``state`` and the faces' ``levels``, which move at ``velocity`` and ``rates``.

    What acts by kicks has this ``potential`` and ``gradient``. ``push`` is what an impulse along
    that does to the velocity of a whole state. Drifts conserve the rest of the energy, so its
    error is the change in ``potential + work``, where ``work`` is what kicks have added.
    """

    state: Vector
    velocity: Vector
    levels: Vector
    rates: Vector
    gradient: Vector
    push: Vector
    potential: float
    work: float


def phase_point(problem: Problem) -> PhasePoint:
    """Allocate a point."""
    state, velocity, push = aligned_vectors(3, problem.offset.size)
    levels, rates = np.zeros((2, len(problem.faces)))
    gradient = aligned_vectors(1, problem.dim)[0]
    return PhasePoint(
        state=state, velocity=velocity, levels=levels, rates=rates, gradient=gradient, push=push
    )


@compiled
def copy_point(source: PhasePoint, out: PhasePoint) -> None:
    """Make one point the same as another."""
    copy(source.state, out.state)
    copy(source.velocity, out.velocity)
    copy(source.levels, out.levels)
    copy(source.rates, out.rates)
    copy(source.gradient, out.gradient)
    copy(source.push, out.push)
    out.potential = source.potential
    out.work = source.work


@compiled
def reverse(point: PhasePoint) -> None:
    """Turn straight back."""
    add(-2.0, point.velocity, point.velocity)
    add(-2.0, point.rates, point.rates)

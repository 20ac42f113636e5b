"""The parts of a target that are not convex, as compiled code reads them."""

from collections.abc import Sequence

import numpy as np

from pymc_lift.convex.oracle import BOTH, Oracle, ask
from pymc_lift.convex.target import Target, Term
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import Operator, add_adjoint, add_image, clear, copy, dot, pack_matrix
from pymc_lift.native.records import Indices, Record, Vector


class SmoothTerm(Record):
    """A weighted function of ``operator @ y + offset``. ``owners`` numbers its names."""

    oracle: Oracle
    operator: Operator
    offset: Vector
    weight: float
    owners: Indices


class Remainder(Record):
    """The terms of r, and the curved ``walls``.

    ``value`` and ``gradient`` are those of r at the latest query. ``normal`` and ``owner`` belong
    to the highest wall at its latest query.
    """

    terms: list[SmoothTerm]
    walls: list[SmoothTerm]
    value: float
    gradient: Vector
    normal: Vector
    owner: int
    calls: int


def pack_remainder(target: Target, names: Sequence[str]) -> Remainder:
    """Pack a target's remainder and curved walls. Hits are counted for ``names``."""
    numbers = {name: k for k, name in enumerate(names)}

    def pack(term: Term) -> SmoothTerm:
        return SmoothTerm(
            oracle=term.function.bind(term.offset.size),
            operator=pack_matrix(term.matrix),
            offset=term.offset,
            weight=term.weight,
            owners=np.array([numbers.get(name, len(names)) for name in term.names or [""]]),
        )

    gradient, normal = np.zeros((2, target.dim))
    return Remainder(
        terms=[pack(term) for term in target.remainder],
        walls=[pack(term) for term in target.curved],
        gradient=gradient,
        normal=normal,
    )


@compiled
def _ask_at(term: SmoothTerm, y: Vector) -> float:
    copy(term.offset, term.oracle.z)
    add_image(term.operator, y, term.oracle.z)
    value = term.weight * ask(term.oracle, BOTH)
    return np.inf if np.isnan(value) else value


@compiled
def measure_remainder(remainder: Remainder, y: Vector) -> bool:
    """Find r and its gradient at the head of ``y``, and tell whether both are finite."""
    remainder.value = 0.0
    clear(remainder.gradient)
    for term in remainder.terms:
        if term.weight:
            remainder.calls += 1
            remainder.value += _ask_at(term, y)
            add_adjoint(term.operator, term.weight, term.oracle.slope, remainder.gradient)
    return abs(remainder.value) < np.inf and dot(remainder.gradient, remainder.gradient) < np.inf


@compiled
def measure_walls(remainder: Remainder, y: Vector) -> float:
    """Return the highest curved wall at the head of ``y``. Outside, that is positive."""
    highest = -np.inf
    for term in remainder.walls:
        remainder.calls += 1
        value = _ask_at(term, y)
        if value > highest:
            highest, remainder.owner = value, term.owners[int(term.oracle.out[0])]
            clear(remainder.normal)
            add_adjoint(term.operator, term.weight, term.oracle.slope, remainder.normal)
    return highest

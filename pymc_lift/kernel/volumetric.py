"""The polytope of Vaidya's method, kept about its volumetric centre.

With rows ``a`` and slacks ``s``, let ``H = sum(a a' / s**2)``. The volumetric centre
minimises ``log det H / 2``. A row's leverage ``a' inv(H) a / s**2`` is its share in shaping
the polytope there, and the leverages sum to the dimension.
"""

import numpy as np

from pymc_lift.convex.compiler import compiled
from pymc_lift.convex.linear import add, clear, copy, dot
from pymc_lift.convex.records import Record, Table, Vector

# Vaidya's proof takes far more timid constants. No draw depends on these for its law.
_LEAST_LEVERAGE = 0.1
_CUT_MARGIN = 0.1  # the slack left behind a new cut, in radii of the ellipsoid of H
_CENTRED = 0.1  # a squared Newton decrement that is small enough
_DAMPING = 0.7
_NEWTON_STEPS = 20


class Polytope(Record):
    """The first ``count`` rows of ``normals``, with their ``slacks`` at ``centre``."""

    count: int
    centre: Vector
    normals: Table
    slacks: Vector
    leverages: Vector
    weights: Vector
    barrier_root: Table
    newton_root: Table
    work: Vector


def allocate_polytope(dim: int) -> Polytope:
    """Allocate a polytope with room for all the rows that can keep their leverage."""
    rows = int(dim / _LEAST_LEVERAGE) + 3
    return Polytope(
        centre=np.zeros(dim),
        normals=np.zeros((rows, dim)),
        slacks=np.zeros(rows),
        leverages=np.zeros(rows),
        weights=np.zeros(rows),
        barrier_root=np.zeros((dim, dim)),
        newton_root=np.zeros((dim, dim)),
        work=np.zeros(dim),
    )


@compiled
def start_from_cube(polytope: Polytope, centre: Vector, radius: float) -> None:
    """Reset to the cube that encloses a ball."""
    copy(centre, polytope.centre)
    for i in range(polytope.centre.size):
        for side in range(2):
            clear(polytope.normals[2 * i + side])
            polytope.normals[2 * i + side, i] = 1.0 - 2.0 * side
            polytope.slacks[2 * i + side] = radius
        clear(polytope.barrier_root[i])
        polytope.barrier_root[i, i] = np.sqrt(2.0) / radius
    polytope.count = 2 * polytope.centre.size


@compiled
def _factorise(polytope: Polytope, root: Table) -> None:
    """Put the lower Cholesky factor of the rows' weighted outer products in ``root``."""
    for i in range(root.shape[0]):
        row = root[i][: i + 1]
        clear(row)
        for k in range(polytope.count):
            add(polytope.weights[k] * polytope.normals[k, i], polytope.normals[k], row)
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], root[j])) / root[j, j]
        row[i] = np.sqrt(row[i] - dot(row[:i], row))


@compiled
def _whiten(root: Table, vector: Vector, out: Vector) -> float:
    """Solve ``root @ out = vector``, and return ``|out|**2``."""
    for i in range(out.size):
        out[i] = (vector[i] - dot(out[:i], root[i])) / root[i, i]
    return dot(out, out)


@compiled
def _measure_leverages(polytope: Polytope) -> int:
    """Find every row's leverage, and return the row with the least."""
    for k in range(polytope.count):
        polytope.weights[k] = 1.0 / (polytope.slacks[k] * polytope.slacks[k])
    _factorise(polytope, polytope.barrier_root)
    weakest = 0
    for k in range(polytope.count):
        length = _whiten(polytope.barrier_root, polytope.normals[k], polytope.work)
        polytope.leverages[k] = polytope.weights[k] * length
        if polytope.leverages[k] < polytope.leverages[weakest]:
            weakest = k
    return weakest


@compiled
def _newton_step(polytope: Polytope) -> float:
    """Move towards the volumetric centre, and return the squared Newton decrement.

    Weighting H's terms by their leverages gives the barrier's Hessian within a factor of 3.
    """
    root, move, rates = polytope.newton_root, polytope.work, polytope.weights
    clear(move)
    for k in range(polytope.count):
        add(-polytope.leverages[k] / polytope.slacks[k], polytope.normals[k], move)
        polytope.weights[k] *= polytope.leverages[k]
    _factorise(polytope, root)
    decrement = _whiten(root, move, move)
    for i in range(move.size - 1, -1, -1):
        move[i] /= root[i, i]
        add(-move[i], root[i], move[:i])
    length = _DAMPING
    for k in range(polytope.count):
        rates[k] = dot(move, polytope.normals[k])
        if length * rates[k] > 0.5 * polytope.slacks[k]:
            length = 0.5 * polytope.slacks[k] / rates[k]
    add(length, move, polytope.centre)
    add(-length, rates, polytope.slacks[: polytope.count])
    return decrement


@compiled
def cut_polytope(polytope: Polytope, normal: Vector) -> bool:
    """Cut just behind the centre, drop rows that no longer matter, and centre again.

    Return False if the polytope has become too thin for floating point.
    """
    copy(normal, polytope.normals[polytope.count])
    reach = np.sqrt(_whiten(polytope.barrier_root, normal, polytope.work))
    polytope.slacks[polytope.count] = _CUT_MARGIN * reach
    polytope.count += 1
    for _ in range(_NEWTON_STEPS):
        weakest = _measure_leverages(polytope)
        if _newton_step(polytope) > _CENTRED:
            # Off centre, the new cut takes leverage from rows that do matter.
            continue
        if not polytope.leverages[weakest] < _LEAST_LEVERAGE:
            break
        polytope.count -= 1
        copy(polytope.normals[polytope.count], polytope.normals[weakest])
        polytope.slacks[weakest] = polytope.slacks[polytope.count]
    has_room = polytope.count < polytope.slacks.size
    return has_room and dot(polytope.centre, polytope.centre) < np.inf

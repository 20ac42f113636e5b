"""A root R of a precision that is sparse but for a few dense rows, and that follows weights.

``R = L @ diag(sqrt(D)) @ S @ diag(1 / spreads) @ C``, where L and D factor the sparse part. S and C
are products of stretches along single axes. S has one for each dense row. The spreads and C are a
correction from draws. The maps work in place, on the head of a vector.
"""

import numpy as np

from pymc_lift.native import elementary
from pymc_lift.native.cholesky import (
    Factor,
    factorise,
    multiply_transpose,
    solve_factor,
    solve_transpose,
)
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.linear import add, add_rows, clear, dot
from pymc_lift.native.records import Indices, Record, Table, Vector

HESSIAN_PART = 1  # of a precision that has a remainder's Hessian
# What is added to a diagonal of about one, while a Hessian leaves it indefinite.
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 0.01, 4.0, 1e30


class SparseRoot(Record):
    """The precision is a sum of parts, and part g is multiplied by ``multipliers[g]``.

    That is the ratio of weight ``slots[g]`` to its reference, to the power ``powers[g]``. Part g
    has ``entries[g]`` in the factor's pattern and ``diagonals[g]``. Dense row j is in part
    ``owners[j]``, and is orthogonal to all before it but the first ``overlaps[j]``.

    The ``axes`` of S and then of C have unit length. ``version`` counts the factorisations. The
    latest added ``shift`` to the diagonal, to make it definite.
    """

    slots: Indices
    powers: Vector
    multipliers: Vector
    entries: Table
    diagonals: Table
    rows: Table
    owners: Indices
    overlaps: Indices
    spreads: Vector
    factor: Factor
    deviations: Vector
    axes: Table
    stretches: Vector
    shift: float
    version: int


@inlined
def _stretch(axis: Vector, by: float, vector: Vector) -> None:
    add((by - 1.0) * dot(axis, vector), axis, vector[: axis.size])


@compiled
def _multiply(factors: Vector, vector: Vector) -> None:
    for i in range(factors.size):
        vector[i] *= factors[i]


@compiled
def _divide(divisors: Vector, vector: Vector) -> None:
    for i in range(divisors.size):
        vector[i] /= divisors[i]


@compiled
def _is_definite(root: SparseRoot, shift: float) -> bool:
    """Sum the parts, and try to factorise them."""
    factor = root.factor
    clear(factor.values)
    factor.pivots[:] = root.shift = shift
    add_rows(root.entries, root.multipliers, factor.values)
    add_rows(root.diagonals, root.multipliers, factor.pivots)
    return factorise(factor)


@compiled
def _factorise(root: SparseRoot) -> None:
    """Factorise, with a shift if need be. That is doubled, to keep clear of a singular matrix."""
    if _is_definite(root, 0.0):
        return
    shift = _FIRST_SHIFT
    while shift < _LAST_SHIFT and not _is_definite(root, shift):
        shift *= _SHIFT_GROWTH
    if not _is_definite(root, 2.0 * shift):
        clear(root.factor.values)
        root.factor.pivots[:] = 1.0


@compiled
def follow_weights(root: SparseRoot, ratios: Vector) -> None:
    """Factorise for these ratios of the weights to their references, unless that is done."""
    is_new = root.version == 0
    for g in range(root.slots.size):
        multiplier = ratios[root.slots[g]] ** root.powers[g] if root.powers[g] else 1.0
        is_new |= multiplier != root.multipliers[g]
        root.multipliers[g] = multiplier
    if not is_new:
        return
    root.version += 1
    factor = root.factor
    _factorise(root)
    for i in range(factor.pivots.size):
        root.deviations[i] = 1.0 / np.sqrt(factor.pivots[i])
    for j in range(root.owners.size):
        axis = root.axes[j]
        clear(axis)
        add(np.sqrt(root.multipliers[root.owners[j]]), root.rows[j], axis)
        solve_factor(factor, axis)
        _multiply(root.deviations, axis)
        for earlier in range(root.overlaps[j]):
            _stretch(root.axes[earlier], 1.0 / root.stretches[earlier], axis)
        square = dot(axis, axis)
        root.stretches[j] = np.sqrt(1.0 + square)
        shrink = 1.0 / np.sqrt(square) if square > 0.0 else 0.0
        for i in range(axis.size):
            axis[i] *= shrink


@compiled
def add_product(root: SparseRoot, part: int, factor: float, vector: Vector, out: Vector) -> None:
    """Add a multiple of one part of the precision, at its reference weight, times a vector."""
    starts, columns = root.factor.starts.view(np.uint64), root.factor.columns.view(np.uint64)
    entries, diagonal = root.entries[part], root.diagonals[part]
    for i in range(diagonal.size):
        total, given = diagonal[i] * vector[i], factor * vector[i]
        for entry in range(starts[i], starts[i + 1]):
            total += entries[entry] * vector[columns[entry]]
            out[columns[entry]] += entries[entry] * given
        out[i] += factor * total
    for j in range(root.owners.size):
        if root.owners[j] == part:
            add(factor * dot(root.rows[j], vector), root.rows[j], out)


@compiled
def log_determinant(root: SparseRoot) -> float:
    """Return the logarithm of the determinant of R less its correction."""
    total = 0.0
    for i in range(root.deviations.size):
        total -= elementary.log(root.deviations[i])
    for j in range(root.owners.size):
        total += np.log(root.stretches[j])
    return total


@compiled
def solve_uncorrected(root: SparseRoot, vector: Vector) -> None:
    """Solve with R less its correction, whose square is the precision as it was given."""
    solve_factor(root.factor, vector)
    _multiply(root.deviations, vector)
    for j in range(root.owners.size):
        _stretch(root.axes[j], 1.0 / root.stretches[j], vector)


@compiled
def solve_uncorrected_transpose(root: SparseRoot, vector: Vector) -> None:
    """Solve with the transpose of that."""
    for j in range(root.owners.size - 1, -1, -1):
        _stretch(root.axes[j], 1.0 / root.stretches[j], vector)
    _multiply(root.deviations, vector)
    solve_transpose(root.factor, vector)


@compiled
def multiply_uncorrected_transpose(root: SparseRoot, vector: Vector) -> None:
    """Multiply by the transpose of that."""
    multiply_transpose(root.factor, vector)
    _divide(root.deviations, vector)
    for j in range(root.owners.size):
        _stretch(root.axes[j], root.stretches[j], vector)


@compiled
def solve_root(root: SparseRoot, vector: Vector) -> None:
    """Solve with R, which whitens a gradient."""
    solve_uncorrected(root, vector)
    _multiply(root.spreads, vector)
    for j in range(root.owners.size, root.stretches.size):
        _stretch(root.axes[j], 1.0 / root.stretches[j], vector)


@compiled
def solve_root_transpose(root: SparseRoot, vector: Vector) -> None:
    """Solve with the transpose of R, which takes a white point to y."""
    for j in range(root.stretches.size - 1, root.owners.size - 1, -1):
        _stretch(root.axes[j], 1.0 / root.stretches[j], vector)
    _multiply(root.spreads, vector)
    solve_uncorrected_transpose(root, vector)


@compiled
def multiply_root_transpose(root: SparseRoot, vector: Vector) -> None:
    """Multiply by the transpose of R, which whitens a point."""
    multiply_uncorrected_transpose(root, vector)
    _divide(root.spreads, vector)
    for j in range(root.owners.size, root.stretches.size):
        _stretch(root.axes[j], root.stretches[j], vector)

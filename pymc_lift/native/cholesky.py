"""The sparse factor ``L @ D @ L.T`` of a symmetric matrix, with L unit lower and stored by rows."""

import numpy as np

from pymc_lift.native.compiler import compiled
from pymc_lift.native.records import Indices, Record, Vector

_LOST = 1e-13  # of its diagonal entry, a pivot is rounding error


class Factor(Record):
    """Row i of L has ``values[starts[i]:starts[i + 1]]`` in those ``columns``, which ascend.

    ``work`` is a row of zeros.
    """

    starts: Indices
    columns: Indices
    values: Vector
    pivots: Vector
    work: Vector


@compiled
def fill_in(starts: Indices, columns: Indices, out_starts: Indices, out_columns: Indices) -> bool:
    """List L's columns, unsorted, for a strict lower triangle. Tell whether there was room.

    Each row is the union of some paths up the elimination tree (Davis, 2005).
    """
    size, count = starts.size - 1, 0
    parents, marks = np.full(size, -1), np.full(size, -1)
    for i in range(size):
        marks[i] = i
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while marks[j] != i:
                if count == out_columns.size:
                    return False
                out_columns[count] = j
                count += 1
                marks[j] = i
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
        out_starts[i + 1] = count
    return True


@compiled
def factorise(factor: Factor) -> None:
    """Overwrite a matrix, whose diagonal is in ``pivots``, with its factor.

    A pivot that is not positive gives way to its diagonal entry, so the result is always definite.
    """
    starts, columns = factor.starts.view(np.uint64), factor.columns.view(np.uint64)
    values, pivots, work = factor.values, factor.pivots, factor.work
    for i in range(pivots.size):
        pivot = pivots[i]
        for entry in range(starts[i], starts[i + 1]):
            j, left = columns[entry], values[entry]
            for other in range(starts[j], starts[j + np.uint64(1)]):
                left -= values[other] * work[columns[other]]
            work[j] = left
            values[entry] = left / pivots[j]
            pivot -= left * values[entry]
        for entry in range(starts[i], starts[i + 1]):
            work[columns[entry]] = 0.0
        size = abs(pivots[i])
        pivots[i] = pivot if pivot > _LOST * size else (size if size > 0.0 else 1.0)


@compiled
def solve_factor(factor: Factor, vector: Vector) -> None:
    """Solve with L in place."""
    starts, columns = factor.starts.view(np.uint64), factor.columns.view(np.uint64)
    values = factor.values
    for i in range(factor.pivots.size if values.size else 0):
        left = vector[i]
        for entry in range(starts[i], starts[i + 1]):
            left -= values[entry] * vector[columns[entry]]
        vector[i] = left


@compiled
def solve_transpose(factor: Factor, vector: Vector) -> None:
    """Solve with the transpose of L in place."""
    starts, columns = factor.starts.view(np.uint64), factor.columns.view(np.uint64)
    values = factor.values
    for i in range(factor.pivots.size - 1 if values.size else 0, 0, -1):
        known = vector[i]
        for entry in range(starts[i], starts[i + 1]):
            vector[columns[entry]] -= values[entry] * known


@compiled
def multiply_transpose(factor: Factor, vector: Vector) -> None:
    """Multiply by the transpose of L in place."""
    starts, columns = factor.starts.view(np.uint64), factor.columns.view(np.uint64)
    values = factor.values
    for i in range(factor.pivots.size if values.size else 0):
        given = vector[i]
        for entry in range(starts[i], starts[i + 1]):
            vector[columns[entry]] += values[entry] * given

"""The sparse factor ``L @ D @ L.T`` of a symmetric matrix, with L unit lower and stored by rows."""

import numpy as np

from pymc_lift.native.compiler import compiled
from pymc_lift.native.records import Indices, Record, Vector

_LOST = 1e-13  # of its diagonal entry, a pivot is rounding error
_NEGATIVE = -1e-6  # of its diagonal entry, a pivot is more than that


class Factor(Record):
    """Row i of L has ``values[starts[i]:starts[i + 1]]`` in those ``columns``, which ascend.

    Column j has ``column_values`` from ``column_starts[j]`` on, in the ``rows`` beside them.
    ``ends`` and ``work`` are room for a factorisation.
    """

    starts: Indices
    columns: Indices
    values: Vector
    pivots: Vector
    column_starts: Indices
    rows: Indices
    column_values: Vector
    ends: Indices
    work: Vector


def allocate_factor(starts: np.ndarray, columns: np.ndarray) -> Factor:
    """Return a factor with this pattern."""
    size, by_column = starts.size - 1, np.argsort(columns, kind="stable")
    values, column_values = np.zeros((2, columns.size))
    return Factor(
        starts=starts,
        columns=columns,
        values=values,
        pivots=np.zeros(size),
        column_starts=np.searchsorted(columns[by_column], np.arange(size)),
        rows=np.repeat(np.arange(size), np.diff(starts))[by_column],
        column_values=column_values,
        ends=np.zeros(size, np.int64),
        work=np.zeros(size),
    )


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
def factorise(factor: Factor) -> bool:
    """Overwrite a matrix, whose diagonal is in ``pivots``, with its factor. Tell if it has one.

    A pivot that is lost to rounding gives way to its diagonal entry.
    """
    starts, columns = factor.starts.view(np.uint64), factor.columns.view(np.uint64)
    firsts, rows = factor.column_starts.view(np.uint64), factor.rows.view(np.uint64)
    values, pivots, work = factor.values, factor.pivots, factor.work
    ends, above = factor.ends.view(np.uint64), factor.column_values
    for i in range(pivots.size):
        ends[i], pivot = firsts[i], pivots[i]
        for entry in range(starts[i], starts[i + 1]):
            work[columns[entry]] = values[entry]
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            left, end = work[j], ends[j]
            for other in range(firsts[j], end):
                work[rows[other]] -= above[other] * left
            values[entry] = above[end] = left / pivots[j]
            ends[j] = end + np.uint64(1)
            pivot -= left * values[entry]
        size = abs(pivots[i])
        if not pivot >= _NEGATIVE * size:
            return False
        pivots[i] = pivot if pivot > _LOST * size else (size if size > 0.0 else 1.0)
    return True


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

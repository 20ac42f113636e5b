"""Compiled vector and matrix products, none of which allocates."""

import numpy as np

from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.internals import trailing_zeros
from pymc_lift.native.matrices import Matrix, cells, dense, is_sparse
from pymc_lift.native.memory import LINE, WORD, aligned_copy
from pymc_lift.native.records import Indices, Record, Table, Vector
from pymc_lift.native.simd import load, store, zeros
from pymc_lift.native.simd import total as add_up

_ONE = np.uint64(1)
RUNS, COLUMNS = 0, 1
_LEAST_SPARSE = 256  # entries of a matrix, under which runs cost more than zeros do


class Operator(Record):
    """A matrix, whose ``storage`` is dense, padded `COLUMNS` or `RUNS` along its diagonals.

    Identities, differences and slices have a few long runs, whose products vectorise.
    Run ``r`` starts at ``(run_row[r], run_column[r])`` and holds
    ``values[run_start[r]:run_start[r + 1]]``.
    """

    storage: int
    columns: Table
    run_row: Indices
    run_column: Indices
    run_start: Indices
    values: Vector


def pack_diagonal(values: np.ndarray) -> Operator:
    """Store a diagonal matrix."""
    return Operator(run_row=[0], run_column=[0], run_start=[0, values.size], values=values)


def pack_matrix(matrix: Matrix) -> Operator:
    """Store a matrix for compiled code."""
    if not matrix.shape[0]:
        return Operator()
    if not is_sparse(matrix, small=_LEAST_SPARSE):
        return Operator(storage=COLUMNS, columns=aligned_copy(dense(matrix).T))
    row, column, values = cells(matrix)
    order = np.lexsort((row, column - row))
    row, column = row[order], column[order]
    continues = (np.diff(row, prepend=-2) == 1) & (np.diff(column, prepend=-2) == 1)
    starts = np.flatnonzero(~continues)
    return Operator(
        run_row=row[starts],
        run_column=column[starts],
        run_start=np.append(starts, row.size),
        values=values[order],
    )


@compiled
def dot(first: Vector, second: Vector) -> float:
    """Return the inner product over the length of ``first``."""
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@inlined
def dot_lines(first: Vector, second: Vector) -> float:
    """Do the same for a ``first`` that is padded with zeros, which is quicker if it is short."""
    sums = zeros()
    for i in range(0, first.size, LINE):
        sums += load(first, i) * load(second, i)
    return add_up(sums)


@compiled
def add(factor: float, source: Vector, out: Vector) -> None:
    """Add ``factor * source`` over the length of ``out``."""
    for i in range(out.size):
        out[i] += factor * source[i]


@compiled
def copy(source: Vector, out: Vector) -> None:
    """Copy over the length of ``out``."""
    for i in range(out.size):
        out[i] = source[i]


@compiled
def clear(out: Vector) -> None:
    """Fill with zeros."""
    for i in range(out.size):
        out[i] = 0.0


@inlined
def _take_row(
    table: Table, weights: Vector, first: int, marks: int, spare: int
) -> tuple[Vector, float, int]:
    """Return the first marked row, its weight and the other marks, or else a spare row and 0."""
    row = np.uint64(first + trailing_zeros(marks if marks else spare))
    return table[row], weights[row] if marks else 0.0, marks & (marks - 1)


@compiled
def add_rows(table: Table, weights: Vector, out: Vector) -> None:
    """Add a weighted sum of rows to ``out``, skipping zero weights.

    Four rows go at a time, which quarters the traffic on ``out``. They are found from a mask,
    since a branch on each weight could not be predicted.
    """
    lines = out.size & -LINE
    for first in range(0, table.shape[0], WORD):
        marks = 0
        for j in range(min(WORD, table.shape[0] - first)):
            marks |= np.int64(weights[np.uint64(first + j)] != 0.0) << j  # type: ignore[assignment]
        while marks:
            spare = marks
            a, wa, marks = _take_row(table, weights, first, marks, spare)
            b, wb, marks = _take_row(table, weights, first, marks, spare)
            c, wc, marks = _take_row(table, weights, first, marks, spare)
            d, wd, marks = _take_row(table, weights, first, marks, spare)
            for i in range(0, lines, LINE):
                part = wa * load(a, i) + wb * load(b, i) + wc * load(c, i) + wd * load(d, i)
                store(out, i, load(out, i) + part)
            for k in range(out.size & (LINE - 1)):
                i = lines + k
                out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@compiled
def _add_runs(
    operator: Operator,
    sources: Indices,
    targets: Indices,
    factor: float,
    vector: Vector,
    out: Vector,
) -> None:
    """Add the products of the runs, each read at its source and written at its target."""
    starts, values = operator.run_start, operator.values
    # Unsigned indices spare Numba's test for negative ones, which would keep the loop scalar.
    for run in range(sources.size):
        start, source, target = (
            np.uint64(starts[run]),
            np.uint64(sources[run]),
            np.uint64(targets[run]),
        )
        length = np.uint64(starts[run + 1] - starts[run])
        if length == 1:
            out[target] += factor * values[start] * vector[source]
            continue
        for i in range(length):
            out[target + i] += factor * values[start + i] * vector[source + i]


@compiled
def add_image(operator: Operator, vector: Vector, out: Vector) -> None:
    """Add ``operator @ vector`` to ``out``."""
    if operator.storage == COLUMNS:
        add_rows(operator.columns, vector, out)
    else:
        _add_runs(operator, operator.run_column, operator.run_row, 1.0, vector, out)


@compiled
def add_adjoint(operator: Operator, factor: float, vector: Vector, out: Vector) -> None:
    """Add ``factor * operator.T @ vector`` to ``out``."""
    columns = operator.columns
    blocks = columns.shape[0] // 4
    # Backwards, since an image has often just left the last columns in the cache.
    for j in range(4 * blocks - 4, -1, -4):
        a, b, c, d = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        sa, sb, sc, sd = 0.0, 0.0, 0.0, 0.0
        for i in range(vector.size):
            sa += a[i] * vector[i]
            sb += b[i] * vector[i]
            sc += c[i] * vector[i]
            sd += d[i] * vector[i]
        out[j] += factor * sa
        out[j + 1] += factor * sb
        out[j + 2] += factor * sc
        out[j + 3] += factor * sd
    for j in range(4 * blocks, columns.shape[0]):
        out[j] += factor * dot(vector, columns[j])
    _add_runs(operator, operator.run_row, operator.run_column, factor, vector, out)


@inlined
def _solve_pair(
    vector: Vector, i: np.uint64, j: np.uint64, first: float, second: float, last: float
) -> float:
    """Take two steps of ``x = vector - link * last`` at once, and return the second x."""
    ahead = (vector[j] - second * vector[i]) + (first * second) * last
    vector[i], vector[j] = vector[i] - first * last, ahead
    return ahead


@compiled
def solve_lower(band: Table, vector: Vector) -> None:
    """Solve with a unit lower band matrix in place. ``band[i]`` is row i, left of the diagonal."""
    size, width = band.shape
    if width == 1:
        # Each entry waits for the last. Two at a time halves the wait in the commonest case.
        last = vector[0] if size % 2 else 0.0
        for pair in range(size // 2):
            j = np.uint64(2 * pair + size % 2)
            last = _solve_pair(vector, j, j + _ONE, band[j, 0], band[j + _ONE, 0], last)
    elif width > 1:
        for i in range(size):
            reach = min(i, width)
            vector[i] -= dot(band[i][width - reach :], vector[i - reach :])


@compiled
def solve_upper(band: Table, vector: Vector) -> None:
    """Solve with the transpose of the matrix of `solve_lower`, in place."""
    size, width = band.shape
    if width == 1:
        last = vector[size - 1]
        for pair in range((size - 1) // 2):
            j = np.uint64(size - 2 - 2 * pair)
            last = _solve_pair(vector, j, j - _ONE, band[j + _ONE, 0], band[j, 0], last)
        if size % 2 == 0:
            vector[0] -= band[1, 0] * last
    elif width > 1:
        for i in range(size - 1, 0, -1):
            reach = min(i, width)
            add(-vector[i], band[i][width - reach :], vector[i - reach : i])

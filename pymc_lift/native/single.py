"""Products with a dense matrix in single precision, which halves the traffic from memory."""

import numpy as np

from pymc_lift.native.compiler import compiled
from pymc_lift.native.memory import aligned_table
from pymc_lift.native.records import Record, SingleTable, SingleVector, Vector

_BLOCK = 4  # columns at a time, which quarters the traffic on the rows
_NEGLIGIBLE = 1e-20  # a slope whose products could be subnormal, and so slow


class SingleOperator(Record):
    """A matrix by ``columns``, padded to whole blocks, with room for a vector of its ``rows``."""

    columns: SingleTable
    rows: SingleVector


def pack_single(matrix: np.ndarray) -> SingleOperator:
    """Store a matrix in single precision."""
    length, width = matrix.shape
    table = aligned_table(width + -width % _BLOCK + 1, length // 2 + 1).view(np.float32)
    table[:width, :length] = matrix.T
    return SingleOperator(columns=table[:-1], rows=table[-1, :length])


@compiled
def add_single_image(operator: SingleOperator, padded: Vector, out: Vector) -> None:
    """Add about ``operator @ padded`` to ``out``. The vector must fill whole blocks."""
    columns, rows = operator.columns, operator.rows
    for i in range(rows.size):
        rows[i] = 0.0
    for j in range(0, columns.shape[0], _BLOCK):
        a, b, c, d = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        wa, wb = np.float32(padded[j]), np.float32(padded[j + 1])
        wc, wd = np.float32(padded[j + 2]), np.float32(padded[j + 3])
        for i in range(rows.size):
            rows[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    for i in range(rows.size):
        out[i] += rows[i]


@compiled
def add_single_adjoint(
    operator: SingleOperator, factor: float, vector: Vector, padded: Vector
) -> None:
    """Add about ``factor * operator.T @ vector`` to a vector that fills whole blocks."""
    columns, rows = operator.columns, operator.rows
    for i in range(rows.size):
        rows[i] = vector[i] if abs(vector[i]) > _NEGLIGIBLE else 0.0
    for j in range(columns.shape[0] - _BLOCK, -1, -_BLOCK):
        a, b, c, d = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        sa = sb = sc = sd = np.float32(0.0)
        for i in range(rows.size):
            sa += a[i] * rows[i]
            sb += b[i] * rows[i]
            sc += c[i] * rows[i]
            sd += d[i] * rows[i]
        padded[j] += factor * sa
        padded[j + 1] += factor * sb
        padded[j + 2] += factor * sc
        padded[j + 3] += factor * sd

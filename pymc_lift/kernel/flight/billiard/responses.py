"""Tables of what a bounce does to the velocity of a whole state."""

import threading
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse

from pymc_lift.convex.lifting.metric import SPARSE_ROOT, WHITE
from pymc_lift.convex.lifting.packed import (
    DENSE_ROWS,
    SPARSE_ROWS,
    UNKEPT,
    PackedTerm,
    Problem,
    Response,
)
from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.geometry.gram import row_blocks
from pymc_lift.geometry.metric.frame import Frame, SharedFrame
from pymc_lift.geometry.metric.metrics import DENSE
from pymc_lift.geometry.progress import report, reporting
from pymc_lift.geometry.scaling import parallel_rows
from pymc_lift.native import matrices
from pymc_lift.native.compiler import compiled
from pymc_lift.native.matrices import Matrix
from pymc_lift.native.memory import aligned_copy, aligned_table, aligned_vectors, whole_lines
from pymc_lift.native.records import Indices, Record, Table

_CHAIN_ENTRIES = 30_000_000  # of a table that each chain has, which is 240 MB
# A table that all chains share may always have the first, and up to the second if that is no more
# than some dense matrices of the problem's own size.
_SHARED_ENTRIES, _MOST_ENTRIES, _DENSE_MATRICES = 60_000_000, 600_000_000, 40
_CHUNK = 1000  # walls that are solved for at once
_SHORT = 4  # a term with this many times fewer rows than dimensions costs less from a table
_LOCAL = 40  # entries in a row of a sparse table, which beat a product with the whole matrix


class WallTable(Record):
    """Row ``slots[i]`` of ``pushes`` is some multiple of wall i's response, or zero until then.

    They hold for this ``version`` of a metric that follows the weights.
    """

    storage: int
    pushes: Table
    slots: Indices
    version: int


@compiled
def forget_stale_responses(table: WallTable, problem: Problem) -> None:
    """Mark all responses as unknown, if the metric has changed."""
    if problem.metric.kind == SPARSE_ROOT and table.version != problem.metric.root.version:
        table.version = problem.metric.root.version
        for wall in range(table.slots.size):
            table.pushes[table.slots[wall], problem.wall_start + wall] = 0.0


_shared: WeakKeyDictionary[SharedFrame, WallTable] = WeakKeyDictionary()
_lock = threading.Lock()


def _blocks(packing: Packing) -> list[Matrix]:
    """Return the matrices that give the parts of a state after y."""
    ordered = sorted(packing.terms, key=lambda term: term.start)
    return [packing.target.walls.matrix, *(packing.sources[t.index].matrix for t in ordered)]


def _tabulate(frame: SharedFrame, packing: Packing) -> WallTable:
    """Work out the responses of all near walls at once. Parallel walls share a row."""
    blocks, dim = _blocks(packing), frame.centre.size
    walls = blocks[0][: frame.near]
    _, chosen, slots = np.unique(parallel_rows(walls)[0], return_index=True, return_inverse=True)
    starts = np.cumsum([whole_lines(dim), *(whole_lines(block.shape[0]) for block in blocks)])
    room = max(_SHARED_ENTRIES, min(_DENSE_MATRICES * dim**2, _MOST_ENTRIES))
    if chosen.size * starts[-1] > room:
        return WallTable(storage=UNKEPT)
    table, lower = aligned_table(chosen.size, starts[-1]), frame.metric.lower()
    for first in range(0, chosen.size, _CHUNK):
        report(f"tabulating bounces, at wall {first + 1:,} of {chosen.size:,}")
        normals = matrices.dense(walls[chosen[first : first + _CHUNK]])
        pushes = np.ascontiguousarray(linalg.lapack.dpotrs(lower.T, normals.T)[0])
        out = table[first : first + _CHUNK]
        out[:, :dim] = pushes.T
        for start, block in zip(starts, blocks, strict=False):
            for rows, part in row_blocks(block):
                out[:, start + rows] = (part @ pushes).T
    return WallTable(storage=DENSE_ROWS, pushes=table, slots=slots)


def wall_table(frame: Frame, packing: Packing) -> WallTable:
    """Return a shared frame's one full table, or else room for one that bounces fill in."""
    if isinstance(frame, SharedFrame):
        with _lock, reporting():
            if frame not in _shared:
                _shared[frame] = _tabulate(frame, packing)
            return _shared[frame]
    count, size = len(frame.white.walls), packing.problem.offset.size
    if count * size > _CHAIN_ENTRIES:
        return WallTable(storage=UNKEPT)
    return WallTable(storage=DENSE_ROWS, pushes=aligned_table(count, size), slots=np.arange(count))


def _is_local(matrix: Matrix, blocks: list[Matrix]) -> bool:
    """Tell whether each row of a matrix shares its columns with a small part of the blocks."""
    uses = sum((block != 0).sum(axis=0) for block in blocks)
    most = min(max(_LOCAL * matrix.shape[0], 2 * np.sum(uses)), _CHAIN_ENTRIES)
    return bool((matrix != 0).sum(axis=0) @ uses <= most)


def _response(matrix: Matrix, term: PackedTerm) -> Response:
    """Store a term's response. A kink's gentler slope is the usual one, as it holds more often."""
    usual = aligned_vectors(1, matrix.shape[0])[0]
    if term.sides.size:
        below, above = term.sides
        usual[:] = np.where(np.abs(below) < np.abs(above), below, above)
    slope, push = (aligned_vectors(1, length)[0] for length in matrix.shape)
    response = Response(slope=slope, push=push, usual_slope=usual, usual_push=usual @ matrix)
    if isinstance(matrix, np.ndarray):
        response.storage, response.table = DENSE_ROWS, aligned_copy(matrix)
    else:
        response.storage, response.values = SPARSE_ROWS, matrix.data
        response.starts, response.columns = matrix.indptr, matrix.indices
    return response


def _dense_table(matrix: np.ndarray, blocks: list[Matrix]) -> np.ndarray:
    parts = [matrix, *(matrix @ block.T for block in blocks)]
    return np.hstack([aligned_copy(part) for part in parts])


def _sparse_table(matrix: Matrix, blocks: list[Matrix]) -> Matrix:
    parts = [
        sparse.csr_array(b.T, copy=True) for b in (matrices.identity(matrix.shape[1]), *blocks)
    ]
    for part in parts:
        part.resize(part.shape[0], whole_lines(part.shape[1]))
    return sparse.csr_array(matrix @ sparse.hstack(parts, format="csr"))


def keep_responses(frame: Frame, packing: Packing, kicked: Sequence[PackedTerm]) -> None:
    """Tabulate what each slope does to a state, for terms of which few slopes change.

    The ``kicked`` terms come last in a state, and are out of play.
    """
    problem, blocks = packing.problem, _blocks(packing)
    del blocks[len(blocks) - len(kicked) :]
    if problem.metric.kind != WHITE:
        return
    if packing.surrogate:
        blocks.append(np.diag(packing.surrogate.terms[0].operator.values))
    size = problem.dim + sum(block.shape[0] for block in blocks)
    for packed, term in zip(packing.terms, packing.sources, strict=True):
        rows = term.offset.size
        few_change = term.function.polyhedral or _SHORT * rows <= problem.dim
        if packed in kicked or packed.index in packing.operators or not few_change:
            continue
        if frame.metric.structure != DENSE:
            if _is_local(term.matrix, blocks):
                packed.response = _response(_sparse_table(term.matrix, blocks), packed)
        elif rows * size <= _CHAIN_ENTRIES:
            packed.response = _response(_dense_table(matrices.dense(term.matrix), blocks), packed)

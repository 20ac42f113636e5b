"""A metric with the target's own structure: a sparse factor, and a stretch for each dense row."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pymc_lift.convex.lifting.metric import apply_inverse_metric
from pymc_lift.convex.lifting.sparse import solve_root
from pymc_lift.convex.target import Term
from pymc_lift.geometry.gram import cross, gram_entries
from pymc_lift.geometry.metric.metrics import SparseMetric, factor_work
from pymc_lift.geometry.metric.precision import Roots, squares
from pymc_lift.geometry.metric.triangles import is_accurate
from pymc_lift.native import matrices
from pymc_lift.native.cholesky import fill_in
from pymc_lift.native.matrices import Matrix

_MOST_ENTRIES = 20_000_000  # of the precision or its factor, which keeps the metric within 1 GB
_LEAST_DENSE_ROW = 50  # entries, and a quarter of all, from which a row's square costs too much
_HUB = 10  # times the root of the dimension, the neighbours of what goes last (as in AMD)
# A draw takes some factorisations, and some dozens of passes over the target's matrices.
_PASSES, _FREE_WORK = 10, 5000
_VECTORISED = 0.2  # the cost of a dense product, beside a sparse one
_WINDOW = 100  # draws that one factorisation serves, if no weight moves
_ROUNDING = 1e-13  # of a unit diagonal, which a compressed term leaves where its rows had zeros
_UNSEEN = 1e-6  # the share of a diagonal entry that stands in where only dense rows have any


class Power(NamedTuple):
    """How a part of the precision follows the moving weight ``slot``."""

    slot: int
    power: float


FIXED = Power(0, 0.0)
_HESSIAN = Power(-1, 0.0)  # also fixed, but a part of its own, so that it can be rewritten


def power_of(term: Term) -> Power:
    """Return how a term's curvature follows its weight. That of a kink goes with the square."""
    return FIXED if term.slot is None else Power(term.slot, 2.0 / term.function.degree)


def _order(pattern: sparse.csr_array) -> np.ndarray:
    """Return an order of elimination that fills in little: minimum degree, and then the hubs."""
    dim = pattern.shape[0]
    is_hub = np.diff(pattern.indptr) > _HUB * np.sqrt(dim)
    others = np.flatnonzero(~is_hub)
    if others.size > 1:
        dominant = pattern[others][:, others] + 2 * dim * sparse.eye_array(others.size)
        # SuperLU orders the columns before it factorises, and here drops all of the factor.
        options = {"drop_tol": 1.0, "fill_factor": 1, "diag_pivot_thresh": 0.0}
        places = spilu(sparse.csc_matrix(dominant), permc_spec="MMD_AT_PLUS_A", **options).perm_c
        others = others[np.argsort(places)]
    return np.append(others, np.flatnonzero(is_hub))


def _factor_pattern(pattern: sparse.csr_array, room: int) -> sparse.csr_array | None:
    """Return the strict lower triangle of a pattern's factor, if that fits in the room."""
    lower = sparse.tril(pattern, -1, format="csr")
    starts, columns = np.zeros(pattern.shape[0] + 1, np.int64), np.empty(room, np.int64)
    if not fill_in(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), starts, columns):
        return None
    filled = sparse.csr_array((np.ones(starts[-1]), columns[: starts[-1]], starts), pattern.shape)
    return filled.sorted_indices()


def _scatter(matrix: sparse.csr_array, pattern: sparse.csr_array) -> np.ndarray:
    """Return a matrix's strict lower triangle at each entry of a pattern that covers it."""
    lower, places = sparse.tril(matrix, -1, format="coo"), pattern.tocoo()
    dim, values = np.int64(matrix.shape[0]), np.zeros(pattern.nnz)
    values[np.searchsorted(dim * places.row + places.col, dim * lower.row + lower.col)] = lower.data
    return values


def _split(roots: Roots, dim: int) -> tuple[Roots, list[np.ndarray]]:
    """Take the dense rows out of each root, unless they are too many to be of low rank."""
    marks = [matrices.row_counts(root) > max(_LEAST_DENSE_ROW, dim / 4) for root in roots]
    if 2 * sum(map(np.count_nonzero, marks)) > dim:
        marks = [np.zeros_like(own) for own in marks]
    pairs = list(zip(roots, marks, strict=True))
    return [root[~own] for root, own in pairs], [matrices.dense(root[own]) for root, own in pairs]


def _with_rows(metric: SparseMetric, blocks: Sequence[np.ndarray]) -> SparseMetric:
    """Add each part's dense rows, turned so that their axes are orthogonal at the reference."""
    for owner in sorted(range(len(blocks)), key=lambda part: len(blocks[part])):
        if not len(rows := blocks[owner]):
            continue
        root, white = metric.pack().root, np.array(rows, order="C")
        for row in white:
            solve_root(root, row)
        turn = np.linalg.eigh(white @ white.T)[1]
        metric = replace(
            metric,
            rows=np.vstack([metric.rows, turn.T @ rows]),
            owners=np.append(metric.owners, np.full(len(rows), owner)),
            overlaps=np.append(metric.overlaps, np.full(len(rows), len(metric.rows))),
        )
    return metric


def work_allowed(roots: Roots, terms: Sequence[Term], other: float = 0.0) -> float:
    """Return the products that a factorisation may take, beside a pass over the roots and more."""
    sizes = [(root.size, 0) if isinstance(root, np.ndarray) else (0, root.nnz) for root in roots]
    dense_entries, sparse_entries = np.sum(sizes, axis=0)
    a_draw = _FREE_WORK + _PASSES * (sparse_entries + _VECTORISED * (dense_entries + other))
    return a_draw if any(term.slot is not None for term in terms) else _WINDOW * a_draw


def is_sound(metric: SparseMetric) -> bool:
    """Tell whether a factor has kept its digits, which that of a stiff prior may not."""
    packed = metric.pack()

    def solve(vector: np.ndarray) -> np.ndarray:
        apply_inverse_metric(packed, found := vector.copy())
        return found

    return is_accurate(solve, metric.units.size)


def sparse_metric(
    roots: Roots, terms: Sequence[Term], most_work: float, hessian: Matrix | None = None
) -> SparseMetric | None:
    """Return the metric of a precision, unless a factorisation would take too many products.

    The leading roots follow their ``terms``' weights. The others and the ``hessian`` are fixed.
    """
    dim = roots[0].shape[1]
    diagonal = np.sum([squares(root) for root in roots], axis=0)
    if hessian is not None:
        diagonal = diagonal + np.abs(hessian.diagonal())
    units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    short, long = _split([matrices.scale_columns(root, units) for root in roots], dim)
    if sum(gram_entries(root) for root in short if root.shape[0]) > _MOST_ENTRIES:
        return None
    grams: dict[Power, sparse.csr_array] = defaultdict(lambda: sparse.csr_array((dim, dim)))
    blocks: dict[Power, np.ndarray] = defaultdict(lambda: np.zeros((0, dim)))
    grams[FIXED] = sparse.csr_array((dim, dim))
    if hessian is not None:
        scaled = matrices.scale_columns(sparse.csr_array(hessian), units)
        grams[_HESSIAN] = matrices.scale_rows(scaled, units)
    for k, (root, rows) in enumerate(zip(short, long, strict=True)):
        power = power_of(terms[k]) if k < len(terms) else FIXED
        grams[power] += sparse.csr_array(cross(root) if root.shape[0] else (dim, dim))
        blocks[power] = np.vstack([blocks[power], rows])
    for gram in grams.values():
        gram.data[np.abs(gram.data) < _ROUNDING] = 0.0
    pattern = sparse.csr_array(sum(abs(gram) for gram in grams.values()) > 0, dtype=float)
    order = _order(pattern)
    filled = _factor_pattern(pattern[order][:, order], int(min(most_work, _MOST_ENTRIES, dim**2)))
    if filled is None:
        return None
    ordered = [gram[order][:, order] for gram in grams.values()]
    for gram in ordered:
        gram.eliminate_zeros()
    diagonals = np.array([gram.diagonal() for gram in ordered])
    diagonals[0] += np.where(diagonals.any(axis=0), 0.0, np.where(diagonal[order], _UNSEEN, 1.0))
    if factor_work(filled.indices, sum(map(len, blocks.values()))) > most_work:
        return None
    no_rows, no_numbers = np.zeros((0, dim)), np.zeros(0)
    metric = SparseMetric(
        units=units,
        order=order,
        starts=filled.indptr.astype(np.int64),
        columns=filled.indices.astype(np.int64),
        slots=np.array([power.slot for power in grams]),
        powers=np.array([power.power for power in grams]),
        entries=np.array([_scatter(gram, filled) for gram in ordered]),
        diagonals=diagonals,
        rows=no_rows,
        owners=np.zeros(0, np.int64),
        overlaps=np.zeros(0, np.int64),
        spreads=no_numbers,
        axes=no_rows,
        stretches=no_numbers,
    )
    return _with_rows(metric, [blocks[power][:, order] for power in grams])


def diagonal_metric(
    roots: Roots, terms: Sequence[Term], hessian: Matrix | None = None
) -> SparseMetric:
    """Return the diagonal of the metric that `sparse_metric` would give."""
    diagonals = [sparse.diags_array(np.sqrt(squares(root)), format="csr") for root in roots]
    bends = None if hessian is None else sparse.diags_array(np.abs(hessian.diagonal()))
    metric = sparse_metric(diagonals, terms, np.inf, bends)
    assert metric is not None
    return metric

"""Solving linear equalities for some of the coordinates in terms of the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pymc_lift.errors import TooLargeError, quote
from pymc_lift.geometry.interior.elimination import Elimination, phases, substitute
from pymc_lift.geometry.interior.walls import CLOSED, CROSSED, Conflict, Walls
from pymc_lift.geometry.progress import report
from pymc_lift.geometry.scaling import (
    CANCELLED,
    NEGLIGIBLE,
    compact,
    equilibrate,
    noisy_product,
    rescale,
    single_entries,
)
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

# A network is a connected group of many equalities. Its metric is dense.
MAX_COUPLED_DIMENSIONS, MAX_COUPLED_VARIABLES, _NETWORK = 8000, 15_000, 1000
# Its bounds often close thousands of dimensions. The search for those is dense too, but needs less.
MAX_SEARCHED_DIMENSIONS = 11_000
_REMEDY = "Leave out the variables that cannot vary, or sample a part of the network."
_CHUNK_ENTRIES = 4_000_000
_SPARSE_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """The points ``basis @ u + origin``, where u holds the coordinates listed in ``free``.

    ``noise`` and ``size`` are the sizes of what was summed into the basis and the origin.
    """

    basis: Matrix
    noise: Matrix
    origin: np.ndarray
    size: np.ndarray
    free: np.ndarray

    def then(self, inner: "Solution") -> "Solution":
        """Restrict further by a solution in u."""
        size = self.noise @ inner.size + self.size
        origin = self.basis @ inner.origin + self.origin
        basis = noisy_product(self.basis, inner.basis, self.noise @ inner.noise)
        return Solution(*basis, origin, size, self.free[inner.free])

    def restrict(self, walls: Walls) -> Walls:
        """Return rows in x as rows in u."""
        if not (sparse.issparse(walls.matrix) and sparse.issparse(self.basis)):
            matrices.check_entries(len(walls) * self.free.size, "Removing the equalities")
        matrix, noise = noisy_product(walls.matrix, self.basis, walls.entry_sizes() @ self.noise)
        size = walls.entry_sizes() @ self.size + walls.size
        return Walls(matrix, walls.image(self.origin), walls.names, size, walls.number, noise)


def _networks(level: Walls) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the names of each network's rows, and its columns."""
    if len(level) >= _NETWORK:
        level = level[matrices.row_counts(level.matrix) > 2]
        for rows, columns in _blocks(level.matrix):
            if rows.size >= _NETWORK:
                yield level.names[rows], columns


def check_size(level: Walls) -> None:
    """Refuse a network that is too large to search, before any work is done on it."""
    for names, columns in _networks(level):
        surplus = columns.size - names.size
        if surplus > MAX_SEARCHED_DIMENSIONS or columns.size > MAX_COUPLED_VARIABLES:
            raise TooLargeError(
                f"The {names.size:,} equalities {quote(names)} couple {columns.size:,} variables. "
                f"The limits are {MAX_COUPLED_VARIABLES:,} variables, and "
                f"{MAX_SEARCHED_DIMENSIONS:,} more variables than equalities. {_REMEDY}"
            )


def check_dimension(level: Walls, free: np.ndarray) -> None:
    """Refuse a network with too many ``free`` coordinates, once all equalities are removed."""
    for names, columns in _networks(level) if free.size > MAX_COUPLED_DIMENSIONS else ():
        if (dim := np.isin(columns, free).sum()) > MAX_COUPLED_DIMENSIONS:
            raise TooLargeError(
                f"The equalities {quote(names)} leave {dim:,} dimensions, and the limit is "
                f"{MAX_COUPLED_DIMENSIONS:,}. {_REMEDY}"
            )


def solve(level: Walls, widths: np.ndarray) -> Solution:
    """Solve ``level == 0``, for the widest coordinates where there is a choice.

    A narrow coordinate that was found as a difference of wide ones would lose its digits.
    Raises `Conflict` with a row that contradicts the others.
    """
    solution = _tie(level)
    rest = solution.restrict(level)
    fixed = _fix(rest)
    rest, solution = fixed.restrict(rest), solution.then(fixed)
    solution = solution.then(_eliminate(rest, widths[solution.free]))
    residual = level.image(solution.origin)
    size = level.entry_sizes() @ solution.size + level.size
    for row in np.flatnonzero(np.abs(residual) > CROSSED * size)[:1]:
        raise Conflict(level[row[None]], np.sign(residual[row[None]]))
    return solution


def _tie(level: Walls) -> Solution:
    """Solve the rows that set one coordinate equal to another, exactly and in linear time."""
    dim = level.matrix.shape[1]
    balanced = (level.offset == 0) & (level.matrix @ np.ones(dim) == 0)
    ties = level.matrix[balanced & (matrices.row_counts(level.matrix) == 2)]
    pairs = ties.nonzero()[1].reshape(-1, 2)
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (dim, dim))
    labels = connected_components(links, directed=False)[1]
    free = np.unique(labels, return_index=True)[1]
    basis = matrices.identity(free.size)[labels]
    return Solution(basis, basis, np.zeros(dim), np.zeros(dim), free)


def _fix(level: Walls) -> Solution:
    """Solve the rows with one entry, which involves no rounding for a bound."""
    dim = level.matrix.shape[1]
    rows, columns, values = single_entries(level.matrix)
    origin, size = np.zeros((2, dim))
    origin[columns] = 0.0 - level.offset[rows] / values
    size[columns] = level.size[rows] / np.abs(values)
    free = np.setdiff1d(np.arange(dim), columns)
    basis = matrices.identity(dim)[:, free]
    return Solution(basis, basis, origin, size, free)


def _blocks(matrix: Matrix) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the rows and columns of each group of rows that shares no column with another."""
    count, dim = matrix.shape
    rows, columns = matrix.nonzero()
    links = sparse.coo_array((np.ones(rows.size), (rows, count + columns)), (count + dim,) * 2)
    labels = connected_components(links, directed=False)[1]
    order = np.flatnonzero(np.bincount(labels)[labels] > 1)
    order = order[np.argsort(labels[order], kind="stable")]
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if order.size else []
    return [(group[group < count], group[group >= count] - count) for group in groups]


def _eliminate(level: Walls, widths: np.ndarray) -> Solution:
    dim = widths.size
    matrix = matrices.stack([level.matrix, level.offset[:, None]], axis=1)
    noise = matrices.stack([level.entry_sizes(), level.size[:, None]], axis=1)
    origin, size, is_free = np.zeros(dim), np.zeros(dim), np.ones(dim, dtype=bool)
    cells = []
    for rows, columns in _blocks(level.matrix):
        matrices.check_entries(rows.size * columns.size, "Removing the equalities")
        wide = np.append(columns, dim)
        block, doubt = (matrices.tidy(part[rows][:, wide]) for part in (matrix, noise))
        for solved, free, values, sizes in _solve_block(block, doubt, widths[columns]):
            is_free[columns[solved]] = False
            if free[-1] == columns.size:
                origin[columns[solved]], size[columns[solved]] = values[:, -1], sizes[:, -1]
                values = values[:, :-1]
            i, j = values.nonzero()
            cells.append((columns[solved[i]], columns[free[j]], values[i, j], sizes[i, j]))
    free = np.flatnonzero(is_free)
    cells.append((free, free, np.ones(free.size), np.ones(free.size)))
    i, j, *data = map(np.concatenate, zip(*cells, strict=True))
    places = i.astype(np.int32), np.searchsorted(free, j).astype(np.int32)
    basis, noise = (compact(sparse.csr_array((d, places), (dim, free.size))) for d in data)
    return Solution(basis, noise, origin * (np.abs(origin) > CLOSED * size), size, free)


def _solve_block(
    matrix: Matrix, noise: Matrix, widths: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the solved columns, some free ones, and the slopes between them with their noise.

    The last column holds the offsets, and counts as free.
    """
    pivots, count = [], widths.size + 1
    if matrices.entries(matrix).size <= _SPARSE_ENTRIES:
        elimination = Elimination(matrix, noise, widths)
        pivots = elimination.run()
        matrix, noise = elimination.rest()
    core, slopes, sizes = _solve_dense(matrix, noise, widths)
    solved = np.array([*core, *(pivot.column for pivot in pivots)], dtype=int)
    loose = np.setdiff1d(np.arange(count), solved)
    for free in np.array_split(loose, 1 + count * loose.size // _CHUNK_ENTRIES):
        report(f"removing the equalities, at coordinate {free[0]:,} of {count - 1:,}")
        values, jitter = np.zeros((count, free.size)), np.zeros((count, free.size), dtype=complex)
        values[free, np.arange(free.size)] = 1.0
        values[core], jitter[core] = slopes[:, free], sizes[:, free] * phases(core.size, free.size)
        substitute(pivots, values, jitter, last=free[-1] == widths.size)
        values = values[solved]
        yield solved, free, values, np.maximum(np.abs(jitter[solved]), np.abs(values))


def _solve_dense(
    matrix: Matrix, noise: Matrix, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose independent rows and as many columns. Return those, their slopes and the noise."""
    if not matrices.entries(matrix).size:
        none = np.zeros((0, widths.size + 1))
        return np.zeros(0, dtype=int), none, none
    matrices.check_entries(5 * matrix.shape[0] * matrix.shape[1], "Removing the equalities")
    report(f"removing the last {matrix.shape[0]:,} equalities")
    matrix, noise = matrices.dense(matrix), matrices.dense(noise)
    row_scale, column_scale = equilibrate(noise[:, :-1])
    column_scale = np.append(column_scale, 1.0)
    matrix, noise = (rescale(part, row_scale, column_scale) for part in (matrix, noise))
    triangle, order = linalg.qr(matrix[:, :-1].T, mode="r", pivoting=True)
    used = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 10 * NEGLIGIBLE)])
    if not used.size:
        return _solve_dense(matrix[used], noise[used], widths)
    matrix, noise = matrix[used], noise[used]
    # The preference is limited, so that it cannot promote a column that is only rounding.
    preference = widths / column_scale[:-1]
    preference = np.maximum(preference / preference[noise[:, :-1].any(axis=0)].max(), 1e-9)
    core = linalg.qr(matrix[:, :-1] * preference, mode="r", pivoting=True)[1][: used.size]
    inverse = linalg.inv(matrix[:, core], check_finite=False)
    slopes = np.zeros(matrix.shape)
    for _ in range(3):
        slopes -= inverse @ (matrix[:, core] @ slopes + matrix)
    sizes = np.sqrt(inverse**2 @ (noise**2 + noise[:, core] ** 2 @ slopes**2))
    floor = np.maximum(NEGLIGIBLE * sizes, CANCELLED**2 * np.abs(slopes).max(axis=0))
    slopes[:, :-1] *= (np.abs(slopes) > floor)[:, :-1]
    back = column_scale[core], 1 / column_scale
    return core, rescale(slopes, *back), rescale(sizes, *back)

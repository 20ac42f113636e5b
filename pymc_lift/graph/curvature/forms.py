"""Arrays that are linear in sources: the block's variables, and functions of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_lift.convex.function import Function
from pymc_lift.convex.target import Target
from pymc_lift.graph.model.sources import Source
from pymc_lift.graph.tensors.nodes import Node
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix, check_entries

CONVEX, NEITHER, CONCAVE = 1, 0, -1
_WHAT = "An expression of the model"
# Dense arrays are quicker than sparse ones up to this many entries, or over this share of them.
_FEW_ENTRIES, _DENSE_SHARE = 4096, 0.2
_SHORT_ROW = 256  # longer rows stay sparse, since there may be thousands of them


def compact(matrix: Matrix) -> Matrix:
    """Make a small sparse matrix dense."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if _is_small(*matrix.shape) else matrix.tocsr()


def _is_small(rows: int, columns: int) -> bool:
    return columns <= _SHORT_ROW and rows * columns <= _FEW_ENTRIES


def _product(left: Matrix, right: Matrix) -> Matrix:
    if sparse.issparse(right) and not sparse.issparse(left) and 4 * right.nnz < right.shape[1]:
        left = sparse.csr_array(left)
    count = left.shape[0] * right.shape[1]
    if sparse.issparse(left) and sparse.issparse(right):
        count = min(count, np.diff(right.indptr)[left.indices].sum())
    check_entries(count, _WHAT)
    return compact(left @ right)


def _rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        check_entries(rows.size * matrix.shape[1], _WHAT)
    else:
        check_entries((matrix.indptr[rows + 1] - matrix.indptr[rows]).sum(), _WHAT)
    return compact(matrix[rows])


def scatter(targets: np.ndarray, size: int) -> Matrix:
    """Return the matrix that adds entry ``j`` of a vector to entry ``targets[j]``."""
    count = targets.size
    columns = (np.ones(count), targets.ravel(), np.arange(count + 1))
    return sparse.csc_array(columns, shape=(size, count)).tocsr()


@dataclass(eq=False)
class Form:
    """The array ``offset + sum(matrix @ source)``, with one matrix row for each entry."""

    parts: dict[Source, Matrix]
    offset: np.ndarray

    __array_ufunc__ = None

    @classmethod
    def of(cls, value: "Form | ArrayLike") -> "Form":
        """Return a form as it is, and wrap a constant."""
        if isinstance(value, Form):
            return value
        return cls(
            {}, np.asarray(matrices.dense(value) if sparse.issparse(value) else value, float)
        )

    @classmethod
    def whole(cls, source: Source, shape: Sequence[int] | None = None) -> "Form":
        """Return a source itself as a form."""
        return cls({source: source.unit}, np.zeros(source.size if shape is None else shape))

    @classmethod
    def total(cls, summands: Iterable["Form | ArrayLike"]) -> "Form":
        """Add forms and constants, with broadcasting."""
        forms = [cls.of(summand) for summand in summands]
        shape = np.broadcast_shapes(*{form.shape for form in forms})
        check_entries(math.prod(shape), _WHAT)
        parts: dict[Source, Matrix] = {}
        for form in forms:
            for source, matrix in (form.broadcast(shape) if form.parts else form).parts.items():
                parts[source] = parts[source] + matrix if source in parts else matrix
        return cls(parts, np.asarray(sum((form.offset for form in forms), np.zeros(shape))))

    @classmethod
    def join(cls, forms: Sequence["Form"]) -> "Form":
        """Flatten forms and put them end to end."""
        if len(forms) == 1:
            return forms[0].reshape(-1)
        starts = np.cumsum([0, *(form.size for form in forms)])
        blocks: dict[Source, list[tuple[int, int, Matrix]]] = {}
        for start, form in zip(starts, forms, strict=False):
            for source, matrix in form.parts.items():
                blocks.setdefault(source, []).append((start, 0, matrix))
        parts = {key: place(some, (starts[-1], key.size)) for key, some in blocks.items()}
        return cls(parts, np.concatenate([form.offset.ravel() for form in forms]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.offset.shape

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.offset.size

    @property
    def ids(self) -> np.ndarray:
        """Each entry's position in the flattened array."""
        return np.arange(self.size).reshape(self.shape)

    @cached_property
    def atoms(self) -> list["Atom"]:
        """The sources in use that are not variables."""
        parts = self.parts.items()
        return [a for a, matrix in parts if isinstance(a, Atom) and matrices.entries(matrix).any()]

    def reshape(self, shape: int | Sequence[int]) -> "Form":
        """Give the entries another shape."""
        return Form(self.parts, self.offset.reshape(shape))

    def take(self, ids: np.ndarray) -> "Form":
        """Return the entries at some flat positions, in the shape of ``ids``."""
        rows = np.ravel(ids)
        if rows.size == self.size and (rows == np.arange(rows.size)).all():
            return self.reshape(np.shape(ids))
        parts = {source: _rows(matrix, rows) for source, matrix in self.parts.items()}
        return Form(parts, self.offset.ravel()[rows].reshape(np.shape(ids)))

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        """Repeat the entries to fill a shape."""
        if shape == self.shape:
            return self
        check_entries(math.prod(shape), _WHAT)
        return self.take(np.broadcast_to(self.ids, shape))

    def mapped(self, matrix: Matrix, shape: int | Sequence[int] = -1) -> "Form":
        """Multiply the flattened entries by a matrix."""
        parts = {
            source: compact(matrix) if own is source.unit else _product(matrix, own)
            for source, own in self.parts.items()
        }
        return Form(parts, (matrix @ self.offset.ravel()).reshape(shape))

    def sum(self, axes: Sequence[int] | None = None) -> "Form":
        """Sum over some axes, or over all."""
        offset = np.asarray(self.offset.sum(None if axes is None else tuple(axes)))
        if offset.size == self.size:
            return self.reshape(offset.shape)
        if offset.size == 1:
            parts = {key: matrix.sum(axis=0)[None] for key, matrix in self.parts.items()}
            return Form(parts, offset)
        targets = np.expand_dims(Form.of(offset).ids, tuple(axes or ()))
        return self.mapped(scatter(np.broadcast_to(targets, self.shape), offset.size), offset.shape)

    def __add__(self, other: "Form | ArrayLike") -> "Form":
        return Form.total([self, other])

    def __sub__(self, other: "Form | ArrayLike") -> "Form":
        return self + -Form.of(other)

    def __neg__(self) -> "Form":
        return self * -1.0

    def __mul__(self, factors: ArrayLike) -> "Form":
        factors = np.asarray(factors, float)
        form = self.broadcast(np.broadcast_shapes(self.shape, factors.shape))
        if (factors == 1).all():
            return form
        rows = np.broadcast_to(factors, form.shape).ravel()
        parts = {key: matrices.scale_rows(matrix, rows) for key, matrix in form.parts.items()}
        return Form(parts, np.asarray(form.offset * factors))

    def without(self, sources: Iterable[Source]) -> "Form":
        """Leave out the parts of some sources."""
        dropped = set(sources)
        return Form({key: m for key, m in self.parts.items() if key not in dropped}, self.offset)

    def uses(self, sources: Iterable[Source] | None = None) -> np.ndarray:
        """Count, for each entry, the non-zero coefficients of some sources, or of all."""
        counts = np.zeros(self.size, int)
        for source in self.parts if sources is None else sources:
            counts += matrices.row_counts(self.parts[source])
        return counts.reshape(self.shape)

    def ceiling(self, sign: float = 1.0) -> np.ndarray:
        """Bound ``sign`` times each entry from above, by the bounds of the sources."""
        bound = sign * self.offset.ravel()
        for source, matrix in self.parts.items():
            for side, end in ((sign, source.high), (-sign, -source.low)):
                facing = matrix > 0 if side > 0 else matrix < 0
                ends = np.broadcast_to(end, source.size)
                open_ended = np.isinf(ends)
                if ends[~open_ended].any():
                    bound = bound + side * ((matrix * facing) @ np.where(open_ended, 0.0, ends))
                if open_ended.any():
                    bound = np.where(facing @ open_ended, np.inf, bound)
        return bound.reshape(self.shape)

    def floor(self) -> np.ndarray:
        """Bound each entry from below."""
        return -self.ceiling(-1.0)


@dataclass(eq=False, kw_only=True)
class Atom(Source):
    """A vector of values of a function of a flat ``argument``.

    There is one value for each entry of the argument, or for each of its consecutive
    ``groups``. An atom with a ``flaw`` has no proven curvature, which matters only if it
    survives into a term: the logarithm of a sigmoid is concave, though a sigmoid is not.
    """

    kind: str
    argument: Form = field(default_factory=lambda: Form.of(np.zeros(0)))
    curvature: int = CONVEX
    groups: np.ndarray | None = None
    parameters: tuple[np.ndarray, ...] = ()  # of each value, such as Huber's delta
    exponent: float | None = None  # of a power
    second: Form = field(default_factory=lambda: Form.of(np.zeros(0)))  # of a product or a ratio
    function: Callable[..., Function] | None = None  # of a matrix, given a weight
    target: Target | None = None  # as the user supplied it
    gap: Form | None = None  # of a step, which is one where this is negative
    sides: tuple[Node | float, ...] = ()  # of a barrier: its argument is the first less the second
    catalogued: bool = False
    domain: "Atom | None" = None  # a barrier, outside which it is not defined
    equality: bool = False  # a barrier that is infinite on both sides
    implicit: bool = False  # a barrier that is some function's domain
    strict: bool = False  # a barrier that also excludes its boundary
    forgiving: bool = False  # a barrier that the model tests with a tolerance
    flaw: str = ""
    cause: "Atom | None" = None  # the flawed atom inside it
    origin: Node = None

    def form(self, shape: Sequence[int] | None = None) -> Form:
        """Return the values as a form."""
        return Form.whole(self, shape)

    def rows(self, kept: np.ndarray) -> np.ndarray:
        """Return the positions in the argument of the given values' entries."""
        if self.groups is None:
            return kept
        sizes = self.groups[kept]
        ends = np.cumsum(self.groups)[kept]
        return np.arange(sizes.sum()) + np.repeat(ends - np.cumsum(sizes), sizes)


def place(blocks: Sequence[tuple[int, int, Matrix]], shape: tuple[int, int]) -> Matrix:
    """Assemble a matrix from blocks, each given with its first row and column."""
    if len(blocks) == 1 and blocks[0][2].shape == shape:
        return blocks[0][2]
    size = shape[0] * shape[1]
    stored = sum(matrices.entries(m).size for *_, m in blocks)
    if stored > _DENSE_SHARE * size or _is_small(*shape):
        check_entries(size, _WHAT)
        whole = np.zeros(shape)
        for row, column, block in blocks:
            height, width = block.shape
            whole[row : row + height, column : column + width] = matrices.dense(block)
        return whole
    if not blocks:
        return sparse.csr_array(shape)
    check_entries(stored, _WHAT)
    listed = [(row, column, sparse.coo_array(block)) for row, column, block in blocks]
    rows = np.concatenate([row + block.row for row, _, block in listed])
    columns = np.concatenate([column + block.col for _, column, block in listed])
    data = np.concatenate([block.data for *_, block in listed])
    return sparse.csr_array((data, (rows, columns)), shape=shape)

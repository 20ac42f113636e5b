"""The kinds of metric, behind one interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_lift.convex.lifting.metric import BAND, SPARSE_ROOT, WHITE, PackedMetric
from pymc_lift.convex.lifting.sparse import SparseRoot, follow_weights
from pymc_lift.native import matrices
from pymc_lift.native.cholesky import allocate_factor
from pymc_lift.native.matrices import Matrix

# The structures that a precision can be given.
DENSE, BANDED, DIAGONAL, SPARSE = "dense", "banded", "diagonal", "sparse"


@dataclass(frozen=True, eq=False)
class Metric(ABC):
    """Coordinates y with ``u = basis @ y``, and a precision of y that compiled code can invert.

    The maps take a vector, or each row of a matrix.
    """

    structure: ClassVar[str]

    @abstractmethod
    def basis(self) -> Matrix:
        """Return the matrix that takes y to u."""

    @abstractmethod
    def to_u(self, y: np.ndarray) -> np.ndarray:
        """Map from y to u."""

    @abstractmethod
    def to_y(self, u: np.ndarray) -> np.ndarray:
        """Map from u to y."""

    @abstractmethod
    def gradient_to_u(self, gradient: np.ndarray) -> np.ndarray:
        """Map a gradient in y to one in u."""

    @abstractmethod
    def standard_deviations(self) -> np.ndarray:
        """Return the spread of each coordinate of u when y is white."""

    def pack(self) -> PackedMetric:
        """Return the precision of y for compiled code."""
        return PackedMetric(kind=WHITE)


@dataclass(frozen=True, eq=False)
class DenseMetric(Metric):
    """White coordinates with ``u = root @ y``."""

    structure = DENSE
    root: np.ndarray

    def basis(self) -> Matrix:
        """Return the root."""
        return self.root

    def to_u(self, y: np.ndarray) -> np.ndarray:
        """Map from y to u."""
        return y @ self.root.T

    def _row_sizes(self) -> np.ndarray:
        """Return the units of u. Left in, they could spoil a solve or overflow a square."""
        return np.maximum(np.abs(self.root).max(axis=1), np.finfo(float).tiny)

    def to_y(self, u: np.ndarray) -> np.ndarray:
        """Map from u to y."""
        sizes = self._row_sizes()
        return np.linalg.solve(self.root / sizes[:, None], (u / sizes).T).T

    def gradient_to_u(self, gradient: np.ndarray) -> np.ndarray:
        """Map a gradient in y to one in u."""
        return np.linalg.solve(self.root.T, gradient.T).T

    def standard_deviations(self) -> np.ndarray:
        """Return the length of each row of the root."""
        sizes = self._row_sizes()
        return sizes * np.linalg.norm(self.root / sizes[:, None], axis=1)


@dataclass(frozen=True, eq=False)
class DiagonalMetric(Metric):
    """White coordinates with ``u = units * y``."""

    structure = DIAGONAL
    units: np.ndarray

    def basis(self) -> Matrix:
        """Return the diagonal matrix of the units."""
        return matrices.scale_rows(matrices.identity(self.units.size), self.units)

    def to_u(self, y: np.ndarray) -> np.ndarray:
        """Map from y to u."""
        return y * self.units

    def to_y(self, u: np.ndarray) -> np.ndarray:
        """Map from u to y."""
        return u / self.units

    def gradient_to_u(self, gradient: np.ndarray) -> np.ndarray:
        """Map a gradient in y to one in u."""
        return self.to_u(gradient) / self.units / self.units

    def standard_deviations(self) -> np.ndarray:
        """Return the units."""
        return self.units


@dataclass(frozen=True, eq=False)
class OrderedMetric(DiagonalMetric):
    """Coordinates y that list ``u / units`` in an ``order`` that suits a factorisation."""

    order: np.ndarray

    def basis(self) -> Matrix:
        """Return the diagonal matrix of the units, with its columns in order."""
        return super().basis()[:, self.order]

    def to_u(self, y: np.ndarray) -> np.ndarray:
        """Map from y to u."""
        return super().to_u(y.take(np.argsort(self.order), axis=-1))

    def to_y(self, u: np.ndarray) -> np.ndarray:
        """Map from u to y."""
        return super().to_y(u).take(self.order, axis=-1)


@dataclass(frozen=True, eq=False)
class BandedMetric(OrderedMetric):
    """The precision ``L @ L.T``. Row i of ``band`` is row i of L, left of its unit diagonal."""

    structure = BANDED
    band: np.ndarray

    def lower(self) -> np.ndarray:
        """Return L in full."""
        lower, width = np.eye(self.units.size), self.band.shape[1]
        for i, row in enumerate(self.band):
            reach = min(i, width)
            lower[i, i - reach : i] = row[width - reach :]
        return lower

    def pack(self) -> PackedMetric:
        """Return the band. One of no width leaves y white."""
        return PackedMetric(kind=BAND, band=self.band) if self.band.size else super().pack()


def factor_work(columns: np.ndarray, n_rows: int) -> int:
    """Return the products that it takes to factorise a pattern, beside so many dense rows."""
    return int(np.sum(np.bincount(columns) ** 2) // 2 + (1 + n_rows) * columns.size)


@dataclass(frozen=True, eq=False)
class SparseMetric(OrderedMetric):
    """A precision that is sparse but for some rows, and follows the moving weights.

    The fields are those of `SparseRoot`, whose factor has these ``starts`` and ``columns``. Here
    the ``axes`` and their ``stretches`` are only those of the correction.
    """

    structure = SPARSE
    starts: np.ndarray
    columns: np.ndarray
    slots: np.ndarray
    powers: np.ndarray
    entries: np.ndarray
    diagonals: np.ndarray
    rows: np.ndarray
    owners: np.ndarray
    overlaps: np.ndarray
    spreads: np.ndarray
    axes: np.ndarray
    stretches: np.ndarray

    @property
    def work(self) -> int:
        """The products that a factorisation takes."""
        return factor_work(self.columns, len(self.rows))

    @property
    def is_diagonal(self) -> bool:
        """Whether no coordinate is coupled to another."""
        return not (self.columns.size or len(self.rows) or len(self.axes))

    def standard_deviations(self) -> np.ndarray:
        """Return about the spread of each coordinate given the others, at the reference."""
        return self.to_u(self.spreads if self.spreads.size else np.ones(self.units.size))

    def pack(self) -> PackedMetric:
        """Return fresh records, factorised at the reference weights."""
        shared = "slots", "powers", "entries", "diagonals", "rows", "owners", "overlaps", "spreads"
        root = SparseRoot(
            **{name: getattr(self, name) for name in shared},
            multipliers=np.zeros(self.slots.size),
            factor=allocate_factor(self.starts, self.columns),
            deviations=np.zeros(self.units.size),
            axes=np.vstack([self.rows, self.axes]),
            stretches=np.append(np.ones(len(self.rows)), self.stretches),
        )
        follow_weights(root, np.ones(self.slots.max() + 1))
        return PackedMetric(kind=SPARSE_ROOT, root=root)


METRICS: dict[str, type[Metric]] = {
    kind.structure: kind for kind in (DenseMetric, DiagonalMetric, BandedMetric, SparseMetric)
}

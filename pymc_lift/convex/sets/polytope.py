"""Linear inequalities and equalities."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.functions import Total
from pymc_lift.convex.sets.base import ConvexSet
from pymc_lift.convex.target import Rows, Target, Term
from pymc_lift.errors import InputError
from pymc_lift.native.matrices import Matrix, as_matrix, dense


class _LinearSet(ConvexSet):
    def __init__(self, matrix: Matrix, bound: ArrayLike) -> None:
        self.matrix = as_matrix(matrix)
        self.bound = np.asarray(bound, dtype=np.float64).ravel()
        if self.bound.size not in (1, self.matrix.shape[0]):
            raise InputError(f"{type(self).__name__} takes one bound, or one for each row.")
        self.bound = self.bound + np.zeros(self.matrix.shape[0])

    def _rows(self, dim: int, kept: np.ndarray) -> Rows:
        term = Term(Total(), self.matrix[kept], -self.bound[kept], names=(self.label,))
        term = term.resolved(dim)
        return Rows.named(term.matrix, term.offset, self.label)


class HalfSpaces(_LinearSet):
    """The polyhedron ``matrix @ x <= bound``.

    Parameters
    ----------
    matrix : array_like or sparse matrix
        One row for each inequality.
    bound : array_like
        The right-hand sides. Infinity switches a row off.
    """

    label = "half-spaces"

    def constraints(self, dim: int) -> Target:
        """Return the rows as walls."""
        return Target.build(dim, walls=[self._rows(dim, self.bound != np.inf)])


class Hyperplanes(_LinearSet):
    """The affine set ``matrix @ x == bound``.

    Parameters
    ----------
    matrix : array_like or sparse matrix
        One row for each equality.
    bound : array_like
        The right-hand sides.
    """

    label = "hyperplanes"

    def constraints(self, dim: int) -> Target:
        """Return the rows as equalities."""
        return Target.build(dim, equalities=[self._rows(dim, np.arange(self.bound.size))])

    def project(self, x: ArrayLike) -> np.ndarray:
        """Subtract the least-norm correction."""
        x = np.asarray(x, dtype=np.float64)
        return x - np.linalg.lstsq(dense(self.matrix), self.matrix @ x - self.bound, rcond=None)[0]

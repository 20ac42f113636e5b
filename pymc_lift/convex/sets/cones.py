"""The second-order and positive semidefinite cones."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.functions import L2Norm, LargestEigenvalue
from pymc_lift.convex.sets.base import ConvexSet
from pymc_lift.convex.target import Rows, Target, Term
from pymc_lift.errors import InputError
from pymc_lift.native.matrices import identity


class SecondOrderCone(ConvexSet):
    """The set ``norm(x[:-1]) <= x[-1]``."""

    label = "second-order cone"

    def constraints(self, dim: int) -> Target:
        """Return one region."""
        last = np.eye(1, dim, dim - 1)[0]
        return self.sublevel(dim, Term(L2Norm(), identity(dim)[:-1]), 0.0, last)

    def project(self, x: ArrayLike) -> np.ndarray:
        """Move to the apex, or to the nearest ray of the surface."""
        x = np.asarray(x, dtype=np.float64)
        norm = np.linalg.norm(x[:-1])
        if norm <= abs(x[-1]):
            return x.copy() if x[-1] > 0 else np.zeros_like(x)
        return (norm + x[-1]) / 2 * np.append(x[:-1] / norm, 1.0)


class PositiveSemidefinite(ConvexSet):
    """The symmetric positive semidefinite matrices, with their rows joined into ``x``."""

    label = "positive semidefinite cone"

    def _order(self, dim: int) -> int:
        if math.isqrt(dim) ** 2 != dim:
            raise InputError(f"PositiveSemidefinite needs a square matrix, not {dim} entries.")
        return math.isqrt(dim)

    def constraints(self, dim: int) -> Target:
        """Return symmetry as equalities and the smallest eigenvalue as a region."""
        order = self._order(dim)
        unit = identity(dim)
        i, j = np.triu_indices(order, 1)
        symmetry = Rows.named(unit[i * order + j] - unit[j * order + i], 0.0, self.label)
        regions = self.sublevel(dim, Term(LargestEigenvalue(order), -unit), 0.0).regions
        return Target.build(dim, equalities=[symmetry], regions=regions)

    def project(self, x: ArrayLike) -> np.ndarray:
        """Drop the negative eigenvalues of the symmetric part."""
        matrix = np.reshape(x, (self._order(np.size(x)), -1))
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return ((vectors * np.maximum(values, 0.0)) @ vectors.T).reshape(np.shape(x))

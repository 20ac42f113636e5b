"""Norm balls."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.functions import L1Norm, MaxNorm, Quadratic
from pymc_lift.convex.sets.base import ConvexSet
from pymc_lift.convex.target import Target, Term
from pymc_lift.errors import InputError
from pymc_lift.native.matrices import finite


class _Ball(ConvexSet):
    def __init__(self, radius: float = 1.0, centre: ArrayLike = 0.0) -> None:
        if not 0 < radius < np.inf:
            raise InputError(f"The radius of {type(self).__name__} must be positive and finite.")
        self.radius = float(radius)
        self.centre = finite(centre, f"The centre of '{self.label}'")


class L1Ball(_Ball):
    """The set ``sum(abs(x - centre)) <= radius``.

    Parameters
    ----------
    radius : float, default 1
    centre : array_like, default 0
    """

    label = "l1 ball"

    def constraints(self, dim: int) -> Target:
        """Return one region."""
        return self.sublevel(dim, Term(L1Norm(), offset=-self.centre), self.radius)

    def project(self, x: ArrayLike) -> np.ndarray:
        """Subtract the prox of the dual norm (Moreau's identity)."""
        return np.asarray(x) - MaxNorm().prox(x - self.centre, self.radius)


class L2Ball(_Ball):
    """The set ``norm(x - centre) <= radius``.

    Parameters
    ----------
    radius : float, default 1
    centre : array_like, default 0
    """

    label = "l2 ball"

    def constraints(self, dim: int) -> Target:
        """Return one region."""
        return self.sublevel(dim, Term(Quadratic(), offset=-self.centre), self.radius**2 / 2)

    def project(self, x: ArrayLike) -> np.ndarray:
        """Pull towards the centre."""
        arm = x - self.centre
        return self.centre + arm * self.radius / max(float(np.linalg.norm(arm)), self.radius)

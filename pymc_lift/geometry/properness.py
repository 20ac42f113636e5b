"""Whether the density has a finite integral."""

import numpy as np

from pymc_lift.convex import matrices
from pymc_lift.convex.errors import ImproperPosteriorError, quote
from pymc_lift.geometry.reduction import Reduction


def check_proper(reduction: Reduction, labels: np.ndarray) -> None:
    """Refuse a target in which some coordinate meets no term and no constraint.

    Parameters
    ----------
    reduction : Reduction
    labels : ndarray
        The variable's name for each entry of x.
    """
    target = reduction.target
    touched = np.zeros(target.dim)
    for matrix in (target.walls.matrix, *(term.matrix for term in target.every_term)):
        touched += matrices.row_sizes(matrix.T)
    if not touched.all():
        raise ImproperPosteriorError(
            f"The posterior of {quote(labels[reduction.free[touched == 0]])} is improper: nothing "
            "confines it. Give it a proper prior or bounds."
        )

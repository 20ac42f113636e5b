"""The named penalties that are sums of catalogue terms."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_lift.convex.functions import L1Norm, L2Norm, Quadratic
from pymc_lift.convex.sums import Sum
from pymc_lift.convex.target import Term
from pymc_lift.native.matrices import differences


def elastic_net(l1: ArrayLike, l2: ArrayLike) -> Sum:
    """Return ``sum(l1 * abs(x)) + sum(l2 * x**2) / 2``.

    Parameters
    ----------
    l1, l2 : array_like
        The two weights.
    """
    return Sum(L1Norm(l1), Quadratic(l2))


def trend_filter(size: int, weight: ArrayLike = 1.0, order: int = 1) -> Sum:
    """Return ``sum(weight * abs(diff(x, order + 1)))``.

    Parameters
    ----------
    size : int
        The length of x.
    weight : array_like, default 1
    order : int, default 1
        The degree of the polynomial pieces that it favours.
    """
    return Sum(Term(L1Norm(weight), differences(size, order + 1)))


def fused_lasso(size: int, sparsity: ArrayLike, fusion: ArrayLike) -> Sum:
    """Return ``sum(sparsity * abs(x)) + sum(fusion * abs(diff(x)))``.

    Parameters
    ----------
    size : int
        The length of x.
    sparsity, fusion : array_like
        The two weights.
    """
    return Sum(L1Norm(sparsity), trend_filter(size, fusion, order=0))


def total_variation(
    shape: int | tuple[int, ...], weight: float = 1.0, isotropic: bool = False
) -> Sum:
    """Return the total variation of a signal or an image, whose rows are joined into x.

    Parameters
    ----------
    shape : int or tuple of int
    weight : float, default 1
    isotropic : bool, default False
        Sum the Euclidean norms of the forward differences at each point, taking those
        past the edge as zero, instead of their absolute values.
    """
    index = np.arange(np.prod(shape)).reshape(shape)
    unit = sparse.eye_array(index.size, format="csr")
    ahead = [
        np.take(index, np.arange(1, length + 1), axis=axis, mode="clip").ravel()
        for axis, length in enumerate(index.shape)
    ]
    to = np.column_stack(ahead).ravel()
    start = np.repeat(index.ravel(), index.ndim)
    if isotropic:
        return Sum(Term(L2Norm(weight, np.full(index.size, index.ndim)), unit[to] - unit[start]))
    rows = np.argsort(to - start, kind="stable")[np.count_nonzero(to == start) :]
    return Sum(Term(L1Norm(weight), unit[to[rows]] - unit[start[rows]]))

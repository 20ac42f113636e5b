"""Sums of terms, and the named penalties that are such sums."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_lift.convex.epigraph import prox_face
from pymc_lift.convex.errors import InputError, OracleError
from pymc_lift.convex.function import Function, checked_step
from pymc_lift.convex.functions import L1Norm, L2Norm, Quadratic
from pymc_lift.convex.lifted import LiftedSet, lift, measure_for_cut, visit
from pymc_lift.convex.matrices import differences, finite
from pymc_lift.convex.packed import Packing
from pymc_lift.convex.target import Target, Term


class Sum:
    """A sum of functions and terms, with value, subgradient and prox.

    Parameters
    ----------
    *parts : Function, Term, Sum or a list of these
        The summands.
    """

    def __init__(self, *parts: Any) -> None:
        self.parts: list[Term] = []
        for part in parts:
            if isinstance(part, list | tuple):
                self.parts += Sum(*part).parts
            elif isinstance(part, Sum):
                self.parts += part.parts
            elif isinstance(part, Function | Term):
                self.parts.append(part if isinstance(part, Term) else Term(part))
            elif part is not None:
                raise InputError(
                    f"{part!r} is not a convex function. Wrap a callable in CustomFunction, "
                    "with its subgradient or its prox."
                )

    def terms(self, dim: int, role: str = "h") -> list[Term]:
        """Return the checked terms, as functions of ``dim`` entries."""
        return [replace(term.resolved(dim), role=role) for term in self.parts]

    def value(self, x: ArrayLike) -> float:
        """Return the value at ``x``."""
        x = np.ravel(x)
        return sum(term.value(x) for term in self.terms(x.size))

    def subgradient(self, x: ArrayLike) -> np.ndarray:
        """Return a subgradient at ``x``."""
        gradients = [term.gradient(np.ravel(x)) for term in self.terms(np.size(x))]
        return np.sum(gradients, axis=0).reshape(np.shape(x))

    def prox(self, x: ArrayLike, step: float = 1.0) -> np.ndarray:
        """Return the minimiser of ``step * f(y) + |y - x|**2 / 2``, from an inner solver."""
        packing, lifted = self.lifted_at(x)
        task = lifted.projection
        prox_face(task, checked_step(step), np.zeros(lifted.state.size))
        packing.raise_if_failed()
        if not task.converged:
            raise OracleError("The prox did not converge. Rescale the terms' matrices.")
        return (lifted.base - step * task.gradient).reshape(np.shape(x))

    def lifted_at(self, x: ArrayLike) -> tuple[Packing, LiftedSet]:
        """Pack the sum as one face that is cut through its prox, measured at ``x``."""
        x = finite(x, "The point").ravel()
        packing = Packing(Target.build(x.size, self.terms(x.size)), by_prox="h")
        rough = any(not t.function.closed_prox and not t.function.separable for t in self.parts)
        lifted = lift(packing.problem, 1e-5 if rough else 1e-12, 200_000)
        lifted.base[:] = x
        visit(lifted, np.zeros(x.size + 1))
        measure_for_cut(lifted, 0)
        packing.raise_if_failed()
        return packing, lifted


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


def total_variation(shape: Any, weight: float = 1.0, isotropic: bool = False) -> Sum:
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
    to, start = np.column_stack(ahead).ravel(), np.repeat(index.ravel(), index.ndim)
    if isotropic:
        return Sum(Term(L2Norm(weight, np.full(index.size, index.ndim)), unit[to] - unit[start]))
    rows = np.argsort(to - start, kind="stable")[np.count_nonzero(to == start) :]
    return Sum(Term(L1Norm(weight), unit[to[rows]] - unit[start[rows]]))

"""Maxima, eigenvalues, singular values, and functions that the user supplies."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_lift.convex.function import Function
from pymc_lift.convex.functions import LargestEigenvalue, NuclearNorm
from pymc_lift.graph.curvature.atoms import apply, compose, flawed
from pymc_lift.graph.curvature.conditions import Operand, as_form
from pymc_lift.graph.curvature.forms import Atom, Form
from pymc_lift.graph.curvature.patterns import single
from pymc_lift.graph.curvature.rules.groups import grouped
from pymc_lift.graph.curvature.rules.registry import rule
from pymc_lift.graph.tensors.nodes import Node, kind


def _of_matrix(
    function: Callable[..., Function] | None, argument: Form, low: float = -np.inf
) -> Form:
    atom = Atom(1, low, kind="spectral", argument=argument.reshape(-1), function=function)
    atom.catalogued = function is not None
    return compose(atom, None).form(())


def _spectrum(matrix: Form, name: str, count: int) -> Form:
    result = flawed((count,), f"takes {name} other than by their sum or their extreme")
    result.atoms[0].kind, result.atoms[0].second = name, matrix
    return result


@rule("SVD")
def _singular_values(node: Node, value: Operand) -> Form | None:
    matrix = as_form(value)
    if len(matrix.shape) != 2 or node.ndim != 1:
        return None
    return _spectrum(matrix, "singular values", min(matrix.shape))


@rule("Eigh", "Eigvalsh")
def _eigenvalues(node: Node, value: Operand, *others: Operand) -> Form | None:
    matrix = as_form(value)
    op = getattr(node.owner.op, "core_op", node.owner.op)
    if len(matrix.shape) != 2 or node.ndim != 1 or any(other is not None for other in others):
        return None
    # LAPACK reads one triangle only.
    lower = getattr(op, "lower", getattr(op, "UPLO", "L") == "L")
    ids = matrix.ids if lower else matrix.ids.T
    symmetric = matrix.take(np.where(np.tri(len(ids), dtype=bool), ids, ids.T))
    return _spectrum(symmetric, "eigenvalues", len(ids))


def _extreme(atom: Atom, scale: float) -> Form | None:
    """Return the largest entry of a multiple of a spectrum."""
    if atom.kind == "eigenvalues":
        return _of_matrix(partial(LargestEigenvalue, atom.size), atom.second * scale)
    return _of_matrix(None, atom.second, 0.0) * scale if scale > 0 else None


def largest_of_spectrum(form: Form) -> Form | None:
    """Return the largest entry of a form that is a multiple of a spectrum plus one constant."""
    if len(form.parts) != 1 or not form.atoms or np.ptp(form.offset) != 0:
        return None
    (atom,) = form.atoms
    if atom.kind not in ("singular values", "eigenvalues") or form.size != atom.size:
        return None
    diagonal = form.parts[atom].diagonal()
    if (form.uses() != 1).any() or diagonal[0] == 0 or np.ptp(diagonal) != 0:
        return None
    extreme = _extreme(atom, diagonal[0])
    return extreme and extreme.reshape(1) + form.offset.flat[0]


def settle_spectra(form: Form) -> Form:
    """Replace the sum and the ends of a spectrum in a form by convex functions."""
    for atom in form.atoms:
        if atom.kind not in ("singular values", "eigenvalues"):
            continue
        rows = form.parts[atom] @ np.eye(atom.size)
        if (rows == rows[:, :1]).all():
            if atom.kind == "eigenvalues":
                total = atom.second.take(atom.second.ids.diagonal()).sum()
            else:
                height, width = atom.second.shape
                total = _of_matrix(partial(NuclearNorm, (height, width)), atom.second, 0.0)
            form = form.without([atom]) + total * rows[:, 0].reshape(form.shape)
            continue
        # Eigenvalues ascend, and singular values descend.
        ends = ((0, -1.0), (-1, 1.0)) if atom.kind == "eigenvalues" else ((0, 1.0),)
        for end, sign in ends:
            extreme = _extreme(atom, sign)
            if extreme and not np.delete(rows, end, axis=1).any():
                form = form.without([atom]) + extreme * (sign * rows[:, end].reshape(form.shape))
    return form


@rule("Max", "Min", fallback=True)
def _largest(node: Node, value: Operand) -> Form:
    sign = 1.0 if kind(node) == "Max" else -1.0
    argument, sizes, shape = grouped(as_form(value) * sign, node.owner.op.axis)
    result = largest_of_spectrum(argument) if sizes.size == 1 else None
    if result is None:
        sized = single(argument, "abs")
        if sized and (sized[0] > 0).all() and not sized[2].any():
            result = apply("maxnorm", sized[1] * sized[0], sizes)
        else:
            result = apply("max", argument, sizes)
    return result.reshape(shape) * sign


@rule("Supplied")
def _supplied(node: Node, value: Operand) -> Form:
    form = as_form(value).reshape(-1)
    atom = Atom(1, kind="supplied", argument=form, target=node.owner.op.target(form.size))
    atom.catalogued = True
    return compose(atom, None).form(())

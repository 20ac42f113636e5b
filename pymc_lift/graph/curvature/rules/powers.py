"""Entrywise products, powers and kinks."""

from functools import reduce

import numpy as np

from pymc_lift.graph.curvature.atoms import EVEN, FALLING, RISING, apply, compose, domain, flawed
from pymc_lift.graph.curvature.conditions import Operand, as_form
from pymc_lift.graph.curvature.forms import CONCAVE, CONVEX, Atom, Form, scatter
from pymc_lift.graph.curvature.patterns import close, gather, multiple, ratio, single
from pymc_lift.graph.curvature.quadratic import complete_squares
from pymc_lift.graph.curvature.rules.groups import side_by_side, with_constants
from pymc_lift.graph.curvature.rules.linear import varies
from pymc_lift.graph.curvature.rules.logs import exponential, known_log
from pymc_lift.graph.curvature.rules.registry import rule
from pymc_lift.graph.tensors.nodes import Node, kind

_PRODUCT = "multiplies two expressions that both depend on the block"
_RATIO = "divides two expressions that both depend on the block"
_BASE = "is convex only for a base that cannot be negative"


def square(form: Form) -> Form:
    """Square each entry. The square of an absolute value or of a norm needs no composition."""
    if len(form.atoms) == 1 and not form.offset.any():
        (atom,) = form.atoms
        plain = (form.uses() <= 1).all() and not form.without([atom]).uses().any()
        if plain and atom.kind in ("abs", "norm") and atom.catalogued:
            squares = apply("square", atom.argument)
            if atom.groups is not None:
                owners = np.repeat(np.arange(atom.size), atom.groups)
                squares = squares.mapped(scatter(owners, atom.size))
            return squares.mapped(form.parts[atom] * form.parts[atom], form.shape)
    log = known_log(form) if single(form, "exp") and not form.offset.any() else None
    return apply("square", form) if log is None else exponential(log * 2.0)


def _times_step(affine: Form, steps: Form) -> Form | None:
    """Match ``z * (a + b * (z < 0))``, as the loss of quantile regression is often written."""
    step, *others = steps.atoms
    gap = step.gap
    found = single(steps, "exp")
    if others or gap is None or found is None or affine.atoms or gap.shape != affine.shape:
        return None
    in_order = (steps.parts[step].diagonal() != 0).all()
    factors = multiple(affine, gap) if in_order else None
    if factors is None:
        return None
    return affine * found[2] - apply("hinge", -gap) * (found[0] * factors)


def product(first: Form, second: Form) -> Form:
    """Multiply two forms entry by entry."""
    if first is second:
        return square(first)
    shape = np.broadcast_shapes(first.shape, second.shape)
    first, second = first.broadcast(shape), second.broadcast(shape)
    for one, other in ((first, second), (second, first)):
        if not one.uses().any():
            return other * one.offset
        if one.atoms and (kinked := _times_step(other, one)) is not None:
            return kinked
    if (factors := ratio(second, first)) is not None:
        # With second = factors * first + rest, the product is a square and a multiple of first.
        scaled = factors * first.offset
        rest = 0.0 if np.allclose(second.offset, scaled, 1e-14, 0) else second.offset - scaled
        return square(first) * factors + first * rest
    logs = known_log(first), known_log(second)
    if logs[0] and logs[1]:
        return exponential(logs[0] + logs[1])
    for top, other in ((first, second), (second, first)):
        found = single(other, "power")
        if found and not found[2].any() and all(atom.exponent == -1 for atom in other.atoms):
            return flawed(shape, _RATIO, top * found[0], found[1], kind="ratio")
    kind = "unknown" if first.atoms or second.atoms else "product"
    return flawed(shape, _PRODUCT, first, second, kind=kind)


@rule("Mul", fallback=True)
def _multiply(_: Node, *values: Operand) -> Form:
    form = reduce(product, (as_form(value) for value in values if varies(value)))
    return form * reduce(np.multiply, (value for value in values if not varies(value)), 1.0)


@rule("Dot", "BatchedDot", fallback=True)
def _dot(_: Node, left: Operand, right: Operand) -> Form | None:
    first, second = as_form(left), as_form(right)
    if min(len(first.shape), len(second.shape)) < 2:
        return None
    first = first.reshape((*first.shape, 1))
    second = second.reshape((*second.shape[:-2], 1, *second.shape[-2:]))
    products = product(first, second)
    return products.sum([len(products.shape) - 2])


def _norm(form: Form) -> Form | None:
    """Match the square root of a sum of squares."""
    found = gather(complete_squares(form), "square")
    if found is None or (found.coefficients.data < 0).any() or (found.offset < 0).any():
        return None
    summands = found.summands * np.sqrt(found.coefficients.data)
    argument, sizes = with_constants(found, summands, np.sqrt(found.offset))
    norms = apply("abs", argument) if (sizes == 1).all() else apply("norm", argument, sizes)
    return norms.reshape(form.shape)


def _p_norm(form: Form, exponent: float) -> Form | None:
    """Match ``sum(abs(z) ** p) ** (1 / p)`` for p of at least one."""
    found = gather(form, "power")
    if found is None or (found.coefficients.data < 0).any() or (found.offset < 0).any():
        return None
    if not all(
        a.curvature == CONVEX and close((a.exponent or 0) * exponent, 1.0) for a in form.atoms
    ):
        return None
    return Atom(form.size, 0.0, kind="p-norm", argument=found.argument).form(form.shape)


def power(form: Form, exponent: float, base: Node) -> Form:
    """Raise a form, which is the value of the node ``base``, to a constant power."""
    if exponent == 0:
        return Form.of(np.ones(form.shape))
    if exponent in (1, 2):
        return form if exponent == 1 else square(form)
    if 0 < exponent < 1:
        norm = _norm(form) if exponent == 0.5 else _p_norm(form, exponent)
        if norm is not None:
            return norm
    if (log := known_log(form)) is not None:
        return exponential(log * exponent)
    atom = Atom(form.size, 0.0, kind="power", argument=form.reshape(-1), exponent=exponent)
    if exponent > 0 and exponent % 2 == 0:
        return compose(atom, EVEN).form(form.shape)
    if exponent % 1:
        atom.domain = domain(form, 0.0, base)
    elif (negative := form.floor() < 0).any():
        if (form.ceiling() <= 0)[negative].all():
            sign = np.where(negative, -1.0, 1.0)
            return power(form * sign, exponent, base) * sign**exponent
        result = flawed(form.shape, _BASE, form, kind="odd power" if exponent > 0 else "unknown")
        result.atoms[0].exponent = exponent if exponent > 0 else None
        return result
    atom.curvature = CONCAVE if 0 < exponent < 1 else CONVEX
    return compose(atom, RISING if exponent > 0 else FALLING).form(form.shape)


@rule("Sqr", "Sqrt", "Reciprocal")
def _fixed_power(node: Node, value: Operand) -> Form:
    exponent = {"Sqr": 2.0, "Sqrt": 0.5, "Reciprocal": -1.0}[kind(node)]
    return power(as_form(value), exponent, node.owner.inputs[0])


@rule("Pow")
def _power(node: Node, base: Operand, exponent: Operand) -> Form | None:
    if not varies(base):
        return exponential(as_form(exponent) * np.log(base * 1.0)) if (base > 0).all() else None
    if varies(exponent) or np.unique(exponent).size != 1:
        log = known_log(as_form(base))
        return log and exponential(product(log, as_form(exponent)))
    result = power(as_form(base), float(exponent.flat[0]), node.owner.inputs[0])
    return result.broadcast(np.broadcast_shapes(result.shape, exponent.shape))


@rule("TrueDiv", fallback=True)
def _divide(node: Node, top: Operand, bottom: Operand) -> Form:
    return product(as_form(top), power(as_form(bottom), -1.0, node.owner.inputs[1]))


@rule("Tanh", "ArcTan", "ArcSin", "ArcCos", "ArcTanh", "Sinh", "ArcSinh", "Erfinv", "Erfcinv")
def _monotone(node: Node, value: Operand) -> Form:
    form = as_form(value)
    return flawed(form.shape, "has no known curvature", form, kind=kind(node))


@rule("Abs")
def _absolute(_: Node, value: Operand) -> Form:
    form = as_form(value)
    return form if form.atoms and (form.floor() >= 0).all() else apply("abs", form)


def maximum(first: Form, second: Form) -> Form:
    """Return the larger of two forms, entry by entry."""
    if first.atoms or second.atoms or np.isinf(first.offset).any() or np.isinf(second.offset).any():
        argument, sizes, shape = side_by_side([first, second])
        result = apply("max", argument, sizes).reshape(shape)
        for atom in result.parts:
            atom.low = np.maximum(first.floor(), second.floor()).ravel()
        return result
    if not first.parts:
        first, second = second, first
    return second + apply("hinge", first - second)


@rule("Maximum", fallback=True)
def _maximum(_: Node, *values: Operand) -> Form:
    return reduce(maximum, map(as_form, values))


@rule("Minimum", fallback=True)
def _minimum(_: Node, *values: Operand) -> Form:
    return -reduce(maximum, (-as_form(value) for value in values))


@rule("Clip")
def _clip(_: Node, value: Operand, low: Operand, high: Operand) -> Form | None:
    if varies(low, high):
        return None
    form = as_form(value) + np.zeros(np.broadcast_shapes(low.shape, high.shape))
    if (form.floor() < low).any():
        form = maximum(form, Form.of(low))
    return -maximum(-form, -Form.of(high)) if (form.ceiling() > high).any() else form

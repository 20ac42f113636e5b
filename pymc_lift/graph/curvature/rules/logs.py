"""Exponentials, logarithms and link functions.

A positive quantity is kept as the exponential of its logarithm. So a sigmoid, a softmax or
a ratio of exponentials has a known logarithm, however it was written.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_lift.graph.curvature.atoms import apply, domain
from pymc_lift.graph.curvature.conditions import Condition, Operand, as_form
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.patterns import by_entries, gather, single
from pymc_lift.graph.curvature.rules.groups import grouped, side_by_side, with_constants
from pymc_lift.graph.curvature.rules.links import Link, as_link, log_complement, log_difference
from pymc_lift.graph.curvature.rules.registry import rule
from pymc_lift.graph.tensors.nodes import Node, kind


def exponential(argument: Form, high: float = np.inf) -> Form:
    """Return the exponential of a form, which is known not to exceed ``high``."""
    result = apply("exp", argument)
    for atom in result.parts:
        atom.high = high
        if high == np.inf and argument.atoms:
            atom.high = np.exp(argument.ceiling()).ravel()
    return result


def log_sum_exp(argument: Form, groups: np.ndarray) -> Form:
    """Return the logarithm of the sum of the exponentials in each group of entries."""
    if (groups == 1).all():
        return argument.reshape(-1)
    if (groups == 2).all():
        first, second = (argument.take(np.arange(k, argument.size, 2)) for k in (0, 1))
        if not argument.atoms or not second.uses().any():
            return second + apply("softplus", first - second)
    return apply("logsumexp", argument, groups)


def known_log(value: Operand) -> Form | None:
    """Return the logarithm of a value that is positive by its construction."""
    if isinstance(value, Condition):
        return -value.penalty()
    form = Form.of(value)
    if not form.parts or not (form.atoms or form.uses().any()):
        return Form.of(np.log(form.offset)) if (form.offset > 0).all() else None
    found = gather(form, "exp")
    if found is None:
        return None
    data, offset = found.coefficients.data, found.offset
    if (data > 0).all() and (offset >= 0).all() and (offset[found.counts == 0] > 0).all():
        grouped = with_constants(found, found.summands + np.log(data), np.log(offset))
        return log_sum_exp(*grouped).reshape(form.shape)
    if (found.counts == 1).all() and (data < 0).all() and (offset > 0).all():
        link = as_link(found.summands + np.log(-data / offset))
        return link and (link.complement().log() + np.log(offset)).reshape(form.shape)
    return None


def _log_of_difference(form: Form, operand: Node) -> Form | None:
    """Take the logarithm of flat entries that are each one exponential less another."""
    found = gather(form, "exp")
    if found is None:
        return None
    sizes = np.append(found.coefficients.data, found.offset)
    owners = np.append(np.repeat(np.arange(form.size), found.counts), np.arange(form.size))
    order = np.lexsort((sizes, owners))
    order = order[sizes[order] != 0]
    if (sizes[order[::2]] > 0).any() or (sizes[order[1::2]] < 0).any():
        return None
    logs = Form.join([found.summands, Form.of(np.zeros(form.size))]) + np.log(np.abs(sizes))
    high, low = logs.take(order[1::2]), logs.take(order[::2])
    # A common factor is kept out of the two, which may then be probabilities.
    shared = np.log(sizes[order[1::2]])
    log = log_difference(high - shared, low - shared, operand)
    return log and log + shared


def _log_of_power(form: Form, operand: Node) -> Form | None:
    found = single(form, "power")
    exponents = {atom.exponent for atom in form.atoms}
    if found is None or len(exponents) > 1 or (found[0] <= 0).any() or found[2].any():
        return None
    if found[1].atoms or not (exponent := exponents.pop()) or (exponent > 0 and exponent % 2 == 0):
        return None
    return apply("neglog", found[1], domain=domain(found[1], 0.0, operand)) * -exponent + np.log(
        found[0]
    )


def _log_of_capped(form: Form, operand: Node) -> Form | None:
    """Take the logarithm of the smaller of an affine form and a positive constant."""
    found = single(form, "hinge")
    if found is None or found[1].atoms or (found[0] >= 0).any() or (found[2] <= 0).any():
        return None
    share = found[1] * (found[0] / found[2]) + 1.0
    return -apply("capped", share, domain=domain(share, 0.0, operand)) + np.log(found[2])


def logarithm(form: Form, operand: Node, edge: float = 0.0) -> Form:
    """Return the logarithm of a form, which is the value of a node less an edge."""

    def plain() -> Form:
        return -apply("neglog", form, domain=domain(form, edge, operand, strict=True))

    if (log := known_log(form)) is not None or not form.atoms:
        return log or plain()
    nonlinear = form.uses(form.atoms)
    count = np.where(nonlinear == form.uses(), nonlinear + np.where(form.offset, 1, 0), 0)
    rules: list[tuple[np.ndarray, Callable[[Form], Form | None]]] = [
        ((count == 1) & (nonlinear == 0), known_log),
        ((count == 1) & (nonlinear == 1), known_log),
        ((count == 2) & (nonlinear == 1), known_log),
        ((count == 2) & (nonlinear == 1), partial(_log_of_difference, operand=operand)),
        ((count == 2) & (nonlinear == 2), partial(_log_of_difference, operand=operand)),
        ((count == 2) & (nonlinear == 1), partial(_log_of_capped, operand=operand)),
        (count == 1, partial(_log_of_power, operand=operand)),
        (count > 1, known_log),
    ]
    return by_entries(form, rules, plain)


@rule("Log", "Log1p", "Log2", "Log10")
def _log(node: Node, value: Operand) -> Form:
    edge = -1.0 if kind(node) == "Log1p" else 0.0
    value = as_form(value) - edge if edge else value
    log = known_log(value) if isinstance(value, Condition) else None
    log = log or logarithm(value, node.owner.inputs[0], edge)
    return log * (1 / math.log({"Log2": 2, "Log10": 10}.get(kind(node), math.e)))


@rule("Exp", "Exp2", "Expm1")
def _exp(node: Node, value: Operand) -> Form:
    power = exponential(as_form(value) * (math.log(2) if kind(node) == "Exp2" else 1.0))
    return power - 1.0 if kind(node) == "Expm1" else power


@rule("Softplus")
def _softplus(_: Node, value: Operand) -> Form:
    return apply("softplus", as_form(value))


@rule("Sigmoid")
def _sigmoid(_: Node, value: Operand) -> Form:
    return exponential(-apply("softplus", -as_form(value)), 1.0)


@rule("Erf", "Erfc")
def _error_function(node: Node, value: Operand) -> Form:
    sign = 1.0 if kind(node) == "Erf" else -1.0
    twice = exponential(-apply("probit", as_form(value) * (sign * math.sqrt(2))), 1.0) * 2.0
    return twice - 1.0 if kind(node) == "Erf" else twice


@rule("TruncatedLoss")
def _truncated(_: Node, value: Operand, *bounds: Operand) -> Form:
    form = as_form(value) + np.zeros(np.broadcast_shapes(*map(np.shape, bounds)))
    flat = tuple(np.broadcast_to(bound, form.shape).ravel() for bound in bounds)
    return apply("truncated", form, parameters=flat)


@rule("Cosh")
def _cosh(_: Node, value: Operand) -> Form:
    return (exponential(as_form(value)) + exponential(-as_form(value))) * 0.5


@rule("Log1mexp")
def _log1mexp(node: Node, value: Operand) -> Form:
    form = as_form(value)
    operand = node.owner.inputs[0]
    if not form.atoms:
        return log_complement(-form, operand)
    if (link := as_link(form)) is not None:
        return link.complement().log()
    if (log := known_log(-form)) is not None:
        return Link("cloglog", log).log()
    return _log_share(form, operand) or -apply(
        "complement", -form, domain=domain(-form, operand, 0.0, strict=True)
    )


def _log_share(form: Form, operand: Node) -> Form | None:
    """Match ``log1mexp(low - high)`` in two log-probabilities, as `pm.math.logdiffexp` has it."""
    if form.without(form.atoms).uses().any() or form.offset.any():
        return None
    low, high = (
        Form({a: (abs(m) - sign * m) / -2 for a, m in form.parts.items()}, np.zeros(form.size))
        for sign in (1.0, -1.0)
    )
    log = log_difference(high, low, operand)
    return log and (log - high).reshape(form.shape)


@rule("LogSumExp", "LogSoftmax", "Softmax")
def _softmax(node: Node, value: Operand) -> Form | None:
    form = as_form(value)
    op = node.owner.op
    if hasattr(op, "core_op"):
        return None
    argument, sizes, shape = grouped(form, op.axis)
    total = log_sum_exp(argument, sizes).reshape(shape)
    if kind(node) == "LogSumExp":
        return total
    log = form - total.reshape(form.offset.sum(op.axis, keepdims=True).shape)
    return log if kind(node) == "LogSoftmax" else exponential(log, 1.0)


@rule("LogAddExp")
def _log_add_exp(_: Node, *values: Operand) -> Form:
    argument, sizes, shape = side_by_side(sorted(values, key=lambda v: not isinstance(v, Form)))
    return log_sum_exp(argument, sizes).reshape(shape)

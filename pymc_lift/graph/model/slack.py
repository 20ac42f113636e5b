"""The slack that lets a comparison survive rounding, and conditions with or without it."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lift.graph.model.dims import plain_transform
from pymc_lift.graph.tensors.dims import has_dims, named_like, plain
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, ancestry, is_random, kind, operands
from pymc_lift.graph.tensors.operations import TOLERANCES, Supplied

COMPARISONS = ("EQ", "LE", "GE")
# These transforms, by name, keep all the digits of every entry.
_FAITHFUL = ("log", "logodds", "log_exp_m1")
# One pattern of nudges may cancel in a difference by chance. Two unrelated ones hardly will.
_PATTERNS = (1.0, 2.0**0.5)


def _rewritten(root: Node, change: Callable[[Node], Node], model: pm.Model) -> Node:
    """Return an expression with a change made to each node, as far back as the variables."""
    copies: dict[Node, Node] = {}
    is_end = lambda node: node in model.rvs_to_values or is_random(node)
    for node in ancestry([root], stop=is_end):
        inputs = [] if is_end(node) else [copies[given] for given in operands(node)]
        copy = node
        if any(new is not old for new, old in zip(inputs, operands(node), strict=False)):
            copy = node.owner.op.make_node(*inputs).outputs[node.index]
        copies[node] = change(copy)
    return copies[root]


def _replaced(root: Node, swaps: Mapping[Node, Node], model: pm.Model) -> Node:
    return _rewritten(root, lambda node: swaps.get(node, node), model)


def _stored_size(variable: Node, model: pm.Model) -> Node:
    """Return the size of what a variable's transform computes each of its entries from."""
    x, given = plain(variable), model.rvs_to_transforms[variable]
    transform = plain_transform(given, variable, model.rvs_to_values[variable])
    if transform is None or transform.name in _FAITHFUL:
        return pt.zeros((), x.dtype)
    if transform.name == "interval":
        ends = [pt.as_tensor(b) for b in transform.args_fn(*operands(variable)) if b is not None]
        if not any(map(is_random, ancestry(ends))):
            return pt.add(0, *(pt.switch(pt.isinf(end), 0, abs(end)) for end in ends))
    return abs(x).sum()


def _nudged(variable: Node, model: pm.Model, tolerance: float, pattern: float) -> Node:
    """Move each entry of a variable by an irregular multiple of its own rounding error."""
    x = plain(variable)
    error = tolerance * abs(x) + TOLERANCES[x.dtype][0] * _stored_size(variable, model)
    places = pt.arange(x.size, dtype="float64") + 1 + model.free_RVs.index(variable)
    step = error * (2 + pt.sin(pattern * places**2)).reshape(x.shape, ndim=x.ndim)
    return named_like(x + step.astype(x.dtype), variable)


def forgiving(test: Node, model: pm.Model) -> Node:
    """Let a comparison also pass when its sides differ by a rounding error.

    That is how far their difference moves when the variables move in their last digits. So it
    has the units of the sides, and owes nothing to an entry that they do not read.
    """
    first, second = operands(test)
    behind = set(ancestry([test], stop=model.rvs_to_values.__contains__))
    variables = [rv for rv in model.free_RVs if rv in behind and rv.dtype in TOLERANCES]
    if not variables:
        return test
    tolerance = max(TOLERANCES[variable.dtype][kind(test) == "EQ"] for variable in variables)
    gap = (first.astype("int8") if first.dtype == "bool" else first) - second
    slack = tolerance * (abs(first) + abs(second))
    for pattern in _PATTERNS:
        nudged = {variable: _nudged(variable, model, tolerance, pattern) for variable in variables}
        slack += abs(_replaced(gap, nudged, model) - gap)
    floor = pt.constant(np.finfo("float32").tiny, name=ROUNDING)
    # The strict inequality keeps an infinite difference from passing.
    return test | (abs(gap) < slack + floor)


def _is_forgiving(node: Node) -> bool:
    if kind(node) != "OR" or kind(near := operands(node)[-1]) != "LT":
        return False
    floor = ancestry(operands(operands(near)[1])[-1:], stop=lambda n: kind(n) != "DimShuffle")
    return any(each.name == ROUNDING for each in floor)


class _Unforgiving(Supplied):
    tolerances = dict.fromkeys(TOLERANCES, (0.0, 0.0))


def strictly(potential: Node, model: pm.Model) -> Node:
    """Return a Potential whose comparisons and sets forgive nothing."""

    def change(node: Node) -> Node:
        if kind(node) == "Supplied":
            return _Unforgiving(node.owner.op.piece)(*operands(node))
        return operands(node)[0] if _is_forgiving(node) else node

    return _rewritten(potential, change, model)


def leniently(potential: Node, model: pm.Model) -> Node:
    """Return a Potential whose comparisons all forgive rounding, even those written by hand."""

    def change(node: Node) -> Node:
        return forgiving(node, model) if kind(node) in COMPARISONS and not has_dims(node) else node

    return _rewritten(potential, change, model)

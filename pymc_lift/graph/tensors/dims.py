"""Tensors with named dimensions, as `pymc.dims` builds them, lowered to plain tensors.

PyTensor's package for them warns when it is imported, so that waits until a model uses one.
"""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Op, Variable, rewrite_graph
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_lift.graph.tensors.internals import register_logp, register_support_point


def has_dims(node: Variable) -> bool:
    """Tell whether a node is a tensor with named dimensions."""
    return hasattr(node.type, "dims")


def plain_type(node: Variable) -> pt.TensorType:
    """Return a node's type without the names of its dimensions."""
    return pt.TensorType(node.type.dtype, node.type.shape) if has_dims(node) else node.type


def plain(node: Variable) -> Variable:
    """Return a node without the names of its dimensions."""
    return node.values if has_dims(node) else node


def named_like(node: Variable, model: Variable) -> Variable:
    """Give a plain tensor the dimensions of another node, if that has any."""
    if not has_dims(model):
        return node
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(node, dims=model.type.dims)


def plain_leaf(node: Variable) -> Variable:
    """Return a plain tensor with the data of a constant or a container, which it shares."""
    if isinstance(node, SharedVariable):
        return TensorSharedVariable(
            plain_type(node), None, None, container=node.container, name=node.name
        )
    return pt.constant(node.data) if isinstance(node, Constant) else plain_type(node)(node.name)


class LoweredRV(MeasurableOp, Op):
    """A distribution that exists only with named dimensions, applied to plain tensors."""

    def __init__(self, apply: Apply) -> None:
        self.op = apply.op
        self.models = [node.type() for node in apply.inputs]
        self.types = [plain_type(node) for node in apply.outputs]

    def make_node(self, *inputs: Variable) -> Apply:
        """Apply to the plain forms of the original operands."""
        return Apply(self, inputs, [each() for each in self.types])

    def perform(self, *_: object) -> None:
        """Refuse, since only the density and the shape are ever needed."""
        raise NotImplementedError

    def original(self, inputs: Sequence[Variable]) -> Variable:
        """Return the distribution with its dimensions."""
        return self.op.make_node(*map(named_like, inputs, self.models)).outputs[0]


@register_logp(LoweredRV)
def _lowered_logp(
    op: LoweredRV, values: Sequence[Variable], *inputs: Variable, **_: object
) -> Variable:
    rv = op.original(inputs)
    return plain(pm.logp(rv, named_like(values[0], rv), warn_rvs=False))


@register_support_point(LoweredRV)
def _lowered_support_point(op: LoweredRV, _: Variable, *inputs: Variable) -> Variable:
    return plain(support_point(op.original(inputs)))


def lowered(
    apply: Apply, inputs: Sequence[Variable]
) -> tuple[list[Variable], dict[Variable, Variable]]:
    """Write an operation with plain tensors, given the plain forms of its operands.

    Returns
    -------
    outputs : list
        In terms of placeholders, which keep the rewrites away from the rest of the graph.
    placeholders : dict
        The operand that each stands for.
    """
    if isinstance(apply.op, MeasurableOp) and hasattr(apply.op, "fgraph"):
        return LoweredRV(apply).make_node(*inputs).outputs, {}
    placeholders: dict[Variable, Variable] = {}

    def placeholder(node: Variable) -> Variable:
        if isinstance(node, Constant):
            return node
        if node.owner and type(node.owner.op).__name__ == "MakeSlice":
            return node.owner.op(*map(placeholder, node.owner.inputs))
        placeholders[fresh := node.type()] = node
        return fresh

    given = map(named_like, map(placeholder, inputs), apply.inputs)
    outputs = [plain(output) for output in apply.op.make_node(*given).outputs]
    return rewrite_graph(outputs, include=["lower_xtensor"], clone=False), placeholders

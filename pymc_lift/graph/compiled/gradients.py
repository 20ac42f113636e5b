"""PyTensor's gradients, with one exception for all the ways in which it declines."""

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.graph.utils import MethodNotDefined

from pymc_lift.graph.model.factors import OP_ERRORS
from pymc_lift.graph.tensors.nodes import Node


class NoGradient(Exception):
    """An Op has no gradient, or none for its operands, as for complex numbers."""


def joined(arrays: Sequence[Node]) -> Node:
    """Return all entries as one vector."""
    return pt.concatenate([array.ravel() for array in arrays])


def gradient(
    cost: Node | None, inputs: Sequence[Node], known: dict[Node, Node] | None = None
) -> Node:
    """Return the gradient as one vector, of a cost or from those that are ``known``."""
    options = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
    try:
        return joined(pytensor.grad(cost, list(inputs), known_grads=known, **options))
    except (*OP_ERRORS, MethodNotDefined) as error:
        raise NoGradient from error

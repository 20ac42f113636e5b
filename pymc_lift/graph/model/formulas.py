"""The log-densities of the usual distributions, each derived once for all its uses.

Building one in PyTensor costs as much as some hundreds of draws of a small model. A formula that
is kept is written in stand-ins: of a model it knows only types, sizes and small constants.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from pymc.logprob.abstract import _logprob
from pytensor import config
from pytensor.graph import Apply, Constant, Op, Type
from pytensor.tensor.random.op import RandomVariable

from pymc_lift.graph.model.distributions import RATED, Density, density, model_logp, rule_of
from pymc_lift.graph.tensors.nodes import SMALL, Graph, Node, kind, operands

_Formula = TypeVar("_Formula", Node, Density)


class _Operand(NamedTuple):
    """All that a formula may learn of an operand. Some look at the entries of a constant."""

    type: Type
    is_constant: bool = False
    entries: bytes | None = None

    @classmethod
    def of(cls, node: Node) -> "_Operand":
        if not isinstance(node, Constant):
            return cls(node.type)
        return cls(node.type, True, None if node.data is None else node.data.tobytes())

    def make(self) -> Node:
        if not self.is_constant:
            return self.type()
        if self.entries is None:
            return self.type.make_constant(None)
        data = np.frombuffer(self.entries, self.type.dtype).reshape(self.type.shape)
        return self.type.make_constant(data.copy())


def _is_usual(rv: Node) -> bool:
    """Tell whether a formula depends on nothing but the Op and what `_Operand` holds."""
    op = rv.owner.op
    if not (isinstance(op, RandomVariable) and rule_of(rv)) or kind(rv) in RATED:
        return False
    constants = (node.data for node in operands(rv) if isinstance(node, Constant))
    return (
        not (op.ndim_supp or any(op.ndims_params))
        and isinstance(op.size_param(rv.owner), Constant)
        and all(data is None or data.size < SMALL for data in constants)
        and _logprob.dispatch(type(op)).__module__.startswith("pymc.")
    )


@lru_cache(maxsize=256)
def _derive(
    write: Callable[[Node, Node], _Formula],
    op: Op,
    outputs: Sequence[Type],
    given: Sequence[_Operand],
    *_: object,
) -> tuple[_Formula, list[Node]]:
    """Return a formula, and the stand-ins for its value and its operands.

    The further arguments only tell formulas apart.
    """
    value, *inputs = (operand.make() for operand in given)
    rv = Apply(op, inputs, [output() for output in outputs]).default_output()
    return write(rv, value), [value, *inputs]


def _formula(
    write: Callable[[Node, Node], _Formula], graph: Graph, rv: Node, value: Node
) -> tuple[_Formula, Callable[[Node], Node]]:
    """Return a formula, and the function that copies its expressions into the graph."""
    if not _is_usual(rv):
        return write(rv, value), graph.add
    op, outputs = rv.owner.op, tuple(output.type for output in rv.owner.outputs)
    given = (_Operand(value.type), *map(_Operand.of, operands(rv)))
    setting = config.floatX, config.cast_policy, rule_of(rv), _logprob.dispatch(type(op))
    formula, stand_ins = _derive(write, op, outputs, given, *setting)
    return formula, graph.adder(dict(zip(stand_ins, (value, *operands(rv)), strict=True)))


def add_logp(graph: Graph, rv: Node, value: Node) -> Node:
    """Add PyMC's own log-density to the graph that holds a distribution and its value."""
    logp, add = _formula(model_logp, graph, rv, value)
    return add(logp)


def add_density(graph: Graph, rv: Node, value: Node) -> Density:
    """Do the same for the form of the log-density that is read."""
    found, add = _formula(density, graph, rv, value)
    return found.mapped(add)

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
from pytensor.graph import Apply, Constant, Op, Type, graph_replace
from pytensor.tensor.random.op import RandomVariable

from pymc_lift.graph.model.distributions import RATED, Density, density, model_logp, rule_of
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.lowering import folded
from pymc_lift.graph.tensors.nodes import SMALL, Graph, Node, ancestry, kind, operands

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
    """Return a usual formula, and the function that copies its expressions into the graph."""
    op, outputs = rv.owner.op, tuple(output.type for output in rv.owner.outputs)
    given = (_Operand(value.type), *map(_Operand.of, operands(rv)))
    setting = config.floatX, config.cast_policy, rule_of(rv), _logprob.dispatch(type(op))
    formula, stand_ins = _derive(write, op, outputs, given, *setting)
    return formula, graph.adder(dict(zip(stand_ins, (value, *operands(rv)), strict=True)))


def _is_true(test: Node) -> bool:
    """Tell whether a test holds by its constants alone."""
    graph = Graph()
    known = all(node.owner or isinstance(node, Constant) for node in ancestry([test]))
    return known and bool(np.all(Values(graph)[graph.add(test)]))


def _short_logp(rv: Node, value: Node) -> Node:
    """Return PyMC's log-density without the half of its nodes that cannot change a value."""
    logp = model_logp(rv, value)
    if kind(logp) == "CheckParameterValue" and all(map(_is_true, operands(logp)[1:])):
        logp = operands(logp)[0]
    plain = {node: new for node in ancestry([logp]) if (new := folded(node)) is not node}
    return graph_replace(logp, plain, strict=False) if plain else logp


def add_logp(graph: Graph, rv: Node, value: Node) -> Node:
    """Add PyMC's own log-density to the graph that holds a distribution and its value."""
    if not _is_usual(rv):
        return graph.add(model_logp(rv, value))
    logp, add = _formula(_short_logp, graph, rv, value)
    return add(logp)


def add_density(graph: Graph, rv: Node, value: Node) -> Density:
    """Do the same for the form of the log-density that is read."""
    if not _is_usual(rv):
        return density(rv, value).mapped(graph.add)
    found, add = _formula(density, graph, rv, value)
    return found.mapped(add)

"""A private copy of a model's graph, in which every node knows what it depends on."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from typing import TypeAlias

import numpy as np
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.tensor.random.type import RandomType

from pymc_lift.graph.tensors import dims
from pymc_lift.graph.tensors.lowering import folded, replacement, unshuffled

Node: TypeAlias = Variable

# A mask is a set of free variables, one bit each. The lowest bit marks any other randomness.
RANDOM = 1
# The name of a test that only forgives rounding. See `pymc_lift.constrain`.
ROUNDING = "pymc_lift.rounding"
_SMALL = 64  # a constant with fewer entries is known by its value

_KEPT_WHOLE = {"Softmax", "LogSoftmax", "LogSumExp", "LogAddExp"}
_COPIES = {"ViewOp", "DeepCopyOp", "Identity", "TensorCopy", "RNGToXRNG", "XRNGToRNG"}
_COPIES |= {"TensorFromXTensor", "XTensorFromTensor"}
_COPIES |= {"MeasurableTensorFromXTensor", "MeasurableXTensorFromTensor"}
_SHAPED_BY_SHAPES = {"DimShuffle", "MakeVector", "Join", "Dot", "JoinDims", "ScalarFromTensor"}
_SHAPED_BY_SHAPES |= {"Assert", "CheckAndRaise", "CheckParameterValue"}
_SHAPED_BY_VALUES = {"Nonzero", "Unique", "ARange"}


@lru_cache(maxsize=1024)
def _class_name(cls: type) -> str:
    ours = cls.__module__.startswith(("pytensor.", "pymc.", "pymc_lift."))
    if not ours:
        return f"{cls.__module__}.{cls.__name__}"
    return cls.__name__.replace("ScalarM", "M")


def union(masks: Iterable[int]) -> int:
    """Join sets of variables."""
    return reduce(operator.or_, masks, 0)


def op_name(op: Op) -> str:
    """Name an Op by its class, since the two PyMC series keep classes in different modules."""
    name = _class_name(op.__class__)
    if name == "Blockwise":
        return op_name(op.core_op)
    return _class_name(op.scalar_op.__class__) if name == "Elemwise" else name


def kind(node: Node) -> str:
    """Name the operation that computes a node. A leaf has no name."""
    return op_name(node.owner.op) if node.owner else ""


def is_random(node: Node) -> bool:
    """Tell whether a node is the output of a distribution."""
    return node.owner is not None and isinstance(node.owner.op, MeasurableOp)


def is_scalar(node: Node) -> bool:
    """Tell whether a node is known to have one entry."""
    return all(length == 1 for length in getattr(node.type, "shape", (None,)))


def is_real(node: Node) -> bool:
    """Tell whether a node holds floating-point numbers."""
    return str(getattr(node.type, "dtype", "")).startswith("float")


def operands(node: Node) -> Sequence[Node]:
    """Return the nodes that a node is computed from."""
    return node.owner.inputs if node.owner else ()


def walk(
    roots: Iterable[Node],
    done: Callable[[Node], bool],
    needs: Callable[[Node], Iterable[Node]] = operands,
) -> Iterator[Node]:
    """Yield nodes after those they need, without recursion. The caller makes each one done."""
    stack = [(root, False) for root in roots]
    while stack:
        node, ready = stack.pop()
        if done(node):
            continue
        if ready:
            yield node
        else:
            stack.append((node, True))
            for needed in needs(node):
                stack.append((needed, False))


def ancestry(
    roots: Iterable[Node],
    within: Callable[[Node], object] = lambda _: True,
    stop: Callable[[Node], object] = lambda _: False,
) -> list[Node]:
    """List the nodes behind some roots, operands first.

    It keeps to those ``within``, and does not look behind those at which it must ``stop``.
    """
    found: dict[Node, None] = {}
    done = lambda node: node in found or not within(node)
    for node in walk(roots, done, lambda node: () if stop(node) else operands(node)):
        found[node] = None
    return list(found)


def _sizing(op: Op, name: str, inputs: Sequence[Node]) -> Sequence[Node]:
    """Return the operands whose values may decide the shape of an operation's result."""
    if name in _SHAPED_BY_VALUES:
        return inputs
    if hasattr(op, "scalar_op") or "IncSubtensor" in name or name in _SHAPED_BY_SHAPES:
        return ()
    if "Subtensor" in name or name in ("Reshape", "Alloc"):
        inputs = inputs[1:]
    whole = [node for node in inputs if not is_real(node)]
    if name.startswith("AdvancedSubtensor"):
        return [node for node in whole if not getattr(node, "ndim", 0) or node.dtype == "bool"]
    return whole


def _forgives(name: str, inputs: Sequence[Node]) -> bool:
    """Recognise a test for rounding by its named constant: a rebuilt model loses other names."""
    margin = operands(inputs[1]) if name == "LT" else ()
    return bool(margin) and unshuffled(margin[-1]).name == ROUNDING


class Graph:
    """Copies of expressions, with the model's random variables replaced.

    Equal subexpressions become one node, composite Ops are opened, and named dimensions are
    dropped.

    Attributes
    ----------
    masks : dict
        For each node, the free variables that its value depends on. Operands come first.
    shape_masks : dict
        For each node, those that its shape may depend on.
    named : dict
        What stands for each of the model's random variables, by name.
    shared : list
        The data containers met so far.
    """

    def __init__(self, folds_zeros: bool = True) -> None:
        self._replaced = ("Mul", "Sub", "Choose") if folds_zeros else ("Choose",)
        self.masks: dict[Node, int] = {}
        self.shape_masks: dict[Node, int] = {}
        self.positions: dict[Node, int] = {}
        self.named: dict[str, Node] = {}
        self.shared: list[Node] = []
        self._copies: dict[Node, Node] = {}
        self._merged: dict[object, Node] = {}
        self._applied: dict[tuple[Op | Node, ...], list[Node]] = {}

    def __getstate__(self) -> dict[str, object]:
        # `masks` is pickled first, which keeps pickle's recursion shallow.
        return {**self.__dict__, "_copies": {}, "_merged": {}, "_applied": {}}

    def leaf(self, node: Node, mask: int) -> Node:
        """Register an input."""
        self._register(node, mask, 0)
        return node

    def replace(self, rv: Node, node: Node) -> None:
        """Let a node stand for one of the model's random variables from now on."""
        self.named[rv.name] = self._copies[rv] = node

    def mask(self, nodes: Iterable[Node]) -> int:
        """Return the free variables that any of the nodes depends on."""
        return union(map(self.masks.__getitem__, nodes))

    def add(self, root: Node) -> Node:
        """Return the copy of an expression."""
        return self._copy([root], self._copies)[0]

    def rebuild(self, node: Node, inputs: Sequence[Node]) -> Node:
        """Return a node's operation applied to other operands of the same types."""
        return self._apply(node.owner, inputs)[node.index]

    def _copy(self, roots: Sequence[Node], copies: dict[Node, Node]) -> list[Node]:
        def known(node: Node) -> Node | None:
            if node in self.masks:
                return node
            named = node.name and node.owner and (is_random(node) or dims.has_dims(node))
            return self.named.get(node.name) if named else None

        needs = lambda node: operands(node) if known(node) is None else ()
        for node in walk(roots, copies.__contains__, needs):
            if (copy := known(node)) is not None:
                copies[node] = copy
            elif node.owner is None:
                copies[node] = self._copy_leaf(node)
            else:
                outputs = self._apply(node.owner, [copies[given] for given in operands(node)])
                for output, copy in zip(node.owner.outputs, outputs, strict=True):
                    copies.setdefault(output, copy)
        return [copies[root] for root in roots]

    def _copy_leaf(self, node: Node) -> Node:
        if dims.has_dims(node):
            if node not in self._merged:
                self._merged[node] = dims.plain_leaf(node)
            node = self._merged[node]
        data = node.data if isinstance(node, Constant) else None
        if isinstance(data, np.ndarray) and data.size < _SMALL:
            key = node.type, data.tobytes(), node.name == ROUNDING
            node = self._merged.setdefault(key, node)
        if isinstance(node, SharedVariable) and not isinstance(node.type, RandomType):
            self.shared.append(node)
        return node if node in self.masks else self.leaf(node, 0)

    def _apply(self, apply: Apply, inputs: Sequence[Node]) -> Sequence[Node]:
        op, name = apply.op, op_name(apply.op)
        random = isinstance(op, MeasurableOp)
        if name in _COPIES:
            return inputs
        if any(map(dims.has_dims, (*apply.inputs, *apply.outputs))):
            return self._copy(*dims.lowered(apply, inputs))
        if name in self._replaced and self.mask(inputs):
            plainer = replacement(op, name, inputs, apply.outputs[0].dtype)
            if plainer is not None:
                return self._copy([plainer], {})
        if isinstance(op, OpFromGraph) and not random and name not in _KEPT_WHOLE:
            return self._copy(op.fgraph.outputs, dict(zip(op.fgraph.inputs, inputs, strict=True)))
        if random:
            inputs = [self.add(folded(given)) for given in inputs]
        outputs = [] if random else self._applied.setdefault((op, *inputs), [])
        if not outputs:
            outputs += [output.type.make_variable(output.name) for output in apply.outputs]
            if _forgives(name, inputs):
                outputs[0].name = ROUNDING
            Apply(op, list(inputs), outputs)
            mask, shape_mask = self._dependence(op, name, inputs)
            for output in outputs:
                self._register(output, mask | RANDOM if random else mask, shape_mask)
        return outputs

    def _dependence(self, op: Op, name: str, inputs: Sequence[Node]) -> tuple[int, int]:
        shape_mask = self.mask(_sizing(op, name, inputs)) & ~RANDOM
        for given in inputs:
            shape_mask |= self.shape_masks[given]
        if name in ("Shape", "Shape_i"):
            return self.shape_masks[inputs[0]], 0
        if name == "Second":
            return shape_mask | self.masks[inputs[1]], shape_mask
        return self.mask(inputs), shape_mask

    def _register(self, node: Node, mask: int, shape_mask: int) -> None:
        self.positions[node] = len(self.masks)
        self.masks[node], self.shape_masks[node] = mask, shape_mask

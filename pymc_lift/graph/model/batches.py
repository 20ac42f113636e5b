"""A graph's values at many draws at once.

An operation is applied to all draws together only by a rule that is right for any shapes.
Every other runs draw by draw.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise

from pymc_lift.graph.tensors.interpreter import ALONG_AXES, REDUCTIONS, Value, Values, kernel
from pymc_lift.graph.tensors.nodes import Node, ancestry, kind, operands

_ALONG_AXES = REDUCTIONS | ALONG_AXES
_MOVE_FIRST = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc"}
_MOVE_FIRST |= {"SpecifyShape", "ExtractDiag", "Repeat", "Split"}


@dataclass(frozen=True)
class Stack:
    """A value for each draw: along an array's first axis, or in a list if their shapes differ."""

    rows: np.ndarray | list[Value]


def at_draws(
    fixed: Values, outputs: Sequence[Node], draws: Mapping[Node, np.ndarray]
) -> list[Value]:
    """Evaluate nodes at draws of some leaves. Those that depend on a draw come as a `Stack`."""
    stacks = {leaf: Stack(rows) for leaf, rows in draws.items()}
    known: dict[Node, Value] = dict(stacks)
    with np.errstate(all="ignore"):
        for node in ancestry(outputs, lambda node: node not in stacks):
            moved = any(given in known for given in operands(node))
            if moved:
                inputs = [known[x] if x in known else fixed[x] for x in operands(node)]
                known[node] = _apply(node, inputs)
    return [known[output] if output in known else fixed[output] for output in outputs]


def _apply(node: Node, inputs: list[Value]) -> Value:
    stacks = [value.rows for value in inputs if isinstance(value, Stack)]
    if not stacks:
        return _tensor(node, kernel(node)(*inputs))
    regular = all(isinstance(rows, np.ndarray) for rows in stacks)
    if regular and kind(node) in ("Shape", "Shape_i"):
        return np.asarray(kernel(node)(np.asarray(stacks[0][0])))
    if regular and (rows := _together(node, inputs, len(stacks[0]))) is not None:
        return Stack(rows)
    function = kernel(node)
    each = []
    for draw in range(len(stacks[0])):
        own = [_row(value, draw) for value in inputs]
        each.append(_tensor(node, function(*own)))
    alike = isinstance(node.type, pt.TensorType) and len({value.shape for value in each}) == 1
    return Stack(np.array(each) if alike else each)


def _tensor(node: Node, value: Value) -> Value:
    return np.asarray(value) if isinstance(node.type, pt.TensorType) else value


def _row(value: Value, draw: int) -> Value:
    if not isinstance(value, Stack):
        return value
    return value.rows[draw, ...] if isinstance(value.rows, np.ndarray) else value.rows[draw]


def _rows(value: Value) -> np.ndarray:
    return np.asarray(value.rows) if isinstance(value, Stack) else np.asarray(value)[None]


def _together(node: Node, inputs: list[Value], count: int) -> np.ndarray | None:
    """Apply an operation to all draws, if a rule says how."""
    op, name = node.owner.op, kind(node)
    if isinstance(op, Elemwise):
        wider = [pt.tensor(dtype=x.dtype, shape=(None,) * (x.ndim + 1)) for x in operands(node)]
        function = kernel(op.make_node(*wider).outputs[node.index])
        return function(*np.broadcast_arrays(*map(_rows, inputs)))
    if name == "Dot":
        return _product(*inputs)
    # `kind` looks through Blockwise, whose operands have further axes.
    if hasattr(op, "core_op"):
        return None
    if name == "DimShuffle":
        rows = _rows(inputs[0])
        kept = [axis + 1 for axis in op.new_order if axis != "x"]
        shape = [1 if axis == "x" else rows.shape[axis + 1] for axis in op.new_order]
        dropped = [axis for axis in range(1, rows.ndim) if axis not in kept]
        return rows.transpose(0, *kept, *dropped).reshape(count, *shape)
    if name in _ALONG_AXES and (ndim := operands(node)[0].ndim):
        axes = range(ndim) if op.axis is None else np.atleast_1d(op.axis)
        return _ALONG_AXES[name](_rows(inputs[0]), axis=tuple(int(a) % ndim + 1 for a in axes))
    if name == "CumOp" and op.mode == "add" and op.axis is not None:
        return _rows(inputs[0]).cumsum(op.axis % node.ndim + 1, _wide(node))
    return _gathered(node, inputs, count)


def _wide(node: Node) -> str:
    return "float64" if node.dtype.startswith("float") else node.dtype


def _product(left: Value, right: Value) -> np.ndarray | None:
    first, second = _rows(left), _rows(right)
    if not isinstance(right, Stack) and second.ndim <= 3:
        return np.tensordot(first, second[0], (-1, 0))
    if not isinstance(left, Stack) and first.ndim == 3 and second.ndim <= 3:
        return np.moveaxis(np.tensordot(second, first[0], (1, 1)), -1, 1)
    return first @ second if first.ndim == second.ndim > 2 else None


def _gathered(node: Node, inputs: list[Value], count: int) -> np.ndarray | None:
    """Apply an operation that only moves entries, by running it once on their positions."""
    name, given = kind(node), operands(node)
    if name in _MOVE_FIRST:
        moved = [0]
    elif "IncSubtensor" in name and node.owner.op.set_instead_of_inc:
        moved = [0, 1]
    elif name in ("Join", "MakeVector"):
        moved = [k for k, operand in enumerate(given) if operand.ndim or name == "MakeVector"]
    else:
        return None
    if any(isinstance(value, Stack) for k, value in enumerate(inputs) if k not in moved):
        return None
    positions = list(inputs)
    parts = []
    size = 0
    for k in moved:
        shape = (rows := _rows(inputs[k])).shape[1:]
        length = math.prod(shape)
        positions[k] = np.arange(size, size + length).reshape(shape)
        parts.append(np.broadcast_to(rows.reshape(len(rows), length), (count, length)))
        size += length
    # The operation may cast the positions to its own type, which must hold them.
    if node.dtype not in ("float64", "int64") and (node.dtype != "float32" or size > 2**24):
        return None
    pool = parts[0] if len(parts) == 1 else np.concatenate(parts, 1, dtype=_wide(node))
    return pool.take(np.asarray(kernel(node)(*positions), np.intp), axis=1)

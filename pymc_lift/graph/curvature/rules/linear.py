"""Operations that are linear in the block: sums, indexing and products with constants."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from pytensor.tensor import subtensor
from scipy import sparse

from pymc_lift.graph.curvature.conditions import Condition, Operand, as_form
from pymc_lift.graph.curvature.forms import Form, scatter
from pymc_lift.graph.curvature.rules.registry import rule
from pymc_lift.graph.tensors.interpreter import kernel
from pymc_lift.graph.tensors.nodes import Node, kind
from pymc_lift.native.matrices import Matrix, as_matrix, check_entries

# These rearrange the entries of their first operand.
MOVES = (
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle", "Reshape", "Alloc"),
    *("JoinDims", "SplitDims", "SpecifyShape", "ExtractDiag", "Repeat", "Split"),
    *("ScalarFromTensor", "TensorFromScalar"),
)
UPDATES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


def varies(*values: Operand) -> bool:
    """Tell whether any of some operands depends on the block."""
    return any(isinstance(value, Form | Condition) for value in values)


def _rearrange(values: Sequence[Operand], arrange: Callable[..., np.ndarray]) -> Form | Condition:
    """Move entries as ``arrange`` moves the arrays of their positions."""
    tests = any(isinstance(value, Condition) for value in values) and all(
        isinstance(value, Condition) or (not varies(value) and np.isin(value, (0, 1)).all())
        for value in values
    )
    conditions = [Condition.of(value) for value in values] if tests else []
    forms = [c.holds for c in conditions] or [as_form(value) for value in values]
    starts = np.cumsum([0, *(form.size for form in forms)])
    ids = arrange(*(form.ids + start for form, start in zip(forms, starts, strict=False)))
    ids = np.asarray(ids).astype(int)
    if len(conditions) == 1:
        return conditions[0].moved(lambda form: form.take(ids))
    moved = Form.join(forms).take(ids)
    return Condition(moved, Form.join([c.fails for c in conditions]).take(ids)) if tests else moved


@rule(*MOVES)
def _move(node: Node, value: Operand, *others: Operand) -> Form | Condition | None:
    if varies(*others):
        return None
    if kind(node) == "Alloc":
        check_entries(math.prod(map(int, others)), "An expression of the model")
    if kind(node) in ("ScalarFromTensor", "TensorFromScalar", "SpecifyShape"):
        return value
    return _rearrange([value], lambda ids: kernel(node)(ids, *others))


@rule("MakeVector")
def _vector(_: Node, *values: Operand) -> Form | Condition | None:
    return _rearrange(values, lambda *ids: np.array(ids))


@rule("Join")
def _join(node: Node, *values: Operand) -> Form | Condition | None:
    op = node.owner.op
    axis, arrays = (op.axis, values) if hasattr(op, "axis") else (values[0], values[1:])
    return _rearrange(arrays, lambda *ids: np.concatenate(ids, int(axis)))


@rule("Second")
def _fill(_: Node, model: Operand, value: Operand) -> Form | Condition | None:
    return _rearrange([value], lambda ids: np.broadcast_arrays(as_form(model).offset, ids)[1])


@rule(*UPDATES)
def _update(node: Node, base: Operand, change: Operand, *index: Operand) -> Form | Condition | None:
    op = node.owner.op
    if varies(*index) or hasattr(op, "core_op") or getattr(op, "ignore_duplicates", False):
        return None
    if op.set_instead_of_inc:
        return _rearrange([base, change], lambda old, new: kernel(node)(old, new, *index))
    base = as_form(base)
    storage = [[np.zeros(0, int)]]
    if kind(node) == "AdvancedIncSubtensor1":
        storage[0][0] = base.ids[index[0]]
    else:
        getter = getattr(subtensor, kind(node).replace("Inc", ""))
        getter = getter(op.idx_list) if hasattr(op, "idx_list") else getter()
        given = node.owner.inputs
        getter.perform(getter.make_node(given[0], *given[2:]), [base.ids, *index], storage)
    targets = np.asarray(storage[0][0])
    spread = scatter(targets, base.size)
    return base + as_form(change).broadcast(targets.shape).mapped(spread, base.shape)


@rule("Cast", "Real", "Conj")
def _cast(node: Node, value: Operand) -> Form | Condition | None:
    return value if isinstance(value, Condition) or node.dtype.startswith("float") else None


@rule("Assert", "CheckAndRaise")
def _assertion(_: Node, value: Operand, *tests: Operand) -> Form | Condition | None:
    return None if varies(*tests) else value


@rule("Add", fallback=True)
def _add(node: Node, *values: Operand) -> Form | None:
    return None if node.dtype == "bool" else Form.total(map(as_form, values))


@rule("Sub", fallback=True)
def _subtract(_: Node, first: Operand, second: Operand) -> Form:
    return as_form(first) - as_form(second)


@rule("Neg")
def _negate(_: Node, value: Operand) -> Form:
    return -as_form(value)


@rule("TrueDiv")
def _divide(_: Node, top: Operand, bottom: Operand) -> Form | None:
    return None if varies(bottom) else as_form(top) * (1.0 / np.asarray(bottom, float))


@rule("Sum")
def _sum(node: Node, value: Operand) -> Form:
    return as_form(value).sum(node.owner.op.axis if node.owner.inputs[0].ndim else None)


def along(matrix: Matrix, form: Form, axis: int) -> Form:
    """Multiply each vector along an axis of a form by a matrix."""
    front = form.take(np.moveaxis(form.ids, axis, 0))
    width = math.prod(front.shape[1:])
    shape = (matrix.shape[0], *front.shape[1:])
    if width != 1:
        stored = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
        check_entries(int(stored) * width, "A matrix product")
        matrix = sparse.kron(sparse.csr_array(matrix), sparse.eye_array(width), format="csr")
    result = front.mapped(matrix, shape)
    return result.take(np.moveaxis(result.ids, 0, axis))


@rule("CumOp")
def _running_sum(node: Node, value: Operand) -> Form | None:
    op = node.owner.op
    form = as_form(value)
    if getattr(op, "mode", None) != "add":
        return None
    form, axis = (form.reshape(-1), 0) if op.axis is None else (form, op.axis)
    check_entries(form.shape[axis] ** 2, "A cumulative sum")
    return along(np.tri(form.shape[axis]), form, axis)


def _constant_product(constant: Operand, form: Form, on_left: bool) -> Form | None:
    """Multiply by a matrix that is the same for every batch."""
    if constant.ndim < 2 or math.prod(constant.shape[:-2]) != 1:
        return None
    matrix = as_matrix(constant.reshape(constant.shape[-2:]))
    if on_left:
        return along(matrix, form, max(len(form.shape) - 2, 0))
    return along(as_matrix(matrix.T), form, len(form.shape) - 1)


@rule("Dot", "StructuredDot", "SparseDot")
def _dot(_: Node, left: Operand, right: Operand) -> Form | None:
    if not varies(left):
        return _constant_product(left, as_form(right), True)
    return None if varies(right) else _constant_product(right, as_form(left), False)


@rule("Solve", "SolveTriangular", "CholeskySolve", "Convolve1d", "Convolve2d")
def _by_columns(node: Node, *values: Operand) -> Form | None:
    """Find the matrix of a linear operation by applying it to each unit vector."""
    moving = [k for k, value in enumerate(values) if varies(value)]
    if len(moving) != 1 or ("Solve" in kind(node) and moving != [1]):
        return None
    (k,) = moving
    compute = kernel(node)
    form = as_form(values[k])

    def column(j: int) -> np.ndarray:
        return compute(*values[:k], (form.ids == j).astype(float), *values[k + 1 :])

    shape = np.shape(column(0))
    stored = 0
    columns = []
    for j in range(form.size):
        columns.append(sparse.csr_array(np.reshape(column(j), (1, -1)), dtype=float))
        stored += columns[-1].nnz
        check_entries(stored, "A linear operation")
    return form.mapped(sparse.vstack(columns).T.tocsr(), shape)

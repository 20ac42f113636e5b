"""Where an expression is NaN, entry by entry.

A form forgets a function whose coefficient is zero, but ``0 * log(-1)`` is still NaN. So NaN
is followed apart from the value, as a sum of barriers that vanishes where the entry is defined.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_lift.graph.curvature.atoms import domain, flawed
from pymc_lift.graph.curvature.conditions import Condition, Operand, as_form
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.rules.dispatch import apply_rules
from pymc_lift.graph.curvature.rules.linear import MOVES, UPDATES, varies
from pymc_lift.graph.curvature.rules.logic import decided
from pymc_lift.graph.tensors.nodes import Node, kind, operands

_NEGATED = "is also false where it is NaN (state what must hold, not what must not)"
_ONE_SIDED = "is NaN in a part of one of its branches"
_DOMAINS = {
    **dict.fromkeys(("ArcSin", "ArcCos", "ArcTanh", "Erfinv"), (-1.0, 1.0)),
    **{"ArcCosh": (1.0, np.inf), "Erfcinv": (0.0, 2.0)},
}
_PRODUCTS = ("Dot", "StructuredDot", "SparseDot")
_ALONG_AXES = ("Sum", "Prod", "Max", "Min", "LogSumExp", "Softmax", "LogSoftmax")


def undefined(
    node: Node, result: Form, inputs: Sequence[Operand], behind: Sequence[Form | None]
) -> Form | None:
    """Return where a node is NaN, given its value, its operands and where those are NaN."""
    name = kind(node)
    if name in ("Mul", *_PRODUCTS) and any(map(_has_zero, inputs)):
        behind = [_total([own, _infinite(x)]) for own, x in zip(behind, inputs, strict=True)]
    found = [
        Form({atom.domain: abs(result.parts[atom])}, np.zeros(result.shape))
        for atom in result.atoms
        if atom.domain and atom.origin is None
    ]
    if name in _DOMAINS:
        x = as_form(inputs[0])
        (low, high) = _DOMAINS[name]
        sides = domain(x - low, low, operands(node)[0]), domain(-x + high, operands(node)[0], high)
        found += [side.form(x.shape) for side in sides]
    if name == "Switch" and isinstance(test := decided(inputs[0]), Condition):
        for when, other in ((test, inputs[2]), (~test, inputs[1])):
            if not varies(other) and np.isnan(other).all():
                found.append(when.penalty())
    if any(behind):
        found.append(_inherited(node, result.shape, inputs, behind))
    total = _total(found)
    return total.broadcast(result.shape) if total and total.atoms else None


def tested(node: Node, test: Condition, behind: Sequence[Form | None]) -> Condition:
    """Correct a test for operands that can be NaN, where every comparison is false."""
    nan = _total(behind)
    name = kind(node)
    if nan is None or name not in ("LT", "LE", "GT", "GE", "EQ", "NEQ", "IsNan"):
        return test
    return ~_false_at(nan, ~test) if name in ("NEQ", "IsNan") else _false_at(nan, test)


def _false_at(nan: Form, test: Condition) -> Condition:
    possible = _possible(nan)
    if not possible.any():
        return test
    fails = test.fails + flawed(test.fails.shape, _NEGATED, kind="test") * possible
    return Condition(test.holds + nan, Form(fails.parts, fails.offset * ~possible))


def _possible(nan: Form) -> np.ndarray:
    """Mark the entries that might be NaN somewhere within the variables' bounds."""
    counts = np.zeros(nan.size)
    for atom in nan.atoms:
        known = atom.kind == "barrier"
        counts += nan.parts[atom] @ (atom.argument.ceiling() > 0 if known else np.ones(atom.size))
    return counts.reshape(nan.shape) > 0


def _total(forms: Sequence[Form | None]) -> Form | None:
    some = [form for form in forms if form is not None]
    return Form.total(some) if some else None


def _has_zero(value: Operand) -> bool:
    return isinstance(value, np.ndarray) and not value.all()


def _infinite(value: Operand) -> Form | None:
    """Return where a value is infinite, which a factor of zero turns into NaN."""
    if not isinstance(value, Form):
        return None
    walls = [atom for atom in value.atoms if atom.kind in ("barrier", "test")]
    return Form({a: abs(value.parts[a]) for a in walls}, np.zeros(value.shape)) if walls else None


def _shape(value: Operand) -> tuple[int, ...]:
    return value.holds.shape if isinstance(value, Condition) else value.shape


def _moved(node: Node) -> Sequence[int]:
    """List the operands whose entries an operation only moves and adds."""
    name, given = kind(node), operands(node)
    if name in MOVES or name in ("CumOp", "Assert", "CheckAndRaise", "CheckParameterValue"):
        return [0]
    if name in ("Join", "MakeVector"):
        return [k for k, operand in enumerate(given) if operand.ndim or name == "MakeVector"]
    return [0, 1] if name in (*UPDATES, "Second") else [1, 2] if name == "Switch" else []


def _inherited(
    node: Node, shape: tuple[int, ...], inputs: Sequence[Operand], behind: Sequence[Form | None]
) -> Form:
    """Spread the operands' NaN over the entries of the result."""
    name, op = kind(node), node.owner.op
    given = list(inputs)
    known = [form for form in behind if form is not None]
    everywhere = lambda: Form.total(form.sum() for form in known)
    if name in ("Switch", "IfElse") and varies(decided(inputs[0])):
        return _through_branches(Form.total(known), inputs[1:])
    if name in _ALONG_AXES and not hasattr(op, "core_op") and known[0].shape:
        axes = None if op.axis is None else tuple(np.atleast_1d(op.axis))
        kept = known[0].offset.sum(axes, keepdims=True).shape
        return known[0].sum(axes).reshape(kept if name.endswith("Softmax") else shape)
    for k in _moved(node):
        given[k] = behind[k] or Form.of(np.zeros(_shape(inputs[k])))
    if name in _PRODUCTS and sum(map(varies, inputs)) == 1:
        given = [own or _pattern(value) for own, value in zip(behind, inputs, strict=True)]
    elif not _moved(node):
        return Form.total(known) if hasattr(op, "scalar_op") else everywhere()
    spread = given[0] if name == "CheckParameterValue" else apply_rules(node, given)
    return spread if isinstance(spread, Form) else everywhere()


def _through_branches(nan: Form, branches: Sequence[Operand]) -> Form:
    # The entries that take an infinite or undefined branch are ruled out in any case.
    if any(not varies(branch) and not np.isfinite(branch).any() for branch in branches):
        return nan
    possible = _possible(nan)
    return flawed(possible.shape, _ONE_SIDED) * possible


def _pattern(matrix: Operand) -> Operand:
    """Put one for each entry that a product multiplies by, which a sparse one need not."""
    if not sparse.issparse(matrix):
        return np.ones(matrix.shape)
    ones = sparse.csr_array(matrix, copy=True)
    ones.data[:] = 1.0
    return ones

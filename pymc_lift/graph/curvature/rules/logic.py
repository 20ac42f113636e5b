"""Comparisons, Boolean operations, and switches."""

from collections.abc import Sequence

import numpy as np

from pymc_lift.graph.curvature.atoms import apply, barrier, flawed, is_finite
from pymc_lift.graph.curvature.conditions import Condition, Operand, as_form
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.patterns import close, multiple, single
from pymc_lift.graph.curvature.rules.linear import varies
from pymc_lift.graph.curvature.rules.logs import known_log
from pymc_lift.graph.curvature.rules.registry import rule
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, kind, operands

_LEVEL = "excludes a level set of a nonlinear expression"
_PIECES = "switches between expressions in a way that is not known to be convex or concave"


def _settled(gap: Form) -> np.ndarray:
    """Mark the entries whose sign does not depend on the block. NaN is reported later."""
    return np.isinf(gap.offset) | ((gap.uses() == 0) & ~np.isnan(gap.offset))


def _demand(gap: Form, sides: tuple[Node, ...], truth: np.ndarray, relation: str) -> Form:
    settled = _settled(gap)
    atom = barrier(gap, sides, relation == "==")
    atom.strict = relation == "<"
    return atom.form(gap.shape) * ~settled + (settled & ~truth)


@rule("LT", "LE", "GT", "GE")
def _compare(node: Node, first: Operand, second: Operand) -> Condition:
    sides = tuple(operands(node))
    if kind(node) in ("GT", "GE"):
        first, second, sides = second, first, sides[::-1]
    gap = as_form(first) - as_form(second)
    strict = kind(node) in ("LT", "GT")
    truth = gap.offset < 0 if strict else gap.offset <= 0
    fails = _demand(-gap, sides[::-1], ~truth, "<=" if strict else "<")
    return Condition(_demand(gap, sides, truth, "<" if strict else "<="), fails, gap)


@rule("EQ", "NEQ")
def _equal(node: Node, first: Operand, second: Operand) -> Condition:
    test, other = (first, second) if isinstance(first, Condition) else (second, first)
    if isinstance(test, Condition) and not varies(other):
        result = ~Condition.all_of(
            [~Condition.all_of([test, other == 1]), ~Condition.all_of([~test, other == 0])]
        )
    else:
        gap = as_form(first) - as_form(second)
        log = known_log(gap) or known_log(-gap)
        if log and is_finite(log):
            gap = Form.of(np.ones(gap.shape))  # what has a finite logarithm is not zero
        truth = gap.offset == 0
        # An affine form misses any one value almost everywhere.
        fails = Form.of(_settled(gap) & truth)
        if gap.atoms:
            fails = fails + flawed(gap.shape, _LEVEL, gap, kind="test") * ~_settled(gap)
        result = Condition(_demand(gap, tuple(operands(node)), truth, "=="), fails)
    return result if kind(node) == "EQ" else ~result


def _logical(values: Sequence[Operand]) -> bool:
    """Tell whether all operands are zero or one, so that bitwise operations are logical."""
    constants = (value for value in values if not isinstance(value, Condition))
    return all(not varies(value) and np.isin(value, (0, 1)).all() for value in constants)


@rule("AND", "Mul", "Minimum")
def _and(node: Node, *values: Operand) -> Condition | None:
    return Condition.all_of(values) if _logical(values) else None


@rule("OR", "Maximum")
def _or(node: Node, *values: Operand) -> Condition | None:
    if operands(node)[-1].name == ROUNDING:
        exact = Condition.of(values[0])
        for atom in exact.holds.atoms:
            atom.forgiving = True
        return exact
    if not _logical(values):
        return None
    return ~Condition.all_of([~Condition.of(value) for value in values])


@rule("Invert")
def _not(node: Node, value: Operand) -> Condition | None:
    return ~Condition.of(value) if node.dtype == "bool" else None


@rule("Sub")
def _one_less(node: Node, first: Operand, second: Operand) -> Condition | None:
    if isinstance(second, Condition) and not varies(first) and (first == 1).all():
        return Condition.all_of([first, ~second]) if first.size > 1 else ~second
    return None


@rule("All", "Prod", "Min", "Any", "Max")
def _reduce(node: Node, value: Operand) -> Condition | None:
    if not isinstance(value, Condition):
        return None
    axes = node.owner.op.axis
    return ~(~value).all(axes) if kind(node) in ("Any", "Max") else value.all(axes)


@rule("IsNan", "IsInf")
def _never(_: Node, value: Operand) -> Condition | None:
    form = as_form(value)
    plain = np.isfinite(form.offset).all() and is_finite(form)
    return Condition.of(np.zeros(form.shape)) if plain else None


@rule("CheckParameterValue")
def _checked(_: Node, value: Operand, *tests: Operand) -> Form:
    return as_form(value) - Form.total(Condition.of(t).penalty() for t in tests if varies(t))


def _choose(mask: np.ndarray, first: Form, second: Form) -> Form:
    """Select entries, so that an infinity or a NaN in those left out does no harm."""
    ids = np.where(mask, first.ids, second.ids + first.size)
    return Form.join([first, second]).take(ids)


def _huber(gap: Form, inner: Form, outer: Form) -> Form | None:
    """Match a parabola that continues as straight lines where ``abs(z)`` passes a bound."""
    test, curve, line = single(gap, "abs"), single(inner, "square"), single(outer, "abs")
    if test is None or curve is None or line is None or (test[0] < 0).any():
        return None
    z = test[1]
    delta = -test[2] / test[0]
    inside, outside = multiple(curve[1], z), multiple(line[1], z)
    if inside is None or outside is None or (delta <= 0).any():
        return None
    weight, slope = 2 * curve[0] * inside**2, line[0] * np.abs(outside)
    if not close(slope, weight * delta) or not close(curve[2] - line[2], slope * delta / 2):
        return None
    return apply("huber", z, parameters=(delta.ravel(),)) * weight + curve[2]


def _pieces(gap: Form, first: Form, second: Form) -> Form | None:
    """Match two pieces that meet where ``gap`` is zero."""
    shape = np.broadcast_shapes(gap.shape, first.shape, second.shape)
    gap, first, second = (form.broadcast(shape) for form in (gap, first, second))
    if (factors := multiple(second - first, gap)) is not None:
        base, excess = (first, gap) if second.parts else (second, -gap)
        return base + apply("hinge", excess) * factors
    return _huber(gap, first, second) or _huber(-gap, second, first)


@rule("IfElse")
def _if_else(node: Node, *values: Operand) -> Form | Condition | None:
    plain = len(values) == 3 and as_form(values[1]).shape == as_form(values[2]).shape
    return _switch(node, *values) if plain else None


def decided(test: Operand) -> Operand:
    """Return a test as an array if the block does not decide it after all."""
    if isinstance(test, Condition) and not (test.holds.atoms or test.fails.atoms):
        return test.holds.offset <= 0
    return test


@rule("Switch")
def _switch(node: Node, test: Operand, first: Operand, second: Operand) -> Form | Condition | None:
    test = decided(test)
    if not varies(test):
        if _logical((first, second)):
            one, other = Condition.of(first), Condition.of(second)
            holds = _choose(test, one.holds, other.holds)
            return Condition(holds, _choose(test, one.fails, other.fails))
        return _choose(test, as_form(first), as_form(second))
    test = Condition.of(test)
    for when, kept, other in ((test, first, second), (~test, second, first)):
        if varies(other):
            continue
        fill = np.zeros(other.shape)
        if np.isnan(other).all():
            return as_form(kept) + fill + np.zeros(when.holds.shape)
        if np.isinf(other).all():
            return as_form(kept) + when.penalty() * np.sign(other)
        if not varies(kept) and not other.any() and np.isfinite(kept).all():
            ones = (kept == 1).all()
            return Condition.all_of([when, kept + fill]) if ones else when.number() * (kept + fill)
    first, second = as_form(first), as_form(second)
    shape = np.broadcast_shapes(test.holds.shape, first.shape, second.shape)
    return (test.gap and _pieces(test.gap, first, second)) or flawed(shape, _PIECES, first, second)

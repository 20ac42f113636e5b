"""Arrays of tests on the block's variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymc_lift.graph.curvature.atoms import barrier, flawed
from pymc_lift.graph.curvature.forms import NEITHER, Atom, Form
from pymc_lift.graph.tensors.interpreter import Value

# What a rule receives: a `Form`, a `Condition`, or the value of a node that the block leaves alone.
Operand: TypeAlias = Value

_UNION = "asks that one of several conditions hold, and a union of convex sets is not convex"
_JUMP = "is a step, which is neither convex nor concave (a hard constraint needs -inf)"


@dataclass(eq=False)
class Condition:
    """Tests, each as two sums of barriers: one vanishes where it holds, one where it fails.

    A positive offset marks an entry that never vanishes. A plain comparison also keeps
    its ``gap``, which is negative where it holds.
    """

    holds: Form
    fails: Form
    gap: Form | None = None

    @classmethod
    def of(cls, value: Operand) -> "Condition":
        """Read a value as true where it is not zero."""
        if isinstance(value, Condition):
            return value
        if isinstance(value, Form):
            unknown = flawed(
                value.shape, "is used as a condition but is no comparison", value, kind="test"
            )
            return cls(unknown, unknown)
        truth = np.asarray(value, bool)
        return cls(Form.of(~truth), Form.of(truth))

    @classmethod
    def all_of(cls, values: Sequence[Operand]) -> "Condition":
        """Join conditions by "and", entry by entry."""
        conditions = [cls.of(value) for value in values]
        holds = Form.total(condition.holds for condition in conditions)
        fails = Form.join([condition.fails.broadcast(holds.shape) for condition in conditions])
        return cls(holds, _either(fails.reshape((len(values), *holds.shape)), (0,)))

    def all(self, axes: Sequence[int] | None = None) -> "Condition":
        """Join the entries along some axes by "and"."""
        axes = tuple(range(len(self.holds.shape)) if axes is None else axes)
        return Condition(self.holds.sum(axes), _either(self.fails, axes))

    def __invert__(self) -> "Condition":
        return Condition(self.fails, self.holds, None if self.gap is None else -self.gap)

    def moved(self, move: Callable[[Form], Form]) -> "Condition":
        """Rearrange the entries."""
        return Condition(move(self.holds), move(self.fails), self.gap and move(self.gap))

    def penalty(self) -> Form:
        """Return zero where the condition holds and infinity elsewhere."""
        never = self.holds.offset > 0
        penalty = Form(self.holds.parts, np.zeros(self.holds.shape))
        if not never.any():
            return penalty
        return penalty * ~never + barrier(Form.of(np.ones(1))).form(()) * never

    def number(self) -> Form:
        """Return one where the condition holds and zero elsewhere."""
        argument = -self.penalty().reshape(-1)
        step = Atom(argument.size, 0.0, 1.0, kind="exp", argument=argument, gap=self.gap)
        step.curvature, step.flaw = NEITHER, _JUMP
        return step.form(self.holds.shape)


def _either(form: Form, axes: tuple[int, ...]) -> Form:
    """Return what vanishes where any entry along some axes does."""
    possible = form.offset <= 0
    certain = (possible & (form.uses() == 0)).any(axes, keepdims=True)
    count = possible.sum(axes, keepdims=True)
    result = (form * (possible & (count == 1) & ~certain)).sum(axes)
    several = ((count > 1) & ~certain).reshape(result.shape)
    if several.any():
        result = result + flawed(result.shape, _UNION, kind="test") * several
    return result + (count == 0).reshape(result.shape)


def as_form(value: Operand) -> Form:
    """Read a condition, a constant or a form as numbers."""
    return value.number() if isinstance(value, Condition) else Form.of(value)

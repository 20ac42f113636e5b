"""Finding the rule for a node. Importing each file of rules registers them."""

from collections.abc import Sequence

from pymc_lift.graph.curvature.conditions import Condition, Operand
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.rules import linear, logic, logs, powers, reductions  # noqa: F401
from pymc_lift.graph.curvature.rules.registry import RULES
from pymc_lift.graph.tensors.nodes import Node, kind


def apply_rules(node: Node, inputs: Sequence[Operand]) -> Form | Condition | None:
    """Return the result of the first rule that applies to a node."""
    results = (each(node, *inputs) for each in RULES.get(kind(node), ()))
    return next((result for result in results if result is not None), None)

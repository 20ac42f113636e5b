"""Rules that give an operation's result as a form or a condition, from those of its operands.

A rule takes the node and its operands, each a `Form`, a `Condition` or a constant. It
returns None when it does not apply.
"""

from pymc_lift.graph.curvature.rules import linear, logic, logs, powers, reductions  # noqa: F401
from pymc_lift.graph.curvature.rules.registry import apply_rules as apply_rules

"""Registering a rule for an operation."""

from collections import defaultdict
from collections.abc import Callable

from pymc_lift.graph.curvature.conditions import Condition
from pymc_lift.graph.curvature.forms import Form

Rule = Callable[..., Form | Condition | None]

RULES: dict[str, list[Rule]] = defaultdict(list)


def rule(*names: str, fallback: bool = False) -> Callable[[Rule], Rule]:
    """Register a rule for operations of the given names. A fallback is tried after the others."""

    def register(function: Rule) -> Rule:
        for name in names:
            RULES[name].insert(len(RULES[name]) if fallback else 0, function)
        return function

    return register

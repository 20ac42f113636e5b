"""The model's own log-probability, factor by factor, with rounding errors told apart."""

from collections.abc import Collection
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from pymc_lift.graph.model.factors import Factor, ModelGraph
from pymc_lift.graph.model.transforms import image
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.tensors.interpreter import Value, Values
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, ancestry, is_real, kind, operands

# Natural values of the block's variables.
Placement: TypeAlias = dict[Node, np.ndarray]

_SATURATING = ("Sigmoid", "Erf", "Erfc", "Exp", "Expm1", "Softmax", "TrueDiv", "Tanh")
_BENDING = {*_SATURATING, "Softplus"} - {"TrueDiv"}
_EQUALITIES, _INEQUALITIES = ("EQ", "NEQ"), ("LE", "GE", "LT", "GT")
ROUNDING_ERROR = 2e-15  # about ten units in the last place
# How nearly a point meets equalities once they are eliminated, and if they are ill-conditioned.
_TIE, _LOOSE_TIE = 1e-10, 1e-8


class Arithmetic(Enum):
    """How rounding is treated. An exact equality always forgives it, as the sampler must."""

    PLAIN = auto()
    # `constrain` forgives nothing, since its walls are sampled exactly.
    STRICT = auto()
    # Results move by a rounding error, to show where that matters. PyMC's formula for the
    # logarithm of `1 - sigmoid(40)` is exact only once it is compiled.
    SHAKEN = auto()


class References:
    """Evaluates factors as the block moves, apart from any value that the reading computed."""

    def __init__(self, model: ModelGraph, block: Collection[Node]) -> None:
        self._graph = model.graph
        self._moved = model.graph.mask(block)
        self._fixed = Values(model.graph, model.values.leaves)

    def follow(self, values: Values, changed: int) -> None:
        """Take over new values of the outside variables of a mask."""
        self._fixed.leaves.update(values.leaves)
        self._fixed.forget(changed)

    def log(self, factor: Factor, point: Placement, how: Arithmetic = Arithmetic.PLAIN) -> float:
        """Return a factor's log-density. A prior is zero where its transform cannot reach."""
        if factor.variable and not self.can_store(factor.variable, point, how):
            return -np.inf
        logs = self._evaluate(factor.reference, point, how)
        # A Uniform whose bounds coincide has an infinite density, which is a constant.
        return float(np.sum(logs, where=logs != np.inf))

    def can_store(self, variable: FreeVariable, point: Placement, how: Arithmetic) -> bool:
        """Tell whether a variable's transform can reach its value."""
        tests = image(variable.links, variable.node, self._fixed) if variable.node in point else []
        return all(self._evaluate(self._graph.add(test), point, how).all() for test in tests or ())

    def _evaluate(self, root: Node, point: Placement, how: Arithmetic) -> np.ndarray:
        values = Values.beside(self._fixed, point)
        known = values.known
        # A test such as `exp(x) == 0` guards a formula. It is no constraint, to be forgiven.
        bent: set[Node] = set()
        is_fixed = lambda node: not self._graph.masks[node] & self._moved
        for node in ancestry([root], stop=is_fixed):
            if is_fixed(node):
                known[node] = self._fixed[node]
                continue
            if kind(node) in _BENDING or bent.intersection(operands(node)):
                bent.add(node)
            value = values.compute(node)
            if how is Arithmetic.SHAKEN:
                value = _shaken(node, value, known, point)
            elif kind(node) in _EQUALITIES and node not in bent:
                value = _forgiven(node, value, known, point, _TIE)
            elif how is Arithmetic.STRICT and node.name == ROUNDING:
                value = np.zeros_like(value)
            known[node] = value
        return known[root]


def _shaken(node: Node, value: Value, known: dict[Node, Value], point: Placement) -> Value:
    """Move a node's value by a rounding error."""
    name = kind(node)
    if name in (*_EQUALITIES, *_INEQUALITIES):
        return _forgiven(node, value, known, point, _LOOSE_TIE if name == "EQ" else _TIE)
    if name in _SATURATING:
        return np.asarray(np.clip(value * (1 - ROUNDING_ERROR) + 1e-300, -1e300, 1e300))
    if name in ("Add", "Sub") and is_real(node):
        size = np.abs(known[operands(node)[0]] * 1.0)
        return np.asarray(value + ROUNDING_ERROR * np.where(size < np.inf, size, 0.0))
    return value


def _forgiven(
    test: Node, value: Value, known: dict[Node, Value], point: Placement, tolerance: float
) -> np.ndarray:
    """Return a comparison's value, with sides that nearly tie taken as equal."""
    first, second = (known[given] * 1.0 for given in operands(test))
    largest = max((np.abs(entries).max(initial=0.0) for entries in point.values()), default=0.0)
    size = np.abs(first) + np.abs(second) + largest
    tie = (np.abs(first - second) <= tolerance * size) & np.isfinite(size)
    return np.where(tie, kind(test) in ("EQ", "LE", "GE"), value)

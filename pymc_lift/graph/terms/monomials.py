"""Scalar weights that depend on the variables outside the block alone."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_lift.graph.curvature.rules.linear import MOVES
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.nodes import Node, is_scalar, kind, operands, walk

# The product of ``abs(node) ** exponent`` over scalar nodes that never change sign.
Monomial = frozenset[tuple[Node, float]]
ONE: Monomial = frozenset()
Span = tuple[float, float]
# The degree of homogeneity of an operation in its leading operands.
_DEGREES: dict[str, Sequence[float]] = {
    **dict.fromkeys((*MOVES, "Neg", "Abs", "Sum", "Max", "Min", "Real", "CumOp"), (1,)),
    **{"TrueDiv": (1, -1), "Dot": (1, 1), "Sqr": (2,), "Sqrt": (0.5,), "Reciprocal": (-1,)},
    **{"Sign": (0,), "Second": (0, 1), "Cholesky": (0.5,), "MatrixInverse": (-1,)},
}
_NEVER_NEGATIVE = ("Exp", "Sqr", "Sqrt", "Abs", "Softplus")


def multiply(*powers: tuple[Monomial, float]) -> Monomial:
    """Return the product of monomials, each raised to a power."""
    exponents: dict[Node, float] = defaultdict(float)
    for monomial, degree in powers:
        for node, exponent in monomial:
            exponents[node] += exponent * degree
    return frozenset(item for item in exponents.items() if item[1])


class Extractor:
    """Takes monomials out of expressions, for one choice of block."""

    def __init__(self, prover: Prover, variables: Sequence[FreeVariable]) -> None:
        self.prover, self.graph, self.values = prover, prover.graph, prover.values
        self._variables = {variable.node: variable for variable in variables}
        self._factored: dict[Node, tuple[Monomial, Node]] = {}
        self._spans: dict[Node, Span] = {}

    def factor(self, root: Node) -> tuple[Monomial, Node]:
        """Write a node as a monomial times another node."""
        factored, outside = self._factored, self.prover.outside
        for node in walk([root], lambda node: node in factored or not outside(node)):
            weight, body = self._pull_through(node)
            if not self.prover.varies(node):
                low, high = self._spans[node] = self._span(node)
                real = isinstance(node.type, pt.TensorType) and node.dtype.startswith("float")
                if real and is_scalar(node) and outside(body) and (low >= 0 or high <= 0):
                    sign = np.full(node.type.shape, 1 if low >= 0 else -1, node.dtype)
                    weight = frozenset([(node, 1.0)])
                    body = self.graph.add(pt.constant(sign))
            factored[node] = weight, body
        return factored.get(root, (ONE, root))

    def _pull_through(self, node: Node) -> tuple[Monomial, Node]:
        name = kind(node)
        inputs = list(operands(node))
        parts = [self._factored.get(given, (ONE, given)) for given in inputs]
        degrees = [1.0] * len(inputs) if name == "Mul" else _DEGREES.get(name, ())
        if name == "Pow" and is_scalar(inputs[1]) and not self.graph.masks[inputs[1]]:
            degrees = [float(self.values[inputs[1]].item())]
        elif (name == "Cast" and node.dtype.startswith("float")) or (
            name == "SVD" and node.ndim < inputs[0].ndim
        ):
            degrees = [1.0]
        elif name in ("Add", "Sub", "Maximum", "Minimum") and len({w for w, _ in parts}) == 1:
            degrees = [1.0] + [0.0] * (len(inputs) - 1)
        elif name == "CumOp" and getattr(node.owner.op, "mode", "") != "add":
            degrees = []
        leading = parts[: len(degrees)]
        if not any(weight for weight, _ in leading):
            return ONE, node
        inputs[: len(leading)] = [body for _, body in leading]
        weight = multiply(*((w, degree) for (w, _), degree in zip(leading, degrees, strict=True)))
        return weight, self.graph.rebuild(node, inputs)

    def _span(self, node: Node) -> Span:
        """Bound the entries of a node that depends on outside variables only."""
        if node in self._variables:
            return self._variables[node].span(self.values)
        name, inputs = kind(node), operands(node)

        def span(given: Node) -> Span:
            if given in self._spans:
                return self._spans[given]
            value = self.values[given]
            return (float(value.min()), float(value.max())) if value.size else (0.0, 0.0)

        if name in _NEVER_NEGATIVE or name == "Sigmoid":
            return 0.0, 1.0 if name == "Sigmoid" else np.inf
        if name in MOVES or (name == "Cast" and node.dtype.startswith("float")):
            return span(inputs[0])
        if name in ("Add", "Sub", "Neg"):
            spans = [span(given) for given in inputs]
            if name != "Add":
                spans[-1] = -spans[-1][1], -spans[-1][0]
            return sum(low for low, _ in spans), sum(high for _, high in spans)
        if name in ("Mul", "TrueDiv", "Reciprocal", "Sum", "Pow"):
            signed = inputs[:1] if name == "Pow" else inputs
            if all(span(given)[0] >= 0 for given in signed):
                return 0.0, np.inf
        return -np.inf, np.inf

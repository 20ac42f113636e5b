"""Splitting a log-density into a sum of scalar weights times bodies.

When only a weight depends on the variables outside the block, a new value of theirs costs
one multiplication and no reading.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_lift.graph.tensors.nodes import Node, is_scalar, kind, operands
from pymc_lift.graph.terms.monomials import ONE, Extractor, Monomial, multiply

_KEEP_TOTAL = ("Sum", "DimShuffle", "Reshape", "JoinDims", "SplitDims", "SpecifyShape")


class Piece(NamedTuple):
    """The part ``coefficient * weight * body.sum()`` of a log-density."""

    coefficient: float
    weight: Monomial
    body: Node


class Splitter(Extractor):
    """Splits expressions for one choice of block."""

    def split(self, logs: Sequence[Node], constants: list[float] | None = None) -> list[Piece]:
        """Return pieces that sum to the arrays' entries. Plain numbers go to ``constants``.

        A piece whose coefficient is zero is kept, since it may still be NaN.
        """
        pending: dict[Node, dict[Monomial, float]] = {}
        queue: list[tuple[int, Node]] = []
        pieces = []

        def push(coefficient: float, weight: Monomial, node: Node) -> None:
            if node not in pending:
                pending[node] = defaultdict(float)
                heapq.heappush(queue, (-self.graph.positions[node], node))
            pending[node][weight] += coefficient

        for log in logs:
            push(1.0, ONE, log)
        # Latest first, so that a node is opened once, however many paths lead to it.
        while queue:
            node = heapq.heappop(queue)[1]
            inner = list(self._open(node)) if self.graph.masks[node] else []
            for weight, coefficient in pending.pop(node).items():
                if not (weight or self.graph.masks[node]):
                    if constants is not None:
                        with np.errstate(all="ignore"):
                            constants.append(coefficient * np.sum(self.values[node], dtype=float))
                    continue
                for share, more, body in inner:
                    push(coefficient * share, multiply((weight, 1), (more, 1)), body)
                if not inner:
                    more, body = self.factor(node)
                    pieces.append(Piece(coefficient, multiply((weight, 1), (more, 1)), body))
        return pieces[::-1]

    def _open(self, node: Node) -> Iterator[Piece]:
        """Yield pieces of the operands that have the same total as the node, if there are any."""
        name, inputs = kind(node), operands(node)
        if self.graph.shape_masks[node] or not node.dtype.startswith("float"):
            return
        if name in _KEEP_TOTAL or name == "Neg":
            yield Piece(-1.0 if name == "Neg" else 1.0, ONE, inputs[0])
        elif name in ("Add", "Sub"):
            size = math.prod(self.values.shape(node))
            for k, given in enumerate(inputs):
                repeats = size / max(math.prod(self.values.shape(given)), 1)
                yield Piece(-repeats if name == "Sub" and k else repeats, ONE, given)
        elif name == "CheckParameterValue" and all(map(self._certain, inputs[1:])):
            yield Piece(1.0, ONE, inputs[0])
        elif name in ("Mul", "TrueDiv"):
            yield from self._scaled(inputs, (1, -1) if name == "TrueDiv" else [1] * len(inputs))

    def _certain(self, test: Node) -> bool:
        """Tell whether a check of parameters always passes, as that of a positive scale does."""
        name, inputs = kind(test), operands(test)
        if not self.graph.masks[test]:
            return bool(np.all(self.values[test]))
        if name in ("All", "AND", "MakeVector", "DimShuffle", "ScalarFromTensor"):
            return all(map(self._certain, inputs))
        if name not in ("GT", "GE") or self.prover.varies(test) or self.graph.masks[inputs[1]]:
            return False
        self.factor(inputs[0])
        return bool(self._spans[inputs[0]][0] >= np.max(self.values[inputs[1]]))

    def _scaled(self, inputs: Sequence[Node], degrees: Sequence[int]) -> Iterator[Piece]:
        coefficient = np.float64(1.0)
        weight = ONE
        others = []
        for given, degree in zip(inputs, degrees, strict=True):
            scalar = is_scalar(given) and not self.prover.varies(given)
            more, body = self.factor(given) if scalar else (ONE, given)
            if scalar and not self.graph.masks[body]:
                with np.errstate(all="ignore"):
                    coefficient *= np.float64(self.values[body].item()) ** degree
                weight = multiply((weight, 1), (more, degree))
            else:
                others.append((given, degree))
        if len(others) == 1 and others[0][1] == 1 and np.isfinite(coefficient):
            yield Piece(float(coefficient), weight, others[0][0])

"""PyTensor operations that carry ready-made convex functions and sets into a graph."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.function import Function
from pymc_lift.convex.functions import NegativeLog
from pymc_lift.convex.sets import ConvexSet
from pymc_lift.convex.sums import Sum
from pymc_lift.convex.target import Rows, Target
from pymc_lift.graph.tensors.nodes import Node

# How far a test is relaxed, relative to the size of what it compares: for an inequality, and
# for an equality. The first only covers rounding, since other samplers may use the room.
TOLERANCES = {"float64": (1e-12, 1e-7), "float32": (1e-6, 1e-3)}

Storage: TypeAlias = list[list[np.ndarray | None]]


class _OfVector(Op):
    def __init__(self, piece: Function | Sum | ConvexSet) -> None:
        self.piece = piece if isinstance(piece, ConvexSet) else Sum(piece)
        self._targets: dict[int, Target] = {}

    def target(self, size: int) -> Target:
        """Return the function or the set as a target in ``size`` dimensions."""
        if size not in self._targets:
            piece = self.piece
            target = (
                assemble(size, K=piece) if isinstance(piece, ConvexSet) else assemble(size, h=piece)
            )
            logs = (term for term in target.terms if isinstance(term.function, NegativeLog))
            walls = [target.walls, *(term.limited(-1.0) for term in logs)]
            self._targets[size] = replace(target, walls=Rows.join(walls, size))
        return self._targets[size]


class Supplied(_OfVector):
    """The value of a function at a vector. A set is zero inside and infinite outside."""

    tolerances: Mapping[str, tuple[float, float]] = TOLERANCES

    def make_node(self, x: Node) -> Apply:
        """Apply to a vector of floats."""
        return Apply(self, [x], [pt.scalar(dtype=x.dtype)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: Storage) -> None:
        """Compute the value, forgiving rounding errors at the edge of a set."""
        x = inputs[0].astype(float)
        dtype = node.outputs[0].dtype
        target = self.target(x.size)
        (tight, loose) = self.tolerances[dtype]
        walls, level = target.walls, target.equalities
        size = np.full(x.size, np.abs(x).max())
        # An entry may have been computed from the largest, but only its rounding carries over.
        slack = loose * level.magnitude(x) + tight * level.magnitude(size)
        inside = (
            np.isfinite(x).all()
            and (walls.image(x) <= tight * walls.magnitude(size)).all()
            and (np.abs(level.image(x)) <= slack).all()
            and all(region.value(x) <= tight * size[0] for region in target.regions)
        )
        outputs[0][0] = np.asarray(target.energy(x) if inside else np.inf, dtype)

    def pullback(
        self, inputs: list[Node], outputs: list[Node], cotangents: list[Node]
    ) -> list[Node]:
        """Use a subgradient as the gradient."""
        return [cotangents[0] * _Slope(self.piece)(inputs[0])]

    L_op = pullback  # its name in PyTensor 2


class _Slope(_OfVector):
    def make_node(self, x: Node) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: Storage) -> None:
        x = inputs[0].astype(float)
        terms = self.target(x.size).terms if np.isfinite(x).all() else ()
        slope = sum((term.gradient(x) for term in terms), np.zeros(x.size))
        outputs[0][0] = slope.astype(node.outputs[0].dtype)


class TruncatedLoss(Op):
    """The entries of `TruncatedQuadratic`, from arrays of its argument and its two bounds."""

    __props__ = ()

    def make_node(self, z: Node, lower: Node, upper: Node) -> Apply:
        """Apply to arrays that broadcast together."""
        return Apply(self, [z, lower, upper], [(z + lower + upper).type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: Storage) -> None:
        """Compute the losses."""
        z, lower, upper = inputs
        log = stats.truncnorm.logpdf(0.0, lower - z, upper - z, loc=z)
        outputs[0][0] = np.asarray(stats.norm.logpdf(0.0) - log, node.outputs[0].dtype)

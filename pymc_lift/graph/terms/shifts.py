"""Outside variables that are only added to affine forms.

Each such shift is read as if it were one more variable. Then a new value of it moves the
target's offsets by one matrix product, and convexity is proved for all its values at once.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_lift.convex.target import Region, Target, Term
from pymc_lift.graph.curvature.conditions import Operand
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.rules.linear import UPDATES
from pymc_lift.graph.model.sources import Source
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, ancestry, kind, operands
from pymc_lift.native import matrices

_ADDITIVE = ("Add", "Sub", "LT", "LE", "GT", "GE", "MakeVector", "Maximum", "Minimum")


class ShiftProver(Prover):
    """A prover in which some outside nodes are sources."""

    def __init__(self, prover: Prover, shifts: dict[Node, Source]) -> None:
        super().__init__(prover.values, list(prover.variables.values()))
        self.shifts = shifts

    def operand(self, node: Node) -> Operand:
        """Return what a rule receives for an operand."""
        if node in self.shifts:
            return Form.whole(self.shifts[node], self.values.shape(node))
        return super().operand(node)


def shift_prover(prover: Prover, roots: Sequence[Node]) -> ShiftProver | None:
    """Return a prover for some expressions, if outside variables do nothing but shift them."""
    shifts: dict[Node, Source] = {}
    for node in ancestry(roots, lambda node: prover.varies(node) and node.name != ROUNDING):
        name = kind(node)
        for k, given in enumerate(operands(node)):
            if prover.varies(given) or not prover.outside(given):
                continue
            added = (
                name in _ADDITIVE or (name in UPDATES and k < 2) or (name == "Join" and given.ndim)
            )
            if not added or prover.graph.shape_masks[given]:
                return None
            if not np.isfinite(prover.values[given]).all():
                return None
            shifts.setdefault(given, Source(np.size(prover.values[given])))
    return ShiftProver(prover, shifts)


class Shifted:
    """A target whose offsets follow the shifts.

    ``shadow`` has the same terms and walls, as functions of the shifts instead of x.
    """

    def __init__(self, target: Target, shadow: Target) -> None:
        self._target, self._shadow = target, shadow
        self._moving = {
            term: own
            for term, own in zip(target.every_term, shadow.every_term, strict=True)
            if matrices.entries(own.matrix).any()
        }
        self._walls_move = bool(matrices.entries(shadow.walls.matrix).any())

    def at(self, shifts: np.ndarray) -> Target:
        """Return the target, with all the same matrices, for some values of the shifts."""

        def each(terms: Sequence[Term]) -> tuple[Term, ...]:
            moving = self._moving
            return tuple(
                replace(t, offset=moving[t].image(shifts)) if t in moving else t for t in terms
            )

        target, walls = self._target, self._target.walls
        if self._walls_move:
            walls = replace(walls, offset=self._shadow.walls.image(shifts))
        regions = tuple(Region(each(region.terms), region.name) for region in target.regions)
        return Target(target.dim, each(target.terms), walls, target.equalities, regions)

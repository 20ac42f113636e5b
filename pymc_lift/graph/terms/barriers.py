"""Barriers as walls, equalities and regions."""

import numpy as np
import pytensor.tensor as pt

from pymc_lift.convex.target import Target
from pymc_lift.graph.curvature.atoms import is_finite, offender
from pymc_lift.graph.curvature.forms import CONVEX, Atom, Form
from pymc_lift.graph.curvature.patterns import distinct
from pymc_lift.graph.curvature.refusals import Refusal, blame, describe, not_finite
from pymc_lift.graph.proof.inequalities import as_written, simplified
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.nodes import Node
from pymc_lift.graph.terms.compiled import compile_sum
from pymc_lift.graph.terms.contribution import Contribution, Summand, summands, supplied
from pymc_lift.native import matrices

_LEVEL = ("hinge", "max", "capped")


def _in_use(form: Form, atom: Atom) -> np.ndarray:
    return np.flatnonzero(abs(form.parts[atom]).sum(axis=0))


def _may_level_off(form: Form) -> bool:
    """Tell whether a form might equal its bound on a set that has volume."""
    return not all(
        is_finite(atom.argument)
        if atom.kind == "exp"
        else not atom.argument.atoms and not atom.flaw and atom.kind not in _LEVEL
        for atom in form.atoms
    )


class SetBuilder:
    """Adds the constraints of one factor to its contribution."""

    def __init__(
        self, contribution: Contribution, prover: Prover, name: str, assumed: bool
    ) -> None:
        self.contribution, self.prover = contribution, prover
        self.name, self.assumed = name, assumed
        self._done: dict[Atom, np.ndarray] = {}

    def strip(self, energy: Form, redundant: bool = False) -> Form:
        """Take the barriers out of a negative log-density.

        With ``redundant``, walls that the variables' transforms imply are left out.
        """
        barriers = [atom for atom in energy.atoms if atom.kind == "barrier"]
        for atom in energy.atoms:
            # A set without a separation oracle is of no use, even if it is convex.
            if atom.kind == "test":
                raise Refusal(str(blame(atom)), vouchable=False)
            if atom.kind in ("barrier", "supplied") and energy.parts[atom].min() < 0:
                raise blame(atom)
            if atom.kind == "barrier":
                self._add_barrier(atom, _in_use(energy, atom), redundant)
            elif atom.target and not atom.flaw:
                self._add_supplied(atom, atom.target)
        return energy.without(barriers)

    def add_domain(self, node: Node) -> None:
        """Keep to where no entry of a node is NaN."""
        rest = self.strip(self.prover.undefined(node))
        if rest.atoms and not self.assumed:
            raise blame(rest.atoms[0])

    def _add_supplied(self, atom: Atom, target: Target) -> None:
        argument = atom.argument
        for rows, kept in (
            (target.walls, self.contribution.walls),
            (target.equalities, self.contribution.equalities),
        ):
            if len(rows):
                kept.append(argument.mapped(rows.matrix) + rows.offset)
        if len(target.equalities):
            self.contribution.tied |= self.prover.outside(atom.origin)
        for region in target.regions:
            self.contribution.regions.append([supplied(term, argument) for term in region.terms])

    def _add_barrier(self, atom: Atom, rows: np.ndarray, redundant: bool) -> None:
        done = self._done.setdefault(atom, np.zeros(atom.size, bool))
        rows = rows[~done[rows]]
        done[rows] = True
        if not rows.size:
            return
        gap = atom.argument.take(rows)
        redundant = redundant or atom.implicit
        outside = self.prover.outside(*(side for side in atom.sides if not np.isscalar(side)))
        self._check_numbers(gap, outside)
        self.contribution.strict |= not (atom.forgiving or (redundant and not atom.equality))
        if not atom.equality:
            return self._add_inequality(atom, rows, redundant, outside)
        if gap.atoms:
            obstacle = f"`{describe(atom.origin)}` is an equality that is not linear"
            raise Refusal(obstacle, vouchable=False)
        self.contribution.equalities.append(gap)
        self.contribution.tied |= outside

    def _check_numbers(self, gap: Form, outside: int) -> None:
        if np.isnan(gap.offset).any() and outside:
            raise Refusal("a bound is NaN at some values of the other variables", vouchable=False)
        stored = map(matrices.entries, gap.parts.values())
        if np.isnan(gap.offset).any() or not all(np.isfinite(some).all() for some in stored):
            raise not_finite(self.name)

    def _add_inequality(self, atom: Atom, rows: np.ndarray, redundant: bool, outside: int) -> None:
        gap = atom.argument.take(rows)
        nonlinear = gap.uses(gap.atoms) > 0
        # Which rows are redundant must not change from draw to draw.
        idle = nonlinear | (redundant and not outside)
        if idle.any():
            ceiling = gap.ceiling()
            idle &= ceiling < 0 if atom.strict and _may_level_off(gap) else ceiling <= 0
        if redundant:
            idle |= (gap.uses() == 0) & (gap.offset <= 0)
        plain = gap.take(np.flatnonzero(~nonlinear & ~idle))
        # The cut points of an ordered probit are in order once, and not for each observation.
        self._add_wall(plain.take(distinct(plain)[0]) if atom.implicit and not outside else plain)
        if (nonlinear & ~idle).any():
            self._add_nonlinear(atom, rows[nonlinear & ~idle])

    def _add_wall(self, gap: Form) -> None:
        gap = gap.take(np.flatnonzero(gap.offset != -np.inf))
        if gap.size and not any(_same(gap, other) for other in self.contribution.walls[-4:]):
            self.contribution.walls.append(gap)

    def _add_nonlinear(self, atom: Atom, rows: np.ndarray) -> None:
        simple = simplified(atom.argument.take(rows))
        culprit = next(filter(None, (offender(gap, CONVEX) for gap in simple)), None)
        if culprit is None and all(inner.catalogued for gap in simple for inner in gap.atoms):
            for gap in simple:
                if not gap.atoms:
                    self._add_wall(gap)
                    continue
                entries = (gap.take(np.array(k)) for k in range(gap.size))
                self.contribution.regions += [summands(entry, self.name, True) for entry in entries]
            return
        # What is compiled is the user's expression, and its tangents must lie under it.
        culprit = culprit or offender(as_written(atom.argument.take(rows)), CONVEX)
        if culprit is not None and not self.assumed:
            raise blame(culprit, constraint=True)
        matrices.check_entries(rows.size * atom.size, f"The constraint '{self.name}'")
        body = self.prover.graph.add(pt.sub(*atom.sides))
        for row in rows:
            weights = np.eye(1, atom.size, row).reshape(self.prover.values.shape(body))
            compiled = compile_sum(self.prover, self.name, [body], [weights], culprit is None)
            self.contribution.regions.append([Summand(*compiled)])


def _same(first: Form, second: Form) -> bool:
    if first.parts.keys() != second.parts.keys() or not np.array_equal(first.offset, second.offset):
        return False
    return all(matrices.same(part, second.parts[key]) for key, part in first.parts.items())

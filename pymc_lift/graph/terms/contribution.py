"""A factor as convex functions of forms and constraints on forms, before x is laid out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_lift.convex.function import Function
from pymc_lift.convex.functions import Total
from pymc_lift.convex.target import Region, Rows, Target, Term
from pymc_lift.graph.compiled.functions import ConvexProgram
from pymc_lift.graph.curvature.atoms import weighted
from pymc_lift.graph.curvature.forms import Atom, Form
from pymc_lift.graph.curvature.stacking import Stacking
from pymc_lift.graph.terms.monomials import ONE, Monomial
from pymc_lift.native import matrices
from pymc_lift.native.matrices import finite

# The number of the slot for each monomial and constant multiplier.
Slots = dict[tuple[Monomial, float], int]


class Summand(NamedTuple):
    """A weight times a convex function of an affine form."""

    function: Function
    argument: Form
    weight: Monomial = ONE
    scale: float = 1.0


def supplied(term: Term, argument: Form, scale: float = 1.0) -> Summand:
    """Return a multiple of a ready-made term, as a function of a form."""
    inner = argument.mapped(term.matrix) + term.offset
    return Summand(term.function, inner, scale=scale * term.weight)


def summands(total: Form, name: str, constant: bool) -> list[Summand]:
    """Write a scalar form of catalogue atoms as a sum, with or without its constant."""
    found = []
    for atom in total.atoms:
        weights = finite(matrices.dense(total.parts[atom])[0], f"A coefficient in '{name}'")
        if atom.target:
            found += [supplied(term, atom.argument, weights[0]) for term in atom.target.terms]
        else:
            found.append(Summand(*weighted(atom, weights)))
    linear = total.without(source for source in total.parts if isinstance(source, Atom)).reshape(1)
    if not constant:
        linear = Form(linear.parts, np.zeros(1))
    if linear.uses().any() or linear.offset.any():
        found.append(Summand(Total(), linear))
    return found


@dataclass
class Contribution:
    """What one factor adds to the target.

    ``strict`` tells whether the model tests a constraint without any tolerance, and
    ``tied`` is the mask of the outside variables that the equalities involve.
    """

    terms: list[Summand] = field(default_factory=list)
    walls: list[Form] = field(default_factory=list)
    equalities: list[Form] = field(default_factory=list)
    regions: list[list[Summand]] = field(default_factory=list)
    strict: bool = False
    tied: int = 0

    @property
    def compiled(self) -> bool:
        """Whether any of the functions comes from PyTensor."""
        every = [*self.terms, *(term for region in self.regions for term in region)]
        return any(isinstance(term.function, ConvexProgram) for term in every)

    def target(self, stacking: Stacking, name: str, role: str, slots: Slots) -> Target:
        """Express the contribution in x."""

        def term(summand: Summand) -> Term:
            matrix, offset = stacking.matrix(summand.argument, name)
            slot = slots[summand.weight, summand.scale] if summand.weight else None
            return Term(summand.function, matrix, offset, summand.scale, role, (name,), slot)

        def rows(forms: list[Form]) -> list[Rows]:
            return [Rows.named(*stacking.matrix(form, name), name) for form in forms]

        regions = [Region(tuple(map(term, region)), name) for region in self.regions]
        terms = map(term, self.terms)
        return Target.build(stacking.dim, terms, rows(self.walls), rows(self.equalities), regions)

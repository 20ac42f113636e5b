"""Reading one factor of the model for one choice of block."""

from collections import defaultdict

import numpy as np

from pymc_lift.convex.errors import InputError, NotLogConcaveError, quote
from pymc_lift.graph.atoms import CONVEX, offender
from pymc_lift.graph.compiled import compile_sum
from pymc_lift.graph.conditions import Condition
from pymc_lift.graph.forms import Form
from pymc_lift.graph.model import Factor, ModelGraph
from pymc_lift.graph.nodes import ROUNDING, Node, ancestry, kind, operands
from pymc_lift.graph.parts import Parts, Summand, summands
from pymc_lift.graph.pieces import ONE, Monomial, Piece, Splitter
from pymc_lift.graph.quadratic import complete_squares
from pymc_lift.graph.reader import Reader
from pymc_lift.graph.refusals import Refusal, blame
from pymc_lift.graph.rules.linear import UPDATES
from pymc_lift.graph.sets import SetBuilder
from pymc_lift.graph.transforms import image

# Operations through which an outside variable only shifts an affine form.
_SHIFTS = ("Add", "Sub", "LT", "LE", "GT", "GE", "Join", "MakeVector", "Maximum", "Minimum")


class FactorReading:
    """A factor split into pieces, which can be read again when outside variables move.

    Attributes
    ----------
    groups : dict
        The pieces that depend on the block, by their weight.
    rest : list of Piece
        The other pieces.
    mask : int
        The outside variables that change more than weights.
    parts : Parts
        The result of the latest `read`.

    Raises
    ------
    NotLogConcaveError
    """

    def __init__(
        self, model: ModelGraph, factor: Factor, splitter: Splitter, assumed: bool
    ) -> None:
        reader, density = splitter.reader, factor.density
        self.factor, self.assumed = factor, assumed
        self._names = quote(variable.name for variable in model.among(factor.mask & reader.block))
        self._image = self._transform_tests(reader)
        self._support = [test for test in density.support if test not in self._image]
        self._theorem = False
        stuck = [name for name, node in density.fixed.items() if reader.varies(node)]
        if stuck:
            self._theorem = self._by_theorem(reader, stuck)
            if not (self._theorem or assumed):
                raise self._refuse(Refusal(f"its {stuck[0]} depends on the block"))
        self._whole = bool(stuck)
        self._group(
            [Piece(1.0, ONE, factor.reference)] if stuck else splitter.split(density.logs), reader
        )
        self.parts = self.read(reader)

    def _refuse(self, refusal: Refusal) -> NotLogConcaveError:
        return refusal.error(self.factor.name, self._names)

    def _by_theorem(self, reader: Reader, stuck: list[str]) -> bool:
        location = self.factor.density.concave_in
        if location is None or stuck != ["mu"] or reader.varies(self.factor.value):
            return False
        return not reader.form(location).atoms

    def _transform_tests(self, reader: Reader) -> list[Node]:
        variable = self.factor.variable
        if variable is None:
            return []
        if not reader.varies(variable.node):
            if variable.reads & reader.block:
                raise NotLogConcaveError(
                    f"The transform of '{variable.name}' depends on {self._names}, which would "
                    f"move it. Give '{variable.name}' default_transform=None."
                )
            return []
        tests = image(variable.links, variable.node, reader.values)
        if tests is None:
            raise NotLogConcaveError(
                f"The transform of '{variable.name}' is not known to confine it to a convex set. "
                "Remove the transform, and state the set with pymc_lift.constrain."
            )
        return [reader.graph.add(test) for test in tests]

    def _group(self, pieces: list[Piece], reader: Reader) -> None:
        self.groups: dict[Monomial, list[Piece]] = defaultdict(list)
        self.rest = [piece for piece in pieces if not reader.varies(piece.body)]
        for piece in pieces:
            if reader.varies(piece.body):
                self.groups[piece.weight].append(piece)
        bodies = [piece.body for group in self.groups.values() for piece in group]
        others = [*self._image, *self._support, *self.factor.density.defined]
        self._roots = [*bodies, *filter(reader.varies, others)]
        self.mask = reader.outside(*self._roots)

    def shifts_only(self, reader: Reader) -> bool:
        """Tell whether outside variables can change nothing but offsets and weights."""
        every = [*self.parts.terms, *(term for region in self.parts.regions for term in region)]
        if any(term.function.opaque and hasattr(term.function, "program") for term in every):
            return False
        for node in ancestry(self._roots, lambda n: reader.varies(n) and n.name != ROUNDING):
            inputs = operands(node)[2:] if kind(node) in UPDATES else operands(node)
            moved = any(reader.outside(given) and not reader.varies(given) for given in inputs)
            if moved and kind(node) not in _SHIFTS:
                return False
        return True

    def read(self, reader: Reader) -> Parts:
        """Return the factor's parts at the current values of the outside variables."""
        try:
            with np.errstate(all="ignore"):
                return self._read(reader)
        except Refusal as refusal:
            raise self._refuse(refusal) from None

    def _read(self, reader: Reader) -> Parts:
        parts = Parts()
        sets = SetBuilder(parts, reader, self.factor.name, self.assumed)
        for tests, redundant in ((self._image, False), (self._support, True)):
            for test in filter(reader.varies, tests):
                sets.strip(Condition.of(reader[test]).penalty(), redundant)
        for node in filter(reader.varies, self.factor.density.defined):
            sets.add_domains(reader.form(node))
        parts.exact = False
        for weight, pieces in self.groups.items():
            found = self._sum(reader, sets, pieces, bool(weight))
            if found is None:
                # The user vouched for the sum, not for each weight's share of it.
                self._whole = True
                self._group([Piece(1.0, ONE, self.factor.reference)], reader)
                return self._read(reader)
            parts.terms += [summand._replace(weight=weight) for summand in found]
        return parts

    def _sum(
        self, reader: Reader, sets: SetBuilder, pieces: list[Piece], constant: bool
    ) -> list[Summand] | None:
        """Return the negative sum of some pieces as convex functions."""
        name, plain, composed = self.factor.name, [], {}
        for piece in [] if self._whole else pieces:
            energy = reader.form(piece.body).sum() * -piece.coefficient
            if np.isnan(energy.offset) and not reader.outside(piece.body):
                raise InputError(
                    f"'{name}' contains NaN or infinity. Remove or replace those values."
                )
            energy = sets.strip(energy, redundant=not self.factor.is_potential)
            if all(atom.catalogued or atom.kind == "product" for atom in energy.atoms):
                plain.append(energy)
            else:
                composed[piece] = complete_squares(energy)
        total = complete_squares(Form.total(plain))
        culprits = (offender(energy, CONVEX) for energy in (*composed.values(), total))
        culprit = next(filter(None, culprits), None)
        if culprit is None and not self._whole:
            found = summands(total, name, constant)
            return [*found, _compiled(reader, list(composed), True)] if composed else found
        if culprit is not None and not self.assumed:
            raise blame(culprit)
        return [_compiled(reader, pieces, self._theorem)] if len(self.groups) == 1 else None


def _compiled(reader: Reader, pieces: list[Piece], proved: bool) -> Summand:
    bodies, weights = [piece.body for piece in pieces], [-piece.coefficient for piece in pieces]
    return Summand(*compile_sum(reader, bodies, weights, proved))

"""Reading one factor of the model for one choice of block."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from pymc_lift.errors import LiftError, NotLogConcaveError, quote
from pymc_lift.graph.curvature.atoms import offender
from pymc_lift.graph.curvature.conditions import Condition
from pymc_lift.graph.curvature.forms import CONVEX, Form
from pymc_lift.graph.curvature.quadratic import complete_squares
from pymc_lift.graph.curvature.refusals import Refusal, blame, not_finite
from pymc_lift.graph.curvature.rules.reductions import settle_spectra
from pymc_lift.graph.model.factors import OP_ERRORS, Factor, ModelGraph, impossible, summary
from pymc_lift.graph.model.sources import Source
from pymc_lift.graph.model.transforms import image
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.nodes import Node, ancestry
from pymc_lift.graph.terms.barriers import SetBuilder
from pymc_lift.graph.terms.compiled import compile_sum
from pymc_lift.graph.terms.contribution import Contribution, Summand, summands
from pymc_lift.graph.terms.monomials import Monomial
from pymc_lift.graph.terms.shifts import shift_prover
from pymc_lift.graph.terms.splitting import Piece, Splitter


class _Unproved(Exception):
    """A share of a term that the user vouched for only as a whole."""


class FactorReading:
    """A factor split into pieces, which can be read again when outside variables move.

    Attributes
    ----------
    weights : list
        The monomials of outside variables that multiply its terms.
    rest : list of Piece
        The pieces that do not depend on the block.
    mask : int
        The outside variables that change more than weights.
    shifts : dict
        If those only shift affine forms, the sources that stand for the shifts, by node.
        The factor then never needs reading again.
    constrains : bool
        Whether any `read` has found a wall or a region.
    contribution : Contribution
        The result of the first `read`.

    Raises
    ------
    NotLogConcaveError
    """

    def __init__(
        self, model: ModelGraph, factor: Factor, splitter: Splitter, assumed: bool
    ) -> None:
        self.factor, self._assumed = factor, assumed
        self._names = quote(v.name for v in model.among(factor.mask & splitter.prover.block))
        try:
            self._split(splitter)
        except (LiftError, np.linalg.LinAlgError):
            raise
        except OP_ERRORS as error:
            # PyTensor may well cope with what the rules do not.
            refusal = Refusal(f"it could not be analysed ({summary(error)})", vouchable=False)
            raise refusal.error(factor.name, self._names) from error

    def _split(self, splitter: Splitter) -> None:
        prover, assumed = splitter.prover, self._assumed
        self._image = self._transform_tests(prover)
        density = self.factor.density.suited(prover.varies)
        stuck = [name for name, node in density.fixed.items() if prover.varies(node)]
        if stuck and not assumed:
            refusal = Refusal(f"its {stuck[0].rstrip('_')} depends on the block")
            raise refusal.error(self.factor.name, self._names)
        self._support = [test for test in density.support if test not in self._image]
        self._support += [test for test in density.identities if not np.all(prover.values[test])]
        self._defined = density.defined
        self._group(splitter, density.logs)
        roots = [piece.body for group in self._groups.values() for piece in group]
        roots += filter(prover.varies, [*self._image, *self._support, *density.defined])
        self.mask = prover.outside(*roots)
        self.weights = [weight for weight in self._groups if weight]
        self.shifts: dict[Node, Source] = {}
        self._whole = self.constrains = False
        if stuck or (assumed and self.mask and len(self._groups) > 1):
            self._keep_whole(prover)
        elif self.mask and not assumed and self._read_with_shifts(prover, roots):
            return
        try:
            self.contribution = self.read(prover)
        except _Unproved:
            self._keep_whole(prover)
            self.contribution = self.read(prover)

    def _group(self, splitter: Splitter, logs: list[Node]) -> None:
        """Sort the pieces by their weights, and set aside those without the block."""
        prover = splitter.prover
        self._groups: dict[Monomial, list[Piece]] = defaultdict(list)
        self.rest: list[Piece] = []
        constants: list[float] = []
        pieces = splitter.split(logs, constants if self.factor.is_potential else None)
        weights = {piece.weight for piece in pieces if piece.weight and prover.varies(piece.body)}
        for piece in pieces:
            # A weight's energy includes its constant, as the data's share of a quantile loss.
            offset = piece.weight in weights and not prover.graph.masks[piece.body]
            if offset or prover.varies(piece.body):
                self._groups[piece.weight].append(piece)
            elif piece.coefficient:
                self.rest.append(piece)
        if not (constant := sum(constants)) > -np.inf:
            raise impossible(self.factor.name, constant)

    def _keep_whole(self, prover: Prover) -> None:
        """Use PyMC's own log-density, as one opaque function."""
        self._whole, self.weights, self.rest = True, [], []
        self.mask |= prover.outside(self.factor.reference)

    def _transform_tests(self, prover: Prover) -> list[Node]:
        variable = self.factor.variable
        if variable is None:
            return []
        if not prover.varies(variable.node):
            if variable.reads & prover.block:
                raise NotLogConcaveError(
                    f"The transform of '{variable.name}' depends on {self._names}, which would "
                    f"move it. Give '{variable.name}' default_transform=None."
                )
            return []
        tests = image(variable.links, variable.node, prover.values)
        if tests is None:
            raise NotLogConcaveError(
                f"The transform of '{variable.name}' is not known to confine it to a convex set. "
                "Remove the transform, and state the set with pymc_lift.constrain."
            )
        return [prover.graph.add(test) for test in tests]

    def _read_with_shifts(self, prover: Prover, roots: list[Node]) -> bool:
        shifting = shift_prover(prover, roots)
        if shifting is None:
            return False
        with suppress(NotLogConcaveError):
            self.contribution = self.read(shifting)
            inside = {variable.source for variable in prover.variables.values()}
            # Whether a test of outside variables alone makes a wall depends on their values.
            bound = (wall.uses(inside.intersection(wall.parts)) for wall in self.contribution.walls)
            if not self.contribution.compiled and all(counts.all() for counts in bound):
                self.shifts = shifting.shifts
        return bool(self.shifts)

    def read(self, prover: Prover) -> Contribution:
        """Return the factor's contribution at the current values of the outside variables."""
        try:
            with np.errstate(all="ignore"):
                return self._read(prover)
        except Refusal as refusal:
            # NaN spoils the patterns, and is the better explanation.
            bodies = (piece.body for group in self._groups.values() for piece in group)
            for node in ancestry(bodies, prover.known.__contains__):
                found = prover.known[node]
                if (
                    isinstance(found, Form)
                    and not prover.outside(node)
                    and np.isnan(found.offset).any()
                ):
                    raise not_finite(self.factor.name) from None
            raise refusal.error(self.factor.name, self._names) from None

    def _read(self, prover: Prover) -> Contribution:
        contribution = Contribution()
        sets = SetBuilder(contribution, prover, self.factor.name, self._assumed)
        for tests, redundant in ((self._image, False), (self._support, True)):
            for test in filter(prover.varies, tests):
                sets.strip(Condition.of(prover[test]).penalty(), redundant)
        for node in filter(prover.varies, self._defined):
            sets.add_domain(node)
        contribution.strict = False
        for weight, pieces in self._groups.items():
            energies = {piece: self._energy(prover, sets, piece) for piece in pieces}
            if not self._whole:
                found = self._sum(prover, energies, constant=bool(weight))
                contribution.terms += [summand._replace(weight=weight) for summand in found]
        if self._whole:
            whole = compile_sum(prover, self.factor.name, [self.factor.reference], [-1.0], False)
            contribution.terms.append(Summand(*whole))
        self.constrains |= bool(contribution.walls or contribution.regions)
        return contribution

    def _energy(self, prover: Prover, sets: SetBuilder, piece: Piece) -> Form:
        """Return the negative of a piece, after handing its constraints to ``sets``."""
        energy = settle_spectra(prover.form(piece.body).sum()) * -(piece.coefficient or 1.0)
        if np.isnan(energy.offset) and not prover.outside(piece.body):
            raise not_finite(self.factor.name)
        if energy.offset == np.inf:
            energy = Form(energy.parts, np.zeros(())) + Condition.of(False).penalty()
        energy = sets.strip(energy, redundant=not self.factor.is_potential)
        # An unknown function is the better explanation, if its domain is not convex either.
        try:
            sets.add_domain(piece.body)
        except Refusal:
            flaw = next((a for a in energy.atoms if a.flaw and a.kind != "product"), None)
            if flaw is None or self._assumed:
                raise
            raise blame(flaw) from None
        return energy if piece.coefficient else Form.of(0.0)

    def _sum(self, prover: Prover, energies: dict[Piece, Form], constant: bool) -> list[Summand]:
        """Return the sum of the energies of some pieces as convex functions."""
        plain, composed = [], {}
        for piece, energy in energies.items():
            if all(atom.catalogued or atom.kind == "product" for atom in energy.atoms):
                plain.append(energy)
            else:
                composed[piece] = complete_squares(energy)
        total = complete_squares(Form.total(plain))
        culprits = (offender(energy, CONVEX) for energy in (*composed.values(), total))
        culprit = next(filter(None, culprits), None)
        if culprit is None:
            found = summands(total, self.factor.name, constant)
            return [*found, self._compiled(prover, list(composed), True)] if composed else found
        if not self._assumed:
            raise blame(culprit)
        if len(self._groups) > 1:
            raise _Unproved
        return [self._compiled(prover, list(energies), False)]

    def _compiled(self, prover: Prover, pieces: list[Piece], proved: bool) -> Summand:
        bodies, weights = [piece.body for piece in pieces], [-piece.coefficient for piece in pieces]
        return Summand(*compile_sum(prover, self.factor.name, bodies, weights, proved))

"""A block's target, kept up to date as the outside variables move."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_lift.convex.target import Target
from pymc_lift.errors import InputError, NotLogConcaveError, quote
from pymc_lift.graph.assembly.changes import Change, reconcile
from pymc_lift.graph.curvature.stacking import Stacking
from pymc_lift.graph.model.factors import Factor, ModelGraph
from pymc_lift.graph.model.sources import Source
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.terms.contribution import Contribution, Slots
from pymc_lift.graph.terms.factor import FactorReading
from pymc_lift.graph.terms.shifts import Shifted
from pymc_lift.native import matrices


def _tie(model: ModelGraph, factor: Factor, mask: int) -> NotLogConcaveError:
    return NotLogConcaveError(
        f"The equality in '{factor.name}' ties the block to "
        f"{quote(variable.name for variable in model.among(mask))}, outside it, so that neither "
        "could move. Solve it for one variable, and make that a Deterministic."
    )


def tie_in(model: ModelGraph, readings: Sequence[FactorReading]) -> NotLogConcaveError | None:
    """Return the refusal of an equality with a variable outside the block, if there is one."""
    tied = (reading for reading in readings if reading.contribution.tied)
    return next((_tie(model, each.factor, each.contribution.tied) for each in tied), None)


class Tracker:
    """Assembles the factors, and redoes as little as it can when outside variables change.

    The block's variables are the head of x, which may have up to ``dim`` entries.

    Attributes
    ----------
    target : Target
    weights : ndarray
        The current value of each of the `slots`.
    mask : int
        The outside variables that the two depend on.
    """

    def __init__(
        self,
        model: ModelGraph,
        block: Sequence[FreeVariable],
        readings: Sequence[FactorReading],
        dim: int = 0,
    ) -> None:
        self.model, self.readings = model, readings
        self.prover = Prover(model.values, block)
        spare = Source(max(dim - sum(variable.size for variable in block), 0))
        self.stacking = Stacking([*(variable.source for variable in block), spare])
        self.slots: Slots = {}
        for reading in readings:
            for weight in reading.weights:
                self.slots.setdefault((weight, 1.0), len(self.slots))
        self._shares = {reading: self._share(reading, reading.contribution) for reading in readings}
        self._reread = [reading for reading in readings if reading.mask and not reading.shifts]
        self._shifts = [item for reading in readings for item in reading.shifts.items()]
        self._shift_mask = model.graph.mask(node for node, _ in self._shifts)
        self._shift_stacking = Stacking([source for _, source in self._shifts])

        steady = [reading for reading in readings if reading.shifts or not reading.mask]
        self._steady = Target.join(self.stacking.dim, [self._shares[r] for r in steady])
        if self._shifts:
            shadow = Target.join(self._shift_stacking.dim, [self._shadow(r) for r in steady])
            self._shifted = Shifted(self._steady, shadow)
            self._steady = self._shifted.at(self._shift_values())
        self.weights = self._weigh()
        self.target = self._join().reweighted(self.weights)

        self.mask = model.graph.mask(node for weight, _ in self.slots for node, _ in weight)
        for reading in readings:
            self.mask |= reading.mask

    @property
    def moves(self) -> Change:
        """The most that the outside variables can change."""
        if self._reread or self._shifts:
            return Change.MATRICES if self._reread else Change.OFFSETS
        return Change.WEIGHTS if self.slots else Change.NONE

    def shares(self) -> dict[Factor, Target]:
        """Return each factor's own part of the current target."""
        shares = {}
        shifts = self._shift_values()
        for reading, share in self._shares.items():
            if reading.shifts:
                share = Shifted(share, self._shadow(reading)).at(shifts)
            shares[reading.factor] = share.reweighted(self.weights)
        return shares

    def refresh(self, changed: int) -> Change:
        """Catch up with new values of the variables of a mask."""
        before, change = self.weights, Change.NONE
        if changed & self._shift_mask:
            self._steady = self._shifted.at(self._shift_values())
            change = Change.OFFSETS
        moved = [reading for reading in self._reread if reading.mask & changed]
        if moved:
            self.prover.forget(changed)
            for reading in moved:
                self._read_again(reading)
        self.weights = self._weigh()
        if self._reread and (moved or change):
            self.target, change = reconcile(self.target, self._join().reweighted(self.weights))
        elif change:
            self.target = self._steady.reweighted(self.weights) if self.slots else self._steady
        if change or before.tobytes() == self.weights.tobytes():
            return change
        return Change.WEIGHTS

    def _share(self, reading: FactorReading, contribution: Contribution) -> Target:
        if contribution.tied:
            raise _tie(self.model, reading.factor, contribution.tied)
        for term in contribution.terms:
            if term.weight:
                self.slots.setdefault((term.weight, term.scale), len(self.slots))
        return contribution.target(
            self.stacking, reading.factor.name, reading.factor.role, self.slots
        )

    def _shadow(self, reading: FactorReading) -> Target:
        factor = reading.factor
        return reading.contribution.target(
            self._shift_stacking, factor.name, factor.role, self.slots
        )

    def _read_again(self, reading: FactorReading) -> None:
        share = self._share(reading, reading.read(self.prover))
        old, new = self._shares[reading].equalities, share.equalities
        if not matrices.same(old.matrix, new.matrix) or (old.offset != new.offset).any():
            raise _tie(self.model, reading.factor, reading.mask)
        self._shares[reading] = share

    def _join(self) -> Target:
        others = [self._shares[reading] for reading in self._reread]
        return Target.join(self.stacking.dim, [self._steady, *others]) if others else self._steady

    def _shift_values(self) -> np.ndarray:
        values = [self.model.values[node] for node, _ in self._shifts]
        shifts = np.concatenate(values or [[]], axis=None, dtype=float)
        if not np.isfinite(shifts).all():
            raise self._unusable(self._shift_mask)
        return shifts

    def _weigh(self) -> np.ndarray:
        values = self.model.values
        weights = np.empty(len(self.slots))
        for k, (monomial, weight) in enumerate(self.slots):
            try:
                for node, exponent in monomial:
                    weight *= abs(values[node].item()) ** exponent
            except (OverflowError, ZeroDivisionError):
                weight = math.inf
            if not weight < math.inf:
                raise self._unusable(self.model.graph.mask(node for node, _ in monomial))
            weights[k] = weight
        return weights

    def _unusable(self, mask: int) -> InputError:
        names = quote(variable.name for variable in self.model.among(mask))
        return InputError(
            f"A term is NaN or infinite at the current value of {names}. Check the "
            "data, the priors and the initial values."
        )

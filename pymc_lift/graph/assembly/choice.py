"""Choosing the variables to sample."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_lift.errors import InputError, NotLogConcaveError, TooLargeError, quote
from pymc_lift.graph.assembly.tracker import tie_in
from pymc_lift.graph.model.factors import Factor, ModelGraph
from pymc_lift.graph.model.variables import FreeVariable, mask_of
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.nodes import ROUNDING, ancestry, kind, union
from pymc_lift.graph.terms.factor import FactorReading
from pymc_lift.graph.terms.splitting import Splitter

_TESTS = ("LT", "LE", "GT", "GE", "EQ", "NEQ", "Supplied")
_KINKS = ("Abs", "Sqrt", "Maximum", "Minimum", "Max", "Min", "Clip", "SVD")
_PROBE_LEVELS = (-4.0, 4.0)  # in PyMC's space: both signs, and scales from 0.02 to 50


class Choice(NamedTuple):
    """A log-concave block, with what keeps each other variable out of it.

    There is a ``refusal`` if it cannot be sampled after all, and a ``caution`` if it leaves
    another sampler something hard.
    """

    block: list[FreeVariable]
    obstacles: Mapping[FreeVariable, NotLogConcaveError]
    refusal: NotLogConcaveError | None = None
    caution: str | None = None


class Chooser:
    """Tries blocks, reading a factor once for each set of its own variables."""

    def __init__(self, model: ModelGraph, assumed: Collection[str]) -> None:
        self.model, self.assumed = model, assumed
        self._tried: dict[tuple[Factor, int], FactorReading | NotLogConcaveError] = {}

    def obstacle(self, block: Sequence[FreeVariable]) -> NotLogConcaveError | None:
        """Say why a block is not proved log-concave, if it is not."""
        splitter = self._splitter(block)
        mask = mask_of(block)
        factors = [factor for factor in self.model.factors if factor.mask & mask]
        # Known refusals come first, and the data, which cost most to read, last.
        factors.sort(key=lambda f: ((f, f.mask & mask) not in self._tried, f.role == "f"))
        found = (self._remembered(factor, splitter) for factor in factors)
        return next((each for each in found if isinstance(each, NotLogConcaveError)), None)

    def readings(self, block: Sequence[FreeVariable]) -> list[FactorReading]:
        """List the readings of the factors of a block that was found to have no obstacle."""
        mask = mask_of(block)
        found = (self._tried.get((factor, factor.mask & mask)) for factor in self.model.factors)
        return [reading for reading in found if isinstance(reading, FactorReading)]

    def read_factor(self, factor: Factor, block: Sequence[FreeVariable]) -> FactorReading:
        """Read one factor for a block, or raise `NotLogConcaveError`."""
        if isinstance(found := self._remembered(factor, self._splitter(block)), FactorReading):
            return found
        raise found

    def try_factor(self, factor: Factor, block: Sequence[FreeVariable]) -> FactorReading | None:
        """Read one factor for a block, unless it is refused or is too large to read."""
        with suppress(NotLogConcaveError, TooLargeError):
            return self.read_factor(factor, block)
        return None

    def _splitter(self, block: Sequence[FreeVariable]) -> Splitter:
        return Splitter(Prover(self.model.values, block), self.model.variables)

    def _remembered(self, factor: Factor, splitter: Splitter) -> FactorReading | NotLogConcaveError:
        key = factor, factor.mask & splitter.prover.block
        if key not in self._tried:
            try:
                self._tried[key] = self._read_factor(factor, splitter)
            except np.linalg.LinAlgError as error:
                raise InputError(f"A matrix in '{factor.name}' cannot be used: {error}.") from error
            except NotLogConcaveError as error:
                self._tried[key] = error.with_traceback(None)
        return self._tried[key]

    def _read_factor(self, factor: Factor, splitter: Splitter) -> FactorReading:
        reading = FactorReading(self.model, factor, splitter, factor.name in self.assumed)
        if reading.mask and not reading.shifts:
            self._probe(reading, splitter.prover)
        return reading

    def _probe(self, reading: FactorReading, prover: Prover) -> None:
        """Refuse now a factor whose curvature would change sign with the outside variables."""
        values = self.model.values
        moving = self.model.among(reading.mask)
        usual = [values[variable.node] for variable in moving]
        try:
            for level in _PROBE_LEVELS:
                for variable in moving:
                    values.set(variable.node, variable.example(values, level))
                prover.forget(reading.mask)
                # A made-up point may be one that the model rules out.
                with suppress(InputError, np.linalg.LinAlgError):
                    reading.read(prover)
        finally:
            for variable, value in zip(moving, usual, strict=True):
                values.set(variable.node, value)
            prover.forget(reading.mask)

    def whole(self, block: list[FreeVariable]) -> Choice:
        """Return the choice of just this block."""
        return Choice(block, {}, self.obstacle(block) or tie_in(self.model, self.readings(block)))

    def choose(self, variables: Sequence[FreeVariable]) -> Choice:
        """Return the largest block, refused if it misses the point of the model."""
        block, obstacles = self.largest_block(variables)
        hard = awkward(self.model)
        missed = [variable for variable in obstacles if variable.bit & hard]
        informed = hard | union(f.mask for f in self.model.factors if f.variable is None)
        if missed and not mask_of(block) & hard:
            return Choice(block, obstacles, obstacles[missed[0]])
        wanted = [variable for variable in obstacles if variable.bit & informed or not block]
        if wanted and not mask_of(block) & informed:
            return Choice(block, obstacles, obstacles[wanted[0]])
        caution = None
        if missed:
            caution = (
                f"{quote(variable.name for variable in missed)} will be left to another sampler, "
                f"which may struggle with a constraint or a kink. {obstacles[missed[0]]}"
            )
        return Choice(block, obstacles, self.whole(block).refusal, caution)

    def largest_block(
        self, variables: Sequence[FreeVariable]
    ) -> tuple[list[FreeVariable], dict[FreeVariable, NotLogConcaveError]]:
        """Return a log-concave block that no variable can join, and each one's obstacle."""
        first = awkward(self.model)
        pending = [sorted(variables, key=lambda v: (not v.bit & first, -v.size, bool(v.links)))]
        block: list[FreeVariable] = []
        obstacles = {}
        while pending:
            some = pending.pop()
            if (obstacle := self.obstacle(block + some)) is None:
                block += some
            elif len(some) == 1:
                obstacles[some[0]] = obstacle
            else:
                pending += [some[len(some) // 2 :], some[: len(some) // 2]]
        return sorted(block, key=lambda variable: variable.bit), obstacles


def awkward(model: ModelGraph) -> int:
    """Return the variables under a constraint or a kink, which other samplers handle badly."""
    graph = model.graph
    tested = 0
    kinked = 0
    potentials = [factor.value for factor in model.factors if factor.is_potential]
    for node in ancestry(potentials, lambda node: graph.masks[node] and node.name != ROUNDING):
        if kind(node) in _TESTS:
            tested |= graph.masks[node]
        elif kind(node) in _KINKS:
            kinked |= graph.masks[node]
    for factor in model.factors:
        if not factor.is_potential and "Laplace" in kind(factor.rv):
            kinked |= graph.mask(factor.density.kinks)
    # A positive scalar under a kink is a scale, which never reaches the kink by itself.
    scales = (v.node for v in model.variables if v.size == 1 and v.links)
    return tested | (kinked & ~graph.mask(scales))

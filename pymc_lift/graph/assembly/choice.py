"""Choosing the variables to sample."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from pymc_lift.errors import InputError, NotLogConcaveError, TooLargeError, quote
from pymc_lift.graph.curvature.prover import Prover
from pymc_lift.graph.curvature.refusals import reason
from pymc_lift.graph.model.factors import Factor, ModelGraph
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.tensors.nodes import ROUNDING, ancestry, kind
from pymc_lift.graph.terms.factor import FactorReading
from pymc_lift.graph.terms.splitting import Splitter

_TESTS = ("LT", "LE", "GT", "GE", "EQ", "NEQ", "Supplied")
_KINKS = ("Abs", "Sqrt", "Maximum", "Minimum", "Max", "Min", "Clip", "SVD")
_PROBE_LEVELS = (-4.0, 4.0)  # in PyMC's space: both signs, and scales from 0.02 to 50


class Chooser:
    """Tries blocks, reading a factor once for each set of its own variables."""

    def __init__(self, model: ModelGraph, assumed: Collection[str]) -> None:
        self.model, self.assumed = model, assumed
        self._tried: dict[tuple[Factor, int], FactorReading | NotLogConcaveError] = {}

    def read(self, block: Sequence[FreeVariable]) -> list[FactorReading]:
        """Read the factors that depend on a block, or raise `NotLogConcaveError`."""
        prover = Prover(self.model.values, block)
        splitter = Splitter(prover, self.model.variables)
        keys = [(factor, factor.mask & prover.block) for factor in self.model.factors]
        readings = []
        # Known refusals come first, and the data, which cost most to read, last.
        for key in sorted(keys, key=lambda key: (key not in self._tried, key[0].role == "f")):
            if key[1]:
                self._remembered(key[0], splitter)
        for key in keys:
            if isinstance(found := self._tried.get(key), FactorReading):
                readings.append(found)
        return readings

    def read_factor(self, factor: Factor, block: Sequence[FreeVariable]) -> FactorReading:
        """Read one factor for a block, or raise `NotLogConcaveError`."""
        prover = Prover(self.model.values, block)
        return self._remembered(factor, Splitter(prover, self.model.variables))

    def try_factor(self, factor: Factor, block: Sequence[FreeVariable]) -> FactorReading | None:
        """Read one factor for a block, unless it is refused or is too large to read."""
        with suppress(NotLogConcaveError, TooLargeError):
            return self.read_factor(factor, block)
        return None

    def _remembered(self, factor: Factor, splitter: Splitter) -> FactorReading:
        key = factor, factor.mask & splitter.prover.block
        if key not in self._tried:
            try:
                self._tried[key] = self._read_factor(factor, splitter)
            except np.linalg.LinAlgError as error:
                raise InputError(f"A matrix in '{factor.name}' cannot be used: {error}.") from error
            except NotLogConcaveError as error:
                self._tried[key] = error.with_traceback(None)
        if isinstance(found := self._tried[key], NotLogConcaveError):
            raise found
        return found

    def _read_factor(self, factor: Factor, splitter: Splitter) -> FactorReading:
        reading = FactorReading(self.model, factor, splitter, factor.name in self.assumed)
        if reading.mask and not reading.shifts:
            self._probe(reading, splitter.prover)
        return reading

    def _probe(self, reading: FactorReading, prover: Prover) -> None:
        """Refuse now a factor whose curvature would change sign with the outside variables."""
        values, moving = self.model.values, self.model.among(reading.mask)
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

    def choose(
        self, variables: Sequence[FreeVariable]
    ) -> tuple[list[FreeVariable], dict[str, str]]:
        """Return a block that is worth a step of its own, and why each variable is left out."""
        block, errors = self.largest_block(variables)
        self._judge(block, errors, awkward(self.model))
        return block, {variable.name: reason(error) for variable, error in errors.items()}

    def largest_block(
        self, variables: Sequence[FreeVariable]
    ) -> tuple[list[FreeVariable], dict[FreeVariable, NotLogConcaveError]]:
        """Return a log-concave block that no variable can join, and each one's obstacle."""
        first = awkward(self.model)
        candidates = sorted(variables, key=lambda v: (not v.bit & first, -v.size, bool(v.links)))
        block: list[FreeVariable] = []
        pending, errors = [candidates], {}
        while pending:
            some = pending.pop()
            try:
                self.read(block + some)
                block += some
            except NotLogConcaveError as error:
                if len(some) == 1:
                    errors[some[0]] = error
                else:
                    pending += [some[len(some) // 2 :], some[: len(some) // 2]]
        return sorted(block, key=lambda variable: variable.bit), errors

    def _judge(
        self, block: list[FreeVariable], errors: Mapping[FreeVariable, Exception], awkward: int
    ) -> None:
        """Refuse a block that misses the point of the model, and warn of what it leaves undone."""
        mask = self.model.graph.mask(variable.node for variable in block)
        missed = [variable for variable in errors if variable.bit & awkward]
        if missed and not mask & awkward:
            raise errors[missed[0]]
        informed = 0
        for factor in self.model.factors:
            informed |= factor.mask * (factor.variable is None)
        if not mask & (informed | awkward):
            for variable, error in errors.items():
                if variable.bit & informed or not block:
                    raise error
        if missed:
            warnings.warn(
                f"{quote(variable.name for variable in missed)} will be left to another sampler, "
                f"which may struggle with a constraint or a kink. {errors[missed[0]]}",
                stacklevel=2,
            )


def awkward(model: ModelGraph) -> int:
    """Return the variables under a constraint or a kink, which other samplers handle badly."""
    graph, tested, kinked = model.graph, 0, 0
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

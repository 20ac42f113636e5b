"""A model read into a target, which follows the rest of the model as it moves."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc.distributions.distribution import support_point

from pymc_lift.convex import matrices
from pymc_lift.convex.errors import InputError, NotLogConcaveError, quote
from pymc_lift.convex.scale import Scale
from pymc_lift.convex.target import Target
from pymc_lift.graph import draws, verification
from pymc_lift.graph.block import Chooser
from pymc_lift.graph.changes import Change, reconcile
from pymc_lift.graph.nodes import Node
from pymc_lift.graph.parts import Dials, Layout
from pymc_lift.graph.pieces import Splitter
from pymc_lift.graph.reader import Reader
from pymc_lift.graph.scales import matches_model, read_scale
from pymc_lift.graph.terms import FactorReading
from pymc_lift.graph.variables import FreeVariable

Point = Mapping[str, Any]


class Reading:
    """The conditional distribution of a block of variables, as a convex target.

    The vector x joins the block's variables, flattened and in their natural space.

    Attributes
    ----------
    value_vars : list
        The block's value variables.
    dim : int
    labels : ndarray
        The name of the variable that each entry of x belongs to.
    left_out : dict
        Why each of the other free variables is outside the block, by name.
    target : Target
        With `weights` on its dials, the density at the latest point.
    weights : ndarray
    shares : dict
        Each factor's own part of the target, before terms are merged.
    moves : Change
        The most that the outside variables can change.
    constraint_names : list of str
    exact_equalities : list of str
        The Potentials that test an equality with no tolerance for rounding.
    """

    def __init__(
        self, chooser: Chooser, block: list[FreeVariable], left_out: dict[str, str]
    ) -> None:
        self._model = chooser.model  # first, so that pickle meets the graph in its own order
        self._assumed: Collection[str] = chooser.assumed
        self._block, self.left_out = block, left_out
        self.value_vars = [variable.value_var for variable in block]
        self._build(chooser)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Reading":
        # Nodes never change, and a copy must go on following the model's own data.
        for node in (*self._model.graph.masks, *(v.value_var for v in self._model.variables)):
            memo.setdefault(id(node), node)
        twin = memo[id(self)] = object.__new__(Reading)
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def _build(self, chooser: Chooser) -> None:
        model, self._readings = self._model, chooser.read(self._block)
        self._reader, self._layout = Reader(model.values, self._block), Layout(self._block)
        self.dim = self._layout.dim
        names = np.array([variable.name for variable in self._block], dtype=object)
        self.labels = np.repeat(names, [variable.size for variable in self._block])
        self._dials: Dials = {}
        self.shares = {r.factor: self._share(r) for r in self._readings}
        self._moving = [reading for reading in self._readings if reading.mask]
        self._fixed = Target.join(
            self.dim, [self.shares[r.factor] for r in self._readings if not r.mask]
        )
        self.weights = self._weigh()
        self.target = self._join()
        self.moves = Change.WEIGHTS if self._dials else Change.NONE
        if self._moving:
            shifts = all(reading.shifts_only(self._reader) for reading in self._moving)
            self.moves = Change.OFFSETS if shifts else Change.MATRICES
        self.exact_equalities = [r.factor.name for r in self._readings if r.parts.exact]
        held = (
            factor for factor, share in self.shares.items() if len(share.walls) or share.regions
        )
        self.constraint_names = [factor.name for factor in held]
        self._watch()
        self.__dict__.pop("_scales", None)

    def _watch(self) -> None:
        """List the outside variables and the data that the target depends on."""
        mask = self._reader.outside(*(node for weight, _ in self._dials for node, _ in weight))
        for reading in self._moving:
            mask |= reading.mask
        for variable in reversed(self._model.variables):
            mask |= variable.reads * bool(variable.bit & (mask | self._reader.block))
        self._followed = self._model.among(mask & ~self._reader.block)
        self._linked = any(variable.reads for variable in self._block)
        self._seen = [b""] * len(self._followed)
        self._stale = 0
        self._data = [
            (node.container, node.container.storage[0]) for node in self._model.graph.shared
        ]

    def _share(self, reading: FactorReading) -> Target:
        name, parts = reading.factor.name, reading.parts
        if parts.tied:
            raise self._tied(name, parts.tied)
        for term in parts.terms:
            if term.weight:
                self._dials.setdefault((term.weight, term.scale), len(self._dials))
        return parts.target(self._layout, name, reading.factor.role, self._dials)

    def _tied(self, name: str, mask: int) -> NotLogConcaveError:
        names = quote(variable.name for variable in self._model.among(mask))
        reasons = " ".join(self.left_out[variable.name] for variable in self._model.among(mask)[:1])
        return NotLogConcaveError(
            f"The equality in '{name}' ties the block to {names}, outside it, so that neither "
            f"could move. Solve the equality for one variable, as a Deterministic. {reasons}"
        )

    def _weigh(self) -> np.ndarray:
        values, weights = self._model.values, np.empty(len(self._dials))
        for k, (monomial, weight) in enumerate(self._dials):
            try:
                for node, exponent in monomial:
                    weight *= abs(values[node].item()) ** exponent
            except (OverflowError, ZeroDivisionError):
                weight = math.inf
            if not weight < math.inf:
                mask = self._reader.outside(*(node for node, _ in monomial))
                names = quote(variable.name for variable in self._model.among(mask))
                raise InputError(
                    f"The value of {names} makes a term's weight {weight}. "
                    "Check its prior and its initial value."
                )
            weights[k] = weight
        return weights

    def _join(self) -> Target:
        moving = [self.shares[reading.factor] for reading in self._moving]
        target = Target.join(self.dim, [self._fixed, *moving]) if moving else self._fixed
        return target.reweighted(self.weights) if self._dials else target

    def _follow(self, point: Point) -> None:
        values, changed = self._model.values, 0
        for k, variable in enumerate(self._followed):
            value = np.asarray(point[variable.value_var.name])
            if (raw := value.tobytes()) != self._seen[k] or variable.reads & changed:
                values.set(variable.node, variable.natural(value.copy(), values))
                self._seen[k] = raw
                changed |= variable.bit
        self._stale |= changed

    def update(self, point: Point) -> Change:
        """Follow the outside variables and the data to a point, and tell what changed."""
        for container, seen in self._data:
            if container.storage[0] is not seen:
                self._model.measure()
                self._build(Chooser(self._model, self._assumed))
                self.update(point)
                return Change.DATA
        self._follow(point)
        if not self._stale:
            return Change.NONE
        moved = [reading for reading in self._moving if reading.mask & self._stale]
        change, before = Change.NONE, self.weights
        if moved:
            self._reader.forget(self._stale)
            for reading in moved:
                self._read_again(reading)
        self.weights = self._weigh()
        if moved:
            self.target, change = reconcile(self.target, self._join())
        self._stale = 0
        return change or (
            Change.NONE if before.tobytes() == self.weights.tobytes() else Change.WEIGHTS
        )

    def _read_again(self, reading: FactorReading) -> None:
        reading.parts = reading.read(self._reader)
        share = self._share(reading)
        old, new = self.shares[reading.factor].equalities, share.equalities
        if not matrices.same(old.matrix, new.matrix) or (old.offset != new.offset).any():
            raise self._tied(reading.factor.name, reading.mask)
        self.shares[reading.factor] = share

    def to_natural(self, point: Point) -> np.ndarray:
        """Return x at a point."""
        values, x = self._model.values, np.empty(self.dim)
        if self._linked:
            self._follow(point)
        for variable, where in self._layout.slices.items():
            value = variable.natural(point[variable.value_var.name], values)
            x[where] = value.ravel()
            if self._linked:
                values.set(variable.node, value)
        return x

    def to_point(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the block's part of a point, given the outside variables of the latest one."""
        values, point = self._model.values, {}
        for variable, where in self._layout.slices.items():
            value = x[where].reshape(variable.shape)
            point[variable.value_var.name] = variable.transformed(value, values)
            if self._linked:
                values.set(variable.node, value.copy())
        return point

    def split(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis of an array into the block's variables, by name."""
        slices, lead = self._layout.slices, draws.shape[:-1]
        return {v.name: draws[..., where].reshape(lead + v.shape) for v, where in slices.items()}

    def evaluate(
        self, variables: Sequence[Node], values: Mapping[str, np.ndarray]
    ) -> list[np.ndarray]:
        """Evaluate the model's expressions at draws of its free variables, given by name."""
        return draws.evaluate(self._model, variables, values)

    def verify(self, xs: np.ndarray) -> None:
        """Compare the target with the model's log-probability at a few rows inside K.

        Raises
        ------
        ModelMismatchError
            If they differ by more than a constant.
        """
        xs = np.atleast_2d(np.asarray(xs, float))
        points = [{v.node: named[v.name] for v in self._block} for named in map(self.split, xs)]
        shares = [(factor, share.reweighted(self.weights)) for factor, share in self.shares.items()]
        verification.verify(self._model.values, shares, xs, points)

    @cached_property
    def _scales(self) -> dict[FreeVariable, Scale]:
        model, found = self._model, {}
        splitter = Splitter(self._reader, model.variables)
        for variable in model.variables:
            if not variable.bit & self._reader.block:
                scale = read_scale(model, variable, self._readings, self._dials, splitter)
                if scale is not None and self._confirm(scale, variable):
                    found[variable] = scale
        return found

    def _confirm(self, scale: Scale, variable: FreeVariable) -> bool:
        x = np.concatenate([self._model.values[v.node].ravel() for v in self._block])
        energies = np.zeros(len(self._dials))
        for term in self.target.reweighted(self.weights).terms:
            if term.dial is not None and scale.exponents[term.dial]:
                energies[term.dial] += term.value(x)
        return matches_model(scale, variable, self._model, energies)

    @property
    def scales(self) -> list[Scale]:
        """The outside variables that act only as scales."""
        return list(self._scales.values())

    @property
    def scale_value_vars(self) -> list[Node]:
        """The value variables of `scales`."""
        return [variable.value_var for variable in self._scales]

    def typical_scales(self) -> list[float]:
        """Return the values that PyMC would start `scales` from."""
        graph, values = self._model.graph, self._model.values
        return [values[graph.add(support_point(v.rv))].item() for v in self._scales]

    def scale_values(self, point: Point) -> np.ndarray:
        """Return the natural values of `scales` at a point."""
        values = self._model.values
        return np.array([v.natural(point[v.value_var.name], values).item() for v in self._scales])

    def scale_point(self, values: Sequence[float]) -> dict[str, np.ndarray]:
        """Return the part of a point that gives `scales` these natural values."""
        return {
            v.value_var.name: v.transformed(np.full(v.shape, value), self._model.values)
            for v, value in zip(self._scales, values, strict=True)
        }

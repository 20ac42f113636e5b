"""The base classes of convex functions."""

import copy
from collections.abc import Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.failures import Failure
from pymc_lift.convex.oracle import Oracle, Routine, ask_each, ask_prox
from pymc_lift.convex.solvers import prox_by_bisection, prox_by_bundle
from pymc_lift.errors import InputError, OracleError
from pymc_lift.native.matrices import finite
from pymc_lift.native.memory import aligned_vectors

Tails: TypeAlias = tuple[np.ndarray | float, np.ndarray | float]


class Function:
    """A convex function of a vector ``z``, with value, subgradient and prox.

    A catalogue function sets the class attributes and passes its parameters to this
    constructor. Each parameter is a scalar or has one value for each entry of ``z``.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier.
    *params : array_like
        The function's other parameters.
    """

    label: str  # what `explain` calls it
    evaluate: ClassVar[Routine]
    closed_prox: ClassVar[Routine | None] = None
    separable: ClassVar[bool] = False  # a sum over the entries of z
    stackable: ClassVar[bool] = True  # two of them are one, of the joined vectors
    polyhedral: ClassVar[bool] = False  # piecewise linear; if separable, kinked at zero only
    smooth: ClassVar[bool] = False  # its curvature is bounded where draws go
    elbowed: ClassVar[bool] = False  # has a kink away from zero
    opaque: ClassVar[bool] = False  # known through its oracles only
    degree: ClassVar[int] = 2  # how fast it grows about its minimum
    has_subgradient = True
    has_prox = False  # the user gave one
    broadcasts = True  # parameters for one entry serve for any number

    def __init__(self, weight: ArrayLike = 1.0, *params: ArrayLike) -> None:
        what = f"A parameter of {type(self).__name__}"
        self.params = [finite(param, what).ravel() for param in (weight, *params)]
        if (self.weight < 0).any():
            raise InputError(f"The weight of {type(self).__name__} must not be negative.")

    @property
    def weight(self) -> np.ndarray:
        """The multiplier, as a vector."""
        return self.params[0]

    def value(self, z: ArrayLike) -> float:
        """Return the value at ``z``, which is infinite outside the domain."""
        return float(self.at_each(np.asarray(z).reshape(1, -1))[0][0])

    def subgradient(self, z: ArrayLike) -> np.ndarray:
        """Return a subgradient at ``z``."""
        return self.at_each(np.reshape(z, (1, -1)))[1].reshape(np.shape(z))

    def prox(self, z: ArrayLike, step: float = 1.0) -> np.ndarray:
        """Return the minimiser of ``step * f(x) + |x - z|**2 / 2``."""
        oracle = self.bind(np.size(z), prox=True)
        oracle.z[:] = np.ravel(z)
        ask_prox(oracle, checked_step(step))
        if np.isnan(oracle.out).any() or np.isnan(oracle.excess):
            raise self.failure(oracle)
        if oracle.excess == np.inf:
            raise OracleError(
                f"The prox of '{self.label}' cannot be found from subgradients, since the search "
                "left its domain. Give it a prox."
            )
        return oracle.out.reshape(np.shape(z))

    def at_each(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and subgradients at the rows of ``points``."""
        points = np.ascontiguousarray(points, np.float64)
        points = points if points.flags.writeable else points.copy()
        oracle = self.bind(points.shape[1])
        values, slopes = np.empty(len(points)), np.empty(points.shape)
        if not ask_each(oracle, points, values, slopes):
            raise self.failure(oracle)
        return values, slopes

    def table(self, size: int) -> np.ndarray:
        """Return the parameters with one column for each of ``size`` entries."""
        table = np.empty((len(self.params), size))
        for k, param in enumerate(self.params):
            if param.size not in (1, size) or not (self.broadcasts or self.params[-1].size == size):
                count = param.size if self.broadcasts else self.params[-1].size
                raise InputError(
                    f"{type(self).__name__} has parameters for {count} entries but is applied "
                    f"to {size}. Make its weights, groups or shape fit its argument."
                )
            table[k] = param
        return table

    def bind(self, size: int, prox: bool = False) -> Oracle:
        """Return a fresh oracle record for vectors of this size."""
        room = aligned_vectors(3, size)
        oracle = Oracle(params=self.table(size), z=room[0], slope=room[1], out=room[2])
        self.attach(oracle, prox)
        return oracle

    def attach(self, oracle: Oracle, prox: bool) -> None:
        """Set the oracle's entry points."""
        oracle.evaluate = self.evaluate.address
        if prox:
            solver = prox_by_bisection if self.separable else prox_by_bundle
            oracle.prox = (self.closed_prox or solver).address

    def failure(self, oracle: Oracle) -> BaseException:
        """Return the error to raise after the oracle answered NaN."""
        return OracleError(f"The oracle of '{self.label}' returned NaN. Check its input.")

    def failures(self, oracle: Oracle) -> list[Failure]:
        """List what could not be computed, and was carried on from, since the oracle last forgot.

        It takes no time unless something failed.
        """
        return []

    def accusation(self, name: str) -> Exception:
        """Return the error to raise after the oracle cut off a feasible point."""
        return OracleError(
            f"The oracle of '{name}' gave a cut that removes a point known to be feasible. "
            "Either it is not convex, or its subgradient, prox or separation oracle is wrong."
        )

    def matches(self, other: "Function") -> bool:
        """Tell whether ``other`` is this function, with the same parameters."""
        if self is other:
            return True
        alike = type(self) is type(other) and not self.opaque
        return alike and all(map(np.array_equal, self.params, other.params))

    def joined(self, functions: Sequence["Function"], sizes: Sequence[int]) -> Self:
        """Return the sum of stackable functions of this class, on their joined vectors."""
        result = copy.copy(self)
        tables = [function.table(size) for function, size in zip(functions, sizes, strict=True)]
        result.params = list(np.concatenate(tables, axis=1))
        return result

    def stiffness(self) -> np.ndarray | float:
        """Return a typical curvature of each entry, before any point is known."""
        return self.weight if self.degree == 2 else 0.5 * self.weight**2

    def curvature(self, z: np.ndarray) -> np.ndarray | float:
        """Return each entry's curvature near ``z``."""
        return self.stiffness()

    def newton_model(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return slope and curvature near ``z``, with kinks rounded off at the scale of one nat."""
        return self.subgradient(z), np.asarray(self.curvature(z))

    def tails(self) -> Tails:
        """Return bounds on each entry's slope at minus and at plus infinity."""
        return -np.inf, np.inf


def checked_step(step: float) -> float:
    """Return the step of a prox, refusing one that is not positive and finite."""
    if not 0 < step < np.inf:
        raise InputError(f"The step of a prox must be positive and finite, not {step}.")
    return float(step)


def group_ends(groups: ArrayLike | None) -> np.ndarray:
    """Mark the last entry of each of the consecutive groups with the given sizes."""
    if groups is None:
        return np.zeros(1)
    sizes = np.asarray(groups).ravel()
    if sizes.dtype.kind not in "iu" or not sizes.size or (sizes < 1).any():
        raise InputError("groups must list the sizes of consecutive groups, as positive integers.")
    ends = np.zeros(sizes.sum())
    ends[np.cumsum(sizes) - 1] = 1.0
    return ends


class GroupFunction(Function):
    """A weighted sum over consecutive groups of entries.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier, for all groups or for each.
    groups : array_like of int, optional
        The sizes of the groups. By default all entries form one group.
    """

    def __init__(self, weight: ArrayLike = 1.0, groups: ArrayLike | None = None) -> None:
        ends = group_ends(groups)
        if np.size(weight) not in (1, ends.sum()):
            raise InputError(f"{type(self).__name__} takes one weight, or one for each group.")
        if np.size(weight) > 1:
            weight = np.repeat(np.ravel(weight), np.ravel(groups))  # type: ignore[arg-type]
        super().__init__(weight, ends)
        self.broadcasts = groups is None

    def table(self, size: int) -> np.ndarray:
        """Return each entry's weight, and whether it ends a group."""
        table = super().table(size)
        table[1, -1:] = 1.0
        return table

    def over_groups(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce ``values`` within each group, and give every entry its group's result."""
        stops = np.flatnonzero(self.table(values.size)[1]) + 1
        sizes = np.diff(stops, prepend=0)
        return np.repeat(reduce.reduceat(values, stops - sizes), sizes)

    def tails(self) -> Tails:
        """Return the slopes of the weighted l1 norm, which bounds the function."""
        return -self.weight, self.weight

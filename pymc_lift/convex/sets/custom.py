"""Convex sets given as Python callables."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.custom import PythonFunction
from pymc_lift.convex.oracle import Oracle
from pymc_lift.convex.sets.base import ConvexSet
from pymc_lift.convex.target import Region, Target, Term
from pymc_lift.errors import InputError, OracleError


def separate_by_projection(
    project: Callable[[np.ndarray], ArrayLike], x: ArrayLike
) -> tuple[np.ndarray, float] | None:
    """Separate a point from a convex set that is known by its projection (Lemma B.3).

    Parameters
    ----------
    project : callable
        Returns the nearest point of the set.
    x : array_like
        The point.

    Returns
    -------
    tuple or None
        None inside the set. Otherwise ``(normal, offset)``, with
        ``normal @ y <= offset`` for every y in the set.
    """
    x = np.asarray(x, dtype=np.float64)
    foot = np.asarray(project(x.copy()), dtype=np.float64)
    size = np.abs(x).max()
    distance = np.abs(x - foot).max()
    if distance <= 1e-14 * size:
        return None
    if distance < 1e-7 * size:
        # So short a difference is mostly rounding. Step further out and project again.
        x = foot + (x - foot) * (1e-7 * size / distance)
        foot = np.asarray(project(x.copy()), dtype=np.float64)
    return x - foot, float((x - foot) @ foot)


class Excess(PythonFunction):
    """Presents a set as a function: -1 inside, and outside the excess over a cut.

    A query inside leaves the slope alone, so that a search that ends just inside the
    boundary still holds the last normal.
    """

    def __init__(self, owner: "CustomSet") -> None:
        super().__init__()
        self.owner, self.label = owner, owner.label

    def answer(self, oracle: Oracle) -> None:
        """Call the user's separation oracle."""
        cut = self.owner.separate(oracle.z)
        if cut is None:
            oracle.value = -1.0
            return
        length = np.linalg.norm(cut[0])
        oracle.slope[:] = cut[0] / length
        oracle.value = max((cut[0] @ oracle.z - cut[1]) / length, 1e-300)


class CustomSet(ConvexSet):
    """A convex set with an interior, known by a separation or a projection oracle.

    Parameters
    ----------
    separate : callable, optional
        ``separate(x)`` returns None inside the set. Outside, it returns a normal with
        ``normal @ y <= normal @ x`` for every y in the set, or, which saves many calls,
        a pair ``(normal, offset)`` with ``normal @ y <= offset <= normal @ x``.
    project : callable, optional
        ``project(x)`` returns the nearest point of the set.
    name : str, default "custom set"
        What errors call it.
    """

    def __init__(
        self,
        separate: Callable[[np.ndarray], ArrayLike | tuple[ArrayLike, float] | None] | None = None,
        project: Callable[[np.ndarray], ArrayLike] | None = None,
        name: str = "custom set",
    ) -> None:
        if not (callable(separate) or callable(project)):
            raise InputError(f"'{name}' needs a separation or a projection oracle.")
        self._separate, self._project, self.label = separate, project, name
        self._excess = Excess(self)

    @property
    def has_projection(self) -> bool:
        """Whether a projection oracle was given."""
        return self._project is not None

    def constraints(self, dim: int) -> Target:
        """Return one region."""
        return Target.build(dim, regions=[Region((Term(self._excess).resolved(dim),), self.label)])

    def separate(self, x: ArrayLike) -> tuple[np.ndarray, float] | None:
        """Return None inside the set, and otherwise a checked ``(normal, offset)``."""
        x = np.array(x, dtype=np.float64)
        if self._separate is None:
            return separate_by_projection(self.project, x)
        cut = self._separate(x.copy())
        if cut is None:
            return None
        pair = cut if isinstance(cut, tuple) and len(cut) == 2 and np.ndim(cut[0]) == 1 else None
        normal = self._excess.checked(pair[0] if pair else cut, x.shape, "separation")
        offset = float(self._excess.checked(pair[1], (), "separation") if pair else normal @ x)
        rounding = 1e-9 * (np.abs(normal) @ np.abs(x) + abs(offset))
        if not 0 < np.abs(normal).max() < np.inf or offset > normal @ x + rounding:
            raise OracleError(
                f"The separation oracle of '{self.label}' gave a cut that does not separate the "
                "point. Return None inside the set, and a non-zero outward normal outside it."
            )
        return normal, offset

    def project(self, x: ArrayLike) -> np.ndarray:
        """Call the user's projection."""
        if self._project is None:
            return super().project(x)
        x = np.array(x, dtype=np.float64)
        return self._excess.checked(self._project(x), x.shape, "projection")

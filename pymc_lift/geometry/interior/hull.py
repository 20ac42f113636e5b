"""The affine hull of a polytope: its written equalities, and those that its walls hide."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_lift.geometry.gram import gram_entries
from pymc_lift.geometry.interior import equalities
from pymc_lift.geometry.interior.equalities import Solution
from pymc_lift.geometry.interior.path import Cloud, follow
from pymc_lift.geometry.interior.proofs import judge
from pymc_lift.geometry.interior.search import MANY_WALLS, guess_inside
from pymc_lift.geometry.interior.walls import CROSSED, Conflict, Pinched, Walls, drop_constant, sift
from pymc_lift.geometry.scaling import single_entries
from pymc_lift.native import matrices

_GRAM_ENTRIES, _RETRIES = 64_000_000, 3


@dataclass(frozen=True, eq=False)
class Hull:
    """Rows, of which those marked in ``level`` are known to hold as equalities.

    Attributes
    ----------
    rows : Walls
        In the user's coordinates.
    level : ndarray of bool
    widths : ndarray
        How far each coordinate is thought to range, which decides those that stay free.
    """

    rows: Walls
    level: np.ndarray
    widths: np.ndarray

    @cached_property
    def solution(self) -> Solution | None:
        """The points on the equalities, or None if there are none to meet."""
        if not self.level.any():
            return None
        solution = equalities.solve(self.rows[self.level], self.widths)
        return _snap(solution, self.rows[~self.level].extended(self.rows[self.level]))

    @cached_property
    def is_coupled(self) -> bool:
        """Whether equalities share coordinates, so that the widths are hard to guess."""
        if self.level.sum() < 2:
            return False
        matrix = self.rows.matrix[self.level]
        return bool(((matrices.row_counts(matrix) > 1) @ (1 * (matrix != 0))).max() > 1)

    @cached_property
    def walls(self) -> Walls:
        """The other rows in the free coordinates. Raises `Pinched` if two of them coincide."""
        walls = (
            self.rows if self.solution is None else self.solution.restrict(self.rows[~self.level])
        )
        walls = drop_constant(walls)
        duplicate, behind, pinched = sift(walls)
        if pinched.any():
            raise Pinched(walls[pinched])
        # Equalities make many bounds parallel. Elsewhere one that is behind may come forward.
        dropped = behind if self.is_coupled else duplicate
        return walls[~dropped] if dropped.any() else walls

    def contract(self, x: np.ndarray) -> np.ndarray:
        """Return the free entries of a vector, or those rows of a matrix."""
        return x if self.solution is None else x[self.solution.free]

    def expand(self, cloud: Cloud) -> Cloud:
        """Return a cloud in the user's coordinates."""
        if self.solution is None:
            return cloud
        basis = self.solution.basis
        return Cloud(basis @ cloud.point + self.solution.origin, basis @ cloud.steps)

    def flattened(self, proof: Pinched) -> "Hull":
        """Take pinched walls as equalities."""
        if (proof.rows.number < 0).any():
            raise Conflict(proof.rows, np.ones(len(proof.rows)))
        return replace(self, level=self.level | np.isin(self.rows.number, proof.rows.number))


def _snap(solution: Solution, walls: Walls) -> Solution:
    """Put each fixed coordinate that is within rounding of a bound exactly on it."""
    origin, fixed = solution.origin.copy(), matrices.row_sizes(solution.basis) == 0
    rows, columns, values = single_entries(walls.matrix)
    limits = 0.0 - walls.offset[rows] / values
    on = fixed[columns] & (np.abs(origin[columns] - limits) <= CROSSED * solution.size[columns])
    origin[columns[on]] = limits[on]
    return replace(solution, origin=origin)


class HullSearch:
    """Finds hidden equalities, and free coordinates that keep every coordinate's digits.

    ``hull`` and ``cloud`` hold what is known so far, in the user's coordinates.
    """

    def __init__(self, hull: Hull, start: np.ndarray) -> None:
        self.hull, self._start, self._reach = hull, start, hull.widths
        self.cloud: Cloud | None = None

    def flatten(self, proof: Pinched) -> None:
        """Take pinched walls as equalities."""
        hull = self.hull.flattened(proof)
        self.hull = hull if self.cloud is None else replace(hull, widths=self._widths(self.cloud))

    def _widths(self, cloud: Cloud) -> np.ndarray:
        return np.clip(cloud.widths(), 1e-100, self._reach)

    def locate(self, insist: bool) -> np.ndarray:
        """Return a guess in the free coordinates, which is inside unless the problem is easy.

        Unless told to ``insist``, this leaves easy problems to a linear program. Raises
        `Pinched` or `Conflict` with a proof that the walls have no interior.
        """
        hull = self.hull
        walls, start = hull.walls, hull.contract(self._start)
        hard = insist or hull.is_coupled or len(walls) > MANY_WALLS
        most = equalities.MAX_SEARCHED_DIMENSIONS**2 if hull.is_coupled else _GRAM_ENTRIES
        if not (hard and len(walls)) or gram_entries(walls.matrix) > most:
            return start
        guess = guess_inside(walls, start)
        if guess is not None and not hull.is_coupled:
            return guess
        if self.cloud is None:
            near = np.clip(start, *walls.bounds()) if guess is None else guess
            self.cloud = hull.expand(Cloud.about(near, hull.contract(self._reach)))
        inside = self._centre(self.cloud)
        kept = self.hull.contract(self._start)
        return kept if guess is start or inside is None else inside

    def _centre(self, cloud: Cloud) -> np.ndarray | None:
        """Follow the path, and again in other coordinates if the first ones were poor."""
        for retry in range(_RETRIES + 1):
            hull = self.hull
            cloud = Cloud(hull.contract(cloud.point), hull.contract(cloud.steps))
            reach = hull.contract(self._reach) + np.abs(hull.contract(self._start))
            ending = follow(hull.walls, cloud, reach)
            self.cloud = cloud = hull.expand(ending.cloud)
            if not ending.inside:
                judge(hull.walls, ending.closing, ending.weights)
            if retry == _RETRIES or (ending.inside and self._keeps_digits(cloud)):
                break
            self.hull = replace(hull, widths=self._widths(cloud))
        return ending.cloud.point if ending.inside else None

    def _keeps_digits(self, cloud: Cloud) -> bool:
        """Tell whether no coordinate is the difference of far wider ones."""
        solution, widths = self.hull.solution, cloud.widths()
        if solution is None:
            return True
        summed = (solution.basis * solution.basis) @ widths[solution.free] ** 2
        return bool((summed <= (1e3 * widths) ** 2).all())

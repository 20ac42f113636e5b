"""Restating a target in coordinates in which its set has an interior."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_lift.convex.target import Rows, Target
from pymc_lift.errors import NumericalError
from pymc_lift.geometry.interior.certificates import certify
from pymc_lift.geometry.interior.equalities import check_dimension, check_size
from pymc_lift.geometry.interior.hull import Hull, HullSearch
from pymc_lift.geometry.interior.search import domain_walls, search, usable
from pymc_lift.geometry.interior.walls import (
    CLOSED,
    SAFE,
    Conflict,
    Pinched,
    Walls,
    guess_widths,
    infeasible,
    unresolved,
)
from pymc_lift.geometry.progress import reporting
from pymc_lift.geometry.scaling import product
from pymc_lift.native.matrices import Matrix

# How nearly the rows that were removed must hold at the interior point, relative to their size.
_MET = 1e-9


@dataclass(frozen=True, eq=False)
class Reduction:
    """A target over u, where ``x = basis @ u + origin`` solves every equality.

    Attributes
    ----------
    target : Target
        Has no equalities, and no constant or duplicate walls.
    basis : ndarray, sparse matrix or None
        None stands for the identity.
    origin : ndarray
    inside : ndarray
        A value of u strictly inside the set, with finite energy.
    kept : ndarray
        The indices of the original walls that remain.
    free : ndarray
        The entries of x that make up u.
    """

    target: Target
    basis: Matrix | None
    origin: np.ndarray
    inside: np.ndarray
    kept: np.ndarray
    free: np.ndarray

    def expand(self, u: np.ndarray) -> np.ndarray:
        """Return x for ``u``, or for each row of ``u``."""
        return u if self.basis is None else (self.basis @ u.T).T + self.origin

    def contract(self, x: np.ndarray) -> np.ndarray:
        """Return u for ``x``, or for each row of ``x``."""
        return x if self.basis is None else x[..., self.free]

    def apply(self, target: Target) -> Target:
        """Restate a target in which the equalities and the dropped walls are as they were."""
        return _restate(target, self.basis, self.origin, self.kept)


def _restate(target: Target, basis: Matrix | None, origin: np.ndarray, kept: np.ndarray) -> Target:
    walls = target.walls if kept.size == len(target.walls) else target.walls[kept]
    if basis is None:
        return replace(target, walls=walls, equalities=Rows.join([], target.dim))
    return replace(
        target.with_terms(
            lambda term: replace(
                term, matrix=product(term.matrix, basis), offset=term.image(origin)
            )
        ),
        dim=basis.shape[1],
        walls=Rows(product(walls.matrix, basis), walls.image(origin), walls.names),
        equalities=Rows.join([], basis.shape[1]),
    )


def reduce(target: Target, start: np.ndarray) -> Reduction:
    """Remove the equalities, written or hidden, and find an interior point.

    Parameters
    ----------
    target : Target
    start : ndarray
        Any vector. It is kept as the interior point if it is one.

    Returns
    -------
    Reduction

    Raises
    ------
    InfeasibleError
        If a weighted sum of the target's own rows proves that no point satisfies them.
    NumericalError
        If neither a point nor such a proof is found.
    TooLargeError
        If the equalities couple too many coordinates.
    """
    start, first = usable(start), len(target.walls)
    rows = Walls.of(Rows.join([target.walls, target.equalities], target.dim), numbered=True)
    if len(domain := domain_walls(target)):
        rows = rows.extended(domain)
    level = rows.number >= first
    check_size(rows[level])
    widths = guess_widths(target.terms, Walls.of(target.walls))
    finder = HullSearch(Hull(rows, level, widths), start)
    with reporting():
        try:
            return _reduce(target, finder)
        except Conflict as conflict:
            failure = _verdict(conflict, finder.hull, ~level)
        except NumericalError as error:
            failure = error
        # An offset that was computed at some point carries the rounding of all that was summed.
        reach = np.abs(rows[~level].bounds())
        reach = np.where(np.isfinite(reach), reach, 0.0).max(axis=0)
        if finder.cloud is not None:
            reach = np.minimum(reach, np.abs(finder.cloud.point) + finder.cloud.widths())
        if reach.any():
            rows = replace(rows, size=rows.size + SAFE / CLOSED * (abs(rows.matrix) @ reach))
            with suppress(Conflict, NumericalError):
                return _reduce(target, HullSearch(Hull(rows, level, widths), start))
    raise failure


def _reduce(target: Target, finder: HullSearch) -> Reduction:
    insist = False
    # Every turn but the last two removes a wall.
    while True:
        try:
            guess = finder.locate(insist)
            return _finish(target, finder.hull, guess)
        except Pinched as proof:
            finder.flatten(proof)
        except NumericalError:
            if insist or finder.cloud is not None:
                raise
            insist = True


def _finish(target: Target, hull: Hull, guess: np.ndarray) -> Reduction:
    walls, solution = hull.walls, hull.solution
    kept = walls.number[walls.number >= 0]
    basis, origin, free = None, np.zeros(target.dim), np.arange(target.dim)
    if solution is not None and solution.free.size < target.dim:
        basis, origin, free = solution.basis, solution.origin, solution.free
    check_dimension(hull.rows[hull.level & (hull.rows.number >= len(target.walls))], free)
    reduced = _restate(target, basis, origin, kept)
    reduction = Reduction(reduced, basis, origin, search(reduced, walls, guess), kept, free)
    if solution is not None:
        _check_met(hull, reduction)
    return reduction


def _check_met(hull: Hull, reduction: Reduction) -> None:
    """Hold the interior point against the user's own rows."""
    u, rows = reduction.inside, hull.rows
    x = reduction.expand(u)
    summed = np.abs(x if reduction.basis is None else abs(reduction.basis) @ np.abs(u))
    size = abs(rows.matrix) @ (summed + np.abs(reduction.origin)) + np.abs(rows.offset)
    excess = np.where(hull.level, np.abs(rows.image(x)), rows.image(x))
    if (broken := excess > _MET * size).any():
        raise unresolved(rows.names[broken])


def _verdict(conflict: Conflict, hull: Hull, signed: np.ndarray) -> Exception:
    """Return the error for a conflict, which rounding may have made up."""
    rows, names = hull.rows, conflict.rows.names
    if (conflict.rows.number < 0).any():
        # Cuts and the edges of domains are not among the rows.
        return infeasible([*names, *rows.names[hull.level]])
    weights = certify(conflict, rows, hull.level, signed)
    return unresolved(names) if weights is None else infeasible([*names, *rows.names[weights != 0]])

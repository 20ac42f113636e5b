"""A target and its scales as one energy, which is evaluated at many points in a call."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_lift.convex.oracle import ask_each
from pymc_lift.convex.scale import Scale
from pymc_lift.convex.target import Rows, Target, Term
from pymc_lift.native import matrices

_CALL = 20  # the overhead of a call, in evaluations
_DENSE_ENTRIES = 20_000  # under which a sparse product is mostly overhead


class _Part:
    """A term with an oracle of its own. Where that fails, the value is infinite."""

    def __init__(self, term: Term) -> None:
        small = term.matrix.shape[0] * term.matrix.shape[1] <= _DENSE_ENTRIES
        self.term = replace(term, matrix=matrices.dense(term.matrix)) if small else term
        self._transposed = self.term.matrix.T
        self._oracle = term.function.bind(term.offset.size)

    def _ask(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = np.empty(len(images)), np.empty(images.shape)
        if not ask_each(self._oracle, images, values, slopes):
            failure = self.term.function.failure(self._oracle)
            if not isinstance(failure, Exception):
                raise failure  # such as Ctrl-C
        return values, slopes

    def _rounded(self, images: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return values, slopes and loads with each kink rounded off over one nat."""
        low, high = self.term.function.tails()
        middle, half = weights * (high + low) / 2, weights * (high - low) / 2
        levels = half * images
        heights = np.sqrt(levels**2 + 1)
        tilts, turns = (middle * images).sum(axis=1), levels / heights
        loads = tilts + np.einsum("ij,ij->i", levels, turns)
        return tilts + heights.sum(axis=1), middle + half * turns, loads

    def __call__(
        self, us: np.ndarray, factors: np.ndarray | float = 1.0, exact: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, the gradients and the rates of change with the log of the weight."""
        term, images = self.term, np.ascontiguousarray(self.term.image(us))
        weights = np.asarray(term.weight * factors).reshape(-1, 1)
        if term.function.separable and term.function.polyhedral and not exact:
            values, slopes, loads = self._rounded(images, weights)
        else:
            values, slopes = self._ask(images)
            values = loads = weights[:, 0] * values
            slopes *= weights
        constant = weights[:, 0] * term.constant
        return values + constant, (self._transposed @ slopes.T).T, loads + constant


def _walls(target: Target, scales: Sequence[Scale]) -> Rows:
    """Return the flat walls, with the bounds of the scales, as functions of z."""
    walls, dim = target.walls, target.dim + len(scales)
    if not scales:
        return walls
    padded = matrices.stack([walls.matrix, matrices.zeros(len(walls), len(scales))], axis=1)
    axes = sparse.eye_array(len(scales), dim, k=target.dim).toarray()
    with np.errstate(divide="ignore"):
        offsets = np.concatenate(np.log([[s.lower, s.upper] for s in scales]).T * [[1], [-1]])
    bounds = Rows.named(np.vstack([-axes, axes]), offsets, "scales")[np.isfinite(offsets)]
    return Rows.join([replace(walls, matrix=padded), bounds], dim)


class Landscape:
    """The negative log-density of z, which joins u and the logarithms of the scales.

    Attributes
    ----------
    target : Target
        Has no equalities.
    walls : Rows
        The flat walls, in z.
    outer, inner : ndarray
        The entries of z that are logarithms of scales, whether in u or beside it, and the rest.
    spent : int
        The evaluations so far.
    """

    def __init__(
        self, target: Target, weights: np.ndarray, scales: Sequence[Scale], logged: np.ndarray
    ) -> None:
        self.target, self.scales = target.reweighted(weights), scales
        self.dim = target.dim + len(scales)
        self.walls = _walls(target, scales)
        is_outer = np.append(logged, np.ones(len(scales), bool))
        self.outer, self.inner = np.flatnonzero(is_outer), np.flatnonzero(~is_outer)
        self.spent = 0
        self._terms = [_Part(term) for term in self.target.terms if term.weight]
        self._remainder = [_Part(term) for term in target.remainder]
        self._bent = [[_Part(term) for term in region.terms] for region in target.regions]
        self._bent += [[_Part(term)] for term in target.curved]
        self._exponents = np.reshape([s.exponents for s in scales], (len(scales), len(weights)))
        self._at = np.log([scale.at for scale in scales])

    def __call__(
        self, zs: np.ndarray, powers: tuple[float, float] = (1.0, 1.0), exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the energy and its gradient at each row, with barriers for all but flat walls.

        The convex terms and the remainder are multiplied by their ``powers``. Unless it is to be
        ``exact``, simple kinks are rounded off, since they would stall a climb.
        """
        self.spent += len(zs) + _CALL
        dim = self.target.dim
        us, logs = zs[:, :dim], zs[:, dim:]
        values, slopes = np.zeros(len(zs)), np.zeros(zs.shape)
        factors = np.exp((logs - self._at) @ self._exponents) if self.scales else None
        for parts, power in zip((self._terms, self._remainder), powers, strict=True):
            for part in parts:
                if factors is None or (slot := part.term.slot) is None:
                    value, slope, _ = part(us, power, exact)
                else:
                    value, slope, loads = part(us, power * factors[:, slot], exact)
                    slopes[:, dim:] += loads[:, None] * self._exponents[:, slot]
                values += value
                slopes[:, :dim] += slope
        for k, scale in enumerate(self.scales):
            value, slope = scale.energy_of_log(logs[:, k])
            values += value
            slopes[:, dim + k] += slope
        for room, slope in self._rooms(us):
            values -= np.log(room)
            slopes[:, :dim] += slope / room[:, None]
        return np.where(np.isfinite(values + slopes.sum(axis=1)), values, np.inf), slopes

    def _rooms(self, us: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return how far each region's or curved wall's function is under zero, and its slope."""
        rooms = []
        for parts in self._bent:
            values, slopes, _ = zip(*(part(us) for part in parts), strict=True)
            rooms.append((-np.sum(values, axis=0), np.sum(slopes, axis=0)))
        return rooms

    def fenced(
        self, zs: np.ndarray, powers: tuple[float, float] = (1.0, 1.0)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the same with a barrier for every wall, which holds a climb about one nat off."""
        values, slopes = self(zs, powers)
        if not len(self.walls):
            return values, slopes
        slack = -self.walls.image(zs)
        values = np.where((slack > 0).all(axis=1), values - np.log(slack).sum(axis=1), np.inf)
        return values, slopes + (1 / slack) @ self.walls.matrix

    def log_density(self, z: np.ndarray) -> float:
        """Return the log-density at a point inside, with no barrier."""
        rooms = self._rooms(z[None, : self.target.dim])
        return float(-self(z[None], exact=True)[0][0] - sum(np.log(room[0]) for room, _ in rooms))

    def drawn_in(self, z: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Move the entries that broken flat walls involve toward a point inside, until none is."""
        z, matrix = z.copy(), self.walls.matrix
        for _ in range(60):
            if not (broken := self.walls.image(z) >= 0.2 * self.walls.image(inside)).any():
                break
            moved = broken @ abs(matrix) > 0
            z[moved] = (z[moved] + inside[moved]) / 2
        return z

"""How stiff each row of a target is: the weights W in the precision ``sum(A.T @ W @ A)``."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from pymc_lift.convex.function import Function
from pymc_lift.convex.functions import Quadratic, Total
from pymc_lift.convex.target import Target, Term
from pymc_lift.geometry.metric.precision import Roots, diagonal_of, root_of, squares
from pymc_lift.native.matrices import scale_rows

_MOST_DRAWS = 200


def weighted(term: Term, factor: float = 1.0) -> Function:
    """Return a catalogue term's function with its weight inside, where it sets a kink's scale."""
    function = copy.copy(term.function)
    function.params = [function.weight * term.weight * factor, *function.params[1:]]
    return function


def newton_model(term: Term, u: np.ndarray, factor: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and the curvature of ``factor * term``, in the term's argument."""
    z, scale = term.image(u), term.weight * factor
    if type(term.function) is Quadratic:
        curvature = scale * term.function.weight + np.zeros(z.size)
        return curvature * z, curvature
    if term.function.opaque:
        slope, curvature = (scale * part for part in term.function.newton_model(z))
    else:
        slope, curvature = weighted(term, factor).newton_model(z)
    return slope, curvature if np.ndim(curvature) == 2 else curvature + np.zeros(z.size)


def _unit(term: Term) -> np.ndarray:
    """Return the curvature that a term's parameters alone suggest."""
    if term.function.opaque:
        return np.full(1, term.weight)
    return weighted(term).stiffness() + np.zeros(term.offset.size)


def _ratio(curvature: np.ndarray, term: Term) -> np.ndarray:
    unit = _unit(term)
    return curvature / np.where(unit > 0, unit, np.inf)


@dataclass(frozen=True, eq=False)
class Stiffness:
    """Curvatures of a target's rows.

    Each term's is a ratio to what its parameters suggest, so that it follows them; ``seen``
    holds the weights under which it was found. ``regions`` has a curvature for each term of
    each region, and ``cuts`` further rows that stand for their boundaries. A ``settled``
    stiffness is known better than a window of draws could tell it.
    """

    ratios: list[np.ndarray]
    seen: list[np.ndarray]
    walls: np.ndarray
    regions: list[np.ndarray]
    cuts: np.ndarray
    settled: bool = False

    @classmethod
    def of(
        cls, target: Target, curvatures: list[np.ndarray], walls: np.ndarray, cuts: np.ndarray
    ) -> "Stiffness":
        """Build from a curvature for every term, the regions' included."""
        ratios = [_ratio(c, term) for c, term in zip(curvatures, target.terms, strict=False)]
        seen = [term.function.weight for term in target.terms]
        return cls(ratios, seen, walls, curvatures[len(ratios) :], cuts)

    def curvature(self, k: int, term: Term) -> np.ndarray:
        """Return the curvature of a target's term k, as a vector or a matrix."""
        function, unit = term.function, _unit(term)
        known = k < len(self.ratios) and len(self.ratios[k]) == term.offset.size
        if known and function.degree == 1:
            # What was learnt about a kink does not carry over to other weights.
            known = np.array_equal(self.seen[k], function.weight)
        if known and type(function) is not Quadratic:
            return self.ratios[k] * unit
        return unit + np.zeros(term.offset.size)

    def roots(self, target: Target) -> Roots:
        """Return the precision's parts: each term's, then those of the constraints."""
        roots = [root_of(t.matrix, self.curvature(k, t)) for k, t in enumerate(target.terms)]
        inner = target.every_term[len(roots) :]
        for term, curvature in zip(inner, self.regions, strict=False):
            if len(curvature) == term.offset.size:
                roots.append(root_of(term.matrix, curvature))
        return [*roots, scale_rows(target.walls.matrix, np.sqrt(self.walls)), self.cuts]

    def diagonal(self, target: Target) -> np.ndarray:
        """Return the precision's diagonal, with ones where nothing is known."""
        return diagonal_of(self.roots(target))

    def refined(self, target: Target, walls: np.ndarray, terms: list[np.ndarray]) -> "Stiffness":
        """Learn from draws of the walls' rows and of each term's argument.

        A term's mean curvature is the regression slope of its subgradient on its argument
        (Stein's identity). A wall counts by how near the draws come to it.
        """
        trust = len(walls) / (len(walls) + 10.0)
        curvatures = [self.curvature(k, term) for k, term in enumerate(target.terms)]
        for k, (term, z) in enumerate(zip(target.terms, terms, strict=False)):
            if type(term.function) in (Quadratic, Total) or curvatures[k].ndim == 2:
                continue
            z = z[:: len(z) // _MOST_DRAWS + 1]
            if z.shape[1] != term.offset.size or term.function.opaque:
                continue
            slopes = term.weight * term.function.at_each(z)[1]
            z = z - z.mean(axis=0)
            with np.errstate(all="ignore"):
                variance = np.einsum("ij,ij->j", z, z) / len(z)
                found = np.einsum("ij,ij->j", slopes, z) / (len(z) * variance)
                curvatures[k] = _blend(curvatures[k], found, variance, trust)
        with np.errstate(all="ignore"):
            variance = walls.var(axis=0)
            found = np.exp(0.5 - 0.5 * walls.mean(axis=0) ** 2 / variance) / variance
            found = _blend(self.walls, found, variance, trust)
        return replace(Stiffness.of(target, curvatures, found, self.cuts), regions=self.regions)


def _blend(old: np.ndarray, found: np.ndarray, variance: np.ndarray, trust: float) -> np.ndarray:
    """Average two curvatures. An old one that the draws' spread rules out is cut down first."""
    mean = trust * np.maximum(found, 0.0) + (1 - trust) * np.minimum(old, 2.0 / variance)
    return np.where(np.isfinite(found), mean, old)


def shares(roots: Roots) -> list[float]:
    """Return roughly what part of the precision each root makes up."""
    diagonals = [squares(root) for root in roots]
    total = np.maximum(np.sum(diagonals, axis=0), 1e-300)
    return [float(np.mean(diagonal / total)) for diagonal in diagonals]

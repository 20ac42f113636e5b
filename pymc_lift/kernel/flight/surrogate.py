"""A quadratic that is close to a smooth f over the bulk of the target, to bounce off instead."""

from typing import NamedTuple

import numpy as np

from pymc_lift.convex.functions import Quadratic
from pymc_lift.convex.lifting.packing import Packing, faces_of
from pymc_lift.convex.target import Target, Term
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.geometry.metric.metrics import DenseMetric
from pymc_lift.native.memory import LINE

_STIFFEST, _SOFTEST = 4.0, 1e-4  # curvatures, where the whole target has about 1
_HALVINGS = 8  # of the sphere, after which it would show only the centre
_BATCH_ENTRIES = 250_000  # of a term's rows at once, which stay in the cache


class Fit(NamedTuple):
    """Orthonormal ``axes`` in y, by column, and a diagonal quadratic ``term`` along them.

    ``misfit`` is the usual size of an entry of the gradient that it leaves.
    """

    axes: np.ndarray
    term: Term
    misfit: float


def _gradients(terms: list[Term], points: np.ndarray) -> np.ndarray:
    """Return the gradient of a sum of terms at each row, or NaN outside its domain."""
    total = np.zeros_like(points)
    for term in terms:
        size = _BATCH_ENTRIES // term.offset.size + LINE
        for rows in (slice(start, start + size) for start in range(0, len(points), size)):
            values, slopes = term.function.at_each(term.image(points[rows]))
            total[rows] += term.weight * (slopes @ term.matrix)
            total[rows][values == np.inf] = np.nan
    return total


def fit_quadratic(target: Target, centre: np.ndarray, root: np.ndarray) -> Fit | None:
    """Match the mean gradient and Hessian of f where ``u = centre + root @ y`` and y is white.

    The means are over opposite points on a sphere. It shrinks until it is clear of the edge of
    f's domain, and if it never is there is no fit.
    """
    terms = [target.terms[k] for k in faces_of(target)["f"]]
    dim = target.dim
    # A coordinate axis may load a few rows with the whole radius, far out in their tails.
    rays = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, dim)))[0]
    for radius in np.sqrt(dim) * 0.5 ** np.arange(_HALVINGS):
        steps = radius * rays @ root.T
        with np.errstate(all="ignore"):
            ahead, behind = (_gradients(terms, centre + way * steps) @ root for way in (1, -1))
            bends = (ahead - behind) / (2 * radius)
        if (np.abs(bends) < _STIFFEST).all():
            hessian = (rays.T @ bends + bends.T @ rays) / 2
            slope = (ahead + behind).mean(axis=0) / 2
            left = np.array([ahead - radius * rays @ hessian, behind + radius * rays @ hessian])
            # What is left grows with the square of the radius.
            misfit = np.sqrt(np.mean((left - slope) ** 2)) * dim / radius**2
            values, axes = np.linalg.eigh(hessian)
            lengths = np.sqrt(np.maximum(values, _SOFTEST))
            term = Term(Quadratic(), np.diag(lengths), slope @ axes / lengths, role="f")
            return Fit(axes, term, misfit)
    return None


class SurrogateFrame(Frame):
    """A dense frame along the axes of a fit, in which that is diagonal."""

    def __init__(self, target: Target, centre: np.ndarray, metric: DenseMetric, fit: Fit) -> None:
        super().__init__(target, centre, DenseMetric(metric.root @ fit.axes))
        self.fit = fit

    def pack(self, by_prox: str) -> Packing:
        """Return fresh records, with the fit as their surrogate."""
        return Packing(self.white, by_prox, self.metric.pack(), surrogate=self.fit.term)

"""Minimising smooth terms plus envelopes, by the augmented Lagrangian method.

Between updates of the multipliers the objective is differentiable. Newton's method
minimises it, with L-BFGS corrections for the curvature that a diagonal cannot show.
"""

from collections.abc import Callable

import numpy as np

from pymc_lift.convex.target import Term
from pymc_lift.geometry.gram import factorise
from pymc_lift.geometry.metric.precision import Roots, dense_root, root_of
from pymc_lift.geometry.metric.stiffness import newton_model
from pymc_lift.geometry.mode.envelopes import Envelope
from pymc_lift.native import matrices

Solve = Callable[[np.ndarray], np.ndarray]

_DENSE_DIMENSIONS, _MEMORY = 300, 30


def invert(roots: Roots) -> Solve:
    """Return the product with the inverse of a precision."""
    if roots[0].shape[1] <= _DENSE_DIMENSIONS:
        root = dense_root(roots)
        return lambda vector: root @ (vector @ root)
    stacked = matrices.tidy(matrices.stack(roots))
    return factorise(stacked, np.ones(stacked.shape[0]))[0]


class Lagrangian:
    """Smooth terms and envelopes, with the point ``u`` and the springs' tension."""

    def __init__(self, smooth: list[Term], envelopes: list[Envelope], u: np.ndarray) -> None:
        self.smooth, self.envelopes, self.u, self.tension = smooth, envelopes, u, 1.0

    def gradient(self, u: np.ndarray) -> np.ndarray | None:
        """Return the gradient, or None where a smooth term is infinite."""
        total = np.zeros(u.size)
        for term in self.smooth:
            values, slopes = term.function.at_each(term.image(u)[None])
            if not np.isfinite(values[0]):
                return None
            total += term.weight * (slopes[0] @ term.matrix)
        for envelope in self.envelopes:
            total += envelope.pull(u, self.tension)[0] @ envelope.matrix
        return total if np.isfinite(total).all() else None

    def descend(self, tolerance: float, steps: int) -> np.ndarray:
        """Move ``u`` until Newton's decrement is under the tolerance. Return the gradient."""
        gradient, pairs = self.gradient(self.u), list[tuple[np.ndarray, np.ndarray]]()
        assert gradient is not None
        roots = [root_of(term.matrix, newton_model(term, self.u)[1]) for term in self.smooth]
        held = None
        for _ in range(steps):
            curvatures = [envelope.curvature(self.u, self.tension) for envelope in self.envelopes]
            now = np.concatenate([np.zeros(0), *curvatures])
            if held is None or (np.abs(np.log(now / held)) > 2).any():
                springs = map(root_of, (envelope.matrix for envelope in self.envelopes), curvatures)
                solve, held, pairs = invert([*roots, *springs]), now, []
            step = -_corrected(solve, pairs, gradient)
            if not -gradient @ step > tolerance**2:
                break
            u, fresh = self._search(step, gradient)
            if (u - self.u) @ (fresh - gradient) <= 0:
                break
            pairs = [*pairs[-_MEMORY:], (u - self.u, fresh - gradient)]
            self.u, gradient = u, fresh
        return gradient

    def _search(self, step: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find where the slope along a step nearly vanishes. Values would have too few digits."""
        first, best = gradient @ step, (self.u, gradient)
        low, at_low, high, at_high, length = 0.0, first, np.inf, np.inf, 1.0
        for turn in range(60):
            u = self.u + length * step
            fresh = self.gradient(u)
            slope = np.inf if fresh is None else fresh @ step
            if fresh is not None and slope <= -0.01 * first:
                best, low, at_low = (u, fresh), length, slope
                if slope >= 0.1 * first:
                    break
            else:
                high, at_high = length, slope
            if high == np.inf:
                length *= 4
            elif turn % 2 or at_high == np.inf:
                length = np.sqrt(low * high) if low else high / 8
            else:
                length = low + (high - low) * at_low / (at_low - at_high)
            if high - low <= 1e-12 * low:
                break
        return best

    def update_forces(self) -> float:
        """Take the springs' forces as multipliers. Return the longest stretch, in widths."""
        longest = 0.0
        for envelope in self.envelopes:
            force = envelope.pull(self.u, self.tension)[0]
            stretch = np.abs(force - envelope.force) / (self.tension * np.sqrt(envelope.stiffness))
            longest, envelope.force = max(longest, stretch.max(initial=0.0)), force
        return longest


def _corrected(
    solve: Solve, pairs: list[tuple[np.ndarray, np.ndarray]], gradient: np.ndarray
) -> np.ndarray:
    """Multiply by the L-BFGS inverse, which starts from ``solve``."""
    shares = []
    for move, change in reversed(pairs):
        shares.append((move @ gradient) / (move @ change))
        gradient = gradient - shares[-1] * change
    step = solve(gradient)
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        step = step + (share - (change @ step) / (move @ change)) * move
    return step

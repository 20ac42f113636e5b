"""Lifted sets for the compiled oracles, each with a description in plain NumPy."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pymc_lift.convex import Box, L1Norm, L2Ball, Quadratic, Term
from pymc_lift.convex.calculus import ORACLE_CASES, assemble
from pymc_lift.convex.lifting.lifted_set import lift, set_rises
from pymc_lift.convex.lifting.packing import Packing

LIFTS = ["none", "single", "nested", "independent"]


def lifted_about(base, f=None, h=None, K=None, oracles="subgradient", a=1.0, b=1.0, **options):
    """Return a packing and its lifted set, whose zero step lies ``gaps`` above the faces."""
    base = np.atleast_1d(np.asarray(base, dtype=float))
    target = assemble(base.size, f, h, K)
    packing = Packing(target, ORACLE_CASES[oracles])
    lifted = lift(packing.problem)
    set_rises(lifted, float(a), float(b), options.get("nested", True))
    lifted.base[:] = base
    for k, role in enumerate(packing.heights):
        value = sum(term.value(base) for term in target.terms if term.role == role)
        lifted.levels[len(target.regions) + k] = value + options.get("gaps", (0.1, 0.1))[k]
    return packing, lifted


@dataclass
class Instance:
    """A random lasso, ``h = |x|_1`` and ``f = |A x - y|**2 / 2``, on a cube cut by a ball."""

    lift: str
    dim: int
    seed: int
    oracles: str = "subgradient"

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.heights = min(LIFTS.index(self.lift), 2)
        self.matrix = rng.normal(size=(self.dim + 1, self.dim)) / np.sqrt(self.dim)
        self.data = rng.normal(size=self.dim + 1)
        self.radius, self.base = 0.4 * np.sqrt(self.dim), rng.uniform(-0.39, 0.39, self.dim)
        self.a, self.b = rng.uniform(0.7, 2.0, 2) * np.sqrt(self.dim)
        self.gaps = rng.exponential(0.3, 2)
        self.eta = rng.uniform(0.1, 0.5) / self.dim**2
        self.q = np.sqrt(self.eta) * rng.normal(size=self.dim + self.heights)
        self.q[self.dim :] -= np.sqrt(self.eta)
        self.q[0] += np.copysign(0.15, self.base[0])
        self.packing, self.lifted = lifted_about(
            self.base,
            Term(Quadratic(), self.matrix, -self.data) if self.heights == 2 else None,
            L1Norm() if self.heights else None,
            Box(-0.45, 0.45) & L2Ball(radius=self.radius),
            self.oracles,
            self.a,
            self.b,
            nested=self.lift == "nested",
            gaps=self.gaps,
        )

    def _misfit(self, x):
        return ((x @ self.matrix.T - self.data) ** 2).sum(axis=-1) / 2

    def margins(self, steps, sizes=None):
        """Return what is non-negative in the set. ``sizes`` may stand in for ``abs(x)``."""
        x, heights = self.base + steps[..., : self.dim], steps[..., self.dim :]
        sizes = np.abs(x) if sizes is None else sizes
        margins = [self.radius**2 - (x**2).sum(axis=-1), *(0.45 - sizes.T)]
        if self.heights:
            level = np.abs(self.base).sum() + self.gaps[0] + self.a * heights[..., 0]
            margins.append(level - sizes.sum(axis=-1))
        if self.heights == 2:
            rises = [-self.a if self.lift == "nested" else 0.0, self.b]
            margins.append(
                self._misfit(self.base) + self.gaps[1] + heights @ rises - self._misfit(x)
            )
        return np.array(margins)

    def contains(self, steps):
        return (self.margins(steps) >= 0).all(axis=0)

    def projection(self):
        """Project q with SLSQP, on a smooth form with variables that bound ``abs(x)``."""
        size = self.q.size

        def constraints(both):
            x, sizes = self.base + both[: self.dim], both[size:]
            return np.concatenate([self.margins(both[:size], sizes), sizes - x, sizes + x])

        result = minimize(
            lambda both: ((both[:size] - self.q) ** 2).sum() / 2,
            np.append(np.zeros(size), np.abs(self.base)),
            jac=lambda both: np.append(both[:size] - self.q, np.zeros(self.dim)),
            constraints={"type": "ineq", "fun": constraints},
            method="SLSQP",
            options={"ftol": 1e-14, "maxiter": 500},
        )
        assert constraints(result.x).min() > -1e-7
        return result.x[:size]

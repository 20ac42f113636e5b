"""Targets with exact draws, and the test that one step from those leaves their law alone."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import stats

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.oracle import Oracle, Routine
from pymc_lift.convex.smooth import SmoothFunction
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from tests.montecarlo import FALSE_ALARM

SMALL, PAST_A_LINE = 3, 11


@Routine
def _bend(oracle: Oracle) -> None:
    z = oracle.z
    gap = z[1] - np.sin(2.0 * z[0])
    oracle.value = 1.5 * gap * gap
    oracle.slope[0], oracle.slope[1] = -6.0 * gap * np.cos(2.0 * z[0]), 3.0 * gap


@Routine
def _stripes(oracle: Oracle) -> None:
    phase = 5.0 * oracle.z[0] + oracle.z[1] ** 2
    oracle.value = np.cos(phase) - 0.5
    oracle.slope[0], oracle.slope[1] = -5.0 * np.sin(phase), -2.0 * oracle.z[1] * np.sin(phase)


class Bend(SmoothFunction):
    label, evaluate = "bend", _bend


class Stripes(SmoothFunction):
    """Forbidden bands, narrow enough for a step to jump them."""

    label, evaluate = "stripes", _stripes


def bend(x):
    return 1.5 * (x[:, 1] - np.sin(2 * x[:, 0])) ** 2


def stripes(x):
    return np.cos(5 * x[:, 0] + x[:, 1] ** 2) - 0.5


@dataclass(frozen=True)
class Case:
    """A Gaussian with fused entries, within walls and a ball. The other parts are optional."""

    dim: int = SMALL
    logistic: bool = False
    bent: bool = False
    striped: bool = False

    @property
    def numbers(self):
        """The Gaussian's mean, the walls, the design and the ball's radius."""
        rng = np.random.default_rng(self.dim)
        walls = rng.normal(size=(self.dim, self.dim))
        walls *= 2 / self.dim**0.5 / np.linalg.norm(walls, axis=1)[:, None]
        design = rng.normal(0, 0.7 / self.dim**0.5, (20, self.dim))
        design -= design.mean(axis=0)  # so that the fit is never negative
        return rng.uniform(-0.4, 0.4, self.dim), walls, design, self.dim**0.5

    def target(self):
        mean, walls, design, radius = self.numbers
        f = [cx.Term(cx.Quadratic(), offset=-mean)]
        f += [cx.Term(cx.Softplus(), design)] if self.logistic else []
        h = cx.Term(cx.L1Norm(2 / (self.dim - 1)), np.diff(np.eye(self.dim), axis=0))
        target = assemble(self.dim, f, h, cx.HalfSpaces(walls, 0.8) & cx.L2Ball(radius))
        remainder, curved = (
            (cx.Term(function(), np.eye(2, self.dim)).resolved(self.dim),) if wanted else ()
            for function, wanted in [(Bend, self.bent), (Stripes, self.striped)]
        )
        return replace(target, remainder=remainder, curved=curved)

    def excess(self, x):
        """Return the energy beyond the Gaussian's."""
        total = 2 / (self.dim - 1) * np.abs(np.diff(x)).sum(axis=1)
        if self.logistic:
            total += (np.logaddexp(0, x @ self.numbers[2].T) - np.log(2)).sum(axis=1)
        return total + bend(x) if self.bent else total

    def contains(self, x):
        _, walls, _, radius = self.numbers
        inside = (x @ walls.T <= 0.8).all(axis=1) & (np.vecdot(x, x) <= radius**2)
        return inside & (stripes(x) <= 0) if self.striped else inside

    def statistics(self, x):
        near = (0.8 - x @ self.numbers[1].T < 0.2).sum(axis=1)
        size, bands = np.vecdot(x, x), stripes(x)
        # Drifts that do not retrace go both inwards and towards the bands.
        creep = bands - np.abs(x[:, :2]).sum(axis=1)
        sums = [self.excess(x), np.tanh(bend(x)), near, size, bands, bands > -0.4, creep]
        return np.column_stack([x, x**2, *sums])

    def sampler(self, **options):
        first = exact_draws(self, 1)[0]
        sampler = Sampler(Survey(self.target(), first, np.full(self.dim, "x")), Options(**options))
        sampler.start(first)
        return sampler


@cache
def exact_draws(case, count):
    """Draw by rejection from the Gaussian factor."""
    rng, found = np.random.default_rng(1), []
    while sum(map(len, found)) < count:
        x = rng.normal(case.numbers[0], 1.0, (100_000, case.dim))
        x = x[case.contains(x)]
        excess = case.excess(x)
        assert excess.min() >= 0
        found.append(x[rng.exponential(size=len(x)) > excess])
    return np.vstack(found)[:count]


def assert_unchanged(before, after):
    """Each column's change must have mean zero. The rows are independent."""
    change = after - before
    change = change[:, np.abs(change).max(axis=0) > 1e-9]  # the others are held, but for rounding
    scores = change.mean(axis=0) / stats.sem(change)
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / scores.size), "not invariant"


def assert_invariant(case, sampler, count, transition=None):
    """Test the sampler's draw, or a ``transition`` of its engine. Return the mean statistics."""
    rng, before, after, rows = np.random.default_rng(2), exact_draws(case, count), [], []
    for x in before:
        sampler.move_to(x)
        if transition is None:
            draw = sampler.advance(rng, 1, False)
            after.append(draw.points[0])
            rows.append(draw.stats[0])
        else:
            engine = sampler.loaded()
            transition(engine, rng)
            after.append(engine.frame.to_u(engine.chain.current.state[None, : case.dim].copy())[0])
    after = np.array(after)
    assert case.contains(after).all()
    assert (np.abs(after - before).max(axis=1) > 0.01).mean() > 0.1, "the chains must move"
    assert_unchanged(case.statistics(before), case.statistics(after))
    return np.mean(rows, axis=0) if rows else None

"""One joint step from exact draws must leave their law alone, and must need each of its tests."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.oracle import Oracle, Routine
from pymc_lift.convex.smooth import SmoothFunction
from pymc_lift.geometry.metric.precision import Metric
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel import chain, engine, sampler
from pymc_lift.kernel.flight import motion
from pymc_lift.kernel.flight.billiard import curved
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.state import remainder
from tests.montecarlo import FALSE_ALARM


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
    """Forbidden bands, narrow enough for a leg to jump them."""

    label, evaluate = "stripes", _stripes


def measures(x):
    bend = 1.5 * (x[:, 1] - np.sin(2 * x[:, 0])) ** 2
    return bend, np.cos(5 * x[:, 0] + x[:, 1] ** 2) - 0.5


@cache
def exact_draws():
    rng = np.random.default_rng(1)
    x = rng.laplace(size=(400_000, 2))
    bend, stripes = measures(x)
    return x[(x.sum(axis=1) <= 1.5) & (stripes <= 0) & (rng.exponential(size=len(x)) > bend)]


def assert_invariant(count, kick=0.6, **options):
    target = assemble(2, None, cx.L1Norm(), cx.HalfSpaces([[1.0, 1.0]], 1.5))
    parts = (cx.Term(function).resolved(2) for function in (Bend(), Stripes()))
    target = replace(target, remainder=(next(parts),), curved=(next(parts),))
    before, after = exact_draws()[:count], []
    driver = sampler.Sampler(Survey(target, before[0], np.full(2, "x")), Options(**options))
    driver.start(before[0])
    driver.tuning.metric, driver.tuning.kick = Metric.plain(np.ones(2)), kick
    rng = np.random.default_rng(2)
    for x in before:
        driver.move_to(x)
        after.append(driver.advance(rng, 1, False).points[0])

    def statistics(x):
        bend, stripes = measures(x)
        # Legs that do not retrace drift both inwards and towards the bands.
        drift = stripes - np.abs(x).sum(axis=1)
        return np.column_stack([x, np.abs(x), np.tanh(bend), stripes, stripes > -0.4, drift])

    after = np.array(after)
    assert (measures(after)[1] <= 0).all()
    assert (np.abs(after - before).max(axis=1) > 0.1).mean() > 0.2, "the chains must move"
    change = statistics(after) - statistics(before)
    scores = change.mean(axis=0) / stats.sem(change)
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / scores.size), "not invariant"


FLIGHTS = {"eta": 1e-8}
LONG_LEGS = FLIGHTS | {"kick": 1.2}
ITERATIONS = {"flights": False, "n_steps": 3, "eta": 0.5}


@pytest.mark.parametrize(
    "options", [FLIGHTS, LONG_LEGS, ITERATIONS, {"kick": 0.15}, {"max_bounces": 1}]
)
def test_the_joint_kernel(options):
    assert_invariant(12_000, **options)


@pytest.fixture
def interpreted(monkeypatch):
    """Run the outer loops of the kernel as Python, so that their parts can be swapped."""
    assert_invariant(100)

    def move(trip, time):
        trip.leg.time = time
        curved.fly_leg.function(trip.leg)
        return motion.LANDED if trip.leg.completed else motion.REJECTED

    monkeypatch.setattr(chain, "borrowed", lambda rng: rng)
    names = [(engine, "run"), (chain, "_iterate"), (chain, "_end_draw"), (chain, "_fly")]
    for module, name in [*names, (chain, "fly"), (motion, "_fly_kicked")]:
        monkeypatch.setattr(module, name, getattr(module, name).py_func)
    monkeypatch.setattr(motion, "_move", move)


def test_the_interpreted_kernel_passes(interpreted):
    assert_invariant(3000)


def test_it_needs_the_reverse_check(interpreted, monkeypatch):
    monkeypatch.setattr(curved, "retraces", lambda _: True)
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(40_000, **LONG_LEGS)


def test_it_needs_the_test_after_a_flight(interpreted, monkeypatch):
    honest = motion._fly_kicked

    def forgetful(trip, legs):
        outcome, trip.error = honest(trip, legs), 0.0
        return outcome

    monkeypatch.setattr(motion, "_fly_kicked", forgetful)
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(2000, **FLIGHTS)


def test_it_needs_the_test_after_a_proximal_iteration(interpreted, monkeypatch):
    monkeypatch.setattr(chain, "accepts", lambda *a: remainder.accepts(*a[:2], np.inf, a[3]))
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(2000, **ITERATIONS)

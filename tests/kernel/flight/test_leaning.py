"""Moving a slope from f to h must spare bounces, and leave the law alone."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.geometry.metric import precision
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel import chain, engine, sampler
from pymc_lift.kernel.flight import leaning
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.tuning import warmup
from tests.montecarlo import FALSE_ALARM

DATA, COUNT = np.array([2.0, -2.0, 1.0]), 6000


def penalty(x, mixed):
    return 1.5 * np.abs(np.diff(x)).sum(axis=1) + mixed * 0.5 * np.linalg.norm(x, axis=1)


@cache
def exact_draws(mixed):
    rng = np.random.default_rng(1)
    x = rng.normal(DATA, 1.0, (6_000_000, DATA.size))
    x = x[rng.exponential(size=len(x)) > penalty(x, mixed)]
    assert len(x) >= COUNT
    return x[:COUNT]


def denoiser(data, h, K=None):
    target = assemble(data.size, cx.Term(cx.Quadratic(), offset=-data), h, K)
    driver = sampler.Sampler(Survey(target, 0 * data, np.full(data.size, "x")), Options())
    driver.start(0 * data)
    return driver


def assert_invariant(mixed):
    h = [cx.Term(cx.L1Norm(1.5), np.diff(np.eye(3), axis=0)), cx.L2Norm(0.5)][: 1 + mixed]
    driver, rng, before = denoiser(DATA, h), np.random.default_rng(2), exact_draws(mixed)
    driver.tuning.windows, after = 1, []
    for x in before:
        driver.move_to(x)
        after.append(driver.advance(rng, 1, False).points[0])
    assert np.linalg.norm(driver.snapshot.frame.lean) > 1
    old, new = (np.column_stack([x, x**2, penalty(x, mixed)]) for x in (before, np.array(after)))
    scores = (new - old).mean(axis=0) / stats.sem(new - old)
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / scores.size), "not invariant"
    assert np.all(np.std(new - old, axis=0) > np.std(old, axis=0)), "the chains must move"


@pytest.mark.parametrize("layout", [precision.DENSE, precision.BANDED, precision.DIAGONAL])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_leaning_flight_keeps_the_law(monkeypatch, layout, mixed):
    monkeypatch.setattr(warmup, "choose_layout", lambda *_: layout)
    assert_invariant(mixed)


def test_a_slope_that_only_one_face_takes_is_caught(monkeypatch):
    def lopsided(ball, slope):
        leaning.lean(ball, slope)
        ball.signs[-1] = 0.0

    monkeypatch.setattr(engine, "lean", lopsided)
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(False)


def bounces_in_unit_time(driver):
    rng = np.random.default_rng(3)
    for tune in (True, True, False):
        rows = driver.advance(rng, 300, tune).stats
    return rows[:, chain.BOUNCES].sum() / rows[:, chain.DURATION].sum()


def test_leaning_spares_bounces(monkeypatch):
    data = np.random.default_rng(0).normal(0, 4, 200)
    leant = bounces_in_unit_time(denoiser(data, cx.L1Norm(6.0)))
    monkeypatch.setattr(warmup, "may_lean", lambda *_: False)
    assert leant < 0.8 * bounces_in_unit_time(denoiser(data, cx.L1Norm(6.0)))


def test_a_wall_may_be_what_balances_f():
    driver = denoiser(DATA, cx.L1Norm(), cx.Box(upper=0.5))
    bounces_in_unit_time(driver)
    assert driver.snapshot.frame.lean is None


def test_the_lean_is_exactly_zero_where_a_wide_design_is_empty():
    """A bounce off f skips those rows, which it cannot do if rounding has filled them."""
    rng = np.random.default_rng(3)
    f = cx.Term(cx.Quadratic(), rng.normal(size=(10, 30)), rng.normal(size=10))
    survey = Survey(assemble(30, f, cx.L1Norm(), None), np.zeros(30), np.full(30, "x"))
    driver = sampler.Sampler(survey, Options())
    driver.start(np.zeros(30))
    driver.tuning.windows = 1
    driver.advance(rng, 1, False)
    lean = driver.snapshot.frame.lean
    assert lean[:10].all() and not lean[10:].any()

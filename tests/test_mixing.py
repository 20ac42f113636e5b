"""Centred models converge from the defaults, to what quadrature or a closed form gives."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_lift as pl
from tests.models import QUIET
from tests.montecarlo import assert_follows, assert_same_law, flat, quadrature_draws

RUN = QUIET | {"chains": 2, "random_seed": 0}


def lag_one(draws):
    return np.corrcoef(draws[1:].ravel(), draws[:-1].ravel())[0, 1]


@pytest.mark.parametrize("in_pymc", [False, True])
def test_a_centred_hierarchy_that_the_data_barely_inform(in_pymc):
    """The effects and their mean can be integrated out, which leaves the two scales."""
    groups, each = 150, 2
    y = np.random.default_rng(0).normal(np.linspace(-0.3, 0.3, groups), 1, (each, groups))
    with pm.Model():
        effect = pm.Normal("effect", pm.Flat("mean"), pm.HalfNormal("spread"), shape=groups)
        pm.Normal("y", effect, pm.HalfNormal("noise", 2), observed=y)
        if in_pymc:
            result = pm.sample(2000, tune=500, step=pl.LiftedProximal(joint=True), **RUN)
        else:
            result = pl.sample(4000, **RUN)

    def log_density(scales):
        spread, noise = scales.T
        between = spread**2 + noise**2 / each
        total = -(groups - 1) / 2 * np.log(between) - groups * y.mean(axis=0).var() / (2 * between)
        total -= groups * (each - 1) * np.log(noise) + each * y.var(axis=0).sum() / (2 * noise**2)
        return total - spread**2 / 2 - noise**2 / 8

    draws = np.hstack([flat(result, "spread"), flat(result, "noise")])
    assert lag_one(draws[:, 0]) < 0.6
    assert_same_law(
        draws, quadrature_draws(log_density, [(0, 1), (0.7, 1.4)], np.random.default_rng(1))
    )


@pytest.mark.parametrize("centred", [False, True])
def test_a_vector_of_scales_in_either_form(centred):
    """One column of effects suits each form, so no way of writing the model suits both."""
    rng, errors = np.random.default_rng(0), np.array([0.05, 2.0])
    y = rng.normal(0, np.hypot(errors, 0.5), (60, 2))
    with pm.Model():
        spread = pm.HalfNormal("spread", shape=2)
        effect = pm.Normal("effect", 0, spread if centred else 1, shape=y.shape)
        pm.Normal("y", effect if centred else spread * effect, errors, observed=y)
        draws = flat(pl.sample(2000, **RUN), "spread")

    def log_density(spread):
        variances = spread**2 + errors**2
        return -(60 * np.log(variances) + (y**2).sum(axis=0) / variances + spread**2).sum(1) / 2

    assert max(map(lag_one, draws.T)) < 0.7
    assert_same_law(draws, quadrature_draws(log_density, [(0.2, 1), (0, 2.5)], rng))


def test_a_wide_ridge_regression_with_a_learnt_scale():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 400))
    y = X @ rng.normal(0, 0.1, 400) + rng.normal(size=20)
    with pm.Model():
        beta = pm.Normal("beta", 0, pm.HalfNormal("spread", 0.3), shape=400)
        pm.Normal("y", X @ beta, 1, observed=y)
        draws = flat(pl.sample(2000, **RUN), "spread")
    values, vectors = np.linalg.eigh(X @ X.T)

    def log_density(spread):
        variances = 1 + spread**2 * values
        fit = (np.log(variances) + (y @ vectors) ** 2 / variances).sum(axis=1)
        return -(fit + (spread[:, 0] / 0.3) ** 2) / 2

    assert lag_one(draws) < 0.6
    assert_same_law(draws, quadrature_draws(log_density, [(0, 0.5)], rng))


def test_a_sign_on_each_of_many_groups():
    y = np.random.default_rng(0).normal(0.5, 1, 300)
    with pm.Model():
        effect = pm.Flat("effect", shape=300)
        pl.constrain("signs", effect >= 0)
        pm.Normal("y", effect, 1, observed=y)
        draws = flat(pl.sample(2000, **RUN), "effect")
    assert_follows(stats.truncnorm.cdf(draws, -y, np.inf, y), stats.uniform())


@pytest.mark.parametrize("wall", [False, True])
def test_neals_funnel(wall):
    """A sign leaves the law of v alone. Its tails at 1% are compared as indicators."""
    with pm.Model():
        v = pm.Normal("v", 0, 3)
        x = pm.Normal("x", 0, pt.exp(v / 2), shape=9)
        if wall:
            pl.constrain("sign", x[0] >= 0)
        draws = flat(pl.sample(10_000, **RUN), "v")
    assert_follows(draws, stats.norm(0, 3))
    for tail in (draws < stats.norm.ppf(0.01, 0, 3), draws > stats.norm.isf(0.01, 0, 3)):
        shares = tail.reshape(40, -1).mean(axis=1)
        assert abs(shares.mean() - 0.01) < 4.5 * stats.sem(shares) < 0.02


@pytest.mark.parametrize("wall", [False, True])
def test_a_long_warm_up_takes_no_memory_for_the_square_of_a_window(wall):
    with pm.Model():
        x = pm.StudentT("x", 5, shape=2)
        if wall:
            pl.constrain("sign", x[0] >= 0)
        pl.sample(5, 200, **RUN)
        tracemalloc.start()
        try:
            pl.sample(5, 20_000, **RUN | {"chains": 1})
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 8 * 4000**2  # some window has more draws than that


def test_a_nearly_flat_curved_wall_rejects_no_more_than_a_flat_one():
    """Newton's method often lands exactly on such a wall, where it must still have a normal."""
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pl.constrain("bent", 100 + x[0] + 0.01 * pt.sin(x[1]) <= 100.0)
        result = pl.sample(2000, 300, **RUN)
    assert result.sample_stats["hits_bent"].mean() > 0.3
    assert result.sample_stats["step_size"].min() > 0.5

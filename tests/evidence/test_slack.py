"""The slack of a constraint is no part of the model, in any units."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_lift import (
    add_term,
    bayes_factor,
    constrain,
    convex,
    log_evidence,
    sample_prior_predictive,
)
from tests.evidence.exact import QUIET, assert_estimates
from tests.graph.agreement import compiled_logp
from tests.montecarlo import assert_follows


@pytest.mark.parametrize(("centre", "unit"), [(0.0, 1e-6), (0.0, 1.0), (1e6, 0.1)])
def test_factors_owe_nothing_to_a_large_entry_or_a_far_origin(centre, unit):
    with pm.Model():
        b = pm.Normal("b", [0, centre], [1e6, unit])
        pm.Normal("y", b, [500, unit], observed=[3e5, centre + 2 * unit])
        equal, above = (bayes_factor(h, **QUIET) for h in (pt.eq(b[1], centre), b[1] >= centre))
    before, after = stats.norm(0, unit), stats.norm(unit, unit / 2**0.5)
    assert_estimates(equal.prior, before.logpdf(0))
    assert_estimates(equal.posterior, after.logpdf(0))
    assert_estimates(above, after.logsf(0) - before.logsf(0))


@pytest.mark.parametrize(
    "tie",
    [
        lambda b: constrain("tie", pt.eq(b[1], b[2])),
        lambda b: constrain("tie", [b[1] <= b[2], b[1] >= b[2]]),
        lambda b: add_term("tie", convex.Hyperplanes([[0.0, 1.0, -1.0]], 0.0), b),
    ],
)
def test_a_tie_holds_in_prior_draws_and_has_no_width_in_the_evidence(tie):
    with pm.Model():
        tie(b := pm.Normal("b", 1e6, [1e6, 0.1, 0.1]))
        pm.Normal("y", b[1], 0.1, observed=1e6 + 0.2)
        drawn = sample_prior_predictive(var_names=["b"], return_inferencedata=False, **QUIET)["b"]
        assert_estimates(log_evidence(**QUIET), stats.norm(0, 0.015**0.5).logpdf(0.2))
    np.testing.assert_array_equal(drawn[:, 1], drawn[:, 2])
    assert_follows(drawn[:, 1], stats.norm(1e6, 0.005**0.5))


def test_a_condition_that_always_holds_loses_no_mass_to_rounding():
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(12))
        pm.Potential("whole", pt.switch(p[::-1].sum() <= 1, 0, -np.inf))
        pm.Bernoulli("y", p[0], observed=1)
        assert_estimates(log_evidence(**QUIET), -np.log(12))


def test_an_equality_that_has_volume_is_counted():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Normal("y", x, observed=np.zeros(3))
        assert_estimates(bayes_factor(pt.eq(x.max(), x[0]), **QUIET).prior, -np.log(3))


def test_the_models_own_logp_forgives_rounding_and_no_more():
    with pm.Model() as model:
        b = pm.Flat("b", shape=4)
        constrain("K", [pt.eq(b[1] - 3 * b[2], 0), 1e-6 * b[3] >= 0])
    logp = compiled_logp(model)
    for unit in (1e-6, 1.0, 1e6):
        assert logp({"b": np.array([1e6, 0.3 * unit, 0.1 * unit, 0])}) == 0
        assert logp({"b": np.array([1e6, 0.3001 * unit, 0.1 * unit, 0])}) == -np.inf
        assert logp({"b": np.array([1e6, 0, 0, -1e-9 * unit])}) == -np.inf


def test_it_forgives_what_a_transform_rounds_in_a_nested_model_too():
    with pm.Model() as model:
        x = pm.Uniform("x", -1000, 3000, shape=1)
        with pm.Model("inner"):
            constrain("K", pt.eq(x, 0))
    logp = compiled_logp(model)
    assert np.isfinite(logp({"x_interval__": np.array([1e-15 - np.log(3)])}))
    assert logp({"x_interval__": np.array([1e-9 - np.log(3)])}) == -np.inf

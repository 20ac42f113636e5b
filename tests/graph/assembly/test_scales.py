"""The priors that a plain scale may have, and the powers through which it may act."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_lift as pl
from pymc_lift.graph import read_model
from tests.montecarlo import assert_same_law, quadrature_draws

Y = np.array([-2.0, 0.5, 3.0, 1.0, -4.0, 2.5, 0.0, -1.0])
LOG = {"transform": pm.distributions.transforms.log, "initval": 1.0}
# Each with its log-density up to a constant, and its support.
PRIORS = {
    "half flat": (lambda: pm.HalfFlat("s"), np.zeros_like, (0, np.inf)),
    "weibull": (lambda: pm.Weibull("s", 1.5, 2), stats.weibull_min(1.5, 0, 2).logpdf, (0, np.inf)),
    "pareto": (lambda: pm.Pareto("s", 3, 0.5), stats.pareto(3, 0, 0.5).logpdf, (0.5, np.inf)),
    "chi squared": (lambda: pm.ChiSquared("s", 3), stats.chi2(3).logpdf, (0, np.inf)),
    "cut normal": (
        lambda: pm.TruncatedNormal("s", 0, 2, lower=0.25, upper=5),
        stats.norm(0, 2).logpdf,
        (0.25, 5),
    ),
    "cut cauchy": (
        lambda: pm.Truncated("s", pm.Cauchy.dist(0, 2), lower=0),
        stats.cauchy(0, 2).logpdf,
        (0, np.inf),
    ),
    "cut gamma": (
        lambda: pm.Truncated("s", pm.Gamma.dist(2, 4), lower=0, upper=5),
        stats.gamma(2, 0, 0.25).logpdf,
        (0, 5),
    ),
    "positive t": (
        lambda: pm.StudentT("s", nu=3, sigma=2, **LOG),
        stats.t(3, 0, 2).logpdf,
        (0, np.inf),
    ),
}


def hierarchy(spread):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, spread(), shape=Y.size), 1, observed=Y)
    return model


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_qualifies(name):
    prior, log_density, support = PRIORS[name]
    reading = read_model(hierarchy(prior), joint=True)
    (scale,) = reading.scales
    assert reading.target.is_convex and (scale.lower, scale.upper) == support
    at = np.array([0.6, 1.3, 3.5])
    gaps = [scale.log_density(s) for s in at] - log_density(at) + Y.size * np.log(at)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.TruncatedNormal("s", 1e-9, 2, lower=0),
        lambda: pm.TruncatedNormal("s", 0, 2, lower=-1),
        lambda: pm.Weibull("s", pm.Data("a", 2.0) + pm.Bernoulli("k", 0.5), 1),
    ],
)
def test_a_prior_of_another_form_does_not(prior):
    assert not read_model(hierarchy(prior), joint=True).scales


@pytest.mark.parametrize(
    ("power", "exponent"),
    [(pt.sqrt, -1), (lambda s: s**-0.5, 1), (lambda s: 1 / pt.sqrt(2 * s), 1), (pt.sqr, -4)],
)
def test_a_scale_may_act_through_a_deterministic_power(power, exponent):
    model = hierarchy(lambda: pm.Deterministic("spread", power(pm.Gamma("s", 2, 1))))
    (scale,) = read_model(model, joint=True).scales
    assert list(scale.exponents) == [exponent]


def test_the_posterior_of_a_spread_with_a_flat_prior():
    model = hierarchy(PRIORS["half flat"][0])
    result = pl.sample(4000, 500, 1, random_seed=0, progressbar=False, model=model)

    def log_density(logs):
        return stats.norm.logpdf(Y, 0, np.sqrt(1 + np.exp(2 * logs))).sum(axis=1) + logs[:, 0]

    reference = quadrature_draws(log_density, [(-8, 4)], np.random.default_rng(0))
    assert_same_law(np.log(result.posterior["s"].values.T), reference)

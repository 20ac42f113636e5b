"""Benchmark models with a hard geometry: funnels, ridges, and many groups or walls.

Each is written in its natural, centred form. With ``nuts`` it is the same posterior as an expert
would write it for NUTS. ``size`` multiplies a problem's size.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csgraph
from scipy.spatial import Delaunay
from scipy.special import expit
from sklearn.datasets import load_digits

import pymc_lift
from benchmarks.problems import Problem, logistic_lasso, standardise


def markers(size=1, nuts=False):
    """Return a lasso on far more columns than rows, each correlated with its neighbours."""
    rng, columns = np.random.default_rng(20), 1500 * size
    noise = rng.standard_normal((120, columns + 3))
    X = sum(noise[:, k : k + columns] for k in range(4)) / 2
    y = standardise(X[:, 50:1500:180] @ np.resize([1.0, -0.7], 9) + rng.normal(0, 1.2, 120))
    with pm.Model() as model:
        sigma, b = pm.HalfNormal("sigma", 1), pm.HalfNormal("b", 0.05)
        if nuts:
            beta = pm.Deterministic("beta", b * pm.Laplace("unit", 0, 1, shape=columns))
        else:
            beta = pm.Laplace("beta", 0, b, shape=columns)
        pm.Normal("y", X @ beta, sigma, observed=y)
    return model


def dose_response():
    """Return a chance of response whose logit is a Gaussian process that never falls."""
    dose = np.linspace(-3, 3, 150)
    responses = np.random.default_rng(21).binomial(12, 0.1 + 0.7 * expit(3 * (dose - 0.5)))
    with pm.Model() as model:
        length, height = pm.LogNormal("length", 0.4, 0.4), pm.Exponential("height", 0.7)
        covariance = height**2 * pm.gp.cov.Matern32(1, length)
        curve = pm.gp.HSGP(m=[24], c=1.8, cov_func=covariance).prior("curve", X=dose[:, None])
        pymc_lift.constrain("rising", pt.diff(curve[::4]) >= 0)
        pm.Binomial("y", 12, logit_p=pm.Normal("base", 0, 1.5) + curve, observed=responses)
    return model


def districts():
    """Return counts on an irregular map, with a spatial and an independent effect."""
    rng, count = np.random.default_rng(22), 300
    places, W = rng.random((count, 2)), np.zeros((count, count), int)
    for corners in Delaunay(places).simplices:
        W[np.ix_(corners, corners)] = 1
    np.fill_diagonal(W, 0)
    typical = np.exp(np.log(np.diag(np.linalg.pinv(csgraph.laplacian(W)))).mean() / 2)
    people, poverty = rng.lognormal(2.5, 0.7, count), rng.standard_normal(count)
    smooth = 0.4 * np.sin(5 * places[:, 0]) + 0.4 * np.cos(4 * places[:, 1])
    cases = rng.poisson(people * np.exp(smooth + 0.15 * poverty + rng.normal(0, 0.2, count)))
    with pm.Model() as model:
        share, spread = pm.Beta("share", 1, 1), pm.Exponential("spread", 2)
        spatial = pt.sqrt(share) * pm.ICAR("spatial", W=W) / typical
        local = pt.sqrt(1 - share) * pm.Normal("local", shape=count)
        fixed = pm.Normal("base", 0, 2) + pm.Normal("slope") * poverty
        pm.Poisson("y", people * pt.exp(fixed + spread * (spatial + local)), observed=cases)
    return model


def schools(nuts=False):
    """Return an intercept and a slope for each of 60 schools, most of which have few pupils."""
    rng = np.random.default_rng(23)
    school = np.repeat(np.arange(60), rng.geometric(1 / 12, 60))
    tutored = rng.random(school.size) < 0.2
    truth = rng.normal([0.0, 0.4], [0.4, 0.15], (60, 2))[school]
    scores = rng.normal(truth[:, 0] + truth[:, 1] * tutored, 0.8)
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 5, shape=2), pm.Exponential("spread", 1, shape=2)
        if nuts:
            effects = pm.Deterministic("effects", mean + spread * pm.Normal("unit", shape=(60, 2)))
        else:
            effects = pm.Normal("effects", mean, spread, shape=(60, 2))
        expected = effects[school, 0] + effects[school, 1] * tutored
        pm.Normal("y", expected, pm.Exponential("sigma", 1), observed=scores)
    return model


def shops(size=1, nuts=False):
    """Return the effect of a promotion in each of thousands of shops, which cannot be negative."""
    rng, count = np.random.default_rng(24), 2000 * size
    shop = np.repeat(np.arange(count), rng.integers(2, 8, count))
    depth = rng.uniform(0.5, 1.5, shop.size)
    uplift = rng.normal(rng.gamma(2, 0.4, count)[shop] * depth, 0.7)
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 1), pm.Exponential("spread", 1)
        # A transform leaves the density as it is, and only keeps the value positive.
        positive = {"transform": pm.distributions.transforms.log, "initval": np.ones(count)}
        effect = pm.Normal("effect", mean, spread, shape=count, **(positive if nuts else {}))
        if not nuts:
            pymc_lift.constrain("signs", effect >= 0)
        pm.Normal("y", effect[shop] * depth, pm.Exponential("sigma", 1), observed=uplift)
    return model


def returns(size=1, nuts=False):
    """Return daily returns whose log-variance is a random walk."""
    rng, days = np.random.default_rng(25), 400 * size
    observed = rng.standard_t(7, days) * np.exp(rng.normal(0, 0.15, days).cumsum() / 2)
    with pm.Model() as model:
        drift = pm.HalfNormal("drift", 0.3)
        if nuts:
            steps = pm.Normal("unit", shape=days) * pt.set_subtensor(pt.full(days, drift)[0], 4.0)
            path = pm.Deterministic("path", steps.cumsum())
        else:
            first = pm.Normal.dist(0, 4)
            path = pm.GaussianRandomWalk("path", sigma=drift, init_dist=first, steps=days - 1)
        pm.StudentT("y", pm.LogNormal("nu", 2.3, 0.7), sigma=pt.exp(path / 2), observed=observed)
    return model


def fish():
    """Return von Bertalanffy's growth curve under vague priors, with few fish of full size."""
    rng = np.random.default_rng(26)
    age = rng.uniform(1, 11, 30)
    lengths = rng.normal(80 * (1 - np.exp(-0.22 * (age + 0.5))), 3)
    with pm.Model() as model:
        growth = 1 - pt.exp(-pm.Uniform("rate", 0.02, 2) * (age - pm.Normal("birth", 0, 10)))
        full = pm.Normal("full", 0, 300)
        pm.Normal("y", full * growth, pm.HalfCauchy("sigma", 5), observed=lengths)
    return model


def enzymes():
    """Return the kinetics of 15 related enzymes, with bounds on each one's rate and efficiency."""
    rng, substrate = np.random.default_rng(27), np.geomspace(0.2, 60, 9)

    def rates(top, half, inhibition):
        return top * substrate / (half + substrate + substrate**2 / inhibition)

    truth = np.array([10, 2, 40])[:, None, None] * rng.lognormal(0, 0.25, (3, 15, 1))
    observed = rates(*truth) * rng.lognormal(0, 0.1, (15, 9))
    with pm.Model() as model:
        mean = pm.Normal("mean", [2, 1, 3], 1.5)
        spread = pm.Exponential("spread", 3, shape=3)
        logs = pm.Normal("logs", mean, spread, shape=(15, 3))
        top, half, inhibition = (pt.exp(logs[:, k, None]) for k in range(3))
        fastest = top / (1 + 2 * pt.sqrt(half / inhibition))
        pymc_lift.constrain("known", [fastest <= 10, top / half >= 3, inhibition >= 8 * half])
        expected = pt.log(rates(top, half, inhibition))
        pm.LogNormal("y", expected, pm.Exponential("sigma", 5), observed=observed)
    return model


def gaps():
    """Return a regression on strong predictors, of whose values a quarter are missing."""
    rng = np.random.default_rng(28)
    X = rng.normal([1.0, -1.0, 0.0], 1, (50, 3))
    y = rng.normal(X @ [12.0, -30.0, 6.0], 1)
    recorded = np.ma.masked_array(X, rng.random(X.shape) < 0.25)
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("centre", 0, 2, shape=3), 1, observed=recorded)
        beta = pm.Normal("beta", 0, pm.LogNormal("spread", 1, 1), shape=3)
        pm.Normal("y", x @ beta, pm.LogNormal("sigma", 0, 0.25), observed=y)
    return model


def digits():
    """Return a logistic lasso that tells odd handwritten digits from even by 50 pixels."""
    X, labels = (part[:700] for part in load_digits(return_X_y=True))
    busiest = np.sort(np.argsort(X.std(axis=0))[-50:])
    return logistic_lasso(standardise(X[:, busiest]), labels % 2, 1.0)


def _with_form(title, model, grows="", watched=()):
    return Problem(title, model, grows, for_nuts=(partial(model, nuts=True),), watched=watched)


HARD = {
    "markers": _with_form("Lasso, 120 × 1,500, unknown scales", markers, "columns"),
    "dose-response": Problem(
        "Rising Gaussian process",
        dose_response,
        for_nuts=(),
        watched=("curve", "base", "height", "length"),
    ),
    "districts": Problem(
        "Disease map, 300 districts",
        districts,
        watched=("base", "slope", "spread", "share", "spatial"),
    ),
    "schools": _with_form("Centred varying slopes", schools),
    "shops": _with_form("Signs on 2,000 groups", shops, "groups"),
    "returns": _with_form("Stochastic volatility, 400 days", returns, "days"),
    "fish": Problem("Growth curve on a bent ridge", fish),
    "enzymes": Problem("Bounded non-linear hierarchy", enzymes, for_nuts=()),
    "gaps": Problem("Imputed predictors", gaps, watched=("beta", "centre", "spread", "sigma")),
    "digits": Problem("Logistic lasso, 700 × 50 pixels", digits),
}

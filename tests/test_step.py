"""The step's posteriors, against independent references."""

import io

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_lift as pl
from benchmarks.problems import PROBLEMS
from tests.models import QUIET, gibbs_lasso, regression_data, signed_lasso
from tests.montecarlo import assert_follows, assert_same_law, flat, quadrature_draws

both_kernels = pytest.mark.parametrize("flights", [True, False])


def run(draws=3000, tune=500, **options):
    step = pl.LiftedProximal(**options)
    return pm.sample(draws, tune=tune, chains=2, cores=1, step=step, random_seed=0, **QUIET)


@both_kernels
def test_lasso_against_gibbs(flights):
    X, y = regression_data()
    with pm.Model():
        pm.Normal("y", X @ pm.Laplace("beta", 0, 0.2, shape=4), 1.0, observed=y)
        draws = flat(run(flights=flights), "beta")
    assert_same_law(draws, gibbs_lasso(X, y, 0.2, 1.0))
    with pytest.raises(AssertionError, match="errors"):
        assert_same_law(draws, gibbs_lasso(X, y, 0.25, 1.0))


@both_kernels
def test_gaussian_in_a_polytope_against_rejection(flights):
    rng = np.random.default_rng(0)
    A, mean = rng.standard_normal((8, 3)), np.array([1.0, 0.0, -0.5])
    with pm.Model():
        x = pm.Normal("x", mean, 1.0)
        pm.Potential("faces", pt.switch(pt.all(A @ x <= 1), 0, -np.inf))
        draws = flat(run(flights=flights), "x")
    reference = rng.normal(mean, 1.0, (400_000, 3))
    assert_same_law(draws, reference[(reference @ A.T <= 1).all(axis=1)])


@both_kernels
def test_laplace_in_a_cube_against_its_closed_form(flights):
    with pm.Model():
        x = pm.Laplace("x", 0, 0.5, shape=4)
        pm.Potential("cube", pt.log(pt.switch((x >= -1) & (x <= 1), 1, 0)))
        draws = flat(run(flights=flights), "x")
    assert_follows(np.abs(draws), stats.truncexpon(2.0, scale=0.5))
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], (50_000, 4))
    assert_same_law(
        draws, signs * stats.truncexpon(2.0, scale=0.5).rvs(signs.shape, random_state=rng)
    )


@both_kernels
@pytest.mark.parametrize("rows", [20, 240])
def test_logistic_against_quadrature(flights, rows):
    X, y = regression_data(rows, 2)
    with pm.Model():
        pm.Bernoulli("y", logit_p=X @ pm.Laplace("beta", 0, 1, shape=2), observed=y > 0)
        draws = flat(run(flights=flights), "beta")

    def log_density(beta):
        return -np.logaddexp(0, -(beta @ X.T) * np.sign(y)).sum(axis=1) - np.abs(beta).sum(axis=1)

    box = [(-3, 9), (-7, 5)] if rows == 20 else [(0.3, 3.3), (-2.2, 0.5)]
    assert_same_law(draws, quadrature_draws(log_density, box, np.random.default_rng(0), cells=300))


def test_unknown_scales_go_to_nuts_and_agree_with_gibbs():
    X, y = regression_data()
    with pm.Model():
        beta = pm.Laplace("beta", 0, pm.InverseGamma("b", 3, 1), shape=4)
        pm.Normal("y", X @ beta, pm.Exponential("sigma", 1), observed=y)
        assert [variable.name for variable in pl.LiftedProximal().vars] == ["beta"]
        result = run(2000)
    draws = np.hstack([flat(result, name) for name in ("beta", "b", "sigma")])
    assert_same_law(draws, gibbs_lasso(X, y))


@pytest.mark.parametrize("name", ["diabetes-64", "monotone", "regression-polytope"])
def test_default_settings_converge(name):
    with PROBLEMS[name].model():
        result = pm.sample(chains=4, cores=1, step=pl.LiftedProximal(), random_seed=0, **QUIET)
    summary = az.summary(result, kind="diagnostics", round_to="none")
    assert summary["r_hat"].max() < 1.01
    assert summary["ess_bulk"].min() > 0.4 * 4000
    assert not result.sample_stats["diverging"].values.any()


@pytest.mark.parametrize("prior", [1.0, 1000.0])
def test_walls_mix_when_the_noise_is_far_from_one(prior):
    X, y = regression_data()
    with pm.Model():
        beta = pm.Laplace("beta", 0, 1000, shape=4)
        pl.constrain("signs", beta >= 0)
        pm.Normal("y", X @ beta, pm.HalfCauchy("sigma", prior), observed=1000 * y)
        result = run(1000, 1000)
    assert az.ess(result)["beta"].values.min() > 0.2 * 2000


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_the_result_works_with_arviz_and_pymc(monkeypatch):
    monkeypatch.setattr("rich.console.Console.file", shown := io.StringIO())
    monkeypatch.setenv("COLUMNS", "200")  # room for the progress bar's titles
    with signed_lasso():
        # Warm-up is too short for flights to shrink to this cap, so many are lost.
        step = pl.LiftedProximal(max_bounces=1)
        result = pm.sample(150, tune=10, chains=2, cores=1, step=step, random_seed=0)
        pm.compute_log_likelihood(result, progressbar=False)
        predicted = pm.sample_posterior_predictive(result, progressbar=False, random_seed=0)
    assert "Boun" in shown.getvalue()
    names = {"eta", "proposals", "capped", "oracle_calls", "bounces", "diverging", "hits_signs"}
    assert names <= set(result.sample_stats.data_vars)
    assert result.sample_stats["flight_diverging"].values.any()
    assert result.sample_stats["diverging"].dims == ("chain", "draw")
    assert result.log_likelihood["y"].shape == predicted.posterior_predictive["y"].shape
    assert "beta[a]" in az.summary(result).index
    az.plot_trace(result)
    assert plt.gcf().axes
    plt.close("all")


def test_fixed_settings_are_not_tuned():
    with signed_lasso(1.0):
        stats = run(50, 50, eta=0.01, n_steps=3).sample_stats
    assert (stats["eta"] == 0.01).all() and (stats["iterations"] == 3).all()

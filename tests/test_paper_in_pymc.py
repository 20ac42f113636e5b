"""The paper's preset, RGO and oracle cases, and Python oracles, reached from a PyMC model."""

import numpy as np
import pymc as pm
import pytest

import pymc_lift
from pymc_lift.convex import CustomFunction
from pymc_lift.convex.calculus import ORACLE_CASES
from tests.closed_forms import (
    L1_BY_PROX,
    L1_BY_SUBGRADIENT,
    UNIT_BALL,
    assert_lasso,
    assert_uniform_in_ball,
    l1,
)
from tests.montecarlo import assert_same_law, flat, quadrature_draws

QUIET = {"chains": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


def lasso(penalty=None):
    """Return the model of `assert_lasso`, with its Laplace prior or a supplied penalty."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2) if penalty else pm.Laplace("x", 0, 1, shape=2)
        if penalty:
            pymc_lift.add_term("penalty", penalty, x)
        pm.Normal("y", x, 1, observed=np.ones(2))
    return model


def through_step(model, draws, **options):
    with model:
        return pm.sample(draws, tune=100, step=pymc_lift.LiftedProximal(**options), **QUIET)


def test_preset():
    result = through_step(lasso(), 3000, preset="paper")
    assert_lasso(flat(result, "x"))
    counts = result.sample_stats
    assert (counts["eta"] == 1 / 4).all()
    assert (counts["iterations"] == 4).all()
    assert counts["separations"].min() > 0 == counts["bounces"].max()


@pytest.mark.parametrize("rgo", ["bundle", "cutting-plane"])
@pytest.mark.parametrize("oracles", ORACLE_CASES)
def test_oracle_cases_where_the_prox_needs_an_inner_solver(oracles, rgo):
    rng = np.random.default_rng(0)
    design, labels = rng.normal(size=(6, 2)), np.array([1, 0, 1, 1, 0, 1])
    with pm.Model():
        x = pm.Laplace("x", 0, 1, shape=2)
        pm.Bernoulli("y", logit_p=design @ x, observed=labels)
        result = pymc_lift.sample(4000, 100, oracles=oracles, rgo=rgo, flights=False, **QUIET)

    def log_density(x):
        return -l1(x) - np.logaddexp(0, (1 - 2 * labels) * (x @ design.T)).sum(axis=1)

    assert_same_law(flat(result, "x"), quadrature_draws(log_density, [(-12, 12)] * 2, rng))
    assert (result.sample_stats["separations"].sum() > 0) == (rgo == "cutting-plane")


@pytest.mark.parametrize("penalty", [L1_BY_SUBGRADIENT, L1_BY_PROX], ids=["subgradient", "prox"])
def test_custom_function(penalty):
    assert_lasso(flat(through_step(lasso(penalty), 800), "x"))


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}], ids=["default", "paper"])
def test_custom_set(options):
    with pm.Model() as model:
        pymc_lift.add_term("ball", UNIT_BALL, pm.Flat("x", shape=2))
    assert_uniform_in_ball(flat(through_step(model, 800, **options), "x"))


def test_exception_in_a_callable_reaches_the_user_intact():
    error, armed = KeyError("mine"), []

    def subgradient(x):
        if armed:
            raise error
        return np.sign(x)

    with lasso(CustomFunction(l1, subgradient)):
        step = pymc_lift.LiftedProximal()
        with pytest.raises(KeyError) as caught:
            pm.sample(50, tune=0, step=step, callback=lambda **_: armed.append(1), **QUIET)
    assert caught.value is error

"""What counts as prior, and which of its variables may be held."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_lift import add_term, bayes_factor, constrain, convex, penalties
from pymc_lift.evidence.prior import Prior
from tests.evidence.exact import QUIET, assert_estimates

T = np.array([0.3, -1.0, 2.0])


@pytest.mark.parametrize(
    "log",
    [
        lambda b, w: 25 * b - 25 * b**2,
        lambda b, w: 25 * b * (1 - b),
        lambda b, w: -((T - b) ** 2).sum() - abs(b).sum(),
        lambda b, w: T @ b - w * (b @ b),
        lambda b, w: pt.switch(b > T, -1.0, -3.0),
        lambda b, w: 7 * pt.log(w) - 3 * w,
        lambda b, w: -2 / w**2,
    ],
)
def test_a_potential_that_may_hold_data_is_announced(log, caplog):
    with pm.Model() as model:
        b, w = pm.Normal("b", shape=3), pm.HalfNormal("w")
        penalties.l1("lasso", b, w)
        pm.Potential("loglik", log(b, w))
    Prior(model, [])
    assert not caplog.text
    Prior(model, None)
    assert "counts 'loglik' as part of the prior" in caplog.text


def test_constraints_and_penalties_are_not(caplog):
    with pm.Model() as model:
        b, w, m = pm.Normal("b", shape=3), pm.HalfNormal("w"), pm.Normal("m")
        constrain("order", pt.diff(b) >= 0)
        add_term("box", convex.Box(-5, 5), b)
        add_term("norm", convex.L2Norm(), b)
        penalties.huber("huber", b, w, normalise=True)
        penalties.elastic_net("net", b - m, w, 2.0)
        penalties.group_lasso("groups", b, [0, 0, 1], w)
        penalties.total_variation("steps", b, w, True)
        penalties.nuclear_norm("rank", b[None])
        penalties.linf("peak", b / w)
        penalties.hinge("hinge", b)
        pm.Potential("sign", pt.switch(b[0] > -1, 0, -np.inf))
        pm.Potential("ridge", -w * (b @ b) - pt.log1p(b**2).sum())
        pm.Potential("constant", 1.5 * pt.log(w))
    Prior(model, None)
    assert not caplog.text


def held(build):
    with pm.Model() as model:
        build(pm.Normal("m"), pm.HalfNormal("w"))
    prior = Prior(model, [])
    return [variable.name for variable in prior.graph.among(prior.steady(prior.parts[0]))]


def rising(x):
    return constrain("c", pt.diff(x) >= 0)


def lasso(weight, matrix=None):
    x = pm.Flat("x", shape=3)
    penalties.l1("p", x if matrix is None else matrix @ x, weight, normalise=True)
    return x


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda m, w: rising(pm.Normal("x", m, w, shape=3)), ["m", "w"]),
        (lambda m, w: rising(m + w * pm.Normal("x", shape=3)), ["m", "w"]),
        (lambda m, w: rising(pm.Laplace("x", pt.maximum(m, 2), 1, shape=3)), ["m"]),
        (lambda m, w: rising(pm.ZeroSumNormal("x", pt.exp(m), shape=3)), ["m"]),
        (lambda m, w: constrain("c", pm.Normal("x", m, w, shape=3) >= m), ["m", "w"]),
        (lambda m, w: rising(lasso(w, np.vstack([np.eye(3), T]))), ["w"]),
        (lambda m, w: rising(pm.Normal("x", m + pt.maximum(m - 9, 0) * T)), []),
        (lambda m, w: rising(pm.Normal("x", 1e-15 * m * T)), []),
        (lambda m, w: rising(pm.Normal("x", 0, 1 + pt.exp(40 * (m - 3)) * T**2)), []),
        (lambda m, w: rising(pm.Normal("x", shape=3) * m), []),
        (lambda m, w: constrain("c", pm.Normal("x", m, 1e9, shape=3) >= 0), []),
        (lambda m, w: constrain("c", pm.Normal("x", 0, w, shape=3) >= pt.floor(w / 9)), []),
        (lambda m, w: constrain("c", (pm.Normal("x", 0, w, shape=3) >= 0) & (w < 9)), []),
        (lambda m, w: constrain("c", lasso(w) <= 1e9), []),
    ],
)
def test_a_hyperparameter_is_held_only_if_it_leaves_the_mass_alone_everywhere(build, names):
    assert held(build) == names


def test_a_hyperparameter_that_acts_only_in_its_tail():
    with pm.Model():
        x = pm.Normal("x", 5 * pt.maximum(pm.Normal("dose") - 2, 0), 1, shape=14)
        pm.Normal("y", x, 1, observed=np.full(14, 3.0))
        found = bayes_factor(x >= 0, error=0.1, **QUIET)
    dose = np.linspace(-8, 8, 16_001)
    shares = stats.norm.cdf(5 * np.maximum(dose - 2, 0)) ** 14
    assert_estimates(found.prior, np.log(1e-3 * stats.norm.pdf(dose) @ shares), 0.1)

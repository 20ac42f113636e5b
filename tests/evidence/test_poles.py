"""Equalities on which the prior's density is infinite are refused, and their neighbours are not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_lift import InputError, bayes_factor, penalties
from tests.evidence.exact import QUIET, assert_estimates

Y = np.array([-2.0, -1, 1, 2])


def groups(spread, unit=1.0):
    return pm.Normal("theta", pm.Normal("mu", 0, 2 * unit), spread, shape=4)


def lasso(weight):
    penalties.l1("lasso", x := pm.Flat("x", shape=4), weight, normalise=True)
    return x


@pytest.mark.parametrize(
    ("prior", "gap"),
    [
        (lambda: groups(pm.HalfNormal("s", 2)), pt.diff),
        (lambda: groups(pm.HalfNormal("s", 2e-6), 1e-6), lambda x: x[0] - x[1]),
        (lambda: groups(pm.HalfCauchy("s", 1e6), 1e6), lambda x: x[:2]),
        (lambda: groups(pm.Gamma("s", 2.5, 1)), pt.diff),
        (lambda: groups(pm.HalfCauchy("s", 1) ** -0.5), pt.diff),
        (lambda: groups(pt.exp(pm.Cauchy("s", 0, 1))), pt.diff),
        (lambda: groups(abs(pm.Normal("s"))), pt.diff),
        (lambda: pm.StudentT("x", 3, sigma=pm.HalfCauchy("s", 1, shape=4)), lambda x: x[2]),
        (lambda: lasso(pm.HalfCauchy("s", 1)), lambda x: x[0]),
    ],
)
def test_a_scale_that_piles_the_prior_up_is_named(prior, gap):
    with pm.Model(), pytest.raises(InputError, match=r"infinite density on 'hypothesis'.*'s'"):
        pm.Normal("y", x := prior(), observed=Y)
        bayes_factor(pt.eq(gap(x), 0), **QUIET)


def test_so_is_a_pole_at_the_edge_of_a_support():
    with pm.Model(), pytest.raises(InputError, match="'p' seems to have no finite"):
        pm.Binomial("y", 5, p := pm.Beta("p", 0.5, 0.5), observed=0)
        bayes_factor(pt.eq(p, 0), **QUIET)


def test_a_scale_that_falls_off_fast_enough_leaves_a_factor():
    with pm.Model():
        pm.Normal("y", theta := groups(pm.LogNormal("s", 0, 0.3)), observed=Y)
        found = bayes_factor(pt.eq(pt.diff(theta), 0), **QUIET)
    spreads = stats.lognorm(0.3).ppf((np.arange(400) + 0.5) / 400)
    law = lambda s: stats.multivariate_normal(cov=4 + (1 + s**2) * np.eye(4))
    # On the equality, the common value has the variance 4 + s**2 / 4, and s the weight s**-3.
    tied = [stats.multivariate_normal(cov=4 + s**2 / 4 + np.eye(4)).pdf(Y) for s in spreads]
    free = np.mean([law(s).pdf(Y) for s in spreads])
    assert_estimates(found, np.log(np.average(tied, weights=spreads**-3) / free))
    assert_estimates(found.prior, np.log(np.mean(spreads**-3) / (2 * (2 * np.pi) ** 1.5)))

"""Bayes factors against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import betaln, gammaln

from benchmarks.evidence_cases import FAILURES, ordered_counts
from pymc_lift import (
    ImproperPosteriorError,
    InfeasibleError,
    InputError,
    bayes_factor,
    constrain,
)
from tests.evidence.exact import QUIET, assert_estimates

BEFORE, AFTER = stats.norm(), stats.norm(8.1, 0.5**0.5)


@pytest.fixture
def x():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x, observed=16.2)
        yield x
    assert set(model.named_vars) <= {"x", "y", "own"}


def test_an_order_of_eighteen_probabilities():
    found = ordered_counts(FAILURES)(**QUIET)
    assert_estimates(found, 5.130)
    assert_estimates(found.prior, -gammaln(19))
    assert repr(found).splitlines()[1].startswith("prior probability: 1.")


@pytest.mark.parametrize("floor", [0.0, 8.0, 11.5, 16.3])
def test_probabilities_from_one_to_1e_minus_30_and_less(x, floor):
    found = bayes_factor(x > floor, **QUIET)
    assert_estimates(found.prior, BEFORE.logsf(floor))
    assert_estimates(found.posterior, AFTER.logsf(floor))
    assert_estimates(found, AFTER.logsf(floor) - BEFORE.logsf(floor))


def test_a_complement_that_is_tiny_and_in_two_pieces(x):
    odds = [-np.logaddexp(law.logcdf(-11), law.logsf(17)) for law in (BEFORE, AFTER)]
    assert_estimates(bayes_factor([x > -11, x < 17], "complement", **QUIET), odds[1] - odds[0])


def test_an_equality_is_a_ratio_of_densities_however_it_is_written(x):
    ratio = AFTER.logpdf(7) - BEFORE.logpdf(7)
    found = bayes_factor(pt.eq(3 * x, 21), "complement", **QUIET)
    assert_estimates(found, ratio)
    assert_estimates(found.prior, BEFORE.logpdf(7) - np.log(3))
    assert_estimates(found.posterior, AFTER.logpdf(7) - np.log(3))
    assert repr(found).splitlines()[2].startswith("posterior density: 0.0")
    rival = AFTER.logsf(8) - BEFORE.logsf(8)
    assert_estimates(bayes_factor(pt.eq(x, 7), x > 8, **QUIET), ratio - rival)


def test_an_equality_and_an_order_within_a_simplex():
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(3))
        pm.Multinomial("y", 12, p, observed=[3, 5, 4])
        found = bayes_factor([pt.eq(p[0], p[1]), p[2] <= p[0]], **QUIET)
    # The likelihood's mean over the segment, on which p[2] is uniform, over that on the triangle.
    equal = betaln(5, 9) - 8 * np.log(2) - (np.log(2) + betaln(4, 6) + betaln(10, 5))
    assert_estimates(found, equal + stats.beta(5, 9).logcdf(1 / 3) - np.log(1 / 3))


def test_the_models_own_constraint_is_part_of_the_prior(x):
    constrain("own", x > 7)
    shares = [law.logsf(9) - law.logsf(7) for law in (BEFORE, AFTER)]
    assert_estimates(bayes_factor(x > 9, **QUIET), shares[1] - shares[0])
    with pytest.raises(InfeasibleError, match="hypothesis is empty under the prior"):
        bayes_factor(x < 0, **QUIET)
    with pytest.raises(InfeasibleError, match="complement is empty under the prior"):
        bayes_factor(x > 0, "complement", **QUIET)


def test_an_order_in_a_hierarchy_keeps_its_prior_probability():
    with pm.Model():
        x = pm.Normal("x", pm.Normal("m"), pm.LogNormal("s", 0, 0.3), shape=7)
        pm.Normal("y", x, 0.1, observed=np.arange(7.0))
        found = bayes_factor(pt.diff(x) > 0, **QUIET)
    assert_estimates(found, gammaln(8))


def test_a_hypothesis_that_the_data_rule_out_has_a_factor_of_zero():
    with pm.Model():
        start = pm.Normal("start")
        pm.Potential("seen", pt.switch(start <= 0.5, start, -np.inf))
        assert bayes_factor(start > 1, likelihood=["seen"], **QUIET).value == 0


def test_bad_hypotheses_are_refused(x):
    for hypothesis, against, match in [
        (x == 1, None, "pt.eq"),
        (x > 1, "opposite", "against must be"),
        (x > pm.Normal.dist(), None, "variables of the model"),
        (x > pm.modelcontext(None)["y"], None, "reads the observed 'y'"),
    ]:
        with pytest.raises(InputError, match=match):
            bayes_factor(hypothesis, against, **QUIET)
    pm.Flat("own")
    with pytest.raises(ImproperPosteriorError, match="prior of 'own'"):
        bayes_factor(x > 0, **QUIET)

"""An angle is integrated over one turn."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import stats
from scipy.special import logsumexp

from pymc_lift import InputError, bayes_factor, log_evidence
from tests.evidence.exact import QUIET, assert_estimates

STEP = 2 * np.pi / 4000
GRID = np.arange(-np.pi + STEP / 2, np.pi, STEP)
Y = np.array([2.9, -3.0, 2.7])
LIKELIHOOD = stats.vonmises.pdf(Y[:, None], 2, GRID).prod(axis=0)


def test_sharp_angles_on_the_cut():
    y = np.array([3.1, -3.13, np.pi, 0.5])
    with pm.Model():
        pm.VonMises("y", pm.VonMises("angle", 0, 1, shape=4), 200, observed=y)
        found = log_evidence(**QUIET)
    logs = stats.vonmises.logpdf(GRID, 1) + stats.vonmises.logpdf(y[:, None], 200, GRID)
    assert_estimates(found, logsumexp(logs, axis=1, b=STEP).sum())


def test_an_equality_on_an_angle():
    with pm.Model():
        angle = pm.VonMises("angle", 0, 1)
        pm.VonMises("y", angle, 2, observed=Y)
        found = bayes_factor(pt.eq(angle, 2), **QUIET)
    evidence = STEP * stats.vonmises.pdf(GRID, 1) @ LIKELIHOOD
    assert_estimates(found, stats.vonmises.logpdf(Y, 2, 2).sum() - np.log(evidence))
    assert_estimates(found.prior, stats.vonmises.logpdf(2, 1))


def test_a_circular_transform_cuts_a_prior_to_one_turn():
    with pm.Model():
        pm.VonMises("y", pm.Normal("angle", 0, 3, transform=transforms.circular), 2, observed=Y)
        found = log_evidence(**QUIET)
    assert_estimates(found, np.log(np.average(LIKELIHOOD, weights=stats.norm.pdf(GRID, 0, 3))))


class Clock(transforms.Transform):
    name, ndim_supp = "clock", 0

    def forward(self, value, *inputs):
        return value

    def backward(self, value, *inputs):
        return value % 24

    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value)


@pytest.mark.parametrize(
    "add",
    [
        lambda: pm.Uniform("t", 0, 24, shape=2, default_transform=Clock()),
        lambda: pm.VonMises("t", 0, 1, shape=2, transform=transforms.ordered, initval=[0, 1]),
    ],
)
def test_any_other_transform_that_repeats_is_refused(add):
    with pm.Model(), pytest.raises(InputError, match="transform of 't' gives one value many"):
        pm.Normal("y", add(), observed=[1.0, 2.0])
        log_evidence(**QUIET)

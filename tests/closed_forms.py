"""Targets with closed-form laws, and the Python oracles that describe them."""

import numpy as np
from scipy import stats

from pymc_lift.convex import CustomFunction, CustomSet
from tests.montecarlo import assert_follows


def l1(x):
    return np.abs(x).sum(axis=-1)


def soft_threshold(x, step):
    return np.sign(x) * np.maximum(np.abs(x) - step, 0)


L1_BY_SUBGRADIENT = CustomFunction(l1, np.sign, name="l1")
L1_BY_PROX = CustomFunction(l1, prox=soft_threshold, name="l1")
UNIT_BALL = CustomSet(lambda x: x if x @ x > 1 else None, name="ball")


def assert_uniform(ranks):
    """Check draws that have been passed through their own distribution function."""
    assert_follows(stats.norm.ppf(ranks), stats.norm())


def assert_lasso(x):
    """Check each column against ``exp(-(x - 1)**2 / 2 - abs(x))``.

    That is N(2, 1) on the left of zero and N(0, 1) on the right, joined continuously.
    """
    left, cdf = np.exp(2), stats.norm.cdf
    mass = left * cdf(np.minimum(x, 0) - 2) + cdf(np.maximum(x, 0)) - 0.5
    assert_uniform(mass / (left * cdf(-2) + 0.5))


def assert_uniform_in_ball(x):
    dim = x.shape[1]
    marginals = stats.beta((dim + 1) / 2, (dim + 1) / 2).cdf((x + 1) / 2)
    assert_uniform(np.column_stack([marginals, np.linalg.norm(x, axis=1) ** dim]))

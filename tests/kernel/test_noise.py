"""The kernel's Gaussian draws."""

import numpy as np
import pytest
from scipy import stats

from pymc_lift.kernel.noise import normal_tail
from tests.montecarlo import assert_follows


@pytest.mark.parametrize("edge", [0.0, 1.5, 30.0])
def test_normal_tail(edge):
    rng = np.random.default_rng(0)
    assert_follows([normal_tail(edge, rng) for _ in range(10_000)], stats.truncnorm(edge, np.inf))

"""The kernel's Gaussian draws."""

import numpy as np
import pytest
from scipy import stats

from pymc_lift.kernel import noise
from pymc_lift.kernel.noise import fill_normal, normal_tail
from tests.montecarlo import FALSE_ALARM, assert_follows

# Fine enough to see the corner of one layer, and the tail beyond the lowest.
EDGES = np.concatenate([[-np.inf], np.linspace(-4.2, 4.2, 841), [np.inf]])


def assert_normal(values):
    expected = values.size * np.diff(stats.norm.cdf(EDGES))
    assert stats.chisquare(np.histogram(values, EDGES)[0], expected).pvalue > FALSE_ALARM


def test_normal_draws():
    values = np.empty(20_000_000)
    fill_normal(np.random.default_rng(0), values)
    assert_normal(values)
    assert abs(values[1:] @ values[:-1]) < stats.norm.isf(FALSE_ALARM / 2) * values.size**0.5


def test_the_layers_have_equal_areas():
    areas = noise._WIDTHS[:-1] * np.diff(noise._FLOORS)
    np.testing.assert_allclose(areas, areas[0], rtol=1e-9)


def test_keeping_the_corners_of_the_layers_is_caught():
    rng, count = np.random.default_rng(0), 5_000_000
    with pytest.raises(AssertionError):
        assert_normal(rng.uniform(-1, 1, count) * rng.choice(noise._WIDTHS[:-1], count))


@pytest.mark.parametrize("edge", [0.0, 1.5, 30.0])
def test_normal_tail(edge):
    rng = np.random.default_rng(0)
    assert_follows([normal_tail(edge, rng) for _ in range(10_000)], stats.truncnorm(edge, np.inf))

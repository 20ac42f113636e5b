"""The advice on chains that mix badly, from draws with a planted cause."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from pymc_lift.runs.convergence import check_draws

CAUSES = ["different modes", "ridge", "slow scale", "heavy tails"]


def series(rng, correlation=0.0, shape=(), length=1000):
    """Return four stationary autoregressions of unit variance."""
    noise = rng.normal(size=(4, length, *shape))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)


def apart(rng):
    return {"a": series(rng, 0.5) + np.array([[-3], [3], [3], [0]])}, "modes of 'a'"


def crossing(rng):
    return {"a": series(rng) + 5 * (-1) ** (np.arange(1000) // 450)}, "modes of 'a'"


def straight(rng):
    a, b = series(rng, 0.99), series(rng, 0.99)
    return {
        "a": a,
        "b": b,
        "c": a + b + series(rng) / 30,
    }, "ridge between '[abc]', '[abc]', '[abc]'"


def bent(rng):
    a = np.exp(2 * series(rng, 0.99))
    return {"a": a, "b": (1 + series(rng) / 50) / a}, "ridge between '[ab]', '[ab]':"


def funnel(rng):
    tau = np.exp(series(rng, 0.99))
    return {"x": tau[..., None] * series(rng, 0.3, (6,)), "tau": tau}, "'tau' is .* spreads 'x',"


def tails(rng):
    return {"a": stats.cauchy.ppf(stats.norm.cdf(series(rng, 0.95)))}, "'a' has heavy tails"


def unrelated(rng):
    return {name: series(rng, 0.999, (3,)) for name in "abc"}, "show no cause"


@pytest.mark.parametrize("case", [apart, crossing, straight, bent, funnel, tails, unrelated])
def test_the_cause_is_named(case, caplog):
    rng = np.random.default_rng(0)
    draws, expected = case(rng)
    check_draws(draws | {"fine": series(rng)})
    assert re.search(expected, caplog.text) and "'fine'" not in caplog.text
    assert sum(cause in caplog.text for cause in CAUSES) == (0 if case is unrelated else 1)
    if case in (apart, crossing, unrelated):
        assert "more draws" not in caplog.text


def test_the_number_of_draws_that_is_advised_would_do(caplog):
    rng = np.random.default_rng(0)
    check_draws({"a": series(rng, 0.9)})
    advised = int(re.search(r"about ([\d,]+) a chain", caplog.text)[1].replace(",", ""))
    assert 400 < 4 * advised * (1 - 0.9) / (1 + 0.9) < 1500

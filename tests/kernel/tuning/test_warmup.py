"""When tuning finishes."""

import numpy as np
import pymc as pm
import pytest
from scipy import signal

import pymc_lift as pl
from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel import sampler
from pymc_lift.kernel.chain import ACCEPTANCE
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.tuning.settings import draws_per_effective
from pymc_lift.kernel.tuning.warmup import IDLE_SHARE
from tests.models import QUIET

OPTIONS = QUIET | {"chains": 1, "random_seed": 0, "discard_tuned_samples": False}


def late_flights(result):
    """Return the share of the last 300 draws of warm-up that flew."""
    assert result.sample_stats["duration"].min() > 2
    return float((result.warmup_sample_stats["duration"][0, -300:] > 0).mean())


def denoising(sigma):
    x = pm.Laplace("x", 0, 1, shape=3)
    pm.Normal("y", x, sigma, observed=np.random.default_rng(0).normal([0, 1, 2], 1, (10, 3)))
    return x


@pytest.mark.parametrize(
    ("sigma", "room", "share"),
    [(1.0, 10**6, IDLE_SHARE), (None, 10**6, IDLE_SHARE), (1.0, 1000, 1.0)],
)
def test_a_chain_that_is_seen_to_mix_ends_tuning_early(monkeypatch, sigma, room, share):
    monkeypatch.setattr(sampler, "_WINDOW_ENTRIES", room)
    with pm.Model():
        denoising(sigma or pm.HalfNormal("sigma"))
        result = pl.sample(20, 1000, **OPTIONS)
    assert late_flights(result) == pytest.approx(share, abs=0.05)


def test_a_weight_that_another_step_moves_keeps_tuning_going():
    with pm.Model():
        x = denoising(sigma := pm.HalfNormal("sigma"))
        steps = [pl.LiftedProximal([x]), pm.Metropolis([sigma])]
        result = pm.sample(20, tune=500, step=steps, **OPTIONS)
    assert late_flights(result) == 1


@pytest.mark.parametrize(("rows", "effect", "fits"), [(1000, 0.3, True), (200, 4.0, False)])
def test_only_a_nearly_gaussian_likelihood_gets_a_stand_in(rows, effect, fits):
    rng, dim = np.random.default_rng(0), 20
    X = rng.standard_normal((rows, dim))
    X *= np.sign(rng.logistic(size=rows) - effect * X.sum(axis=1))[:, None]
    target = assemble(dim, cx.Term(cx.Softplus(), X), cx.L1Norm(0.3), None)
    driver = sampler.Sampler(Survey(target, np.zeros(dim), np.full(dim, "x")), Options())
    driver.start(np.zeros(dim))
    for tune in (True, True, False):
        draws = driver.advance(rng, 200, tune)
    assert (driver.snapshot.frame.stand_in is not None) == fits
    assert draws.stats[:, ACCEPTANCE].mean() > 0.7
    assert driver.tuning.kick > 0.7 or not fits


@pytest.mark.parametrize(("tune", "windows"), [(20, 0), (100, 1), (140, 1)])
def test_a_short_warm_up_still_refines_the_metric(tune, windows):
    target = assemble(5, cx.Quadratic(), cx.L1Norm(), None)
    driver = sampler.Sampler(Survey(target, np.zeros(5), np.full(5, "x")), Options())
    driver.start(np.zeros(5))
    first, rng = driver.tuning.metric, np.random.default_rng(0)
    assert len(driver.advance(rng, tune, True).points) == tune
    assert len(driver.advance(rng, 50, False).points) == 50
    driver.advance(rng, 50, False)
    assert driver.tuning.windows == windows
    assert (driver.tuning.metric is first) == (not windows)


def test_a_creeping_mode_shows_behind_a_swinging_one():
    """The two parts cancel in the correlation with the draw before."""
    noise = np.random.default_rng(0).standard_normal((2, 220, 4000))
    slow, fast = (
        signal.lfilter([1], [1, -rho], e, axis=0)[100:]
        for rho, e in zip((0.6, -0.6), noise, strict=True)
    )
    assert draws_per_effective(noise[0]) == pytest.approx(1, abs=0.05)
    assert draws_per_effective(fast) < 0.5 and draws_per_effective(slow + fast) > 1.5

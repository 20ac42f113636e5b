"""One chain of a small log-concave model tunes for all."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lift as pl
from pymc_lift.kernel.sampler import Sampler
from tests.models import QUIET, signed_lasso
from tests.montecarlo import assert_follows, flat


@pytest.fixture
def taught(monkeypatch):
    """List the samplers that start from a lesson."""
    samplers, start = [], Sampler.start_taught
    monkeypatch.setattr(Sampler, "start_taught", lambda s, *a: samplers.append(s) or start(s, *a))
    return samplers


def laplace(size=5):
    with pm.Model() as model:
        pm.Laplace("x", 0, 1, shape=size)
    return model


def normal(size=5):
    with pm.Model() as model:
        pm.Normal("x", shape=size)
    return model


def run(model, draws=50, tune=200, chains=3, cores=1, **options):
    return pl.sample(draws, tune, chains, cores, 0, model=model, **QUIET | options)


def test_taught_chains_forget_a_far_start_and_are_independent(taught):
    """Their first draws after the shortest warm-up are a sample of the posterior."""
    result = run(normal(20), 401, 141, 400, initvals={"x": np.full(20, 5.0)})
    assert len(taught) == 399
    first = result.posterior["x"].values[:, 0]
    assert_follows(first.sum(axis=1) / np.sqrt(20), stats.norm())
    assert_follows((first**2).sum(axis=1), stats.chi2(20))


def test_a_taught_chain_has_the_right_law():
    assert_follows(flat(run(laplace(), 3000), "x")[3000:, 0], stats.laplace())


def test_a_taught_chain_begins_at_its_own_point(taught):
    points = [{"x": np.full(5, level)} for level in (0.0, -4.0, 4.0)]
    begun, advance = {}, Sampler.advance

    def noted(sampler, *arguments):
        begun.setdefault(sampler, sampler.position.x.copy())
        return advance(sampler, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sampler, "advance", noted)
        run(normal(), initvals=points)
    np.testing.assert_allclose([begun[sampler] for sampler in taught], [p["x"] for p in points[1:]])


def test_the_draws_do_not_depend_on_where_chains_run_or_on_what_is_kept(taught):
    expected = run(normal()).posterior["x"].values
    assert len(taught) == 2
    with ThreadPoolExecutor(2) as pool:
        for options in ({"cores": 2}, {"executor": pool}, {"discard_tuned_samples": False}):
            result = run(normal(), **options)
            np.testing.assert_array_equal(result.posterior["x"].values, expected)
    assert result.warmup_posterior["x"].shape == (3, 200, 5)
    np.testing.assert_array_equal(run(normal(), chains=1).posterior["x"].values, expected[:1])


@pytest.mark.parametrize(
    ("model", "tune"), [(normal, 100), (lambda: normal(101), 200), (signed_lasso, 200)]
)
def test_other_chains_tune_for_themselves(model, tune, taught):
    assert run(model(), tune=tune).sample_stats.sizes["chain"] == 3 and not taught


def test_a_scale_that_weights_no_term(taught):
    with laplace() as model:
        pm.Gamma("scale", 0.5, 1)
    assert_follows(flat(run(model, 4000, 1000), "scale"), stats.gamma(0.5))
    assert not taught


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_while_one_chain_leads(cores, monkeypatch):
    lead, previous = Sampler.lead, signal.signal(signal.SIGINT, signal.default_int_handler)
    press = lambda found: signal.raise_signal(signal.SIGINT) or found
    monkeypatch.setattr(Sampler, "lead", lambda *arguments: press(lead(*arguments)))
    try:
        with pytest.raises(KeyboardInterrupt):
            run(normal(), cores=cores)
        kept = run(normal(), cores=cores, discard_tuned_samples=False)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert kept.warmup_posterior["x"].shape == (1, 140, 5)

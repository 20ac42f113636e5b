"""A few generated models against quadrature, and proof that the reference and the judge work."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_lift as pl
from benchmarks.known_answers import (
    MOST_ERRORS,
    Outcome,
    examine,
    judge,
    miss_of_draws,
    miss_of_estimate,
)
from benchmarks.small_answers import ACCURACY, answers
from benchmarks.small_models import Condition, Structure, generate
from tests.models import QUIET
from tests.montecarlo import FALSE_ALARM

# Each structure that is not log-concave takes seconds to compile, so the study has most of those.
QUICK = [Structure(2, "normal"), Structure(2, "laplace"), Structure(1, "cauchy")] * 3
QUICK.append(Structure(1, "normal", noise="half-cauchy"))


def plain(structure, data, noise=1.0, **conditions):
    """Return a model in which each entry is measured directly, and the data's unit is one."""
    model = generate(0, [structure])
    units = model.units | {"y": np.ones(structure.size)}
    fields = {"constraint": None, "hypothesis": None, "noise": noise, "units": units} | conditions
    return replace(model, design=np.eye(structure.size), data=np.array(data), **fields)


@pytest.mark.parametrize("seed", range(len(QUICK)))
def test_no_answer_is_wrong_in_silence(seed):
    assert 2 * stats.norm.sf(MOST_ERRORS) * 10 < FALSE_ALARM  # a model has under ten comparisons
    verdicts = examine(generate(seed, QUICK), seed)
    assert not {name: verdict for name, verdict in verdicts.items() if verdict.is_fault}


@pytest.mark.parametrize("seed", [28, 77, 92], ids=["outlier", "square", "ridges cut by a wall"])
def test_modes_that_chains_do_not_cross_are_named(seed):
    verdict = examine(generate(seed), seed, chosen=["sample"])["sample"]
    assert verdict.outcome == Outcome.RIGHT or "modes, which differ in 'x'" in verdict.message


@pytest.mark.parametrize(("seed", "call"), [(45, "sample"), (15, "log_evidence")])
def test_a_bent_mean_of_an_entry_in_small_units_is_right(seed, call):
    assert abs(examine(generate(seed), seed, chosen=[call])[call].miss) < MOST_ERRORS


@pytest.mark.parametrize("seed", range(8))
def test_quadrature_agrees_with_gaussian_algebra(seed):
    model = replace(generate(seed, [Structure(2, "normal")]), constraint=None)
    rows, y = model.design.repeat(model.data.shape[1], axis=0), model.data.ravel()
    marginal = stats.multivariate_normal(cov=rows @ rows.T + model.noise**2 * np.eye(y.size))
    units = model.data.shape[1] * np.log(model.units["y"]).sum()
    covariance = np.linalg.inv(np.eye(2) + rows.T @ rows / model.noise**2)
    normal, level, is_equality, _ = model.hypothesis
    mean = normal @ covariance @ rows.T @ y / model.noise**2
    laws = stats.norm(mean, (normal @ covariance @ normal) ** 0.5), stats.norm(0, np.hypot(*normal))
    after, before = ((law.logpdf if is_equality else law.logsf)(level) for law in laws)
    found = answers(model)
    assert found.log_evidence == pytest.approx(marginal.logpdf(y) - units, abs=ACCURACY)
    assert found.log_bayes_factor == pytest.approx(after - before, abs=ACCURACY)


@pytest.mark.parametrize("distance", [3.0, 10.5, 30.0])
def test_quadrature_weighs_a_narrow_mode_against_a_wide_one(distance):
    """Given the noise, the mean integrates in closed form, and a fine sum does the rest."""
    y = distance + 0.001 * np.array([-1.0, 1, -1, 1, -1, 1, -1, 1])
    t, step = np.linspace(-12, 12, 20_001, retstep=True)
    noise = np.exp(t)
    scatter = -(y.size - 1) * (t + np.log(2 * np.pi) / 2) - y.size * y.var() / noise**2 / 2
    mean = stats.norm.logpdf(distance, 0, np.sqrt(1 + noise**2 / y.size)) - np.log(y.size) / 2
    exact = logsumexp(stats.halfcauchy.logpdf(noise) + t + scatter + mean) + np.log(step)
    found = answers(plain(Structure(1, "normal", noise="half-cauchy"), [y]))
    assert found.log_evidence == pytest.approx(exact, abs=ACCURACY)


def test_quadrature_finds_both_roots_of_a_square():
    positive = Condition(np.ones(1), 0.0, False, 1.0)
    model = plain(Structure(1, "normal", link="square"), [[400.0]], 1e-3, hypothesis=positive)
    exact = np.log(2) + stats.norm.logpdf(20) - np.log(2 * 20)
    assert answers(model)[1:] == pytest.approx((exact, 0.0), abs=ACCURACY)


def test_the_judge_fails_draws_of_another_model():
    wall = Condition(np.ones(1), -2.5, False, 1.0)
    model = plain(Structure(1, "normal"), [[0.0]], constraint=wall)
    measure = partial(miss_of_draws, model=model, posterior=answers(model).posterior)

    def outcome(**changes):
        built, _ = replace(model, **changes).build()
        call = partial(pl.sample, 4000, chains=4, cores=1, model=built, random_seed=0, **QUIET)
        return judge(call, measure).outcome

    assert outcome() == Outcome.RIGHT
    assert outcome(data=np.array([[0.3]])) == Outcome.WRONG
    assert outcome(noise=1.5) == Outcome.WRONG
    assert outcome(data=np.array([[-5.0]]), constraint=None) == Outcome.WRONG


def test_the_judge_tells_silence_from_a_warning_or_a_refusal():
    def warned():
        logging.getLogger("pymc.stats").warning("There may be another mode.")
        return pl.Estimate(1.0, 0.05)

    def raises(error):
        raise error

    outcome = lambda call: judge(call, partial(miss_of_estimate, truth=0.0)).outcome
    assert outcome(lambda: pl.Estimate(0.1, 0.05)) == Outcome.RIGHT
    assert outcome(lambda: pl.Estimate(0.3, 0.05)) == Outcome.WRONG
    assert outcome(lambda: pl.Estimate(np.nan, 0.05)) == Outcome.WRONG
    assert outcome(warned) == Outcome.WARNED
    assert outcome(partial(raises, pl.NumericalError())) == Outcome.REFUSED
    assert outcome(partial(raises, pl.InfeasibleError())) == Outcome.FAILED
    assert outcome(partial(raises, TypeError())) == Outcome.FAILED

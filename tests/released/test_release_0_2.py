"""The step states of release 0.2.0, which `record_0_2.py` stored."""

import lzma
import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lift as pl
from tests.montecarlo import assert_follows
from tests.released.record_0_2 import MODELS, SCALE_SHAPE, STATES


def check_scaled(draws):
    scale = np.exp(draws["b_log__"])
    assert_follows(scale, stats.gamma(SCALE_SHAPE, scale=1 / SCALE_SHAPE))
    assert_follows(draws["x"][:, :2] / scale[:, None], stats.laplace())


def check_heavy(draws):
    assert_follows(2 * stats.t(12).cdf(draws["x"]) - 1, stats.uniform())


CHECKS = {
    "half_normal": lambda draws: assert_follows(draws["x"], stats.halfnorm()),
    "walk": lambda draws: assert_follows(np.diff(draws["x"])[:, ::50], stats.laplace()),
    "scaled": check_scaled,
    "heavy": check_heavy,
}


@pytest.mark.parametrize("when", ["tuned", "in warm-up"])
@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_state_goes_on_to_draw_from_its_posterior(name, when):
    state, point = pickle.loads(lzma.decompress(STATES.read_bytes()))[name][when]
    with pm.Model():
        MODELS[name]()
        step = pl.LiftedProximal(joint=True, initial_point=point)
    step.sampling_state = state
    assert step.tune == (when == "in warm-up")
    for _ in range(300 if step.tune else 0):
        point, _ = step.step(point)
    step.stop_tuning()
    points = []
    for _ in range(2000):
        point, _ = step.step(point)
        points.append(point)
    CHECKS[name]({key: np.array([each[key] for each in points]) for key in point})

"""The process is left as it was found, and a seed decides the draws."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods import STEP_METHODS
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_lift as pl
from pymc_lift import convex
from pymc_lift.native.settings import warning_filter
from pymc_lift.native.threads import one_blas_thread
from pymc_lift.runs.arguments import silenced
from tests.runs.tools import RUN, overlapping


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize(
    ("change", "read"),
    [
        (one_blas_thread, lambda: min(blas_threads())),
        (lambda: silenced(True), lambda: logging.getLogger("pymc").level),
    ],
)
def test_a_setting_lasts_until_the_last_call_ends(change, read):
    with threadpool_limits(2):
        before = read()
        with overlapping(change(), change()):
            assert read() != before
        assert read() == before


def test_our_filter_does_not_outlive_another_threads_copy():
    warnings.filterwarnings("ignore", "mine")
    before = list(warnings.filters)
    with overlapping(warning_filter("ignore", "mine"), warnings.catch_warnings()):
        pass
    assert warnings.filters == before
    with warning_filter("error", "mine"), pytest.raises(UserWarning):
        warnings.warn("mine", stacklevel=1)


def test_runs_that_overlap_on_two_threads():
    began, ended = [threading.Event(), threading.Event()], threading.Event()

    def run(own, awaited):
        def value(x):
            if threading.current_thread().name.startswith("ThreadPoolExecutor"):
                own.set()
                assert awaited.wait(60)
            return x @ x

        f = convex.CustomFunction(value, lambda x: 2 * x)
        return pl.sample_target(2, f, **RUN | {"draws": 3, "tune": 3})

    with threadpool_limits(2), ThreadPoolExecutor(2, thread_name_prefix="user") as users:
        before = blas_threads()
        first = users.submit(run, began[0], began[1])
        assert began[0].wait(60)
        second = users.submit(run, began[1], ended)
        first.result()
        ended.set()
        second.result()
        assert blas_threads() == before


def test_a_step_leaves_no_filter_behind():
    with pm.Model():
        pl.constrain("fixed", pt.eq(pm.Laplace("x", 0, 1, shape=2)[0], 1))
        pm.sample(step=pl.LiftedProximal(), **RUN)  # PyMC imports modules that add filters
        warnings.resetwarnings()
        pm.sample(step=pl.LiftedProximal(), **RUN)
    assert not warnings.filters and not logging.getLogger("pymc.stats.convergence").filters


def test_each_block_of_enabled_keeps_its_own_options():
    with pm.Model() as model:
        pm.Laplace("x", 0, 1)
    methods = list(STEP_METHODS)
    n_steps = lambda: STEP_METHODS[-1](model.value_vars, model=model).options.n_steps
    with pl.enabled(n_steps=2), pl.enabled(n_steps=3), ThreadPoolExecutor(1) as thread:
        with pl.enabled(n_steps=2):
            assert n_steps() == 2
        assert n_steps() == thread.submit(n_steps).result() == 3
        other = pl.enabled(n_steps=4)
        thread.submit(other.__enter__).result()
        assert n_steps() == 3 and thread.submit(n_steps).result() == 4
        other.__exit__(None, None, None)
    assert methods == STEP_METHODS


def test_starts_from_the_prior_follow_the_seed():
    with pm.Model() as model:
        pm.Laplace("x", 0, 1)

    def starts(seed, initvals):
        still = {"draws": 2, "tune": 0, "flights": False, "eta": 1e-12, "n_steps": 1}
        result = pl.sample(model=model, initvals=initvals, **RUN | still | {"random_seed": seed})
        return result.posterior["x"].values[:, 0]

    first = starts(1, {"x": "prior"})
    np.testing.assert_array_equal(first, starts(1, "prior"))
    assert np.abs(first - starts(2, "prior")).max() > 1e-3 and np.ptp(first) > 1e-3

"""What PyMC expects of a step method."""

import copy
import logging
import multiprocessing
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.state import equal_dataclass_values
from scipy import stats

import pymc_lift as pl
from tests.models import QUIET, interrupt_when, signed_lasso
from tests.montecarlo import assert_follows, assert_same_law, flat


def run(step=None, draws=40, **options):
    options = {"tune": 60, "chains": 2, "cores": 1, "random_seed": 1} | options
    return pm.sample(draws, step=step or pl.LiftedProximal(), **options, **QUIET)


@pytest.fixture(scope="module")
def reference():
    with signed_lasso(1.0) as model:
        return model, run().posterior["beta"].values


@pytest.mark.parametrize("context", multiprocessing.get_all_start_methods())
def test_one_seed_gives_the_same_draws_in_parallel(reference, context):
    with reference[0]:
        draws = run(cores=2, mp_ctx=context).posterior["beta"].values
    np.testing.assert_array_equal(draws, reference[1])


def test_chains_and_seeds_differ_and_global_state_is_untouched(reference):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    with reference[0]:
        draws = run(random_seed=2).posterior["beta"].values
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    assert (draws[0] != draws[1]).all() and (draws != reference[1]).all()


def test_a_step_can_be_reused(reference):
    with reference[0]:
        step = pl.LiftedProximal()
        run(step, random_seed=5)
        for cores in (1, 2):
            np.testing.assert_array_equal(run(step, cores=cores).posterior["beta"], reference[1])


def walk(step, point, count):
    """Take steps while the other variables move, as they would under another sampler."""
    path = []
    for k in range(count):
        point = point | {"outer": np.array(0.3 * np.sin(k))}
        point, (statistics,) = step.step(point)
        path.append([*point["x"], statistics["eta"], statistics["bounces"]])
    return point, path


@pytest.mark.parametrize("moves", ["weights", "offsets", "matrices"])
@pytest.mark.parametrize("tuning", [True, False])
def test_sampling_state_replays(moves, tuning):
    with pm.Model() as model:
        outer = pm.StudentT("outer", 4)
        parameters = {
            "weights": (0, abs(outer) + 1),
            "offsets": (outer, 1),
            "matrices": (0, np.e ** (outer * [1, 2, 3])),
        }
        x = pm.Laplace("x", *parameters[moves], shape=3)
        pl.constrain("sum", x.sum() >= 1)
        step, fresh = pl.LiftedProximal([x], rng=1), pl.LiftedProximal([x], rng=2)
    point, _ = walk(step, model.initial_point(), 45)
    step.tune = tuning
    state, twin = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    _, expected = walk(step, point, 200)
    assert not equal_dataclass_values(step.sampling_state, state)
    assert walk(twin, point, 200)[1] == expected
    for other in (step, fresh):
        other.sampling_state = pickle.loads(pickle.dumps(state))
        assert equal_dataclass_values(other.sampling_state, state)
        assert walk(other, copy.deepcopy(point), 200)[1] == expected


def test_no_tuning_is_still_exact():
    with pm.Model():
        pm.TruncatedNormal("x", 0, 1, lower=1, shape=3)
        result = run(draws=2000, tune=0)
    assert np.ptp(result.sample_stats["eta"].values) == 0
    assert_follows(flat(result, "x"), stats.truncnorm(1, np.inf))


def test_initvals_var_names_and_kept_warm_up(reference):
    start = np.array([0.9, 0.1, 0.2, -0.3])
    with reference[0]:
        timid = pl.LiftedProximal(flights=False, eta=1e-10, n_steps=1)
        result = run(timid, initvals={"beta": start}, discard_tuned_samples=False)
        assert list(run(var_names=["total"]).posterior.data_vars) == ["total"]
    assert result.warmup_posterior["beta"].shape == (2, 60, 4)
    np.testing.assert_allclose(result.warmup_posterior["beta"][0, 0], start, atol=1e-3)


@pytest.mark.parametrize("cores", [1, 2])
def test_zarr_trace(reference, cores, tmp_path, monkeypatch):
    import zarr
    from pymc.backends.zarr import ZarrTrace

    # PyMC 5 pickles any step's state into the store, and reads back only what this test wrote.
    monkeypatch.setenv("NUMCODECS_ALLOW_UNSAFE_PICKLE_DECODE", "1")
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    kind = getattr(zarr.storage, "LocalStore", None) or zarr.storage.DirectoryStore
    with reference[0]:
        result = run(trace=ZarrTrace(kind(str(tmp_path)), draws_per_chunk=50), cores=cores)
        assert pl.constraint_report(result)["hits"].iloc[0] > 0
    np.testing.assert_array_equal(result.posterior["beta"], reference[1])


@pytest.mark.parametrize("sampler", [run, lambda: pl.sample(40, 60, random_seed=1, **QUIET)])
def test_a_result_is_saved_and_loaded(reference, sampler, tmp_path):
    with reference[0]:
        result = sampler()
    result.to_netcdf(str(tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(tmp_path / "result.nc"))
    for group, name in [("posterior", "beta"), ("sample_stats", "hits_signs")]:
        np.testing.assert_array_equal(loaded[group][name], result[group][name])


@pytest.mark.parametrize("order", [1, -1])
def test_any_order_with_other_steps(order):
    with pm.Model():
        on = pm.Bernoulli("on", 0.4)
        kind = pm.Categorical("kind", [0.2, 0.3, 0.5])
        shift, scale = pm.Normal("shift", 0, 0.5), pm.Uniform("scale", 0.5, 1.5)
        x = pm.Laplace("x", on + shift, scale, shape=2)
        z = pm.Normal("z", x[0], 1 + kind)
        pl.constrain("order", x[0] <= x[1])
        pl.constrain("cap", z <= x[1] + 1)
        steps = [
            pl.LiftedProximal([x]),
            pm.NUTS([shift]),
            pm.Metropolis([scale]),
            pm.BinaryGibbsMetropolis([on]),
            pm.CategoricalGibbsMetropolis([kind]),
            pl.LiftedProximal([z]),
        ]
        result = run(steps[::order], 2000, tune=300)
    rng, size = np.random.default_rng(0), 300_000
    shift, scale = rng.normal(0, 0.5, size), rng.uniform(0.5, 1.5, size)
    x = rng.laplace(rng.binomial(1, 0.4, size) + shift, scale, (2, size))
    z = rng.normal(x[0], rng.choice([1, 2, 3], size, p=[0.2, 0.3, 0.5]))
    exact = np.column_stack([*x, z, shift, scale])[(x[0] <= x[1]) & (z <= x[1] + 1)]
    assert_same_law(np.hstack([flat(result, n) for n in ("x", "z", "shift", "scale")]), exact)


def test_unblocked_gives_a_step_for_each_variable():
    with pm.Model():
        x = pm.HalfNormal("x")
        y = pm.Normal("y", x)
        step = pl.LiftedProximal([x, y], blocked=False, rng=0, compile_kwargs={})
        assert len(step.methods) == 2
        assert_follows(flat(run(step, 2000), "x"), stats.halfnorm())


def test_importing_does_not_change_how_steps_are_assigned():
    assert pl.LiftedProximal not in pm.step_methods.STEP_METHODS
    model = signed_lasso()
    assert list(pm.sampling.mcmc.assign_step_methods(model)[1]) == [pm.NUTS]


def test_ctrl_c_within_a_long_draw_keeps_the_draws():
    made = []
    with signed_lasso(1.0):
        step = pl.LiftedProximal(n_steps=20_000)
        with interrupt_when(lambda: len(made) >= 3):
            result = run(step, 10_000, tune=0, chains=1, callback=lambda **_: made.append(1))
    assert 3 <= result.posterior.sizes["draw"] < 10_000


@pytest.mark.parametrize("cores", [1, 2])
def test_frequent_trouble_gives_one_warning_a_run(caplog, cores):
    with signed_lasso(1.0), caplog.at_level(logging.WARNING):
        step = pl.LiftedProximal(max_bounces=1, max_proposals=1, eta=2.0)
        for _ in range(2):
            caplog.clear()
            run(step, 100, tune=0, cores=cores)
            (message,) = [text for text in caplog.messages if "pymc-lift" in text]
            assert "max_bounces" in message and "max_proposals" in message
        caplog.clear()
        run(draws=100)
    assert not [text for text in caplog.messages if "pymc-lift" in text]

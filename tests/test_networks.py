"""Metabolic networks and generated polytopes, from the model to the draws."""

import logging

import cloudpickle
import numpy as np
import pytest
from scipy import sparse

import pymc_lift
from benchmarks.polytopes import Polytope, generated, network
from pymc_lift.convex.target import Rows
from pymc_lift.geometry import progress
from pymc_lift.geometry.interior import path
from pymc_lift.geometry.interior.equalities import check_dimension, check_size
from pymc_lift.geometry.interior.walls import Walls
from tests.montecarlo import FALSE_ALARM, flat

RUN = {"tune": 200, "chains": 2, "random_seed": 0, "progressbar": False}
RUN |= {"compute_convergence_checks": False}


def test_a_genome_scale_network_is_sampled_uniformly():
    polytope = network("iJO1366")
    draws = flat(pymc_lift.sample(300, model=polytope.model(), **RUN), "v")
    assert np.count_nonzero(np.ptp(draws, axis=0)) == 1705  # as flux variability analysis finds
    assert polytope.holds(draws)
    assert polytope.imbalance(draws) < 1e-8
    inner, others = draws[:300].mean(axis=0), draws[300:]
    assert polytope.uniformity(others, inner, 582)[1] > FALSE_ALARM
    assert polytope.uniformity(inner + 0.997 * (others - inner), inner, 582)[1] < FALSE_ALARM


def test_set_up_reports_its_progress_once_for_all_chains(monkeypatch, caplog):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    with caplog.at_level(logging.INFO, "pymc"):
        pymc_lift.sample(10, model=generated(150).model(), **RUN)
    assert "removing the equalities" in caplog.text
    assert caplog.text.count("polytope of 150 dimensions, at sweep 1 ") == 1
    assert caplog.text.count("tabulating bounces, at wall 1 ") == 1


def test_an_interrupt_in_set_up_reaches_the_user(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(path, "report", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pymc_lift.sample(10, model=generated(150).model(), **RUN)


def test_a_network_past_the_limit_is_refused():
    with pytest.raises(pymc_lift.TooLargeError, match="'balance' couple 15,540 variables"):
        pymc_lift.sample(model=generated(11_100).model(), **RUN)


def test_the_limit_on_dimensions_counts_only_those_that_are_left():
    S = generated(9000).S
    level = Walls.of(Rows(S, np.zeros(S.shape[0]), np.full(S.shape[0], "balance")))
    check_size(level)
    check_dimension(level, np.arange(5000))
    with pytest.raises(pymc_lift.TooLargeError, match="'balance' leave 9,000 dimensions"):
        check_dimension(level, np.arange(9000))


def test_many_small_groups_of_equalities_are_no_network():
    S = sparse.kron(sparse.eye_array(1000), [[1.0] * 10], "csr")
    polytope = Polytope(S, np.ones(1000), np.zeros(10_000), np.ones(10_000))
    result = pymc_lift.sample(2, model=polytope.model(), **RUN | {"tune": 0, "chains": 1})
    assert polytope.imbalance(flat(result, "v")) < 1e-12


def test_a_step_on_a_network_survives_pickling_and_a_restored_state():
    polytope = generated(120)
    with polytope.model() as model:
        step = pymc_lift.LiftedProximal(rng=0)
    point = model.initial_point()
    for _ in range(40):
        point = step.step(point)[0]
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    copy.sampling_state = step.sampling_state
    (ours,), (theirs,) = (each.step(point)[0].values() for each in (step, copy))
    np.testing.assert_array_equal(ours, theirs)
    assert not np.array_equal(ours, *point.values())

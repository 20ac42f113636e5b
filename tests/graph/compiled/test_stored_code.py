"""A model's machine code is kept on disk, and is run only for the model that it was made for."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_lift as pl
from pymc_lift.graph import read_model
from pymc_lift.graph.compiled.keys import key_of
from pymc_lift.graph.compiled.programs import program_for
from pymc_lift.native import store
from tests.models import QUIET


class Copy(pt.Op):
    __props__ = ()
    itypes = otypes = (pt.TensorType("float64", (3,)),)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()

    def pullback(self, inputs, outputs, cotangents):
        return cotangents

    L_op = pullback


def bent(term, data=(1.0, 2.0, 4.0)):
    with pm.Model() as model:
        pm.Potential("bend", -pt.sum(term(pm.Normal("x", shape=3), pt.constant(np.array(data)))))
    return model


def program(model):
    return read_model(model, joint=True).target.remainder[0].function.program


def key(term, **options):
    return key_of(program(bent(term, **options)).recipe, "energy", 1)


def wave(x, data):
    return pt.sin(x * data)


def looped(function):
    return lambda x, data: pytensor.scan(lambda a, b: function(a * b), sequences=[x, data])[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    pl.sample(5, tune=5, chains=1, model=bent(wave), **QUIET)  # the kernel keeps its own folder
    monkeypatch.setattr(store.internals, "cache_root", lambda: str(tmp_path))
    program_for.cache_clear()
    yield tmp_path / "pymc-lift-models"
    program_for.cache_clear()


def draws():
    program_for.cache_clear()
    result = pl.sample(20, tune=20, chains=1, random_seed=0, model=bent(wave), **QUIET)
    return result.posterior["x"].values


def compilations(run):
    real = store.internals.compile_with_result
    with mock.patch.object(store.internals, "compile_with_result", wraps=real) as spy:
        return run(), spy.call_count


def test_a_key_follows_the_formula_and_not_the_data():
    terms = [wave, lambda x, d: pt.cos(x * d), lambda x, d: pt.sin(2 * x * d)]
    terms += [lambda x, d: pt.sin(3 * x * d), looped(pt.sin), looped(pt.cos)]
    keys = [key(term) for term in terms]
    assert None not in keys and len(set(keys)) == len(terms)
    assert key(wave, data=(3.0, 1.0, 2.0)) == keys[0]
    assert key(looped(pt.sin)) == keys[4]


def test_an_op_of_the_users_has_no_key():
    assert key(lambda x, data: pt.sin(Copy()(x))) is None


def test_a_key_is_the_same_in_another_process():
    code = f"from {__name__} import *; print(key(looped(pt.sin)))"
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )
    assert run.stdout.split()[-1] == key(looped(pt.sin))


def test_kept_code_gives_the_same_draws_and_damaged_code_is_replaced(folder):
    first, count = compilations(draws)
    assert count
    again, count = compilations(draws)
    assert not count and np.array_equal(first, again)
    (entry,) = folder.iterdir()
    damaged = bytearray(entry.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    entry.write_bytes(damaged)
    again, count = compilations(draws)
    assert count and np.array_equal(first, again)
    assert not compilations(draws)[1]


def test_a_folder_that_cannot_be_made_is_no_obstacle(folder):
    folder.write_text("in the way")
    assert np.isfinite(draws()).all()


def test_the_oldest_entries_go_first(folder):
    folder.mkdir()
    for age, name in enumerate(["recent", "old"], 1):
        with open(folder / name, "wb") as file:
            file.truncate(int(0.6 * store.MOST_BYTES))
        os.utime(folder / name, (0, 1000 / age))
    draws()
    assert (folder / "recent").exists() and not (folder / "old").exists()

"""The names of each release, and the traces and step states that `record.py` stored of 0.1.0."""

import importlib
import json
import pickle
import pkgutil
import shutil

import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zarr
from scipy import stats

import pymc_lift as pl
from tests.montecarlo import assert_follows
from tests.released.record import MODELS, SERIES, STORED, directory, parameters

NAMES = {
    (release, path): lines
    for release in ("0.1.0", "0.2.0")
    for path, lines in json.loads((STORED.parent / release / "names.json").read_text()).items()
}
for release in ("0.1.0", "0.2.0"):
    del NAMES[release, "pymc_lift.convex.Term"][4:]  # its other fields were never documented


def stored():
    return pickle.loads((STORED / f"{SERIES}.pickle").read_bytes())


@pytest.mark.parametrize(("release", "path"), NAMES)
def test_a_name_is_imported_and_called_as_before(release, path):
    owner, _, name = path.rpartition(".")
    is_class = owner.rpartition(".")[2][0].isupper()
    assert hasattr((pkgutil.resolve_name if is_class else importlib.import_module)(owner), name)
    old, new = (
        [line.split() for line in lines] for lines in (NAMES[release, path], parameters(path))
    )
    in_order = lambda listed: [name for name, kind, _ in listed if kind.startswith("POSITIONAL")]
    required = lambda listed: {n for n, k, need in listed if need == "required" and "VAR" not in k}
    if old:
        assert in_order(new)[: len(in_order(old))] == in_order(old)
        assert required(new) <= required(old)
        assert {n for n, kind, _ in old if kind == "KEYWORD_ONLY"} <= {n for n, *_ in new}
        assert {kind for _, kind, _ in old if "VAR" in kind} <= {kind for _, kind, _ in new}


def resume(name, state, point, draws):
    with pm.Model() as model:
        MODELS[name]()
        step = pl.LiftedProximal([model["x"]], initial_point=point)
    step.sampling_state, found = state, []
    for _ in range(draws):
        point, (row,) = step.step(point)
        found.append(point["x"])
    assert not step.tune
    return np.array(found), row["eta"]


def floored(x):
    assert np.allclose(x.sum(axis=1), 1) and x.min() >= -1
    assert (np.diff(x, axis=0) != 0).mean() > 0.9


CHECKS = {
    "half_normal": lambda x: assert_follows(x, stats.halfnorm()),
    "walk": lambda x: assert_follows(np.diff(x)[:, ::50], stats.laplace()),
    "moving": floored,
}


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_state_goes_on_with_its_tuning(name):
    saved = stored()[name]
    draws, eta = resume(name, saved["state"], saved["point"], 2000)
    assert eta == pytest.approx(saved["eta"])
    CHECKS[name](draws)


def test_a_zarr_trace_opens(tmp_path, monkeypatch):
    shutil.unpack_archive(STORED / f"{SERIES}.zip", tmp_path)
    # PyMC 5 pickles the step's state into the store. PyMC 6 stores none.
    monkeypatch.setenv("NUMCODECS_ALLOW_UNSAFE_PICKLE_DECODE", "1")
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    options = {"consolidated": False, "chunks": None, "mask_and_scale": False}
    groups = {g: xr.open_zarr(tmp_path, group=g, **options) for g in ("posterior", "sample_stats")}
    result = xr.DataTree.from_dict(groups)
    np.testing.assert_array_equal(result.posterior["x"], stored()["draws"])
    with pm.Model():
        MODELS["half_normal"]()
        assert pl.constraint_report(result).loc["positive", "hits"] > 0
    if SERIES == "pymc5":
        state = zarr.open_group(directory(tmp_path), "r")["_sampling_state/sampling_state"][0]
        draws, _ = resume("half_normal", state, {"x": stored()["draws"][0, -1]}, 2000)
        assert_follows(draws, stats.halfnorm())

"""The quick layout of a result is that of PyMC's converter, or else is left to it."""

import warnings
from contextlib import suppress

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

from pymc_lift.kernel.chain import STATS
from pymc_lift.runs import results
from pymc_lift.runs.chains import Plan

DAYS = pd.date_range("2020-01-01", periods=3)
PAIRS = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["letter", "digit"])


def regression(labels=None, name="x", dim="k", y=(0.5, 1.0), data=(1.0, 2.0), **options):
    with pm.Model() as model:
        model.add_coord(dim, labels, length=None if labels is not None else 3)
        x = pm.Normal(name, **(options or {"dims": dim}))
        pm.Normal("table", shape=(2, 4))
        pm.Normal(
            "y", pm.Data("data", np.array(data)).sum() * x.sum(), pm.HalfNormal("s"), observed=y
        )
    return model


ORDINARY = {
    "no dims": lambda: regression(shape=3),
    "no labels": regression,
    "words": lambda: regression(["b", "a", "c"]),
    "repeated words": lambda: regression(["a", "a", "c"]),
    "numbers": lambda: regression([0.5, 3.0, 1.0]),
    "mixed labels": lambda: regression([None, "a", 2]),
    "dates": lambda: regression(DAYS),
    "dates in a zone": lambda: regression(DAYS.tz_localize("UTC")),
    "labels for a default dim": lambda: regression(["a", "b"], dim="table_dim_0", shape=3),
    "an odd name": lambda: regression(name="<b>x [y]"),
    "a scalar named as a statistic": lambda: regression(name="eta", shape=()),
    "counts": lambda: regression(data=[[1, 2], [3, 4]]),
}
UNUSUAL = {
    "a scalar observation": lambda: regression(y=1.0),
    "scalar data": lambda: regression(data=2.0),
    "a vector named as a statistic": lambda: regression(name="eta"),
    "a name as if transformed": lambda: regression(name="x_log__"),
    "a dim that ArviZ keeps for itself": lambda: regression(dim="sample"),
    "a dim named as a variable": lambda: regression(name="table_dim_0", shape=3),
    "labels of another length": lambda: regression(["a", "b"], shape=3, dims="k"),
    "two levels": lambda: regression(PAIRS),
    "no entries": lambda: regression(shape=0),
}


def build(model, warmup=0, chains=2):
    rng, plan = np.random.default_rng(0), Plan(5, warmup, chains, 1, 0, False, True, None)
    shapes = {
        rv.name: (5 + warmup, *(rv.type.shape if None not in rv.type.shape else (3,)))
        for rv in model.free_RVs
    }
    values = [{k: rng.normal(size=shape) for k, shape in shapes.items()} for _ in range(chains)]
    stats = list(rng.integers(3, size=(chains, 5 + warmup, len(STATS) + 1)).astype(float))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            result = results.to_result(model, values, stats, ["cap"], plan, 1.5)
        except (ValueError, TypeError) as error:
            return type(error), {}, []
    names = result.children if hasattr(result, "children") else result.groups()
    groups = {
        k: result[k].to_dataset() if hasattr(result, "children") else result[k] for k in names
    }
    return type(result), groups, [str(w.message) for w in heard if w.category is UserWarning]


def assert_same_as_converted(monkeypatch, model, **options):
    """Compare all but the time of creation, and return whether the converter was spared."""
    convert, calls = pm.to_inference_data, []
    monkeypatch.setattr(
        pm, "to_inference_data", lambda *a, **k: calls.append(1) or convert(*a, **k)
    )
    kind, ours, heard = build(model, **options)
    spared = not calls
    monkeypatch.setattr(results, "lay_out", lambda *_: None)
    their_kind, theirs, their_heard = build(model, **options)
    assert (kind, list(ours), heard) == (their_kind, list(theirs), their_heard)
    for own, other in zip(ours.values(), theirs.values(), strict=True):
        assert own.attrs.pop("created_at")[:4] == other.attrs.pop("created_at")[:4]
        xr.testing.assert_identical(own, other)
        if az.__version__.startswith("0.19."):  # it sorts the variables that it converts
            assert list(other.data_vars) in (list(own.data_vars), sorted(own.data_vars))
        else:
            assert list(own.data_vars) == list(other.data_vars)
            assert list(own.dims) == list(other.dims)
        assert all(own[name].dtype == other[name].dtype for name in own.variables)
        assert all(own.indexes[k].identical(other.indexes[k]) for k in other.indexes)
    return spared


@pytest.mark.parametrize("warmup", [0, 4])
@pytest.mark.parametrize("case", ORDINARY)
def test_an_ordinary_model_needs_no_converter(case, warmup, monkeypatch):
    assert assert_same_as_converted(monkeypatch, ORDINARY[case](), warmup=warmup)


@pytest.mark.parametrize("case", UNUSUAL)
def test_an_unusual_model_goes_to_the_converter(case, monkeypatch):
    assert not assert_same_as_converted(monkeypatch, UNUSUAL[case]())


def test_more_chains_than_draws(monkeypatch):
    assert not assert_same_as_converted(monkeypatch, regression(), chains=6)


def test_the_users_origin_of_indices(monkeypatch):
    with az.rc_context({"data.index_origin": 1}):
        assert not assert_same_as_converted(monkeypatch, regression())


def test_groups_do_not_share_their_indexes():
    groups = build(regression())[1]
    with suppress(ValueError):  # an index may be read-only
        groups["posterior"]["draw"].values[:] = 7
    for later in (groups, build(regression())[1]):
        np.testing.assert_array_equal(later["sample_stats"]["draw"], np.arange(5))


def test_groups_do_not_share_their_attributes():
    groups = build(regression())[1]
    before = repr(groups["sample_stats"].attrs)
    groups["posterior"].attrs.get("sample_dims", []).append("other")
    groups["posterior"]["chain"].attrs["note"] = groups["posterior"].attrs["note"] = "changed"
    for later in (groups, build(regression())[1]):
        own = later["sample_stats"]
        assert not own["chain"].attrs and not ("other" in repr(own.attrs) or "note" in own.attrs)
    assert repr(groups["sample_stats"].attrs) == before

"""The result of an ordinary model, laid out as PyMC's converter would, in a third of its time.

The converter aligns every variable, and reads the installed versions again for each group.
Whatever it would treat in a special way is left to it.
"""

import importlib
from collections.abc import Mapping, Sequence
from copy import copy
from datetime import UTC, datetime
from functools import cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.util import is_transformed_name
from xarray import Coordinates, Dataset
from xarray.indexes import Index, PandasIndex

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

Result: TypeAlias = "InferenceData | DataTree"
Values = Mapping[str, np.ndarray]
Attributes = Mapping[str, object]

SAMPLE_DIMS = ("chain", "draw")
_RESERVED = {*SAMPLE_DIMS, "sample", "pred_id"}


class _Irregular(Exception):
    """Something that only the converter knows how to lay out, or to refuse."""


def _has_trees() -> bool:
    return not pm.__version__.startswith("5.")


@cache
def _attributes(leading: tuple[str, ...]) -> Attributes:
    """Return what ArviZ notes on each group."""
    if _has_trees():
        make = importlib.import_module("arviz_base").make_attrs
        return make(inference_library=pm, sample_dims=leading)
    return importlib.import_module("arviz.data.base").make_attrs(library=pm)


def _has_usual_settings() -> bool:
    settings = importlib.import_module("arviz_base" if _has_trees() else "arviz").rcParams
    leading = tuple(settings.get("data.sample_dims", SAMPLE_DIMS))
    return settings["data.index_origin"] == 0 and leading == SAMPLE_DIMS


class _Layout:
    """Builds the groups of one result."""

    def __init__(self, model: pm.Model) -> None:
        self._labels, self._dims = coords_and_dims_for_inferencedata(model)
        used = {*self._labels, *(dim for dims in self._dims.values() for dim in dims)}
        if used & _RESERVED or not all(isinstance(dim, str) for dim in used):
            raise _Irregular

    def _index(self, dim: str, length: int) -> Index:
        """Return a new index. Groups must not share one, since a user can write to it."""
        if dim not in self._labels:
            return PandasIndex(pd.Index(np.arange(length), name=dim), dim)
        if type(labels := self._labels[dim]) is not np.ndarray or labels.shape != (length,):
            raise _Irregular
        return Coordinates({dim: labels.copy()}).xindexes[dim]

    def _dims_of(self, name: str, array: np.ndarray, leading: Sequence[str]) -> list[str]:
        if type(array) is not np.ndarray or not array.size or is_transformed_name(name):
            raise _Irregular
        unnamed = (f"{name}_dim_{k}" for k in range(array.ndim - len(leading)))
        dims = [*leading, *self._dims.get(name, unnamed)]
        # This also fails for a statistic that has the name of a variable with dims.
        if not 0 < len(set(dims)) == len(dims) == array.ndim:
            raise _Irregular
        return dims

    def group(self, values: Values, leading: tuple[str, ...], noted: Attributes) -> Dataset:
        """Return arrays whose ``leading`` axes come before those that the model names."""
        variables, lengths = {}, dict[str, int]()
        for name, array in values.items():
            variables[name] = (dims := self._dims_of(name, array, leading)), array
            for dim, length in zip(dims, array.shape, strict=True):
                if dim in values or lengths.setdefault(dim, length) != length:
                    raise _Irregular
        if not variables or lengths.get("chain", 0) > lengths.get("draw", 0):
            raise _Irregular
        indexes = {dim: self._index(dim, length) for dim, length in lengths.items()}
        labels = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
        attributes = {name: copy(value) for name, value in _attributes(leading).items()}
        attributes.update(noted, created_at=datetime.now(UTC).isoformat())
        return Dataset(variables, Coordinates(labels, indexes), attributes)


def lay_out(model: pm.Model, draws: Mapping[str, Values], noted: Attributes) -> "Result | None":
    """Return groups of arrays by chain and draw with the model's data, or None if that is unusual.

    Each of these groups has ``noted`` among its attributes.
    """
    if not _has_usual_settings():
        return None
    try:
        layout = _Layout(model)
        groups = {name: layout.group(own, SAMPLE_DIMS, noted) for name, own in draws.items()}
        data = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
        groups |= {name: layout.group(own, (), {}) for name, own in data.items() if own}
    except _Irregular:
        return None
    if not _has_trees():
        return importlib.import_module("arviz").InferenceData(**groups)
    tree = importlib.import_module("xarray").DataTree
    result = tree()
    result.children = {name: tree(group) for name, group in groups.items()}
    return result

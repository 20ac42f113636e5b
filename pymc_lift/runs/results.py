"""Turning whole chains into an ArviZ result, through PyMC's converter unless they are ordinary."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
from numpy.typing import DTypeLike
from xarray import Variable

from pymc_lift.graph import Reading
from pymc_lift.kernel.chain import ENERGY, LP, STATS
from pymc_lift.kernel.draws import Draws
from pymc_lift.runs.chains import Plan
from pymc_lift.runs.layout import SAMPLE_DIMS, Result, Values, lay_out

HITS, BESIDE_NUTS = "hits_", "flight_diverging"
_STEP = r"^sampler_\d+__"
_WORTH_THREADS = 100_000  # entries a chain


def stat_types(constraints: Sequence[str], beside_nuts: bool = False) -> dict[str, type]:
    """Return the name and type of each column of statistics.

    PyMC stacks a statistic that two steps share, and ArviZ cannot plot a stacked ``diverging``.
    """
    renamed = {"diverging": BESIDE_NUTS} if beside_nuts else {}
    types = {renamed.get(name, name): kind for name, kind in STATS.items()}
    return types | {HITS + name: int for name in constraints}


def with_model_logp(reading: Reading, draws: Draws, constant: float) -> np.ndarray:
    """Return the statistics with ``lp`` as PyMC has it, in its own space and with all constants."""
    shift = constant + reading.coordinates.log_jacobians(draws.points, draws.logs)
    stats = draws.stats.copy()
    stats[:, LP] += shift
    stats[:, ENERGY] -= shift
    return stats


@dataclass(frozen=True)
class _Stack:
    """An array from each chain. `np.array` stacks them, on every core if they are long."""

    parts: list[np.ndarray]
    cores: int

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        first = self.parts[0]
        if first.size < _WORTH_THREADS or self.cores == 1:
            return np.array(self.parts, dtype)
        whole = np.empty_like(first, dtype, "C", shape=(len(self.parts), *first.shape))
        with ThreadPoolExecutor(self.cores) as threads:
            list(threads.map(whole.__setitem__, range(len(whole)), self.parts))
        return whole


@dataclass(frozen=True)
class _Trace:
    """What the converter reads of a `MultiTrace`, over arrays that are already whole."""

    values: Sequence[Values]
    stats: list[np.ndarray]
    report: SimpleNamespace
    cores: int
    # The converter lays out the group from one column. It is slow to add the others.
    stat_names = tuple(STATS)[:1]

    @property
    def nchains(self) -> int:
        return len(self.stats)

    @property
    def varnames(self) -> list[str]:
        return list(self.values[0])

    def __len__(self) -> int:
        return len(self.stats[0])

    def __getitem__(self, draws: slice) -> "_Trace":
        values = [{name: array[draws] for name, array in chain.items()} for chain in self.values]
        return replace(self, values=values, stats=[table[draws] for table in self.stats])

    def get_values(self, name: str, **_: object) -> _Stack:
        return _Stack([chain[name] for chain in self.values], self.cores)

    def get_sampler_stats(self, name: str, **_: object) -> list[np.ndarray]:
        return [table[:, 0] for table in self.stats]


def _columns(trace: _Trace, types: dict[str, type]) -> Values:
    """Return each statistic by chain and draw."""
    columns = zip(types.items(), *(table.T for table in trace.stats), strict=True)
    return {name: np.array(_Stack(parts, trace.cores), kind) for (name, kind), *parts in columns}


def _stacked(trace: _Trace) -> Values:
    return {name: np.array(trace.get_values(name)) for name in trace.varnames}


def to_result(
    model: pm.Model,
    values: Sequence[Values],
    stats: list[np.ndarray],
    constraints: Sequence[str],
    plan: Plan,
    seconds: float,
    conversion: Mapping[str, object] | None = None,
) -> Result:
    """Build the result from each chain's values and statistics, and the converter's keywords."""
    warmup, types = plan.warmup, stat_types(constraints)
    draws = max(len(stats[0]) - warmup, 0)
    report = SimpleNamespace(n_draws=draws, n_tune=plan.tune, t_sampling=seconds)
    trace = _Trace(values, stats, report, plan.cores)
    parts = {k: own for k, own in [("warmup_", trace[:warmup]), ("", trace[warmup:])] if len(own)}
    tables = {f"{k}sample_stats": _columns(part, types) for k, part in parts.items()}
    if draws and not conversion:
        groups = {f"{k}posterior": _stacked(part) for k, part in parts.items()}
        noted = {"sampling_time": seconds, "tuning_steps": plan.tune}
        if (result := lay_out(model, groups | tables, noted)) is not None:
            return result
        del groups  # the converter stacks the chains again
    options = {"model": model, "save_warmup": plan.keep_warmup, **(conversion or {})}
    result = pm.to_inference_data(trace, **options)
    for name, table in tables.items():
        if (group := getattr(result, name, None)) is not None:
            group.update({key: Variable(SAMPLE_DIMS, column) for key, column in table.items()})
    return result


def read_stat(result: Result, group: str, name: str) -> np.ndarray | None:
    """Return a statistic by chain and draw, summed over the steps that report it, if any do."""
    stats = getattr(result, group, None)
    if stats is None:
        return None
    # A Zarr trace puts the step's number before each name.
    found = [stats[key].values for key in stats.data_vars if re.sub(_STEP, "", key) == name]
    return np.sum([v.reshape(*v.shape[:2], -1).sum(axis=2) for v in found], 0) if found else None

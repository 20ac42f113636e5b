"""Turning whole chains into an ArviZ result, through PyMC's own converter."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import WarningType, log_warnings, run_convergence_checks
from xarray import Variable

from pymc_lift.health import advice
from pymc_lift.kernel.chain import STATS

HITS, BESIDE_NUTS = "hits_", "flight_diverging"
_STEP = r"^sampler_\d+__"
_DIMS = ("chain", "draw")
_log = logging.getLogger("pymc")


def stat_types(constraints: Sequence[str], beside_nuts: bool = False) -> dict[str, Any]:
    """Return the name and type of each column of statistics.

    PyMC stacks a statistic that two steps share, and ArviZ cannot plot a stacked ``diverging``.
    """
    renamed = {"diverging": BESIDE_NUTS} if beside_nuts else {}
    types = {renamed.get(name, name): kind for name, kind in STATS.items()}
    return types | {HITS + name: int for name in constraints}


@dataclass(frozen=True)
class _Trace:
    """What the converter reads of a `MultiTrace`, over arrays that are already whole."""

    values: list[dict[str, np.ndarray]]
    stats: list[np.ndarray]
    report: SimpleNamespace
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

    def get_values(self, name: str, **_: Any) -> list[np.ndarray]:
        return [chain[name] for chain in self.values]

    def get_sampler_stats(self, name: str, **_: Any) -> list[np.ndarray]:
        return [table[:, 0] for table in self.stats]


def to_result(
    model: Any,
    values: list[dict[str, np.ndarray]],
    stats: list[np.ndarray],
    constraints: Sequence[str],
    tune: int,
    keep_warmup: bool,
    seconds: float,
    **idata_kwargs: Any,
) -> Any:
    """Build the result from each chain's values and statistics, and warn of slow mixing."""
    warmup = tune if keep_warmup else 0
    draws = max(len(stats[0]) - warmup, 0)
    report = SimpleNamespace(n_draws=draws, n_tune=tune, t_sampling=seconds)
    trace = _Trace(values, stats, report)
    totals = np.sum([table[warmup:].sum(axis=0) for table in stats], axis=0)
    if message := advice(totals, draws * len(stats)):
        _log.warning(message)
    options = {"model": model, "save_warmup": keep_warmup} | idata_kwargs
    result, table = pm.to_inference_data(trace, **options), np.array(stats)
    parts = {"warmup_sample_stats": table[:, :warmup], "sample_stats": table[:, warmup:]}
    for name, part in parts.items():
        if part.size and (group := getattr(result, name, None)) is not None:
            columns = zip(stat_types(constraints).items(), part.T, strict=True)
            group.update(
                {key: Variable(_DIMS, c.T.astype(kind, "C")) for (key, kind), c in columns}
            )
    return result


def check_convergence(result: Any, model: Any) -> None:
    """Log PyMC's warnings, but for the one on divergences, whose advice is meant for NUTS."""
    warnings = run_convergence_checks(result, model)
    log_warnings([warning for warning in warnings if warning.kind != WarningType.DIVERGENCES])


def read_stat(result: Any, group: str, name: str) -> np.ndarray | None:
    """Return a statistic by chain and draw, summed over the steps that report it, if any do."""
    stats = getattr(result, group, None)
    if stats is None:
        return None
    # A Zarr trace puts the step's number before each name.
    found = [stats[key].values for key in stats.data_vars if re.sub(_STEP, "", key) == name]
    return np.sum([v.reshape(*v.shape[:2], -1).sum(axis=2) for v in found], 0) if found else None

"""Packing an `Expansion` for a frame, from a plan that is stated in u."""

import numpy as np

from pymc_lift.convex.lifting.sparse import SparseRoot
from pymc_lift.convex.target import Target
from pymc_lift.geometry.metric.metrics import SparseMetric
from pymc_lift.kernel.scales.expansion import ON_DIAGONAL, Differences, Expansion, expand
from pymc_lift.kernel.state.remainder import pack_remainder
from pymc_lift.kernel.tuning.settings import Held
from pymc_lift.native.compiler import compiled
from pymc_lift.native.routines import call


def _differences(held: Held, metric: SparseMetric) -> Differences:
    dim, position = np.int64(metric.units.size), np.argsort(metric.order)
    rows, columns = position[held["rows"]], position[held["columns"]]
    colours = held["colours"][metric.order]
    pairs = dim * np.maximum(rows, columns) + np.minimum(rows, columns)
    entries = dim * np.repeat(np.arange(dim), np.diff(metric.starts)) + metric.columns
    _, pair, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    places = np.where(rows == columns, ON_DIAGONAL, np.searchsorted(entries, pairs))
    read = np.flatnonzero((rows == columns) | np.isin(pairs, entries))
    read = read[np.argsort(colours[columns[read]], kind="stable")]
    moved, bounds = np.argsort(colours, kind="stable"), np.arange(colours.max() + 2)
    return Differences(
        moves=np.searchsorted(colours[moved], bounds),
        moved=moved,
        reads=np.searchsorted(colours[columns[read]], bounds),
        rows=rows[read],
        places=places[read],
        shares=1.0 / counts[pair[read]],
    )


def pack_expansion(
    held: Held, force: np.ndarray, metric: SparseMetric, white: Target, root: SparseRoot
) -> Expansion:
    """Let an expansion write to a metric's ``root``. ``force`` is that of the terms, in y."""
    root.entries, root.diagonals = root.entries.copy(), root.diagonals.copy()
    indices, dim = held["indices"], metric.units.size
    names = "force", "mode", "trial", "gradient", "step"
    return Expansion(
        root=root,
        # Oracles of its own, since a failure at a guessed mode is no fault of the model.
        remainder=pack_remainder(white, []),
        differences=_differences(held, metric),
        held=np.argsort(metric.order)[indices],
        values=np.zeros(indices.size),
        base=metric.to_y(held["base"]),
        slopes=metric.to_y(held["slopes"]) * metric.units[indices, None],
        other_force=force,
        references=np.ones(metric.slots.max() + 1),
        spare=np.zeros((3, max(dim, metric.columns.size))),
        **dict(zip(names, np.zeros((len(names), dim)), strict=True)),
    )


@compiled
def _call(address: int, expansion: Expansion) -> None:
    call(address, expansion)


def expand_at(expansion: Expansion, values: np.ndarray) -> None:
    """Expand for some values of the held entries of y."""
    expansion.values[:] = values
    _call(expand.address, expansion)

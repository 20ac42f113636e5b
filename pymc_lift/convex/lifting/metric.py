"""The metric as compiled code applies it. `geometry.metric.metrics` packs one."""

from pymc_lift.convex.lifting.sparse import SparseRoot, solve_root, solve_root_transpose
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import solve_lower, solve_upper
from pymc_lift.native.records import Record, Table, Vector

WHITE, BAND, SPARSE_ROOT = 0, 1, 2


class PackedMetric(Record):
    """The precision of y. It is the identity if the ``kind`` is `WHITE`.

    A `BAND` is ``L @ L.T``, with L the unit lower matrix in ``band``. A `SPARSE_ROOT` is the
    square of ``root``.
    """

    kind: int
    band: Table
    root: SparseRoot


@compiled
def colour(metric: PackedMetric, noise: Vector) -> None:
    """Give the y at the head of white noise the inverse metric as its covariance."""
    if metric.kind == BAND:
        solve_upper(metric.band, noise)
    elif metric.kind == SPARSE_ROOT:
        solve_root_transpose(metric.root, noise)


@compiled
def apply_inverse_metric(metric: PackedMetric, vector: Vector) -> None:
    """Turn the gradient at the head of a vector into a direction."""
    if metric.kind == BAND:
        solve_lower(metric.band, vector)
    elif metric.kind == SPARSE_ROOT:
        solve_root(metric.root, vector)
    colour(metric, vector)

"""The metric as compiled code applies it. `geometry.metric.metrics` packs one."""

from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import solve_lower, solve_upper
from pymc_lift.native.records import Record, Table, Vector

WHITE, BAND = 0, 1


class PackedMetric(Record):
    """The precision of y. It is the identity if the ``kind`` is `WHITE`.

    A `BAND` is ``L @ L.T``, with L the unit lower matrix in ``band``.
    """

    kind: int
    band: Table


@compiled
def colour(metric: PackedMetric, noise: Vector) -> None:
    """Give the y at the head of white noise the inverse metric as its covariance."""
    if metric.kind == BAND:
        solve_upper(metric.band, noise)


@compiled
def apply_inverse_metric(metric: PackedMetric, vector: Vector) -> None:
    """Turn the gradient at the head of a vector into a direction."""
    if metric.kind == BAND:
        solve_lower(metric.band, vector)
        solve_upper(metric.band, vector)

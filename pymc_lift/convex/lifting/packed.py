"""A target laid out for compiled code.

A *state* is one vector: the point y, then the walls' rows at y, then every term's rows.
Each of these parts is padded with zeros to whole cache lines.
A *face* is one piece of the lifted set's boundary: a sum of terms that must stay
under a level. The level is zero for a region and is a height for h and for f.
"""

from pymc_lift.convex.lifting.metric import PackedMetric
from pymc_lift.convex.oracle import Oracle
from pymc_lift.native.linear import Operator
from pymc_lift.native.records import Indices, Record, Table, Vector

# The shapes of a term. A face has the last shape that any of its terms has.
LINEAR, QUADRATIC, KINKED, GENERAL = 0, 1, 2, 3
# How responses are kept.
UNKEPT, DENSE_ROWS, SPARSE_ROWS = 0, 1, 2
FINE, NOT_A_NUMBER, BAD_CUT, BAD_ENVELOPE, STUCK = 0, 1, 2, 3, 4


class Response(Record):
    """A matrix whose row i is what a unit slope in a term's entry i does to a whole state.

    It is kept in ``table`` or as compressed sparse rows, as ``storage`` says. ``push`` is its
    product with ``slope``. Each flight starts these two from the ``usual`` ones.
    """

    storage: int
    table: Table
    starts: Indices
    columns: Indices
    values: Vector
    slope: Vector
    push: Vector
    usual_slope: Vector
    usual_push: Vector


class PackedTerm(Record):
    """A term whose argument is ``state[start:stop]``.

    A quadratic one is ``|z|**2 / 2`` and a linear one ``sum(z)``. ``norm`` bounds the
    operator's square. A kinked term is separable and polyhedral. It has its slopes below and
    above zero in ``sides``, which has one column if they are the same for every entry.
    """

    oracle: Oracle
    operator: Operator
    start: int
    stop: int
    shape: int
    weight: float
    index: int
    norm: float
    sides: Table
    response: Response


class Face(Record):
    """A sum of terms. ``owner`` is the named constraint that a region belongs to."""

    terms: list[PackedTerm]
    shape: int
    untrusted: bool
    by_prox: bool
    owner: int


class Problem(Record):
    """Walls and faces: the regions first, then h, then f.

    Flights pass through the walls whose rows lie past ``near_stop``, which ends a cache line.
    Compiled code reports trouble in ``status``, and the term at fault in ``culprit``.
    """

    dim: int
    offset: Vector
    metric: PackedMetric
    walls: Operator
    wall_start: int
    near_stop: int
    wall_stop: int
    wall_owner: Indices
    faces: list[Face]
    n_regions: int
    scratch: Vector
    calls: int
    status: int
    culprit: int

"""The one interface through which compiled code reaches a convex function.

An oracle is a C function of an `Oracle` record. Catalogue functions, PyTensor graphs and
Python callables all present themselves this way, so the kernel is compiled once for all.
"""

import numpy as np

from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import copy
from pymc_lift.native.records import Indices, Record, Table, Vector
from pymc_lift.native.routines import Routine as Routine
from pymc_lift.native.routines import call

# NumPy integers, since Numba would compile a callee again for each Python literal.
VALUE, SLOPE, BOTH = np.array([1, 2, 3], dtype=np.int64)


class Oracle(Record):
    """A function's entry points with the question put to it and its answer.

    ``evaluate`` reads ``z`` and sets ``value`` (infinite outside the domain) and
    ``slope``, a subgradient; it may leave out whichever ``wants`` does not ask for.
    ``prox`` reads ``z`` and ``step``, and sets ``out``. An inexact prox also sets
    ``excess``: how far to lower the plane through ``out``, of slope ``(z - out) / step``,
    so that it lies under the function. ``params`` has one column for each entry of ``z``.

    A function that PyTensor computes is guarded (`pymc_lift.convex.guard`): ``evaluate`` calls
    its ``formula``, which tells its ``outcome``. ``failed`` counts each kind of failure, and
    ``failed_at`` holds a point of each.
    """

    evaluate: int
    prox: int
    params: Table
    z: Vector
    wants: int
    step: float
    value: float
    slope: Vector
    out: Vector
    excess: float
    formula: int
    outcome: int
    failed: Indices
    failed_at: Table

    def forget_failures(self) -> None:
        """Count failures afresh, as at the end of warm-up."""
        self.failed[:] = 0


@compiled
def ask(oracle: Oracle, wants: int) -> float:
    """Evaluate at ``oracle.z``. An oracle that fails leaves NaN."""
    oracle.wants = wants
    oracle.value = np.nan
    call(oracle.evaluate, oracle)
    return oracle.value


@compiled
def ask_prox(oracle: Oracle, step: float) -> None:
    """Put the prox of ``step`` times the function, at ``oracle.z``, in ``oracle.out``."""
    oracle.step = step
    oracle.excess = 0.0
    call(oracle.prox, oracle)


@compiled
def ask_each(oracle: Oracle, points: Table, values: Vector, slopes: Table) -> bool:
    """Evaluate at each row of ``points``, and tell whether no value is NaN."""
    answered = True
    for row in range(points.shape[0]):
        copy(points[row], oracle.z)
        values[row] = ask(oracle, BOTH)
        copy(oracle.slope, slopes[row])
        answered &= not np.isnan(values[row])
    return answered

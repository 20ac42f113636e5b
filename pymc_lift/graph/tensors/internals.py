"""Every private name of PyMC and PyTensor that the package uses. Each has a test.

If one goes, the import of this module fails, unless its function says otherwise.
"""

import copy
import warnings
from collections.abc import Callable

from pymc.backends.base import MultiTrace
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import Transform, _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph import Op, Variable

register_logp = _logprob.register
register_support_point = _support_point.register


def default_transform(rv: Variable) -> Transform | None:
    """Return the transform that PyMC would give a random variable."""
    return _default_transform(rv.owner.op, rv)


def set_lengths(trace: MultiTrace, tune: int, draws: int) -> None:
    """Tell PyMC's converter how a trace divides. Without the names, warm-up counts as draws."""
    trace.report._n_tune = tune
    trace.report._n_draws = draws
    if (trace.report.n_tune, trace.report.n_draws) != (tune, draws):
        warnings.warn("With this version of PyMC, the draws may include warm-up.", stacklevel=2)


def numba_function(function: Callable) -> Callable:
    """Return what Numba can call of a function that PyTensor compiled with it.

    Without the name this raises `AttributeError`, and a program says that it runs in Python.
    """
    return function.vm.jit_fn  # type: ignore[attr-defined]


def interpreted_scan(op: Op) -> Op:
    """Return a copy of a loop that runs in Python. Without the name it may compile instead."""
    op = copy.copy(op.clone())  # in PyTensor 3 a clone is the user's own Op
    op.mode = "FAST_COMPILE"
    op._fn = None
    return op

"""Keeping the draws of a run that meets an error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.util import drop_warning_stat

from pymc_lift.errors import InputError
from pymc_lift.graph.tensors.internals import set_lengths
from pymc_lift.runs.calls import Call, failed_call
from pymc_lift.runs.chains import common_length
from pymc_lift.runs.results import Result

_KEPT = "_pymc_lift_result"
_NOTE = (
    "pymc_lift.draws_so_far(error) returns any draws that were made before this error. In an "
    "interactive session, call it now with no argument."
)


@contextmanager
def sparing_draws() -> Iterator[None]:
    """Let neither Ctrl-C nor a fault in the checks of a finished run cost its draws."""
    try:
        yield
    except Warning:  # the user has asked for warnings to be errors
        raise
    except (Exception, KeyboardInterrupt) as error:
        warnings.warn(f"The checks of the draws did not finish ({error!r}).", stacklevel=3)


def mention_draws(error: BaseException) -> None:
    """Say under an error's message how to get the draws."""
    if _NOTE not in getattr(error, "__notes__", ()):
        error.add_note(_NOTE)


def carrying(error: Exception, result: Result) -> Exception:
    """Return the same error, with a result for `draws_so_far` to find."""
    vars(error)[_KEPT] = result
    mention_draws(error)
    return error


def _recorded(call: Call) -> "Result | None":
    """Convert what PyMC's own loop had recorded in memory."""
    skipped = 0 if call.keeps_warmup else call.tune
    traces = [trace for trace in call.traces if isinstance(trace, NDArray)]
    length = common_length([max(trace.draw_idx - skipped, 0) for trace in traces])
    if not length:
        return None
    end = skipped + length
    whole = MultiTrace([trace for trace in traces if trace.draw_idx >= end])[skipped:end]
    set_lengths(whole, tune=min(call.tune, end), draws=max(end - call.tune, 0))
    result = pm.to_inference_data(whole, model=call.model, save_warmup=call.keeps_warmup)
    return drop_warning_stat(result)


def draws_so_far(error: BaseException | None = None) -> Result:
    """Return the draws that a run had made when an error ended it.

    This serves `sample`, `sample_target` and `pymc.sample`. As after Ctrl-C, the chains are cut
    to one length. They have not been checked for convergence, and they never visited the place
    that raised the error, so they may be biased.

    Parameters
    ----------
    error : Exception, optional
        By default the last one that an interactive session showed.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree

    Raises
    ------
    InputError
        If the run had kept no draws.
    """
    cause = getattr(sys, "last_value", None) if error is None else error
    while isinstance(cause, BaseException):
        if _KEPT in vars(cause):
            return vars(cause)[_KEPT]
        if (call := failed_call(cause)) and (result := _recorded(call)) is not None:
            return result
        cause = cause.__cause__ or cause.__context__  # a library may have wrapped the error
    raise InputError(
        "That error holds no draws. Pass the exception that ended a run after its warm-up. A "
        "trace on disk keeps its own draws."
    )

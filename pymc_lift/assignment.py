"""Letting `pymc.sample` assign our step by itself, for libraries that call it for the user."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_lift.errors import InputError, LiftError, quote
from pymc_lift.graph.assembly.choice import awkward
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.kernel.options import Options
from pymc_lift.runs.arguments import report_ignored
from pymc_lift.runs.calls import Call, current_call
from pymc_lift.runs.feasibility import check_discrete_starts, constraints_of
from pymc_lift.step import LiftedProximal

_log = logging.getLogger("pymc")
_STEP_ARGUMENTS = {"model", "initial_point", "compile_kwargs", "target_accept"}


@lru_cache(maxsize=1)
def _read(model: pm.Model, _: tuple[TensorVariable, ...]) -> tuple[ModelGraph | None, list[str]]:
    """Return a model's graph and the names under a constraint or a kink. The key has its terms."""
    try:
        graph = ModelGraph(model)
    except LiftError as error:
        _log.warning(f"pymc-lift cannot read this model, and leaves it to PyMC. {error}")
        return None, []
    return graph, [v.name for v in graph.among(awkward(graph)) if v.continuous]


def _check_once(var: TensorVariable, graph: ModelGraph, call: Call) -> None:
    """Check the discrete starts, when PyMC asks about the first such variable with no step."""
    taken = {value for step in call.steps for value in step.vars}
    first = next(value for value in call.model.discrete_value_vars if value not in taken)
    if first is call.model.rvs_to_values[var] and call.has_usual_steps and constraints_of(graph):
        check_discrete_starts(graph, call.starts())


class _Block(NamedTuple):
    """An open `enabled`."""

    thread: int
    options: dict


_blocks: dict[object, _Block] = {}  # innermost last


def _options() -> dict:
    """Return the options of this thread's innermost block, or else of the process's."""
    blocks = list(_blocks.values())
    own = [block for block in blocks if block.thread == threading.get_ident()]
    return (own or blocks)[-1].options if blocks else {}


class AssignedProximal(LiftedProximal):
    """`LiftedProximal` as PyMC builds it inside `enabled`."""

    # PyMC hands `target_accept` to the step of this name, and fails if there is none.
    name = "nuts"

    def __init__(self, vars: Sequence[TensorVariable], **given: object) -> None:
        report_ignored(sorted(given.keys() - _STEP_ARGUMENTS))
        kept = {name: given[name] for name in given.keys() & _STEP_ARGUMENTS}
        options: dict = {"joint": True} | _options() | kept
        super().__init__(vars, **options)
        self.name = LiftedProximal.name

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim the continuous variables of a model that has a constraint or a kink."""
        # PyMC passes only a variable, and pm.sample(model=...) enters no model.
        call = current_call()
        model = call.model if call else pm.Model.get_context(error_if_none=False)
        if model is None:
            return Competence.INCOMPATIBLE
        graph, claimed = _read(model, (*model.basic_RVs, *model.potentials))
        if not var.dtype.startswith("float"):
            # No step of ours will be there to check constraints on discrete variables alone.
            if call and graph and not claimed:
                _check_once(var, graph, call)
            return Competence.INCOMPATIBLE
        if not (var.name in claimed or (has_grad and claimed)):
            return Competence.INCOMPATIBLE
        if call and (sampler := call.nuts_sampler) not in (None, "pymc"):
            raise InputError(
                f"Inside pymc_lift.enabled(), {quote(sorted(claimed))} must go to our step, so "
                f"{sampler!r} cannot run. Leave out nuts_sampler (Bambi's inference_method)."
            )
        return Competence.IDEAL


@contextmanager
def enabled(*, assume_convex: Sequence[str] = (), **options: object) -> Iterator[None]:
    """Make a plain `pymc.sample` use pymc-lift on models with constraints or kinks.

    This is for Bambi, pymc-marketing, CausalPy and other libraries that call `pymc.sample`
    themselves. One `LiftedProximal` step with ``joint=True`` takes the continuous variables, and
    receives ``target_accept``. Other models, and variables with a step of your own, are sampled
    as usual. It acts on the whole process until the block ends.

    Parameters
    ----------
    assume_convex, **options
        As in `LiftedProximal`.

    Examples
    --------
    >>> with pymc_lift.enabled():  # doctest: +SKIP
    ...     idata = bambi_model.fit(target_accept=0.9)
    """
    if chosen := sorted(options.keys() & {"vars", "joint"}):
        raise InputError(
            f"enabled() does not take {quote(chosen)}, since PyMC chooses the variables. Pass "
            "step=LiftedProximal(...) to the library's fit instead."
        )
    Options.checked(**options)
    key = object()
    _blocks[key] = _Block(threading.get_ident(), options | {"assume_convex": assume_convex})
    STEP_METHODS.append(AssignedProximal)
    try:
        yield
    finally:
        STEP_METHODS.remove(AssignedProximal)
        del _blocks[key]
        _read.cache_clear()

"""Bambi's intercepts, which mean one thing in its PyMC model and another in its results.

Bambi samples the intercept of centred predictors, and shifts the draws when its fit ends.
"""

import gc
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm

from pymc_lift.errors import InputError, quote
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, ancestry
from pymc_lift.runs.calls import callers
from pymc_lift.runs.feasibility import constraints_of

_OBSERVATIONS = "__obs__"  # a dim of every model that Bambi builds
_CENTRED = 1e-9  # a mean under this many standard deviations is a rounding error
_REMEDY = "Build the model with bambi.Model(..., center_predictors=False)."


def _backend(model: pm.Model, candidates: Iterable[object]) -> Any:
    """Return the object of Bambi's that built a model, if it is among the candidates."""
    kind = getattr(sys.modules.get("bambi.backend.pymc"), "PyMCModel", None)
    backends: Iterable[Any] = (each for each in candidates if type(each) is kind)
    return next((backend for backend in backends if backend.model is model), None)


def _shifted(backend: Any) -> dict[str, Node]:
    """Return the linear predictor of each intercept that Bambi's fit would shift, by name."""
    found = {}
    for component in backend.distributional_components.values():
        data = component.design_matrix_without_intercept
        if data is not None and (np.abs(data.mean(axis=0)) > _CENTRED * data.std(axis=0)).any():
            term = component.component.intercept_term
            found[term.alias or term.name] = component.output
    return found


def refuse_shifted_constraints(model: pm.Model, graph: ModelGraph) -> None:
    """Inside Bambi's fit, refuse a constraint that its shift of an intercept would undo."""
    if _OBSERVATIONS not in model.coords:
        return
    backend = _backend(model, (frame.f_locals.get("self") for frame in callers()))
    shifted = {} if backend is None else _shifted(backend)
    # A linear predictor is the same before and after the shift.
    ends = {graph.graph.add(predictor) for predictor in shifted.values()}
    for factor in constraints_of(graph):
        read = ancestry([factor.value], lambda node: node.name != ROUNDING, ends.__contains__)
        if intercepts := [v.name for v in graph.variables if v.name in shifted and v.node in read]:
            raise InputError(
                f"'{factor.name}' constrains {quote(intercepts)}, which Bambi samples for centred "
                f"predictors and shifts afterwards, so the draws would break it. {_REMEDY}"
            )


def warn_of_centring(model: pm.Model) -> None:
    """Warn that a result made outside Bambi's fit lacks its shift of the intercepts."""
    if _OBSERVATIONS not in model.coords:
        return
    backend = _backend(model, gc.get_objects())  # the model has no link to what built it
    if backend is not None and (shifted := _shifted(backend)):
        warnings.warn(
            f"In this result and in any constraint, {quote(shifted)} is the intercept of Bambi's "
            f"centred predictors, so Bambi's predict would misread it. {_REMEDY} Or call its "
            "fit inside pymc_lift.enabled().",
            stacklevel=3,
        )

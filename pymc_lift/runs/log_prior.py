"""The log-prior of each draw, with the penalties that PyMC leaves out."""

import warnings
from collections.abc import Sequence

import numpy as np
import pymc as pm
from xarray import Dataset

from pymc_lift.errors import InputError, quote
from pymc_lift.graph.joint.demands import find_demands
from pymc_lift.graph.model.deterministics import evaluate
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.priors.roles import Role
from pymc_lift.graph.tensors.nodes import ancestry
from pymc_lift.runs.results import SAMPLE_DIMS, Result


def _only_forbids(model: ModelGraph, role: Role) -> bool:
    """Tell a constraint from a penalty, even from one that is a finite step at a test."""
    if not role.is_hard:
        return False
    rest = find_demands(model, role.factor)[0]
    return not any(
        getattr(node, "dtype", "") == "bool" for node in ancestry([rest], model.graph.masks.get)
    )


def penalties_of(model: ModelGraph) -> dict[str, Role]:
    """Return the Potentials that are more than constraints, by name."""
    roles = (Role.of(model, factor) for factor in model.factors if factor.is_potential)
    return {role.factor.name: role for role in roles if not _only_forbids(model, role)}


def _at_draws(model: ModelGraph, roles: Sequence[Role], posterior: Dataset) -> dict[str, tuple]:
    shape = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    draws = {v.name: np.concatenate(posterior[v.name].values) for v in model.variables}
    logs = evaluate(model, [role.factor.value for role in roles], draws)
    return {
        role.factor.name: (SAMPLE_DIMS, log.reshape(*shape, -1).sum(axis=-1))
        for role, log in zip(roles, logs, strict=True)
    }


def compute_log_prior(
    idata: Result, *, var_names: Sequence[str] | None = None, model: pm.Model | None = None
) -> Result:
    """Add the group ``log_prior`` to a result, like `pymc.compute_log_prior` but with penalties.

    ArviZ's prior sensitivity reads this group. Each Potential that is not a hard constraint has
    one value a draw in it. `sample` calls this for ``idata_kwargs={"log_prior": True}``.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
    var_names : sequence of str, optional
        The free variables and Potentials to count. By default all, with a warning for each
        Potential that may be a likelihood.
    model : pymc.Model, optional
        By default the model in context.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The same result.
    """
    model = pm.modelcontext(model)
    graph = ModelGraph(model)
    penalties = penalties_of(graph)
    free = [variable.name for variable in model.free_RVs]
    if missing := [name for name in free if name not in getattr(idata, "posterior", ())]:
        raise InputError(f"The result has no draws of {quote(missing)}. Sample without var_names.")
    if var_names is None:
        var_names = [*free, *penalties]
        if doubtful := [name for name, role in penalties.items() if not role.shrinks]:
            warnings.warn(
                f"log_prior counts {quote(doubtful)} as prior. To leave out a Potential that is a "
                "likelihood, list the names that log_prior should hold.",
                stacklevel=2,
            )
    if unknown := [name for name in var_names if name not in (*free, *penalties)]:
        raise InputError(
            f"log_prior cannot hold {quote(unknown)}. Choose from {quote([*free, *penalties])}."
        )
    group = Dataset(coords={dim: idata.posterior[dim].values for dim in SAMPLE_DIMS})
    if priors := [name for name in var_names if name in free]:
        group = pm.stats.compute_log_prior(
            idata, var_names=priors, model=model, extend_inferencedata=False, progressbar=False
        )
    if roles := [penalties[name] for name in var_names if name in penalties]:
        group = group.assign(_at_draws(graph, roles, idata.posterior))
    idata["log_prior"] = group
    return idata

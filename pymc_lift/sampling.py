"""Sampling a PyMC model with whole chains in the kernel."""

import logging
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from rich.theme import Theme

from pymc_lift.errors import quote
from pymc_lift.geometry.survey import Survey
from pymc_lift.graph import Listing, Point, Reading, listed, read_model
from pymc_lift.kernel.draws import Draws
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from pymc_lift.runs.arguments import Arguments, silenced
from pymc_lift.runs.chains import Job, Plan, Seed, run_chains
from pymc_lift.runs.convergence import check_draws
from pymc_lift.runs.preparation import Start, default_start, prepare, start_at, warn_of_masses
from pymc_lift.runs.recording import Recorder, recorded
from pymc_lift.runs.results import Result, Values
from pymc_lift.runs.runaway import runaway_advice
from pymc_lift.step import LiftedProximal

Initvals = Mapping | Sequence[Mapping | None] | None
_log = logging.getLogger("pymc")


def _points(model: pm.Model, initvals: Initvals, chains: int) -> list[Point]:
    """Return each chain's initial point. PyMC compiles to find one, so ask only if the user did."""
    if initvals is None and all(value is None for value in model.rvs_to_initial_values.values()):
        return []
    functions = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=chains
    )
    return [function(chain) for chain, function in enumerate(functions)]


def _left_out(
    model: pm.Model, vars: Listing, assume_convex: Listing, joint: bool | None
) -> list[str]:
    """Name the variables that the kernel is not to update."""
    if joint is False:
        reading = read_model(model, vars, assume_convex)
        return [name for name in reading.left_out if name not in {s.name for s in reading.scales}]
    chosen = model.continuous_value_vars if vars is None else listed(vars)
    own = {model.rvs_to_values.get(given, given) for given in chosen if hasattr(given, "owner")}
    return [rv.name for rv in model.free_RVs if model.rvs_to_values[rv] not in own]


def _run_kernel(
    reading: Reading, survey: Survey, starts: Sequence[Start], settings: Options, plan: Plan
) -> list[Draws]:
    def make_job(chain: int, rng: np.random.Generator) -> Job:
        x, logs, scatter = starts[chain]
        names = reading.constraint_names
        sampler = Sampler(survey, settings, reading.weights, reading.scales, names)
        return Job(sampler, x, logs, rng, plan, scatter)

    runs = run_chains(make_job, plan)
    latest = (reading.split(run.points[-20:], run.logs[-20:]) for run in runs)
    if message := next(filter(None, (runaway_advice(reading, own) for own in latest)), None):
        _log.warning(message)
    return runs


def _check(chains: Sequence[Values], plan: Plan) -> None:
    with suppress(KeyboardInterrupt):  # Ctrl-C during a long check must not cost the draws
        check_draws({k: np.stack([chain[k][plan.warmup :] for chain in chains]) for k in chains[0]})


def _run_pymc(
    model: pm.Model, step: LiftedProximal, plan: Plan, arguments: Arguments, **keywords: object
) -> Result:
    """Sample with our step in PyMC's own loop."""
    # PyMC would run to the end, and then find that it has no draws to count.
    nothing = keywords["var_names"] == []
    if nothing:
        keywords["var_names"] = [model.free_RVs[0].name]
    with model:
        result = pm.sample(
            plan.draws,
            step=step,
            tune=plan.tune,
            chains=plan.chains,
            cores=plan.cores,
            random_seed=plan.random_seed,
            progressbar=plan.bars.style,
            progressbar_theme=plan.bars.theme,
            discard_tuned_samples=not plan.keep_warmup,
            **keywords,
            **arguments.passed_on(bool(set(model.continuous_value_vars) - set(step.vars))),
        )
    for group in ("posterior", "warmup_posterior") if nothing else ():
        if (draws := getattr(result, group, None)) is not None and not arguments.need_pymc:
            del draws[model.free_RVs[0].name]
    return result


def sample(
    draws: int = 1000,
    tune: int | None = 1000,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool | str = True,
    model: pm.Model | None = None,
    *,
    target_accept: float | None = None,
    initvals: Initvals = None,
    var_names: Sequence[str] | None = None,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, object] | None = None,
    progressbar_theme: Theme | str | None = None,
    quiet: bool = False,
    executor: Executor | None = None,
    vars: Listing = None,
    joint: bool | None = True,
    assume_convex: Sequence[str] = (),
    **options: object,
) -> Result:
    """Draw from a model's posterior like `pymc.sample`, with whole chains in compiled code.

    One chain moves all the continuous variables. A model with discrete variables, or with some
    left out of ``vars``, goes to `pymc.sample` with a `LiftedProximal` step. Ctrl-C returns the
    draws so far.

    Parameters
    ----------
    draws, tune : int, default 1000
        The numbers of draws a chain after and during warm-up.
    chains : int, optional
        By default ``cores``, or 2 if that is more.
    cores : int, optional
        The number of threads, by default that of the processors, up to 4. The draws do
        not depend on it.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool or {"split", "combined"}, default True
    model : pymc.Model, optional
        By default the model in context.
    target_accept : float, optional
        As for NUTS: raise it if a model that is not log-concave diverges.
    initvals, var_names, discard_tuned_samples, compute_convergence_checks, idata_kwargs
        As in `pymc.sample`.
    progressbar_theme, quiet
        As in `pymc.sample`.
    executor : concurrent.futures.Executor, optional
        Runs the chains instead of threads. For a Dask cluster, pass
        ``client.get_executor()``.
    vars, joint, assume_convex
        As in `LiftedProximal`, except that ``joint`` is True by default.
    **options
        Those of `LiftedProximal`, or any other argument of `pymc.sample`. Of these, ``trace``,
        ``callback`` and ``return_inferencedata=False`` send the run to `pymc.sample`, ``step``
        and ``nuts_sampler`` are refused, and one line lists any that have no use.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever `pymc.sample` returns.
    """
    started, model = time.perf_counter(), pm.modelcontext(model)
    arguments, conversion = Arguments.sort(options, target_accept), dict(idata_kwargs or {})
    settings, bars = Options.checked(**arguments.options), False if quiet else progressbar
    warmup = not discard_tuned_samples
    plan = Plan(draws, tune, chains, cores, random_seed, bars, warmup, executor, progressbar_theme)
    variables = recorded(model, var_names, bool(conversion.get("include_transformed")))
    with silenced(quiet):
        unserved = _left_out(model, vars, assume_convex, joint) + arguments.need_pymc
        if not unserved:
            points = _points(model, initvals, plan.chains)

            def find_start(reading: Reading) -> Start:
                plan.check_size(reading.dim)
                return start_at(reading, points[0]) if points else default_start(reading)

            block, roles = vars if joint is not False else None, settings.keeps_roles
            reading, survey, start = prepare(
                model, block, assume_convex, joint or True, keep_roles=roles, find_start=find_start
            )
            unserved = list(reading.left_out)
        if unserved:
            _log.warning(
                f"pymc-lift's kernel cannot take {quote(unserved)}, so sampling falls back to "
                f"pm.sample with a LiftedProximal step{', without the executor' * bool(executor)}."
            )
            for_step: dict = arguments.options | {"assume_convex": assume_convex}
            names = [v.name for v in variables if v.name in model.named_vars]
            return _run_pymc(
                model,
                LiftedProximal(vars, joint=joint, model=model, **for_step),
                plan,
                arguments,
                initvals=initvals,
                var_names=None if var_names is None else names,
                compute_convergence_checks=compute_convergence_checks,
                idata_kwargs=conversion,
                quiet=quiet,
            )
        assert survey is not None  # it waits only for variables that are left out
        arguments.ignore_all()
        warn_of_masses(model)
        recorder = Recorder(model, reading, variables, plan, conversion)
        recorder.rehearse(survey, start)
        starts = [start_at(reading, point) for point in points] or [start] * plan.chains
        runs = _run_kernel(reading, survey, starts, settings, plan)
        free = [reading.split(run.points, run.logs) for run in runs]
        result = recorder.result(runs, free, time.perf_counter() - started)
        if compute_convergence_checks:
            _check(free, plan)
    return result

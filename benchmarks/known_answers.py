"""The public calls against quadrature, on generated models: python -m benchmarks.known_answers.

An answer must be right within its stated error, or come with a warning or an error.
"""

import argparse
import logging
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from enum import StrEnum
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import NamedTuple

import arviz as az
import numpy as np
from threadpoolctl import threadpool_limits

import pymc_lift
from benchmarks import reporting
from benchmarks.limits import within
from benchmarks.quadrature import NotConvergedError
from benchmarks.small_answers import ACCURACY, answers
from benchmarks.small_models import STRUCTURES, generate

CALLS = "sample", "log_evidence", "bayes_factor"
CHAINS = 4  # the default on four cores or more
MOST_ERRORS = 5.0  # a normal error passes this once in two million times
ROUNDING = 1e-9  # by which a draw may miss its constraint, in standard units
# Every generated model is proper and feasible, so these refusals would be untrue.
UNTRUE = pymc_lift.InfeasibleError, pymc_lift.ImproperPosteriorError


class Outcome(StrEnum):
    RIGHT = "right"
    CAUTIOUS = "right, with a warning"
    WARNED = "wrong, with a warning"
    REFUSED = "refused"
    STOPPED = "stopped"
    WRONG = "wrong in silence"
    FAILED = "failed"  # with an untrue refusal, or an error that is not the package's own


class Verdict(NamedTuple):
    """``miss`` is in stated errors. For draws it is the largest over their statistics."""

    outcome: Outcome
    miss: float | None = None
    message: str = ""

    @property
    def is_fault(self):
        return self.outcome in (Outcome.WRONG, Outcome.FAILED)


def miss_of_estimate(estimate, truth):
    return (estimate.log - truth) / np.hypot(estimate.error, ACCURACY)


def miss_of_draws(result, model, posterior):
    """Return the largest miss of a statistic, or infinity if a draw breaks the constraint."""
    draws = model.standardised(result.posterior)
    if model.constraint:
        normal, level, is_equality, _ = model.constraint
        room = draws[..., -normal.size :] @ normal - level
        if not np.all((np.abs(room) if is_equality else -room) <= ROUNDING):
            return np.inf
    values = posterior.statistics(draws)
    sizes = np.array([float(az.ess(each, method="mean")) for each in np.moveaxis(values, -1, 0)])
    errors = np.hypot(posterior.deviations / np.sqrt(sizes), ACCURACY / 2)
    misses = (values.mean(axis=(0, 1)) - posterior.means) / errors
    return misses[np.abs(misses).argmax()]


@contextmanager
def _listening():
    """Collect the warnings that are addressed to the user, whether logged or issued."""
    logger, handler, heard = logging.getLogger("pymc"), BufferingHandler(10_000), []
    before = logger.handlers, logger.propagate, logger.level
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield heard
    finally:
        logger.handlers, logger.propagate, level = before
        logger.setLevel(level)
    heard += [record.getMessage() for record in handler.buffer]
    # NumPy's overflows and the libraries' deprecations name no cause.
    heard += [str(each.message) for each in caught if each.category is UserWarning]


def judge(call, measure):
    """Make a call, which gives None if it is stopped, and measure its miss."""
    try:
        with _listening() as heard:
            answer = call()
    except Exception as error:
        is_fair = isinstance(error, pymc_lift.LiftError) and not isinstance(error, UNTRUE)
        outcome = Outcome.REFUSED if is_fair else Outcome.FAILED
        return Verdict(outcome, message=f"{type(error).__name__}: {error}")
    if answer is None:
        return Verdict(Outcome.STOPPED)
    miss = float(measure(answer))
    if abs(miss) <= MOST_ERRORS:
        outcome = Outcome.CAUTIOUS if heard else Outcome.RIGHT
    else:
        outcome = Outcome.WARNED if heard else Outcome.WRONG
    return Verdict(outcome, round(miss, 2), " | ".join(heard))


def examine(model, seed, limit=None, chosen=CALLS):
    """Return the verdict on each public call, made with its defaults."""
    truth, (built, hypothesis) = answers(model), model.build()
    options = {"model": built, "random_seed": seed, "cores": 1, "progressbar": False}
    calls = {
        "sample": (
            partial(pymc_lift.sample, chains=CHAINS, **options),
            partial(miss_of_draws, model=model, posterior=truth.posterior),
        ),
        "log_evidence": (
            partial(pymc_lift.log_evidence, **options),
            partial(miss_of_estimate, truth=truth.log_evidence),
        ),
    }
    if model.hypothesis:
        calls["bayes_factor"] = (
            partial(pymc_lift.bayes_factor, hypothesis, **options),
            partial(miss_of_estimate, truth=truth.log_bayes_factor),
        )
    return {
        name: judge(partial(within, limit, call) if limit else call, measure)
        for name, (call, measure) in calls.items()
        if name in chosen
    }


def _compile_kernel():
    """Spend the minute that a first run takes, so that no limited call is stopped for it."""
    examine(generate(0), 0)


def _examine_seed(seed, limit, chosen):
    try:
        with threadpool_limits(1):
            return seed, examine(generate(seed), seed, limit, chosen)
    except NotConvergedError:
        return seed, None


def _show(seed, verdicts):
    model = generate(seed)
    print(seed, *filter(None, model.structure), f"| {model.constraint} | {model.hypothesis}")
    for name, (outcome, miss, message) in (verdicts or {}).items():
        if outcome != Outcome.RIGHT:
            print(f"    {name}: {outcome}, miss {miss}. {message[:300]}", flush=True)


def write_table(saved):
    """Tally the verdicts of each call, and write them into the manual."""
    models = [model for model in saved["models"].values() if model is not None]
    columns, count = {}, len(saved["models"])
    for name in CALLS:
        verdicts = [Verdict(*model[name]) for model in models if name in model]
        columns[f"`{name}`"] = Counter(verdict.outcome for verdict in verdicts)
    rows = [[outcome, *(tally[outcome] for tally in columns.values())] for outcome in Outcome]
    estimates = [Verdict(*v) for model in models for name, v in model.items() if name != "sample"]
    misses = [abs(v.miss) for v in estimates if v.outcome in (Outcome.RIGHT, Outcome.WRONG)]
    note = f"Of {count} models, quadrature did not settle on {count - len(models)}. "
    note += f"Of the estimates with no warning, {np.mean(np.less(misses, 2)):.0%} were within two "
    note += f"errors. On {saved['machine']}."
    text = f"{reporting.table(['outcome', *columns], rows)}\n\n{note}"
    reporting.write_section("docs/calibration.md", "known answers", text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("seeds", nargs="*", type=int, help="the models to run, by default the first of --models")
    add("--models", type=int, default=500)
    add("--estimated", type=int, help="give only so many of the first models to the estimators")
    add("--processes", type=int, default=1)
    add("--limit", type=float, default=15, help="the CPU seconds after which a call is stopped")
    add("--output", type=Path, help="the results file; with it, the manual is left as it is")
    add("--resume", action="store_true", help="skip the models that the results file has")
    add("--tables", action="store_true", help="only rewrite the manual from the results file")
    arguments = parser.parse_args()
    output = arguments.output or "known_answers"
    if arguments.tables:
        return write_table(reporting.load(output))
    keeps = arguments.resume or arguments.seeds
    models = reporting.load(output).get("models", {}) if keeps else {}
    saved = {"machine": reporting.machine("pymc"), "models": models}
    seeds = arguments.seeds or range(arguments.models)
    seeds = [seed for seed in seeds if not (arguments.resume and str(seed) in models)]
    with ExitStack() as stack:
        new_pool = partial(ProcessPoolExecutor, 1, initializer=_compile_kernel)
        # A structure stays with one process, which compiles it once.
        pools = [new_pool() for _ in range(arguments.processes)]
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)
        pool_of = lambda seed: pools[seed % len(STRUCTURES) % len(pools)]
        estimated = np.inf if arguments.estimated is None else arguments.estimated
        calls = lambda seed: CALLS if seed < estimated else CALLS[:1]
        jobs = [pool_of(k).submit(_examine_seed, k, arguments.limit, calls(k)) for k in seeds]
        for job in as_completed(jobs):
            seed, verdicts = job.result()
            models[str(seed)] = verdicts
            reporting.save(output, saved)
            _show(seed, verdicts)
    if not arguments.output:
        write_table(saved)


if __name__ == "__main__":
    main()

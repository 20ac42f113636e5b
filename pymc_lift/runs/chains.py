"""Running whole chains, in turn, on threads or on a user's executor."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from pymc.util import get_random_generator
from rich.theme import Theme

from pymc_lift.errors import InputError, TooLargeError
from pymc_lift.kernel.draws import Draws
from pymc_lift.kernel.options import check_count
from pymc_lift.kernel.sampler import Lesson, Sampler
from pymc_lift.kernel.tuning.warmup import may_lead
from pymc_lift.native.compiler import announce_compilation
from pymc_lift.native.threads import one_blas_thread
from pymc_lift.runs import health
from pymc_lift.runs.bars import Bars
from pymc_lift.runs.in_place import apart, interrupt_deferred, run_in_place

Seed = int | Sequence[int] | np.random.Generator | None
MAX_STORED = 2_000_000_000


class Plan:
    """How much to sample, and where. Constructing it checks the user's arguments."""

    def __init__(
        self,
        draws: int,
        tune: int | None,
        chains: int | None,
        cores: int | None,
        random_seed: Seed,
        progressbar: bool | str,
        keep_warmup: bool,
        executor: Executor | None,
        theme: Theme | str | None = None,
    ) -> None:
        self.draws = check_count("draws", draws)
        self.tune = check_count("tune", 1000 if tune is None else tune, 0)
        self.cores = check_count("cores", min(4, os.cpu_count() or 1) if cores is None else cores)
        self.chains = check_count("chains", max(2, self.cores) if chains is None else chains)
        self.random_seed, self.keep_warmup, self.executor = random_seed, keep_warmup, executor
        self.bars = Bars(progressbar, theme)
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor. With Dask, pass "
                "client.get_executor()."
            )

    @property
    def warmup(self) -> int:
        """How many of a chain's stored draws are from warm-up."""
        return self.tune * self.keep_warmup

    def generators(self) -> list[np.random.Generator]:
        """Return an independent generator for each chain."""
        try:
            return get_random_generator(self.random_seed).spawn(self.chains)
        except (TypeError, ValueError) as error:
            raise InputError(f"random_seed must be an integer or a Generator: {error}") from None

    def check_size(self, dim: int) -> None:
        """Refuse a run whose draws could not be stored."""
        count = self.chains * (self.draws + self.warmup) * (dim + 10)
        if count > MAX_STORED:
            raise TooLargeError(
                f"The draws would hold {count:,} numbers, and the limit is {MAX_STORED:,}. "
                "Ask for fewer draws or chains, or leave large Deterministics out of var_names."
            )


class Job:
    """One chain from its start to its last draw. With a ``lesson``, it need not tune."""

    def __init__(
        self,
        sampler: Sampler,
        x: np.ndarray,
        logs: ArrayLike,
        rng: np.random.Generator,
        plan: Plan,
        scatter: bool = False,
    ) -> None:
        self.sampler, self.x, self.logs, self.rng = sampler, x, logs, rng
        self.tune, self.draws, self.keep_warmup = plan.tune, plan.draws, plan.keep_warmup
        self.scatter, self.done = scatter, 0
        self.lesson: Lesson | None = None
        self._parts: list[Draws] = []

    def _keep(self, draws: Draws) -> None:
        if self.keep_warmup or self.done >= self.tune:
            self._parts.append(draws)
        self.done += len(draws.points)

    def lead(self) -> Lesson | None:
        """Run the first window now if that may spare other chains theirs, and tell what it did."""
        sampler = self.sampler
        sampler.start(self.x, self.logs, self.rng, self.scatter)
        if not (found := sampler.lead(self.rng, self.tune)):
            return None
        self._keep(found[0])
        return found[1]

    def run(self) -> Draws | None:
        """Return the draws made before the end or a stop, or None if there are none."""
        sampler, lesson = self.sampler, self.lesson
        if sampler.tuning is None and not sampler.stopped:
            if lesson is None:
                sampler.start(self.x, self.logs, self.rng, self.scatter)
            else:
                sampler.start_taught(self.x, lesson)
                # It leaves its start by as many flights as the chain that learnt did.
                self._keep(sampler.advance(self.rng, lesson.draws, False))
        while self.done < self.tune + self.draws and not sampler.stopped:
            tuning = self.done < self.tune
            count = self.tune - self.done if tuning else self.draws
            if tuning and not self.keep_warmup:
                self.done += sampler.warm_up(self.rng, count)
            else:
                self._keep(sampler.advance(self.rng, count, tuning))
        parts, self._parts = self._parts, []
        return Draws.join(parts) if parts else None


def _run_pickled(job: bytes) -> Draws | None:
    with one_blas_thread():
        return cloudpickle.loads(job).run()


def _start(
    jobs: Sequence[Job], plan: Plan, threads: Executor, note: Callable[[Future], None]
) -> None:
    """Start each chain and ``note`` its future. Before that, one may learn a tuning for all."""
    leads = len(jobs) > 1 and may_lead(jobs[0].sampler.survey.target)
    lesson = apart(jobs[0].lead) if leads else None
    for k, job in enumerate(jobs):
        job.lesson = lesson
        # Moving to a core that was idle, and back, costs a fifth of a short run.
        if job.sampler.stopped or (plan.executor is None and min(plan.cores, plan.chains) == 1):
            if lesson and k and not job.sampler.stopped:
                job.sampler.take_records(jobs[k - 1].sampler)
            note(run_in_place(job.run))
        elif plan.executor is None:
            note(threads.submit(job.run))
        else:
            note(plan.executor.submit(_run_pickled, cloudpickle.dumps(job)))


def _wait(futures: Sequence[Future]) -> None:
    """Wait for the chains, or for the first to fail. On Windows, Ctrl-C needs the timeout."""
    while True:
        done, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
        for future in done:
            future.result()
        if not pending:
            return


def _counts(jobs: Sequence[Job], futures: Sequence[Future], total: int) -> list[int]:
    """Return how many draws each chain has made. One on an executor shows none until it ends."""
    ended = {k for k, future in enumerate(futures) if future.done() and not jobs[k].sampler.stopped}
    made = (min(job.done + job.sampler.done, total) for job in jobs)
    return [total if k in ended else count for k, count in enumerate(made)]


def _even_out(chains: list[Draws]) -> list[Draws]:
    """Cut interrupted chains to the common length that keeps the most draws."""
    lengths = [len(chain.points) for chain in chains]
    length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths))
    return [chain[:length] for chain in chains if len(chain.points) >= length]


def run_chains(make_job: Callable[[int, np.random.Generator], Job], plan: Plan) -> list[Draws]:
    """Run the chains. After Ctrl-C return the draws so far, unless there are none."""
    jobs = [make_job(chain, rng) for chain, rng in enumerate(plan.generators())]
    futures: list[Future] = []
    interrupt, total = None, plan.tune + plan.draws

    def stop() -> None:
        for job in jobs:
            job.sampler.stop()

    with one_blas_thread(), announce_compilation(), ThreadPoolExecutor(plan.cores) as threads:
        try:
            with plan.bars.shown(lambda: _counts(jobs, futures, total), total):
                with interrupt_deferred(stop):
                    _start(jobs, plan, threads, futures.append)
                _wait(futures)
        except KeyboardInterrupt as error:
            interrupt = error
        finally:
            stop()
            for future in futures:
                future.cancel()
    finished = [f for f in futures if f.done() and not f.cancelled() and not f.exception()]
    chains = [draws for f in finished if (draws := f.result()) and len(draws.points)]
    if interrupt and not chains:
        raise interrupt
    chains = _even_out(chains)
    health.report(jobs[0].sampler.survey, [chain[plan.warmup :] for chain in chains])
    return chains

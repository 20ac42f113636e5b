"""Running whole chains, on threads or on a user's executor."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from pymc.util import get_random_generator
from rich.theme import Theme

from pymc_lift.errors import InputError, TooLargeError
from pymc_lift.kernel.chain import STATS
from pymc_lift.kernel.draws import Draws
from pymc_lift.kernel.options import check_count
from pymc_lift.kernel.sampler import Sampler
from pymc_lift.native.compiler import announce_compilation
from pymc_lift.native.threads import one_blas_thread
from pymc_lift.runs import health
from pymc_lift.runs.bars import Bars

Seed = int | Sequence[int] | np.random.Generator | None
MAX_STORED = 2_000_000_000
_PIECE_ENTRIES = 1_000_000  # bounds the memory of warm-up draws that are not kept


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
    """One chain from its start to its last draw."""

    def __init__(
        self,
        sampler: Sampler,
        x: np.ndarray,
        logs: ArrayLike,
        rng: np.random.Generator,
        plan: Plan,
        scatter: bool = False,
    ) -> None:
        self.sampler = sampler
        self.x, self.logs, self.scatter = x, logs, scatter
        self.rng = rng
        self.tune, self.draws = plan.tune, plan.draws
        self.keep_warmup = plan.keep_warmup
        self.done = 0

    def run(self) -> Draws | None:
        """Return the draws made before the end or a stop, or None if there are none."""
        sampler = self.sampler
        parts = []
        if not sampler.stopped:
            sampler.start(self.x, self.logs, self.rng, self.scatter)
        while self.done < self.tune + self.draws and not sampler.stopped:
            tuning = self.done < self.tune
            piece = _PIECE_ENTRIES // (self.x.size + len(STATS)) + 1
            count = min(self.tune - self.done, piece) if tuning else self.draws
            draws = sampler.advance(self.rng, count, tuning)
            if self.keep_warmup or not tuning:
                parts.append(draws)
            self.done += len(draws.points)
        return Draws.join(parts) if parts else None


def _run_pickled(job: bytes) -> Draws | None:
    with one_blas_thread():
        return cloudpickle.loads(job).run()


def _submit(job: Job, plan: Plan, threads: Executor) -> Future:
    if plan.executor is None:
        return threads.submit(job.run)
    return plan.executor.submit(_run_pickled, cloudpickle.dumps(job))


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

    with one_blas_thread(), announce_compilation(), ThreadPoolExecutor(plan.cores) as threads:
        try:
            with plan.bars.shown(lambda: _counts(jobs, futures, total), total):
                futures.extend(_submit(job, plan, threads) for job in jobs)
                _wait(futures)
        except KeyboardInterrupt as error:
            interrupt = error
        finally:
            for job in jobs:
                job.sampler.stop()
            for future in futures:
                future.cancel()
    finished = [f for f in futures if f.done() and not f.cancelled() and not f.exception()]
    chains = [draws for f in finished if (draws := f.result()) and len(draws.points)]
    if interrupt and not chains:
        raise interrupt
    chains = _even_out(chains)
    health.report(jobs[0].sampler.survey, [chain[plan.warmup :] for chain in chains])
    return chains

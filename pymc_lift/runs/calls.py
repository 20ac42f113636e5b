"""Reading the call of `pymc.sample` that a step serves, of which PyMC tells the step nothing.

This is the one place that knows the names of that function's local variables.
"""

import inspect
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import FrameType

import pymc as pm
from pymc.backends.base import IBaseTrace
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pymc_lift.graph import Point


@dataclass(frozen=True)
class Call:
    """A call of `pymc.sample`. The steps and the traces are empty until it has made them."""

    model: pm.Model
    nuts_sampler: str | None
    var_names: Sequence[str] | None
    converts: bool
    conversion: Mapping[str, object]
    keeps_warmup: bool
    tune: int
    initvals: Mapping | Sequence[Mapping | None] | None
    seeds: Sequence[int]
    known_starts: Sequence[Point] | None
    steps: Sequence[BlockedStep]
    traces: Sequence[IBaseTrace]

    @classmethod
    def among(cls, frames: Iterable[FrameType]) -> "Call | None":
        """Read the first of some frames that is such a call."""
        code = inspect.unwrap(pm.sampling.mcmc.sample).__code__
        own = next((frame.f_locals for frame in frames if frame.f_code is code), None)
        if own is None:
            return None
        given = own["step"] if isinstance(own["step"], Sequence) else [own["step"]]
        steps = (step for step in given if isinstance(step, BlockedStep | CompoundStep))
        return cls(
            model=own["model"],
            nuts_sampler=own["nuts_sampler"],
            var_names=own["var_names"],
            converts=own["return_inferencedata"],
            conversion=own["idata_kwargs"] or {},
            keeps_warmup=not own["discard_tuned_samples"],
            tune=own["tune"],
            initvals=own["initvals"],
            seeds=own.get("random_seed_list", ()),
            known_starts=own.get("initial_points"),
            steps=[part for step in steps for part in flatten_steps(step)],
            traces=own.get("traces", ()),
        )

    @property
    def has_usual_steps(self) -> bool:
        """Whether all steps are PyMC's or ours. The user's own may do what those cannot."""
        return all(type(step).__module__.startswith(("pymc.", "pymc_lift.")) for step in self.steps)

    def starts(self) -> Sequence[Point]:
        """Return the point that each chain starts from."""
        if self.known_starts is not None:
            return self.known_starts
        return initial_points(self.model, self.initvals, self.seeds)


def initial_points(
    model: pm.Model, initvals: Mapping | Sequence[Mapping | None] | None, seeds: Sequence[int]
) -> list[Point]:
    """Return PyMC's initial point for each chain's seed."""
    functions = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(seeds)
    )
    return [function(seed) for function, seed in zip(functions, seeds, strict=True)]


def callers() -> Iterator[FrameType]:
    """Yield the frames of the calls that are under way, innermost first."""
    frame = inspect.currentframe()
    return (caller for caller, _ in traceback.walk_stack(frame and frame.f_back))


def is_in_pymc_loop() -> bool:
    """Tell whether PyMC is running a chain here. In a chain's own process, there is no `Call`."""
    modules = (frame.f_globals.get("__name__", "") for frame in callers())
    return any(module.startswith("pymc.sampling.") for module in modules)


def current_call() -> Call | None:
    """Return the call that is under way in this thread, if any."""
    return Call.among(callers())


def failed_call(error: BaseException) -> Call | None:
    """Return the call that an error ended, if any."""
    return Call.among(frame for frame, _ in traceback.walk_tb(error.__traceback__))

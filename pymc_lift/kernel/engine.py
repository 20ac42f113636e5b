"""A chain's compiled records. They are working memory, loaded from a snapshot and a position."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cache

import numba
import numpy as np

from pymc_lift.convex.calculus import ORACLE_CASES
from pymc_lift.convex.lifting.lifted_set import lift
from pymc_lift.convex.lifting.packed import BAD_ENVELOPE
from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.convex.scale import Scale
from pymc_lift.errors import OracleError, quote
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.kernel.chain import STATS, Chain, place, run
from pymc_lift.kernel.flight.leaning import lean
from pymc_lift.kernel.flight.motion import flight
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.proximal.bundle import bundle
from pymc_lift.kernel.proximal.cutting_plane import CuttingPlane, cutting_plane
from pymc_lift.kernel.snapshot import Position, Snapshot
from pymc_lift.kernel.state.remainder import pack_remainder
from pymc_lift.kernel.state.weights import pack_weights
from pymc_lift.kernel.tuning import joint, warmup
from pymc_lift.kernel.tuning.settings import Tuning
from pymc_lift.kernel.tuning.stretches import pack_stretches
from pymc_lift.native.compiler import announce_compilation

_PAUSE_SECONDS = 0.05


@cache
def load_kernel(rgo: str | None) -> None:
    """Compile the kernel or load it from disk, so that no thread or worker has to."""
    solver = numba.none if rgo == "bundle" else CuttingPlane._numba_type_
    generator = numba.typeof(np.random.default_rng(0))
    with announce_compilation():
        run.compile((Chain._numba_type_, solver, generator, numba.int64, numba.int64))  # type: ignore[attr-defined]


def _name_owners(packing: Packing, names: Sequence[str]) -> None:
    """Give each wall and region its constraint's number. Unlisted ones share a spare one."""
    target, numbers = packing.target, {name: k for k, name in enumerate(names)}
    owners = [numbers.get(name, len(names)) for name in target.walls.names]
    packing.problem.wall_owner = np.array(owners)
    for face, region in zip(packing.problem.faces, target.regions, strict=False):
        face.owner = numbers.get(region.name, len(names))


def _aim(options: Options) -> float:
    """Return the share of RGOs that should succeed at once. Beside flights, cheap is best."""
    if options.eta is not None:
        return 0.0
    return 0.25 if options.rgo != "bundle" else 0.95 if options.flights else 0.35


class Engine:
    """The records of a chain in one frame.

    Parameters
    ----------
    frame : Frame
    options : Options
        Completed.
    tuning : Tuning
    shares : sequence of float
        Each term's part of the metric, as far as the pace should follow its weight.
    scales : sequence of Scale
    names : sequence of str
        The constraints whose hits are counted.

    Attributes
    ----------
    holds : tuple
        The snapshot and the position that the records stand for.
    """

    def __init__(
        self,
        frame: Frame,
        options: Options,
        tuning: Tuning,
        shares: Sequence[float],
        scales: Sequence[Scale],
        names: Sequence[str],
    ) -> None:
        self.frame, white = frame, frame.white
        self.holds: tuple[Snapshot | None, Position | None] = None, None
        packing = self.packing = frame.pack(ORACLE_CASES[str(options.oracles)])
        _name_owners(packing, names)
        lifted = lift(packing.problem)
        state, row = np.zeros(lifted.state.size), np.zeros(len(STATS) + len(names) + 1)
        lifted.base, hits = state[: white.dim], row[len(STATS) :]
        kicks_f = bool(tuning.kick) and "f" in packing.roles
        kicks_f &= bool(white.remainder) or white.is_convex
        rest = pack_remainder(white, names)
        faces = packing.problem.faces
        if kicks_f:
            faces = [*faces[:-1], *filter(None, [packing.stand_in])]
        lazy = bool(options.flights) and options.rgo == "bundle"
        trip = flight(lifted, rest, faces, options.max_bounces or 0, hits)
        trip.kick = tuning.kick
        if frame.lean is not None:
            lean(trip.course.ball, frame.lean)
        trip.slopes[packing.problem.n_regions :] = tuning.slopes[: len(packing.roles)]
        self.chain = Chain(
            lifted=lifted,
            bundle=bundle(lifted, options.max_proposals or 0, lazy, hits),
            flight=trip,
            weights=pack_weights(packing, shares, scales, tuning.reference.size),
            stretches=pack_stretches(tuning.stretches, frame),
            state=state,
            values=np.zeros(lifted.values.size),
            centre=np.zeros(lifted.normal.size),
            step=np.zeros(lifted.normal.size),
            eta=tuning.eta,
            a=options.a or 0.0,
            b=options.b or 0.0,
            nested=options.nested,
            n_steps=options.n_steps or options.flights,
            duration=tuning.duration * bool(options.flights),
            usual_duration=tuning.usual_duration,
            jitter=warmup.jitter(tuning) if white.is_convex else 0.5,
            effort=1.0,
            aim=_aim(options),
            # With no first cut, the heights' noise can cost a proposal, however short the step.
            tries=1 + (lazy and bool(packing.roles)),
            target_accept=tuning.target_accept,
            kick_range=np.array(warmup.KICK_RANGE if white.is_convex else joint.KICK_RANGE),
            patience=4.0 if white.is_convex else joint.patience(tuning),
            divergences=tuning.divergences,
            row=row,
        )
        self._solver = None if options.rgo == "bundle" else cutting_plane(lifted)
        self._budget = 1

    def load(self, snapshot: Snapshot, logs: np.ndarray, y: np.ndarray) -> int:
        """Take a snapshot in this frame, and place the chain. Return what `place` does."""
        weights, target, held = self.chain.weights, snapshot.target, self.holds[0]
        if held is None or held.target is not target:
            self.packing.set_offsets(*self.frame.offsets(target))
            for moving in weights.terms:
                moving.constant = target.terms[moving.term.index].constant
            rest = self.chain.flight.remainder
            terms = (*target.remainder, *target.curved)
            for packed, term in zip((*rest.terms, *rest.walls), terms, strict=True):
                packed.oracle.params = term.function.table(term.offset.size)
        weights.given[:], weights.logs[:] = snapshot.weights, logs
        where = place(self.chain, y)
        self.raise_if_failed()
        return where

    def run(self, rng: np.random.Generator, count: int, stopped: Callable[[], bool]) -> None:
        """Run the kernel in short spells, so that Python gets to see Ctrl-C."""
        chain = self.chain
        while chain.done < count and not stopped():
            started, before = time.perf_counter(), chain.done
            run(chain, self._solver, rng, count, self._budget)
            self.raise_if_failed()
            seconds = time.perf_counter() - started
            if seconds > 2 * _PAUSE_SECONDS:
                self._budget = max(self._budget // 2, 1)
            elif seconds < _PAUSE_SECONDS / 4 and (chain.done < count or count - before > 1):
                # A call has a cost of its own, so a cheap chain should soon need few.
                growth = 32 if seconds < _PAUSE_SECONDS / 200 else 4
                self._budget = min(growth * self._budget, 2048)

    def raise_if_failed(self) -> None:
        """Turn trouble that compiled code reported into an exception."""
        packing, rest, white = self.packing, self.chain.flight.remainder, self.frame.white
        for packed, term in zip(
            rest.terms + rest.walls, white.remainder + white.curved, strict=True
        ):
            if math.isnan(packed.oracle.value):
                self.holds = None, None
                raise term.function.failure(packed.oracle)
        if not packing.problem.status:
            return
        self.holds = None, None
        packing.raise_if_failed()
        status, packing.problem.status = packing.problem.status, 0
        opaque = [term for term in packing.sources if term.function.opaque]
        names = quote(name for term in opaque or packing.sources for name in term.names)
        cause = "met an acceptance ratio above 1" if status == BAD_ENVELOPE else "did not finish"
        raise OracleError(
            f"The cutting-plane RGO {cause} on {names or 'the constraints'}. Check that the "
            "oracles belong to one convex function or set, or lower eta."
        )

    def read_back(self, tuning: Tuning) -> None:
        """Copy what compiled code has adapted."""
        chain = self.chain
        tuning.eta, tuning.kick = chain.eta, chain.flight.kick
        tuning.duration, tuning.divergences = chain.duration or tuning.duration, chain.divergences
        tuning.slopes = chain.flight.slopes[chain.lifted.problem.n_regions :].copy()
        for move, packed in zip(tuning.stretches, chain.stretches, strict=False):
            move["step"] = packed.step

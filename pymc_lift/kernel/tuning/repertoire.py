"""The list of moves that the options and a tuning call for."""

from collections.abc import Sequence

import numpy as np

from pymc_lift.convex.calculus import ORACLE_CASES
from pymc_lift.convex.scale import Scale
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.kernel.flight.billiard.responses import keep_responses, wall_table
from pymc_lift.kernel.flight.dynamics import Treatment, dynamics
from pymc_lift.kernel.flight.move import Flight, fly
from pymc_lift.kernel.flight.trajectory import MAX_STEPS, Trajectory, fly_blind, fly_watched
from pymc_lift.kernel.proximal.iteration import proximal_move
from pymc_lift.kernel.scales.conditionals import update_scales
from pymc_lift.kernel.scales.interweaving import stretch_scale
from pymc_lift.kernel.snapshot import Snapshot
from pymc_lift.kernel.state.current import current_point
from pymc_lift.kernel.state.moves import Setting, move
from pymc_lift.kernel.state.weights import pack_weights
from pymc_lift.kernel.tuning.estimator import Estimator
from pymc_lift.kernel.tuning.observers import FlightWatch, Log, iterations_for
from pymc_lift.kernel.tuning.settings import Tuning
from pymc_lift.kernel.tuning.stretches import pack_stretches


class Repertoire:
    """A chain's ``moves`` in one frame, and the records in them that warm-up looks at.

    ``names`` lists the constraints whose hits are counted.
    """

    def __init__(
        self,
        estimator: Estimator,
        tuning: Tuning,
        snapshot: Snapshot,
        frame: Frame,
        scales: Sequence[Scale],
        names: Sequence[str],
    ) -> None:
        options, is_reshaped = estimator.options, estimator.is_reshaped(snapshot)
        self.frame, self.packing = frame, frame.pack(ORACLE_CASES[str(options.oracles)])
        shares = [0.0] * len(frame.white.terms)
        if tuning.reference.size and options.adapts and not is_reshaped:
            shares = estimator.shares(tuning, snapshot, frame)
        weights = pack_weights(self.packing, shares, scales, tuning.reference.size)
        self.current = current_point(self.packing, weights, names)
        self.log = Log(current=self.current)
        self.eta = Setting(value=tuning.eta)
        repeats = options.n_steps or (1 if options.flights else iterations_for(tuning.eta))
        self.moves = [proximal_move(self.current, options, self.eta, repeats)]
        self.watch: FlightWatch | None = None
        if options.flights:
            flight = self._flight(estimator, tuning)
            self.watch = FlightWatch(flight=flight, log=self.log, divergences=tuning.divergences)
            self.moves.append(move(fly, flight))
        if scales:
            self.moves.append(move(update_scales, self.current))
        # A flow is stated about the tuning's centre, which a reshaped frame has left.
        flows = [] if is_reshaped else tuning.stretches
        self.stretches = pack_stretches(flows, frame, self.current)
        self.moves += [move(stretch_scale, stretch) for stretch in self.stretches]

    def _flight(self, estimator: Estimator, tuning: Tuning) -> Flight:
        packing, treatment = self.packing, tuning.treatment
        if "f" not in packing.heights:
            treatment = Treatment.BOUNCES
        elif treatment == Treatment.SURROGATE and packing.surrogate is None:
            treatment = Treatment.KICKS  # no quadratic fitted
        keep_responses(self.frame, packing)
        table, cap = wall_table(self.frame, packing), estimator.options.max_bounces
        assert cap is not None
        motion = dynamics(self.current, packing, treatment, table, cap)
        slopes = motion.slopes[packing.problem.n_regions :]
        slopes[:] = tuning.slopes[: slopes.size]
        trajectory = Trajectory(
            dynamics=motion,
            step_size=Setting(value=tuning.step_size),
            duration=Setting(value=tuning.duration),
            jitter=estimator.jitter(tuning),
            max_steps=MAX_STEPS,
        )
        follow = fly_watched if packing.target.remainder else fly_blind
        return Flight(trajectory=trajectory, follow=follow.address)

    def cap_steps(self, count: int) -> None:
        """Limit the steps of a flight."""
        if self.watch:
            self.watch.flight.trajectory.max_steps = count

    def read_back(self, tuning: Tuning) -> None:
        """Copy the settings as the observers have left them."""
        tuning.eta = self.eta.value
        for flow, stretch in zip(tuning.stretches, self.stretches, strict=False):
            flow["step"] = stretch.step.value
        if self.watch:
            trajectory = self.watch.flight.trajectory
            tuning.step_size, tuning.duration = (
                trajectory.step_size.value,
                trajectory.duration.value,
            )
            tuning.divergences = self.watch.divergences
            slopes = trajectory.dynamics.slopes[self.packing.problem.n_regions :]
            tuning.slopes = np.append(slopes, tuning.slopes[slopes.size :])

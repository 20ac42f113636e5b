"""A Markov chain in compiled code. A draw is fresh gaps, proximal iterations and a flight."""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.faces import face_value, map_walls
from pymc_lift.convex.lifting.lifted_set import LiftedSet, level_at, measure, set_rises
from pymc_lift.convex.oracle import VALUE
from pymc_lift.kernel.flight.motion import DIVERGED, LANDED, LOST, Flight, fly
from pymc_lift.kernel.noise import fill_gaussian
from pymc_lift.kernel.proximal.bundle import Bundle, draw_by_bundle
from pymc_lift.kernel.proximal.cutting_plane import CuttingPlane, draw_by_cutting_plane
from pymc_lift.kernel.scales.conditionals import update_scales
from pymc_lift.kernel.scales.interweaving import Stretch, begin_stretch, try_stretch
from pymc_lift.kernel.state.remainder import (
    accepts,
    hold_remainder,
    measure_remainder,
    measure_walls,
)
from pymc_lift.kernel.state.weights import Weights, apply_weights, log_density_of_scales
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add, clear, copy
from pymc_lift.native.memory import borrowed
from pymc_lift.native.records import Record, Table, Vector

# The columns of a row of statistics. The hits on each named constraint follow them.
STATS: dict[str, type] = {
    "eta": float,
    "duration": float,
    "iterations": int,
    "proposals": int,
    "capped": int,
    "oracle_calls": int,
    "separations": int,
    "bounces": int,
    "diverging": bool,
    "lp": float,
    "energy": float,
    "acceptance_rate": float,
    "step_size": float,
}
ETA, DURATION, ITERATIONS, PROPOSALS, CAPPED, CALLS, SEPARATIONS, BOUNCES, DIVERGING = range(9)
LP, ENERGY, ACCEPTANCE, STEP_SIZE = range(9, 13)
MAX_ITERATIONS = 10_000
INSIDE, OUTSIDE, UNDEFINED = 0, 1, 2
_STRETCHES, _CAREFUL = 6, 0.2


class Chain(Record):
    """A chain's working state, settings and output.

    The lifted set's base is the head of ``state``. ``a``, ``b`` and ``n_steps`` follow
    ``eta`` where they are zero, and ``duration`` is zero without flights. A flight is longer or
    shorter than that by up to the share ``jitter``. Only a share ``effort`` of the draws fly and
    update the scales. ``row`` gathers the statistics of this draw, with ``lp`` up to a constant.

    While ``tuning``, ``eta`` moves until a share ``aim`` of the RGOs take no more than ``tries``
    proposals (unless that is zero), the time between kicks moves within its ``kick_range`` until
    flights meet ``target_accept``, and a lost flight cuts ``duration`` below the usual for a
    while. ``window`` then keeps the latest states, each followed by the scales' logarithms and by
    any gradient of a remainder.
    """

    lifted: LiftedSet
    bundle: Bundle
    flight: Flight
    weights: Weights
    stretches: list[Stretch]
    state: Vector
    values: Vector
    centre: Vector
    step: Vector
    eta: float
    a: float
    b: float
    nested: bool
    n_steps: int
    duration: float
    usual_duration: float
    jitter: float
    effort: float
    pace: float
    tuning: bool
    aim: float
    tries: int
    target_accept: float
    kick_range: Vector
    patience: float
    divergences: int
    age: int
    window: Table
    iteration: int
    row: Vector
    done: int
    stop: bool
    points: Table
    logs: Table
    stats: Table


@compiled
def _keep(chain: Chain) -> None:
    """Move to the state that the lifted set and the remainder last measured."""
    copy(chain.lifted.state, chain.state)
    copy(chain.lifted.values, chain.values)
    hold_remainder(chain.flight.remainder)


@compiled
def place(chain: Chain, point: Vector) -> int:
    """Put the chain at a point, under its weights, and say where that is.

    From a rounding error outside, the chain can only stay or move inside.
    """
    lifted, rest = chain.lifted, chain.flight.remainder
    problem = lifted.problem
    chain.pace, chain.iteration = apply_weights(chain.weights), 0
    copy(point, lifted.state[: problem.dim])
    outside = map_walls(problem, lifted.state) >= 0 or measure_walls(rest, point) > 0.0
    for k in range(lifted.values.size):
        value = measure(lifted, k, VALUE)
        if not abs(value) < np.inf:
            return UNDEFINED
        outside |= k < problem.n_regions and value > 0.0
    if not measure_remainder(rest, point):
        return UNDEFINED
    _keep(chain)
    return OUTSIDE if outside else INSIDE


@compiled
def _begin_draw(chain: Chain, rng: Generator) -> None:
    """Draw the heights from their exact conditionals, and fix this draw's settings."""
    lifted, row = chain.lifted, chain.row
    for k in range(lifted.problem.n_regions, lifted.levels.size):
        lifted.levels[k] = chain.values[k] + rng.standard_exponential()
    clear(row)
    lifted.problem.calls = chain.flight.remainder.calls = 0
    row[ETA] = chain.eta / chain.pace**2
    row[ITERATIONS] = chain.n_steps or min(np.ceil(2.0 / chain.eta), MAX_ITERATIONS)
    # Beside flights the heights need not move far, and their noise costs proposals.
    rise = (0.12 if chain.duration else 0.5) / np.sqrt(row[ETA])
    set_rises(lifted, chain.a or rise, chain.b or rise, chain.nested)


@compiled
def _iterate(chain: Chain, solver: CuttingPlane | None, rng: Generator) -> None:
    """Take a Gaussian step, then a Gaussian draw restricted to the lifted set.

    That is reversible for the convex part, so a Metropolis test makes it so for the remainder.
    """
    lifted, centre, step, eta = chain.lifted, chain.centre, chain.step, chain.row[ETA]
    if chain.bundle.lazy:
        clear(centre)
    else:
        fill_gaussian(lifted.problem, np.sqrt(eta), rng, centre)
    for k in range(lifted.levels.size):
        # The density's linear tilt shifts the Gaussian.
        add(-eta, lifted.rises[k], centre[lifted.problem.dim :])
    if solver is None:
        proposals = draw_by_bundle(chain.bundle, centre, eta, rng, step)
    else:
        solver.separations = 0
        proposals = draw_by_cutting_plane(solver, lifted, centre, eta, rng, step)
        chain.row[SEPARATIONS] += solver.separations
    chain.row[PROPOSALS] += abs(proposals)
    chain.row[CAPPED] += proposals < 0
    moved = proposals > 0 and not lifted.problem.status
    moved = moved and accepts(chain.flight.remainder, lifted.state, 0.0, rng)
    if moved:
        for k in range(lifted.levels.size):
            lifted.levels[k] = level_at(lifted, k, step)
        _keep(chain)
    if chain.tuning and chain.aim:
        gain = min(1.0, 10.0 / (chain.age + 10.0) + 0.03) / chain.row[ITERATIONS]
        change = gain * ((moved and proposals <= chain.tries) - chain.aim)
        chain.eta = min(max(chain.eta * np.exp(change), 1e-30), 4.0)


@compiled
def _tune_flight(chain: Chain, outcome: int) -> None:
    """Follow the root mean square of the subgradients, and the acceptance under kicks."""
    trip, course, gain = chain.flight, chain.flight.course, 1.0 / min(chain.age + 2.0, 30.0)
    for k in range(trip.slopes.size):
        if course.counts[k] and outcome != DIVERGED:
            square = max(course.squares[k] / (course.counts[k] * chain.pace**2), 0.1)
            trip.slopes[k] *= min(square / trip.slopes[k] ** 2, 1e4) ** (0.5 * gain)
    if outcome == LOST:
        chain.duration *= 0.5
        return
    chain.duration = min(1.02 * chain.duration, chain.usual_duration)
    chain.divergences += outcome == DIVERGED
    if trip.kick:
        miss = (trip.acceptance - chain.target_accept) / np.sqrt(chain.age + chain.patience)
        trip.kick = min(max(trip.kick * np.exp(miss), chain.kick_range[0]), chain.kick_range[1])


@compiled
def _potential(chain: Chain) -> float:
    """Return f + h + r at the chain's state."""
    total = chain.flight.remainder.held_value
    for k in range(chain.lifted.problem.n_regions, chain.values.size):
        total += chain.values[k]
    return total


@compiled
def _fly(chain: Chain, flies: bool, rng: Generator) -> float:
    """Fly, if the chain does. Return the energy that is left in the gaps and the velocities."""
    trip, row, energy = chain.flight, chain.row, chain.flight.remainder.held_value
    for k in range(chain.lifted.problem.n_regions, chain.values.size):
        energy += chain.lifted.levels[k]
    row[ACCEPTANCE] = 1.0
    if chain.duration and flies:
        duration = chain.duration * (1.0 + chain.jitter * (2.0 * rng.random() - 1.0))
        # A step that suits the bulk sticks in a narrow place, so some flights take shorter ones.
        kick, careful = trip.kick, len(trip.remainder.terms) > 0 and rng.random() < _CAREFUL
        if careful:
            trip.kick, duration = kick / 3.0, duration / 2.0
        outcome = fly(trip, chain.state, duration, chain.pace, rng)
        trip.kick = kick
        energy += trip.kinetic
        if outcome == LANDED:
            _keep(chain)
            energy += trip.error
        row[DURATION], row[BOUNCES] = chain.duration, trip.course.bounces
        row[DIVERGING], row[ACCEPTANCE] = outcome >= LOST, trip.acceptance
        row[STEP_SIZE] = trip.kick
        if chain.tuning and not careful:
            _tune_flight(chain, outcome)
    return energy - _potential(chain)


@compiled
def _move_scales(chain: Chain, rng: Generator) -> None:
    """Update the scales given x, and then those that have a stretch together with x."""
    weights, lifted, problem = chain.weights, chain.lifted, chain.lifted.problem
    update_scales(weights, chain.state, rng)
    apply_weights(weights)
    for k in range(problem.n_regions, chain.values.size):
        chain.values[k] = face_value(problem, problem.faces[k], chain.state, VALUE)
    for move in chain.stretches:
        begin_stretch(move, chain.state)
        for _ in range(_STRETCHES):
            rest = chain.flight.remainder
            moved = try_stretch(move, weights, lifted, rest, chain.state, chain.values, rng)
            if moved:
                _keep(chain)
            if chain.tuning:
                move.step *= np.exp((moved - 0.4) / np.sqrt(4.0 * chain.age + 20.0))
    chain.pace = apply_weights(weights)


@compiled
def _end_draw(chain: Chain, rng: Generator) -> None:
    """Fly, update the scales and write the draw out."""
    problem, row, logs = chain.lifted.problem, chain.row, chain.weights.logs
    whole = chain.effort == 1.0 or rng.random() < chain.effort
    spare = _fly(chain, whole, rng)
    if logs.size and whole:
        _move_scales(chain, rng)
    if problem.status:
        return
    row[CALLS] = problem.calls + chain.flight.remainder.calls
    row[LP] = log_density_of_scales(chain.weights) - _potential(chain)
    row[ENERGY] = spare - row[LP]
    copy(row, chain.stats[chain.done])
    copy(chain.state, chain.points[chain.done])
    copy(logs, chain.logs[chain.done])
    chain.done += 1
    if chain.tuning:
        kept, size = chain.window[chain.age % chain.window.shape[0]], chain.state.size
        copy(chain.state, kept[:size])
        copy(logs, kept[size : size + logs.size])
        copy(chain.flight.remainder.held_gradient, kept[size + logs.size :])
        chain.age += 1


@compiled
def run(chain: Chain, solver: CuttingPlane | None, rng: Generator, count: int, budget: int) -> None:
    """Go on until ``count`` draws are done, pausing after ``budget`` proximal iterations.

    ``solver`` is the cutting-plane solver. With None, that code is not even compiled.
    """
    rng = borrowed(rng)  # Python holds it until this returns
    for _ in range(budget):
        if chain.done == count or chain.stop or chain.lifted.problem.status:
            return
        if chain.iteration == 0:
            _begin_draw(chain, rng)
        _iterate(chain, solver, rng)
        chain.iteration += 1
        if chain.iteration >= chain.row[ITERATIONS]:
            chain.iteration = 0
            _end_draw(chain, rng)

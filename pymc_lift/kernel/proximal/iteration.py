"""The proximal iteration: a Gaussian step, then a Gaussian draw restricted to the lifted set.

That is reversible for the convex part, so a Metropolis test makes it so for the remainder.
"""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.lifted_set import level_at, set_rises
from pymc_lift.kernel.draws import CAPPED, ENERGY, ETA, ITERATIONS, PROPOSALS, SEPARATIONS
from pymc_lift.kernel.noise import fill_gaussian
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.proximal.bundle import Bundle, bundle, draw_by_bundle, draw_lazily
from pymc_lift.kernel.proximal.cutting_plane import (
    CuttingPlane,
    cutting_plane,
    draw_by_cutting_plane,
)
from pymc_lift.kernel.state.current import Current, accept
from pymc_lift.kernel.state.moves import MOVED, STAYED, Move, Setting, move, report
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add, clear
from pymc_lift.native.records import Record, Vector
from pymc_lift.native.routines import Routine

# The heights' scalings, times the root of eta. Between 0.5 and 1 they mix best by themselves.
# Beside flights they need not move far, and their noise costs proposals.
_RISE_ALONE, _RISE_BESIDE_FLIGHTS = 0.5, 0.12
GIVEN, FOLLOWS_ETA = 0, 1


class Scaling(Record):
    """A height's scaling, which is ``factor`` as it is `GIVEN`, or that over the root of eta."""

    kind: int
    factor: float


class Iteration(Record):
    """An iteration with its RGO. It reports on ``eta`` whether it moved within ``tries``."""

    current: Current
    bundle: Bundle
    solver: CuttingPlane
    eta: Setting
    tries: int
    a: Scaling
    b: Scaling
    nested: bool
    centre: Vector
    step: Vector


def proximal_move(current: Current, options: Options, eta: Setting, repeats: int) -> Move:
    """Return the iterations of a draw, for completed options."""
    lifted = current.lifted
    usual = Scaling(
        kind=FOLLOWS_ETA, factor=_RISE_BESIDE_FLIGHTS if options.flights else _RISE_ALONE
    )
    a, b = (usual if k is None else Scaling(kind=GIVEN, factor=k) for k in (options.a, options.b))
    centre, step = np.zeros((2, lifted.normal.size))
    iteration = Iteration(
        current=current, eta=eta, tries=1, a=a, b=b, nested=options.nested, centre=centre, step=step
    )
    if options.rgo == "cutting-plane":
        iteration.solver = cutting_plane(lifted)
    else:
        assert options.max_proposals is not None
        iteration.bundle = bundle(lifted, options.max_proposals, current.hits)
    transition = transition_for(options)
    if transition is _iterate_lazily and lifted.rises.size:
        iteration.tries = 2  # with no first cut, a height's noise can cost one, whatever the step
    return move(transition, iteration, repeats)


def transition_for(options: Options) -> Routine:
    """Return the iteration with the RGO that the options name. Beside flights its step is short."""
    if options.rgo == "cutting-plane":
        return _iterate_by_cutting_plane
    return _iterate_lazily if options.flights else _iterate_by_bundle


@compiled
def _rise(scaling: Scaling, eta: float) -> float:
    return scaling.factor if scaling.kind == GIVEN else scaling.factor / np.sqrt(eta)


@compiled
def begin_iteration(iteration: Iteration) -> float:
    """Lift the current point, and put the mean of the Gaussian step in ``centre``. Return eta."""
    current, lifted = iteration.current, iteration.current.lifted
    eta = current.row[ETA] = iteration.eta.value / current.pace**2
    set_rises(lifted, _rise(iteration.a, eta), _rise(iteration.b, eta), iteration.nested)
    clear(iteration.centre)
    for k in range(lifted.problem.n_regions, lifted.levels.size):
        lifted.levels[k] = current.values[k] + current.gaps[k]
        # The density's linear tilt shifts the Gaussian.
        add(-eta, lifted.rises[k], iteration.centre[lifted.problem.dim :])
    return eta


@compiled
def _take_gaussian_step(iteration: Iteration, eta: float, rng: Generator) -> None:
    fill_gaussian(iteration.current.lifted.problem, np.sqrt(eta), rng, iteration.step)
    add(1.0, iteration.step, iteration.centre)


@compiled
def end_iteration(iteration: Iteration, found: bool, proposals: int, rng: Generator) -> int:
    """Move to the RGO's draw, if it ``found`` one and that passes the remainder's test."""
    current, lifted, row = iteration.current, iteration.current.lifted, iteration.current.row
    row[ITERATIONS] += 1
    row[PROPOSALS] += proposals
    if not found:
        row[CAPPED] += 1
    moved = found and not lifted.problem.status and accept(current, 0.0, rng)
    row[ENERGY] = 0.0
    for k in range(lifted.problem.n_regions, lifted.levels.size):
        if moved:
            current.gaps[k] = level_at(lifted, k, iteration.step) - current.values[k]
        row[ENERGY] += current.gaps[k]
    report(iteration.eta, 1.0 if moved and proposals <= iteration.tries else 0.0)
    return MOVED if moved else STAYED


@Routine
def _iterate_lazily(iteration: Iteration, rng: Generator) -> int:
    eta = begin_iteration(iteration)
    found = draw_lazily(iteration.bundle, iteration.centre, eta, rng, iteration.step)
    return end_iteration(iteration, found, iteration.bundle.proposals, rng)


@Routine
def _iterate_by_bundle(iteration: Iteration, rng: Generator) -> int:
    eta = begin_iteration(iteration)
    _take_gaussian_step(iteration, eta, rng)
    iteration.bundle.proposals = 0
    found = draw_by_bundle(iteration.bundle, iteration.centre, eta, rng, iteration.step)
    return end_iteration(iteration, found, iteration.bundle.proposals, rng)


@Routine
def _iterate_by_cutting_plane(iteration: Iteration, rng: Generator) -> int:
    solver, current = iteration.solver, iteration.current
    eta = begin_iteration(iteration)
    _take_gaussian_step(iteration, eta, rng)
    solver.separations = 0
    count = draw_by_cutting_plane(
        solver, current.lifted, iteration.centre, eta, rng, iteration.step
    )
    current.row[SEPARATIONS] += solver.separations
    return end_iteration(iteration, count > 0, count, rng)

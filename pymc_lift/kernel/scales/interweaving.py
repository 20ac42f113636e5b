"""Moves of a scale that stretch x along with it.

Given x, a scale that the data barely inform is pinned by the very entries that it spreads. So the
logarithm moves by delta while y follows the flow ``dz/d(delta) = rates * z + drift`` in its modes
z. A rate of one holds x over the scale fixed, and a rate of zero holds x. The flows form a group,
so the move is reversible, and its Jacobian is ``exp(delta * sum(rates))``.
"""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.lifted_set import LiftedSet, settle
from pymc_lift.kernel.state.remainder import Remainder, accepts
from pymc_lift.kernel.state.weights import Weights, apply_weights, log_density_of_scales
from pymc_lift.native.compiler import compiled
from pymc_lift.native.elementary import exp
from pymc_lift.native.linear import Operator, add_image, clear, copy
from pymc_lift.native.records import Record, Vector


class Stretch(Record):
    """The flow of scale ``index``, about the fixed point ``anchor`` of the modes."""

    index: int
    to_modes: Operator
    from_modes: Operator
    rates: Vector
    anchor: Vector
    step: float
    modes: Vector
    change: Vector
    point: Vector


@compiled
def begin_stretch(move: Stretch, state: Vector) -> None:
    """Find the modes of a state, from the anchor."""
    clear(move.modes)
    add_image(move.to_modes, state, move.modes)
    for i in range(move.modes.size):
        move.modes[i] -= move.anchor[i]


@compiled
def try_stretch(
    move: Stretch,
    weights: Weights,
    lifted: LiftedSet,
    rest: Remainder,
    state: Vector,
    values: Vector,
    rng: Generator,
) -> bool:
    """Propose a move from a state and its faces' values. If accepted, the lifted set holds it."""
    j, rates, modes, change = move.index, move.rates, move.modes, move.change
    # Short steps are wasted, so the proposal avoids them.
    delta = move.step * (0.4 + rng.random()) * (1.0 if rng.random() < 0.5 else -1.0)
    log_ratio = delta - log_density_of_scales(weights)
    for i in range(rates.size):
        change[i] = modes[i] * (exp(delta * rates[i]) - 1.0)
        log_ratio += delta * rates[i]
    copy(state, move.point)
    add_image(move.from_modes, change, move.point)
    before = weights.logs[j]
    weights.logs[j] += delta
    apply_weights(weights)
    log_ratio += log_density_of_scales(weights)
    if log_ratio > -np.inf and settle(lifted, move.point):
        for k in range(lifted.problem.n_regions, values.size):
            log_ratio += values[k] - lifted.values[k]
        if accepts(rest, lifted.state, log_ratio, rng):
            for i in range(rates.size):
                modes[i] += change[i]
            return True
    weights.logs[j] = before
    apply_weights(weights)
    return False

"""Moves of a scale that stretch x along with it.

Given x, a scale that the data barely inform is pinned by the very entries that it spreads. So the
logarithm moves by delta while y follows the flow ``dz/d(delta) = rates * z + drift`` in its modes
z. A rate of one holds x over the scale fixed, and a rate of zero holds x. The flows form a group,
so the move is reversible, and its Jacobian is ``exp(delta * sum(rates))``.
"""

from numpy.random import Generator

from pymc_lift.kernel.scales.metropolis import accept_with_scales
from pymc_lift.kernel.state.current import Current, reweigh
from pymc_lift.kernel.state.moves import MOVED, STAYED, Setting, report
from pymc_lift.kernel.state.weights import apply_weights, log_density_of_scales
from pymc_lift.native.compiler import compiled
from pymc_lift.native.elementary import exp
from pymc_lift.native.linear import Operator, add, add_image, clear, copy
from pymc_lift.native.records import Record, Vector
from pymc_lift.native.routines import Routine

_TRIES = 6  # a random walk on a line takes about as many for an independent draw
_SHORTEST = 0.4  # of a step. Shorter ones are wasted (Yang and Rodriguez, 2013).


class Stretch(Record):
    """The flow of scale ``index``, about the fixed point ``anchor`` of the modes.

    ``divergence`` is the sum of the rates.
    """

    current: Current
    index: int
    to_modes: Operator
    from_modes: Operator
    rates: Vector
    divergence: float
    anchor: Vector
    step: Setting
    modes: Vector
    change: Vector
    point: Vector


@compiled
def _try_stretch(stretch: Stretch, delta: float, rng: Generator) -> bool:
    current, weights = stretch.current, stretch.current.weights
    modes, rates, change = stretch.modes, stretch.rates, stretch.change
    for i in range(rates.size):
        change[i] = modes[i] * (exp(delta * rates[i]) - 1.0)
    copy(current.state, stretch.point)
    add_image(stretch.from_modes, change, stretch.point)
    # The one is the Jacobian of the scale's own logarithm.
    log_ratio = delta * (1.0 + stretch.divergence) - log_density_of_scales(weights)
    before = weights.logs[stretch.index]
    weights.logs[stretch.index] += delta
    apply_weights(weights)
    if accept_with_scales(current, stretch.point, log_ratio + log_density_of_scales(weights), rng):
        add(1.0, change, modes)
        return True
    weights.logs[stretch.index] = before
    apply_weights(weights)
    return False


@Routine
def stretch_scale(stretch: Stretch, rng: Generator) -> int:
    """Take some Metropolis steps along the flow."""
    clear(stretch.modes)
    add_image(stretch.to_modes, stretch.current.state, stretch.modes)
    add(-1.0, stretch.anchor, stretch.modes)
    result = STAYED
    for _ in range(_TRIES):
        length = stretch.step.value * (_SHORTEST + rng.random())
        moved = _try_stretch(stretch, length if rng.random() < 0.5 else -length, rng)
        report(stretch.step, 1.0 if moved else 0.0)
        result = MOVED if moved else result
    reweigh(stretch.current)
    return result

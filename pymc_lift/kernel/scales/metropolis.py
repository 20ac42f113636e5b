"""The test of a move that changes x and the scales together."""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.lifted_set import settle
from pymc_lift.kernel.state.current import Current, accept
from pymc_lift.native.compiler import compiled
from pymc_lift.native.records import Vector


@compiled
def accept_with_scales(current: Current, point: Vector, log_ratio: float, rng: Generator) -> bool:
    """Test a point under the weights that are now applied, and keep it if it passes.

    ``log_ratio`` covers the scales' own density, the proposal and the Jacobian.
    """
    lifted = current.lifted
    if not (abs(log_ratio) < np.inf and settle(lifted, point, lifted.values.size)):
        return False
    for k in range(lifted.problem.n_regions, lifted.values.size):
        log_ratio += current.values[k] - lifted.values[k]
    return accept(current, log_ratio, rng)

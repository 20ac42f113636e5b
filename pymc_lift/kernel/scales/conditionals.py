"""Exact updates of each scale given x, which enters through one sum for each weight."""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.faces import ask_term, face_value
from pymc_lift.convex.oracle import VALUE
from pymc_lift.kernel.state.current import Current, reweigh
from pymc_lift.kernel.state.moves import MOVED
from pymc_lift.kernel.state.weights import Weights, own_log_density
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import clear, copy
from pymc_lift.native.routines import Routine

_SWEEPS = 2  # they cost little beside a flight, and two give nearly fresh draws
_MOST_SHRINKS = 200  # more than all the digits of a logarithm need


@compiled
def _log_density(weights: Weights, j: int, log: float) -> float:
    """Return the conditional log-density of scale j's logarithm."""
    scale = weights.scales[j]
    total = own_log_density(scale, log) + log
    for slot in range(weights.loads.size):
        if scale.exponents[slot]:
            total -= weights.loads[slot] * np.exp(scale.exponents[slot] * (log - weights.logs[j]))
    return total


@compiled
def _slice(weights: Weights, j: int, rng: Generator) -> float:
    """Return a slice-sampling update of a logarithm, by stepping out and shrinking (Neal)."""
    now = weights.logs[j]
    floor = _log_density(weights, j, now) - rng.standard_exponential()
    low = now - rng.random()
    high = low + 1.0
    # The bounds on the logarithm end both loops.
    while _log_density(weights, j, low) > floor:
        low -= 1.0
    while _log_density(weights, j, high) > floor:
        high += 1.0
    for _ in range(_MOST_SHRINKS):
        trial = low + rng.random() * (high - low)
        if _log_density(weights, j, trial) > floor:
            return trial
        low, high = (trial, high) if trial < now else (low, trial)
    return now


@Routine
def update_scales(current: Current, rng: Generator) -> int:
    """Update the scales' logarithms given x."""
    weights, problem = current.weights, current.lifted.problem
    clear(weights.loads)
    for moving in weights.terms:
        term = moving.term
        copy(current.state[term.start :], term.oracle.z)
        value = ask_term(problem, term, VALUE) + moving.constant
        weights.loads[moving.slot] += term.weight * value
    for _ in range(_SWEEPS):
        for j in range(weights.logs.size):
            log = _slice(weights, j, rng)
            exponents = weights.scales[j].exponents
            for slot in range(weights.loads.size):
                weights.loads[slot] *= np.exp(exponents[slot] * (log - weights.logs[j]))
            weights.logs[j] = log
    reweigh(current)
    for k in range(problem.n_regions, current.values.size):
        current.values[k] = face_value(problem, problem.faces[k], current.state, VALUE)
    return MOVED

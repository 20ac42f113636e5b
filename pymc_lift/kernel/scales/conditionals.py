"""Exact updates of each scale given x, which enters through one sum for each weight."""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.faces import ask_term
from pymc_lift.convex.oracle import VALUE
from pymc_lift.kernel.state.weights import Weights, own_log_density
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import clear, copy
from pymc_lift.native.records import Vector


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
    for _ in range(200):
        trial = low + rng.random() * (high - low)
        if _log_density(weights, j, trial) > floor:
            return trial
        low, high = (trial, high) if trial < now else (low, trial)
    return now


@compiled
def update_scales(weights: Weights, state: Vector, rng: Generator) -> None:
    """Update the scales' logarithms. The terms' weights must be applied, before and after."""
    clear(weights.loads)
    for moving in weights.terms:
        term = moving.term
        copy(state[term.start :], term.oracle.z)
        value = ask_term(weights.problem, term, VALUE) + moving.constant
        weights.loads[moving.slot] += term.weight * value
    # These updates cost little beside a flight, so repeat them until they are nearly fresh draws.
    for _ in range(2):
        for j in range(weights.logs.size):
            log, exponents = _slice(weights, j, rng), weights.scales[j].exponents
            for slot in range(weights.loads.size):
                weights.loads[slot] *= np.exp(exponents[slot] * (log - weights.logs[j]))
            weights.logs[j] = log

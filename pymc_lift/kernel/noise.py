"""The Gaussian draws that the kernel needs."""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.metric import colour
from pymc_lift.convex.lifting.packed import Problem
from pymc_lift.native.compiler import compiled
from pymc_lift.native.records import Vector

_MOST_TRIES = 1000  # each succeeds three times in four, so only NaN comes to this


@compiled
def fill_normal(rng: Generator, out: Vector) -> None:
    """Draw standard normals."""
    for i in range(out.size):
        out[i] = rng.standard_normal()


@compiled
def fill_gaussian(problem: Problem, scale: float, rng: Generator, out: Vector) -> float:
    """Draw a step in y, and in any heights after it, that is white in the metric.

    Return its squared length there.
    """
    fill_normal(rng, out)
    square = 0.0
    for i in range(out.size):
        out[i] *= scale
        square += out[i] * out[i]
    colour(problem.metric, out)
    return square


@compiled
def normal_tail(edge: float, rng: Generator) -> float:
    """Draw a standard normal beyond ``edge >= 0``, by rejection from an exponential."""
    rate = 0.5 * (edge + np.sqrt(edge * edge + 4.0))
    for _ in range(_MOST_TRIES):
        value = edge + rng.standard_exponential() / rate
        if 2.0 * rng.standard_exponential() >= (value - rate) ** 2:
            return value
    return edge

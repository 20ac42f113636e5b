"""Inner solvers for the prox of a function that has no closed form."""

import numpy as np

from pymc_lift.convex.oracle import BOTH, SLOPE, Oracle, Routine, ask
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add_rows, clear, copy, dot
from pymc_lift.native.records import Table, Vector

_PLANES = 40  # that a bundle keeps before it merges them, since its cost is their square


@Routine
def prox_by_bisection(oracle: Oracle) -> None:
    """Solve ``z + step * slope(z) = start`` in every entry of a separable function at once."""
    z, slope, step = oracle.z, oracle.slope, oracle.step
    start, low, high = np.empty(z.size), np.empty(z.size), np.empty(z.size)
    copy(z, start)
    ask(oracle, SLOPE)
    for i in range(z.size):
        # Bisecting in asinh copes with a bracket as wide as an overflowing exponential.
        other = start[i] - step * slope[i]
        low[i] = np.arcsinh(max(min(start[i], other), -1e300))
        high[i] = np.arcsinh(min(max(start[i], other), 1e300))
    for _ in range(64):
        for i in range(z.size):
            z[i] = np.sinh(0.5 * (low[i] + high[i]))
        ask(oracle, SLOPE)
        for i in range(z.size):
            if z[i] + step * slope[i] > start[i]:
                high[i] = 0.5 * (low[i] + high[i])
            else:
                low[i] = 0.5 * (low[i] + high[i])
    copy(z, oracle.out)
    copy(start, z)


@compiled
def _balance(gram: Table, heights: Vector, step: float, enough: float, weights: Vector) -> None:
    """Solve a bundle's dual, a quadratic on the simplex, by moving weight between two planes."""
    for _ in range(50 * heights.size):
        best, worst, top, bottom = 0, 0, -np.inf, np.inf
        for j in range(heights.size):
            at_point = heights[j] - step * dot(weights, gram[j])
            if at_point > top:
                best, top = j, at_point
            if weights[j] > 0.0 and at_point < bottom:
                worst, bottom = j, at_point
        if top - bottom <= enough:
            break
        bend = step * (gram[best, best] - 2.0 * gram[best, worst] + gram[worst, worst])
        moved = min(weights[worst], (top - bottom) / max(bend, 1e-300))
        weights[best] += moved
        weights[worst] -= moved


@Routine
def prox_by_bundle(oracle: Oracle) -> None:
    """Minimise over a growing bundle of tangent planes, using subgradients only.

    When the bundle is full, its weighted mean replaces it.
    """
    z, step = oracle.z, oracle.step
    start, mean = np.empty(z.size), np.zeros(z.size)
    slopes, gram = np.zeros((_PLANES, z.size)), np.zeros((_PLANES, _PLANES))
    heights, weights = np.zeros(_PLANES), np.zeros(_PLANES)
    copy(z, start)
    count, model = 0, -np.inf
    for _ in range(1000):
        value = ask(oracle, BOTH)
        oracle.excess = value - model
        if not abs(value) < np.inf or oracle.excess <= 1e-13 * (abs(value) + 1e-3):
            break
        if count == _PLANES:
            copy(mean, slopes[0])
            heights[0], gram[0, 0] = dot(weights, heights), dot(mean, mean)
            clear(weights)
            count = 1
        copy(oracle.slope, slopes[count])
        heights[count] = value + step * dot(mean, oracle.slope)
        for j in range(count + 1):
            gram[j, count] = gram[count, j] = dot(slopes[j], oracle.slope)
        if count <= 1:
            weights[0] = 1.0
        count += 1
        _balance(gram, heights[:count], step, 1e-3 * oracle.excess, weights)
        clear(mean)
        add_rows(slopes, weights, mean)
        model = dot(weights, heights) - step * dot(mean, mean)
        for i in range(z.size):
            z[i] = start[i] - step * mean[i]
    else:
        oracle.excess = ask(oracle, BOTH) - model
    copy(z, oracle.out)
    copy(start, z)

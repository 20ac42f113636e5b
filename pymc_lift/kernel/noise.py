"""The Gaussian draws that the kernel needs."""

import math

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.packed import Problem
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.linear import solve_upper
from pymc_lift.native.records import Vector

_LAYERS, _EDGE = 256, 3.6541528853610088  # the edge at which the layers end on the peak


def _layers() -> tuple[np.ndarray, np.ndarray]:
    """Return the half-widths and floors of equal layers that cover ``exp(-x**2 / 2)``.

    The lowest is widened by as much as the tail beyond the edge holds.
    """
    floor = math.exp(-0.5 * _EDGE**2)
    area = _EDGE * floor + math.sqrt(0.5 * math.pi) * math.erfc(_EDGE / math.sqrt(2.0))
    widths, floors = [area / floor, _EDGE], [0.0, floor]
    while len(widths) < _LAYERS:
        floors.append(floors[-1] + area / widths[-1])
        widths.append(math.sqrt(-2.0 * math.log(floors[-1])))
    return np.array([*widths, 0.0]), np.array([*floors, 1.0])


_WIDTHS, _FLOORS = _layers()


@inlined
def _locate(uniform: float) -> tuple[int, float]:
    """Return the layer that a uniform draw picks, and a point across it."""
    layer = int(_LAYERS * uniform) & (_LAYERS - 1)
    return layer, (2.0 * (_LAYERS * uniform - layer) - 1.0) * _WIDTHS[layer]


@compiled
def _finish_normal(layer: int, value: float, rng: Generator) -> float:
    """Go on from a point that may lie above the curve."""
    while abs(value) >= _WIDTHS[layer + 1]:
        if layer == 0:
            return np.copysign(normal_tail(_EDGE, rng), value)
        height = _FLOORS[layer] + rng.random() * (_FLOORS[layer + 1] - _FLOORS[layer])
        if height < np.exp(-0.5 * value * value):
            break
        layer, value = _locate(rng.random())
    return value


@compiled
def fill_normal(rng: Generator, out: Vector) -> None:
    """Draw standard normals by the ziggurat of Marsaglia and Tsang.

    The generator's own method branches on each sign, and takes twice as long.
    """
    for i in range(out.size):
        out[i] = rng.random()
    for i in range(out.size):
        layer, value = _locate(out[i])
        out[i] = value if abs(value) < _WIDTHS[layer + 1] else _finish_normal(layer, value, rng)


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
    if problem.band.size:
        solve_upper(problem.band, out)
    return square


@compiled
def normal_tail(edge: float, rng: Generator) -> float:
    """Draw a standard normal beyond ``edge >= 0``, by rejection from an exponential."""
    rate = 0.5 * (edge + np.sqrt(edge * edge + 4.0))
    for _ in range(1000):  # each try succeeds three times in four, or more
        value = edge + rng.standard_exponential() / rate
        if 2.0 * rng.standard_exponential() >= (value - rate) ** 2:
            return value
    return edge

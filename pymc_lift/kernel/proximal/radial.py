"""The radial proposal of the cutting-plane RGO (the paper's Algorithms 3 and 6).

Its radius has the density ``r**(n - 1) * exp(-(r - delta)**2 / (2 eta))`` in n dimensions.
That is log-concave, and is drawn by the adaptive rejection sampling of Gilks and Wild:
tangents to the log-density bound it from above, and chords from below.
"""

import numpy as np

from pymc_lift.kernel.noise import fill_normal
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import dot
from pymc_lift.native.records import Record, Vector

_KNOTS = 16
_TRIALS = 1000


class Radial(Record):
    """The law of ``u = r / unit``, with tangents to its log-density at sorted ``knots``.

    Tangent i covers ``edges[i]`` to ``edges[i + 1]``, and ``masses`` is cumulative.
    """

    unit: float
    power: float
    shift: float
    mode: float
    count: int
    knots: Vector
    logs: Vector
    slopes: Vector
    edges: Vector
    masses: Vector


def allocate_radial() -> Radial:
    """Allocate the hull."""
    vectors = ("knots", "logs", "slopes", "edges", "masses")
    return Radial(**{name: np.zeros(_KNOTS + 1) for name in vectors})


@compiled
def _log_density(radial: Radial, u: float) -> float:
    """Return the log-density less its maximum, which keeps the masses in range."""
    value = -0.5 * (u - radial.mode) * (u + radial.mode - 2.0 * radial.shift)
    return value + radial.power * np.log(u / radial.mode) if radial.power else value


@compiled
def _tangent(radial: Radial, i: int, u: float) -> float:
    return radial.logs[i] + radial.slopes[i] * (u - radial.knots[i])


@compiled
def _piece(radial: Radial, i: int) -> tuple[float, float, float]:
    """Return a piece's higher end, its rate of decay, and its share of that exponential law."""
    rate = max(abs(radial.slopes[i]), 1e-100)
    share = -np.expm1(-rate * (radial.edges[i + 1] - radial.edges[i]))
    return radial.edges[i + 1] if radial.slopes[i] > 0.0 else radial.edges[i], rate, share


@compiled
def _add_knot(radial: Radial, u: float) -> None:
    """Insert a tangent, keeping the knots sorted."""
    knots, logs, slopes = radial.knots, radial.logs, radial.slopes
    i = radial.count
    while i > 0 and knots[i - 1] > u:
        knots[i], logs[i], slopes[i] = knots[i - 1], logs[i - 1], slopes[i - 1]
        i -= 1
    knots[i], logs[i], slopes[i] = u, _log_density(radial, u), radial.power / u + radial.shift - u
    radial.count += 1


@compiled
def _weigh_hull(radial: Radial) -> None:
    """Find where the tangents cross, and the mass under each."""
    knots, slopes, total = radial.knots, radial.slopes, 0.0
    for i in range(radial.count):
        edge = np.inf
        if i + 1 < radial.count:
            # Every tangent is a bound everywhere, so a rounded crossing does no harm.
            rise = _tangent(radial, i + 1, knots[i]) - radial.logs[i]
            edge = min(
                knots[i] + max(rise, 0.0) / max(slopes[i] - slopes[i + 1], 1e-100), knots[i + 1]
            )
        radial.edges[i + 1] = edge
        peak, rate, share = _piece(radial, i)
        total += np.exp(_tangent(radial, i, peak)) * share / rate
        radial.masses[i] = total


@compiled
def set_radial(radial: Radial, size: int, delta: float, eta: float) -> None:
    """Start the hull for ``size`` dimensions, from a tangent on each side of the mode."""
    radial.unit, radial.power, radial.count = np.sqrt(eta), size - 1.0, 0
    radial.shift = delta / radial.unit
    radial.mode = 0.5 * (radial.shift + np.sqrt(radial.shift * radial.shift + 4.0 * radial.power))
    _add_knot(radial, max(radial.mode - 0.7, 0.1))
    _add_knot(radial, radial.mode + 0.7)
    _weigh_hull(radial)


@compiled
def _chord(radial: Radial, u: float) -> float:
    """Return the lower hull, which is minus infinity beyond the outer knots."""
    knots, logs = radial.knots, radial.logs
    for i in range(radial.count - 1):
        if knots[i] <= u < knots[i + 1]:
            return logs[i] + (logs[i + 1] - logs[i]) * (u - knots[i]) / (knots[i + 1] - knots[i])
    return -np.inf


@compiled
def draw_radius(radial: Radial, rng: np.random.Generator) -> float:
    """Draw a radius, and tighten the hull wherever the density had to be evaluated.

    Most trials succeed, so running out of them means parameters that are not finite.
    The result is then NaN.
    """
    for _ in range(_TRIALS):
        i = radial.count - 1
        mass = rng.random() * radial.masses[i]
        while i > 0 and mass < radial.masses[i - 1]:
            i -= 1
        peak, rate, share = _piece(radial, i)
        fall = -np.log1p(-share * rng.random()) / rate
        u = peak - fall if radial.slopes[i] > 0.0 else peak + fall
        if not u > 0.0:
            continue
        level = _tangent(radial, i, u) + np.log1p(-rng.random())
        if level <= _chord(radial, u):
            return radial.unit * u
        if radial.count < _KNOTS:
            _add_knot(radial, u)
            _weigh_hull(radial)
        if level <= _log_density(radial, u):
            return radial.unit * u
    return np.nan


@compiled
def draw_about(radial: Radial, centre: Vector, rng: np.random.Generator, out: Vector) -> float:
    """Write a point in a uniform direction from ``centre``, and return its radius."""
    fill_normal(rng, out)
    radius = draw_radius(radial, rng)
    scale = radius / np.sqrt(dot(out, out))
    for i in range(out.size):
        out[i] = centre[i] + scale * out[i]
    return radius

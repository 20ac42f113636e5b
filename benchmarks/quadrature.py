"""Iterated adaptive quadrature in a few dimensions, for densities with narrow and separate modes.

Each axis is cut into panels where the caller expects a peak, a kink or a wall, given the outer
axes. A panel is split until Clenshaw and Curtis's rules of nine and five points agree on it. All
sums are of logarithms, so a mass of exp(-1e6) is as accurate as any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
MOST_SPLITS = 60  # by then a panel is as thin as rounding allows
NEGLIGIBLE = 16.0  # nats below an integral, at which a node is dropped from the result
# An inner integral this many nats below the largest needs only its order of magnitude.
MINOR, ROUGH = 4.0, 0.2


def _weights(nodes):
    powers = np.arange(nodes.size)
    return np.linalg.solve(nodes ** powers[:, None], 1 / (powers + 1))


WEIGHTS = _weights(NODES)
DIFFERENCE = WEIGHTS - np.insert(_weights(NODES[::2]), [1, 2, 3, 4], 0.0)


class NotConvergedError(ArithmeticError):
    """The quadrature cannot vouch for its result."""


class Axis(NamedTuple):
    """A variable of integration t.

    ``edges`` takes the values of the outer axes, and returns the panels' sorted edges in t, one
    row for each outer point. ``value`` takes t, and returns the value and its log-derivative.
    """

    edges: Callable
    value: Callable


class Cloud(NamedTuple):
    """Weighted nodes. Each is a part of the inner integral at the outer point that owns it."""

    owner: np.ndarray
    points: np.ndarray
    logs: np.ndarray

    def take(self, chosen):
        return Cloud(*(part[chosen] for part in self))


class _Panels(NamedTuple):
    """Intervals of t, with the logarithms of their masses and errors, and where to split them."""

    number: np.ndarray
    owner: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mass: np.ndarray
    error: np.ndarray
    cut: np.ndarray

    def take(self, chosen):
        return _Panels(*(part[chosen] for part in self))


def _joined(parts):
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def _evaluate(log_density, axes, tolerance, outer, log_outer, numbered):
    """Apply the rule to some intervals. Return them as panels, and the nodes that each owns."""
    number, owner, low, high = numbered
    width = (high - low)[:, None]
    values, log_slopes = axes[0].value(low[:, None] + width * NODES)
    log_steps = log_slopes + np.log(width)
    columns = [*(column[owner, None] for column in outer), values]
    if axes[1:]:
        columns = [np.broadcast_to(column, values.shape).ravel() for column in columns]
        log_nodes = (log_outer[owner, None] + log_steps).ravel()
        logs, inner = _integrals(log_density, axes[1:], tolerance, columns, log_nodes)
    else:
        logs = np.broadcast_to(log_density(columns), values.shape).ravel()
        inner = Cloud(np.arange(logs.size), np.empty((logs.size, 0)), logs)
    logs = logs.reshape(values.shape) + log_steps
    top = np.maximum(logs.max(axis=1), np.finfo(float).min)
    heights = np.exp(logs - top[:, None])
    mass, error = top + np.log(heights @ WEIGHTS), top + np.log(np.abs(heights @ DIFFERENCE))
    # Splitting near the highest node closes in on a peak faster than halving does.
    cut = low + (high - low) * np.clip(NODES[logs.argmax(axis=1)], 0.15, 0.85)
    cloud = Cloud(
        number[inner.owner // NODES.size],
        np.column_stack([values.ravel()[inner.owner], inner.points]),
        inner.logs + (log_steps + np.log(WEIGHTS)).ravel()[inner.owner],
    )
    return _Panels(*numbered, mass, error, cut), cloud


def _integrals(log_density, axes, tolerance, outer, log_outer):
    """Integrate over the axes at each outer point. Return the logarithms and the nodes."""
    edges = np.atleast_2d(axes[0].edges(outer))
    edges = np.broadcast_to(edges, (log_outer.size, edges.shape[1]))
    owner, place = np.nonzero(np.diff(edges) > 0)
    low, high = edges[owner, place], edges[owner, place + 1]
    totals, count = np.full(log_outer.size, -np.inf), 0
    waiting, finished, clouds = [], [], []
    for _ in range(MOST_SPLITS):
        numbered = np.arange(count, count + owner.size), owner, low, high
        count += owner.size
        fresh, cloud = _evaluate(log_density, axes, tolerance, outer, log_outer, numbered)
        clouds.append(cloud)
        # A total can fall as a peak is resolved, so its other panels are judged again.
        panels = _joined([*waiting, fresh])
        totals[panels.owner] = -np.inf
        np.logaddexp.at(totals, panels.owner, panels.mass)
        below = np.max(totals + log_outer) - (totals + log_outer) - MINOR
        allowed = totals + np.log(np.clip(tolerance * np.exp(below), tolerance, ROUGH))
        # Rounding blurs a logarithm by a part of its size.
        allowed = np.maximum(allowed, totals + np.log(1e-13 * np.abs(totals)))
        is_rough = panels.error > allowed[panels.owner]
        is_open = np.isin(panels.owner, panels.owner[is_rough], kind="table")
        finished.append(panels.take(~is_open))
        waiting, rough = [panels.take(is_open & ~is_rough)], panels.take(is_rough)
        if not rough.owner.size:
            break
        owner = np.tile(rough.owner, 2)
        low, high = np.append(rough.low, rough.cut), np.append(rough.cut, rough.high)
    else:
        raise NotConvergedError(f"{rough.owner.size} panels are still rough")
    panels, owners = _joined(finished), np.full(count, -1)
    owners[panels.number] = panels.owner
    clouds = [cloud._replace(owner=owners[cloud.owner]) for cloud in clouds]
    kept = [c.take((c.owner >= 0) & (c.logs > totals[c.owner] - NEGLIGIBLE)) for c in clouds]
    return totals, _joined(kept)


def integrate(log_density, axes, tolerance):
    """Return the logarithm of a density's integral, its nodes, and their shares of it.

    ``log_density`` takes a list of arrays that broadcast, one for each axis, outermost first.
    """
    if not axes:
        return float(log_density([])), np.empty((1, 0)), np.ones(1)
    with np.errstate(all="ignore"):
        (total,), cloud = _integrals(log_density, axes, tolerance, [], np.zeros(1))
    if not np.isfinite(total):
        raise NotConvergedError(f"the logarithm of the integral is {total}")
    shares = np.exp(cloud.logs - total)
    return float(total), cloud.points, shares / shares.sum()

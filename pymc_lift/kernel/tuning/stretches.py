"""Finding which scales mix slowly given x, and how x should follow them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg

from pymc_lift.convex.scale import Scale
from pymc_lift.convex.target import Target
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.geometry.metric.metrics import DiagonalMetric
from pymc_lift.geometry.metric.precision import Roots, squares
from pymc_lift.kernel.scales.interweaving import Stretch
from pymc_lift.kernel.state.current import Current
from pymc_lift.kernel.state.moves import Setting
from pymc_lift.kernel.tuning.settings import Flow, Tuning
from pymc_lift.kernel.tuning.window import Window, autocorrelation
from pymc_lift.native import matrices
from pymc_lift.native.linear import pack_diagonal, pack_matrix

_DENSE_DIMENSIONS = 600  # past which a stretch by dense matrices costs more than a flight
_MOST_DRAWS = 300  # that the mean force is taken over
_MOST_FLOWS = 8  # scales with a stretch, which bounds the cost of a draw
_LEAST_RATE = 1e-3  # so that a drift is a stretch about a far anchor
_FIRST_STEP, _FIRST_WHOLE_STEP = 0.3, 1.0
_RIDGE, _UNMOVED = 1e-10, 1e-9  # beside a precision's diagonal, and beside the largest share


def _precision(roots: Roots, factors: Sequence[float], dim: int) -> np.ndarray:
    parts = (k * matrices.dense(root.T @ root) for root, k in zip(roots, factors, strict=True) if k)
    return sum(parts, np.zeros((dim, dim)))


def _pull(frame: Frame, target: Target, window: Window, exponents: Sequence[float]) -> np.ndarray:
    """Return how the mean force in u changes with the scale's logarithm."""
    u = frame.centre + frame.metric.to_u(window.y[:: len(window.y) // _MOST_DRAWS + 1])
    pull = np.zeros(target.dim)
    for term, exponent in zip(target.terms, exponents, strict=True):
        if exponent:
            slopes = term.function.at_each(term.image(u))[1]
            pull -= exponent * term.weight * (slopes.mean(axis=0) @ term.matrix)
    return pull


def _flows(
    index: int, scale: Scale, tuning: Tuning, target: Target, pull: np.ndarray, is_wide: bool
) -> Iterator[Flow]:
    """Stretch each mode by its share in the precision that the scale controls.

    Those shares hold near the usual scale only. A scale that ``is_wide`` also visits the neck
    of a funnel, where they are all one, and so it gets a whole flow as well.
    """
    roots, dim, metric = tuning.stiffness.roots(target), target.dim, tuning.metric
    powers = [
        0.0 if term.slot is None else -scale.exponents[term.slot] / term.function.degree
        for term in target.terms
    ]
    own = roots[: len(powers)]
    to_modes = from_modes = None
    if dim > _DENSE_DIMENSIONS and isinstance(metric, DiagonalMetric):
        root = metric.units
        whole = sum(squares(part) for part in roots) if target.is_convex else root**-2.0
        shares = sum(k * squares(part) for part, k in zip(own, powers, strict=True)) / whole
        drift = pull / (whole * root)
    else:
        if target.is_convex:
            whole = _precision(roots, [1.0] * len(roots), dim)
        else:
            inverse = tuning.metric.to_y(np.eye(dim))
            whole = inverse @ inverse.T
        whole[np.diag_indices(dim)] *= 1 + _RIDGE
        shares, from_modes = linalg.eigh(_precision(own, powers, dim), whole)
        to_modes, drift = from_modes.T @ whole, pull @ from_modes
    rates = np.clip(shares, min(0.0, *powers), max(0.0, *powers))
    rates = np.where(np.abs(rates) < _LEAST_RATE, _LEAST_RATE, rates)
    flow = Flow(
        index=index,
        whole=False,
        to_modes=to_modes,
        from_modes=from_modes,
        rates=rates,
        anchor=-drift / rates,
        step=_FIRST_STEP,
    )
    yield flow
    if is_wide and from_modes is not None and len(kinds := set(powers) - {0.0}) == 1:
        spread = np.abs(shares) > _UNMOVED * np.abs(shares).max()
        terms = [term for term, power in zip(target.terms, powers, strict=True) if power]
        matrix = np.vstack([term.matrix @ from_modes for term in terms]) * spread
        anchor = np.linalg.lstsq(matrix, -np.hstack([t.image(tuning.centre) for t in terms]))[0]
        yield flow | {
            "whole": True,
            "rates": kinds.pop() * spread,
            "anchor": anchor,
            "step": _FIRST_WHOLE_STEP,
        }


def find_stretches(
    tuning: Tuning, target: Target, frame: Frame, window: Window, scales: Sequence[Scale]
) -> list[Flow]:
    """Return flows for each scale that is slow or has one already. ``frame`` is the window's."""
    steps = {(flow["index"], flow["whole"]): flow["step"] for flow in tuning.stretches}
    slowness = autocorrelation(window.logs)
    found = []
    for j in np.argsort(-slowness)[:_MOST_FLOWS].tolist():
        if (j, False) not in steps and not window.slow_scales[j]:
            continue
        exponents = [0.0 if t.slot is None else scales[j].exponents[t.slot] for t in target.terms]
        pull = _pull(frame, target, window, exponents)
        is_wide = (j, True) in steps or window.wide_scales[j]
        with suppress(ValueError):  # a precision that is singular, or has overflowed
            for flow in _flows(j, scales[j], tuning, target, pull, is_wide):
                found.append(flow | {"step": steps.get((j, flow["whole"]), flow["step"])})
    return found


def pack_stretches(flows: Sequence[Flow], frame: Frame, current: Current) -> list[Stretch]:
    """Express flows in a frame about the tuning's centre."""
    packed = []
    metric = frame.metric
    for flow in flows:
        modes, change, point = np.zeros((3, frame.centre.size))
        rates, anchor = flow["rates"], flow["anchor"]
        if flow["to_modes"] is None or flow["from_modes"] is None:
            forward = backward = pack_diagonal(np.ones(modes.size))
            rates, anchor = (
                metric.to_y(part * metric.standard_deviations()) for part in (rates, anchor)
            )
        else:
            forward = pack_matrix(flow["to_modes"] @ metric.basis())
            backward = pack_matrix(metric.to_y(flow["from_modes"].T).T)
        packed.append(
            Stretch(
                current=current,
                index=flow["index"],
                divergence=rates.sum(),
                to_modes=forward,
                from_modes=backward,
                rates=rates,
                anchor=anchor,
                step=Setting(value=flow["step"]),
                modes=modes,
                change=change,
                point=point,
            )
        )
    return packed

"""Term weights that move between draws, and the scales behind them."""

from collections.abc import Sequence

import numpy as np

from pymc_lift.convex.lifting.packed import PackedTerm
from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.convex.scale import Scale
from pymc_lift.native.compiler import compiled
from pymc_lift.native.records import Record, Vector

# These keep the weights, which are powers of a scale, finite.
SMALLEST, LARGEST = 1e-99, 1e99
_SLOWEST = 1e-150  # a pace whose inverse is finite


class MovingTerm(Record):
    """A term whose weight moves. It held ``share`` of the metric at the weight ``reference``."""

    term: PackedTerm
    slot: int
    constant: float
    reference: float
    share: float
    degree: float


class PackedScale(Record):
    """The numbers of a `Scale`, with ``lower``, ``upper`` and ``at`` as logarithms."""

    exponents: Vector
    power: float
    rate: float
    order: float
    tail: float
    width: float
    precision: float
    centre: float
    lower: float
    upper: float
    at: float


class Weights(Record):
    """The weights as ``given`` and the scales' ``logs``, from which each term's weight follows.

    ``ratios`` has each weight over its reference, and ``loads`` is room for the energy that each
    multiplies.
    """

    terms: list[MovingTerm]
    given: Vector
    ratios: Vector
    loads: Vector
    scales: list[PackedScale]
    logs: Vector


def pack_weights(
    packing: Packing, shares: Sequence[float], scales: Sequence[Scale], count: int
) -> Weights:
    """Allocate the record for ``count`` moving weights."""
    terms = [
        MovingTerm(
            term=packed,
            slot=term.slot,
            constant=term.constant,
            reference=term.weight,
            share=share if term.weight else 0.0,
            degree=term.function.degree,
        )
        for term, packed, share in zip(packing.target.terms, packing.terms, shares, strict=False)
        if term.slot is not None
    ]
    packed = []
    for scale in scales:
        numbers = {key: value for key, value in vars(scale).items() if key != "name"}
        for key in ("lower", "upper", "at"):
            numbers[key] = np.log(np.clip(numbers[key], SMALLEST, LARGEST))
        packed.append(PackedScale(**numbers))
    return Weights(
        terms=terms,
        given=np.zeros(count),
        ratios=np.ones(max(count, 1)),
        loads=np.zeros(count),
        scales=packed,
        logs=np.zeros(len(scales)),
    )


@compiled
def apply_weights(weights: Weights) -> float:
    """Give the terms their weights. Return how much narrower the target is than the metric."""
    stiffness, rest = 0.0, 1.0
    for moving in weights.terms:
        log = 0.0
        for j in range(weights.logs.size):
            scale = weights.scales[j]
            log += scale.exponents[moving.slot] * (weights.logs[j] - scale.at)
        moving.term.weight = weights.given[moving.slot] * np.exp(log)
        ratio = weights.ratios[moving.slot] = moving.term.weight / moving.reference
        if moving.share > 0.0:
            stiffness += moving.share * ratio ** (2.0 / moving.degree)
            rest -= moving.share
    return max(np.sqrt(stiffness + max(rest, 0.0)), _SLOWEST)


@compiled
def own_log_density(scale: PackedScale, log: float) -> float:
    """Return `Scale.log_density` from the logarithm of the scale."""
    if not scale.lower < log < scale.upper:
        return -np.inf
    total = scale.power * log - 0.5 * scale.precision * (log - scale.centre) ** 2
    if scale.rate:
        total -= scale.rate * np.exp(scale.order * log)
    if scale.tail:
        total -= scale.tail * np.log1p(np.exp(2.0 * log) / scale.width)
    return total


@compiled
def log_density_of_scales(weights: Weights) -> float:
    """Return the part of the log-density that moves with the scales and is not in the faces."""
    total = 0.0
    for moving in weights.terms:
        total -= moving.term.weight * moving.constant
    for j in range(weights.logs.size):
        total += own_log_density(weights.scales[j], weights.logs[j])
    return total

"""Outside variables that act on the block only as scales."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_lift.convex.scale import Scale
from pymc_lift.graph.assembly.tracker import Tracker
from pymc_lift.graph.model.distributions import parameters
from pymc_lift.graph.model.factors import Factor, ModelGraph
from pymc_lift.graph.model.transforms import Between, Positive
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import kind, operands, untraced
from pymc_lift.graph.terms.monomials import Monomial
from pymc_lift.graph.terms.splitting import Piece, Splitter

_PRIORS: dict[str, Callable[..., dict[str, float]]] = {
    "HalfNormalRV": lambda _, sigma: {"rate": 0.5 / sigma**2, "order": 2.0},
    "HalfCauchyRV": lambda beta: {"tail": 1.0, "width": beta**2},
    "HalfStudentTRV": lambda nu, sigma: {"tail": (nu + 1) / 2, "width": nu * sigma**2},
    "ExponentialRV": lambda scale: {"rate": 1 / scale},
    "GammaRV": lambda alpha, scale: {"power": alpha - 1, "rate": 1 / scale},
    "InvGammaRV": lambda alpha, beta: {"power": -alpha - 1, "rate": beta, "order": -1.0},
    "LogNormalRV": lambda mu, sigma: {"power": -1.0, "centre": mu, "precision": sigma**-2},
    "UniformRV": lambda lower, upper: {"lower": lower, "upper": upper},
}


class _NotAScale(Exception):
    pass


def _exponent(weight: Monomial, variable: FreeVariable, splitter: Splitter) -> float:
    masks = splitter.graph.masks
    if any(masks[node] & variable.bit and node is not variable.node for node, _ in weight):
        raise _NotAScale
    return dict(weight).get(variable.node, 0.0)


def _log_power(piece: Piece, variable: FreeVariable, splitter: Splitter) -> float:
    """Return the multiple of the variable's logarithm that a piece without the block is."""
    masks = splitter.graph.masks
    if not splitter.graph.mask([piece.body, *(node for node, _ in piece.weight)]) & variable.bit:
        return 0.0
    if piece.weight or kind(piece.body) != "Log" or splitter.graph.shape_masks[piece.body]:
        raise _NotAScale
    weight, body = splitter.factor(operands(piece.body)[0])
    if masks[body] & variable.bit:
        raise _NotAScale
    count = math.prod(splitter.values.shape(piece.body))
    return piece.coefficient * count * _exponent(weight, variable, splitter)


def _prior(model: ModelGraph, variable: FreeVariable) -> dict[str, float]:
    simple = len(variable.links) < 2 and all(
        isinstance(k, Positive | Between) for k in variable.links
    )
    if kind(variable.rv) not in _PRIORS or variable.size != 1 or variable.reads or not simple:
        raise _NotAScale
    given = [model.graph.add(node) for node in parameters(variable.rv)]
    if model.graph.mask(given):
        raise _NotAScale
    prior = _PRIORS[kind(variable.rv)](*(float(model.values[node].item()) for node in given))
    low, high = variable.span(model.values)
    prior["lower"] = max(prior.get("lower", 0.0), low)
    prior["upper"] = min(prior.get("upper", np.inf), high)
    if prior["lower"] < 0 or not np.isfinite([v for k, v in prior.items() if k != "upper"]).all():
        raise _NotAScale
    return prior


def _read_scale(tracker: Tracker, variable: FreeVariable, splitter: Splitter) -> Scale | None:
    """Return the variable as a scale, if the whole density depends on it in that way alone."""
    model, slots = tracker.model, tracker.slots
    by_factor = {reading.factor: reading for reading in tracker.readings}
    try:
        prior = _prior(model, variable)
        exponents = np.array([_exponent(weight, variable, splitter) for weight, _ in slots])
        for factor in model.factors:
            if not factor.mask & variable.bit or factor.variable is variable:
                continue
            density = factor.density
            reading = by_factor.get(factor)
            unseen = model.graph.mask([*density.hidden, *density.support, *density.defined])
            unseen |= factor.variable.reads if factor.variable else 0
            if (unseen | (reading.mask if reading else 0)) & variable.bit:
                raise _NotAScale
            rest = reading.rest if reading else splitter.split(density.logs)
            power = sum(_log_power(piece, variable, splitter) for piece in rest)
            prior["power"] = prior.get("power", 0.0) + power
    except _NotAScale:
        return None
    return Scale(variable.name, exponents, at=model.values[variable.node].item(), **prior)


def _matches_model(tracker: Tracker, variable: FreeVariable, scale: Scale) -> bool:
    """Check a scale against PyMC's log-probability, at a few of its values."""
    model = tracker.model
    energies = np.zeros(len(tracker.slots))
    x = np.concatenate([model.values[node] for node in tracker.prover.variables], axis=None)
    x = np.pad(x, (0, tracker.target.dim - x.size))
    for term in tracker.target.reweighted(tracker.weights).terms:
        if term.slot is not None and scale.exponents[term.slot]:
            energies[term.slot] += term.value(x)
    current = float(model.values[variable.node].item())
    factors: list[Factor] = [factor for factor in model.factors if factor.mask & variable.bit]
    width = min(scale.upper - scale.lower, 4 * current)
    gaps, size = [], 0.0
    for s in scale.lower + width * np.array([0.11, 0.29, 0.53, 0.97]):
        values = Values.beside(model.values, {variable.node: np.full(variable.shape, s)})
        theirs = sum(float(np.sum(values[factor.reference])) for factor in factors)
        moving = scale.exponents != 0
        ours = scale.log_density(s) - energies[moving] @ (s / current) ** scale.exponents[moving]
        gaps.append(theirs - ours)
        size = max(size, abs(theirs))
    return bool(np.isfinite(gaps).all() and np.ptp(gaps) <= 1e-6 * (1 + size))


@untraced()
def read_scales(tracker: Tracker, candidates: Sequence[FreeVariable]) -> dict[FreeVariable, Scale]:
    """Find the scales among some variables outside the block."""
    found = {}
    splitter = Splitter(tracker.prover, tracker.model.variables)
    for variable in candidates:
        scale = _read_scale(tracker, variable, splitter)
        if scale is not None and _matches_model(tracker, variable, scale):
            found[variable] = scale
    return found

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
from pymc_lift.graph.tensors.nodes import Node, kind, operands
from pymc_lift.graph.terms.monomials import Monomial
from pymc_lift.graph.terms.splitting import Piece, Splitter

# From a distribution's parameters to the fields of a `Scale`. Its support begins at zero.
_Fields = dict[str, float]
_PRIORS: dict[str, Callable[..., _Fields]] = {
    "HalfFlatRV": lambda: {},
    "HalfNormalRV": lambda _, sigma: {"rate": 0.5 / sigma**2, "order": 2.0},
    "HalfCauchyRV": lambda beta: {"tail": 1.0, "width": beta**2},
    "HalfStudentTRV": lambda nu, sigma: {"tail": (nu + 1) / 2, "width": nu * sigma**2},
    "ExponentialRV": lambda scale: {"rate": 1 / scale},
    "GammaRV": lambda alpha, scale: {"power": alpha - 1, "rate": 1 / scale},
    "InvGammaRV": lambda alpha, beta: {"power": -alpha - 1, "rate": beta, "order": -1.0},
    "LogNormalRV": lambda mu, sigma: {"power": -1.0, "centre": mu, "precision": sigma**-2},
    "WeibullBetaRV": lambda alpha, beta: {"power": alpha - 1, "rate": beta**-alpha, "order": alpha},
    "ParetoRV": lambda alpha, m: {"power": -alpha - 1, "lower": m},
    "UniformRV": lambda lower, upper: {"lower": lower, "upper": upper},
}
# The same for laws on the whole line, which a bound must cut: the centre, which must be zero,
# and the fields of the positive half.
_SYMMETRIC: dict[str, Callable[..., tuple[float, _Fields]]] = {
    "FlatRV": lambda: (0.0, {}),
    "NormalRV": lambda mu, sigma: (mu, _PRIORS["HalfNormalRV"](mu, sigma)),
    "CauchyRV": lambda alpha, beta: (alpha, _PRIORS["HalfCauchyRV"](beta)),
    "StudentTRV": lambda nu, mu, sigma: (mu, _PRIORS["HalfStudentTRV"](nu, sigma)),
    "LaplaceRV": lambda mu, b: (mu, _PRIORS["ExponentialRV"](b)),
}
_PROBES = np.array([0.11, 0.29, 0.53, 0.97])  # irregular shares of a range, to compare at
_MISFIT = 1e-6  # relative, as constants in single precision leave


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


def _numbers(model: ModelGraph, nodes: Sequence[Node]) -> list[float]:
    given = [model.graph.add(node) for node in nodes]
    if model.graph.mask(given):
        raise _NotAScale
    return [float(model.values[node].item()) for node in given]


def _cut(fields: _Fields, lower: float, upper: float) -> _Fields:
    lower = max(fields.get("lower", 0.0), lower)
    return fields | {"lower": lower, "upper": min(fields.get("upper", np.inf), upper)}


def _law(model: ModelGraph, rv: Node) -> _Fields:
    """Return the fields of a distribution with fixed parameters."""
    name = kind(rv)
    if name in _PRIORS:
        return _PRIORS[name](*_numbers(model, parameters(rv)))
    if name == "TruncatedRV":
        base, *bounds = parameters(rv)
        return _cut(_law(model, base), *_numbers(model, bounds))
    if name == "TruncatedNormalRV":
        mu, sigma, *bounds = _numbers(model, parameters(rv))
        return _cut(_half(*_SYMMETRIC["NormalRV"](mu, sigma)), *bounds)
    if name in _SYMMETRIC:
        return _half(*_SYMMETRIC[name](*_numbers(model, parameters(rv))))
    raise _NotAScale


def _half(centre: float, fields: _Fields) -> _Fields:
    if centre:
        raise _NotAScale
    return fields | {"lower": -np.inf}


def _prior(model: ModelGraph, variable: FreeVariable) -> _Fields:
    links = variable.links
    simple = len(links) < 2 and all(isinstance(link, Positive | Between) for link in links)
    if variable.size != 1 or variable.reads or not simple:
        raise _NotAScale
    prior = _cut(_law(model, variable.rv), *variable.span(model.values))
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
    for s in scale.lower + width * _PROBES:
        values = Values.beside(model.values, {variable.node: np.full(variable.shape, s)})
        theirs = sum(float(np.sum(values[factor.reference])) for factor in factors)
        moving = scale.exponents != 0
        ours = scale.log_density(s) - energies[moving] @ (s / current) ** scale.exponents[moving]
        gaps.append(theirs - ours)
        size = max(size, abs(theirs))
    return bool(np.isfinite(gaps).all() and np.ptp(gaps) <= _MISFIT * (1 + size))


def read_scales(tracker: Tracker, candidates: Sequence[FreeVariable]) -> dict[FreeVariable, Scale]:
    """Find the scales among some variables outside the block."""
    found = {}
    splitter = Splitter(tracker.prover, tracker.model.variables)
    for variable in candidates:
        scale = _read_scale(tracker, variable, splitter)
        if scale is not None and _matches_model(tracker, variable, scale):
            found[variable] = scale
    return found

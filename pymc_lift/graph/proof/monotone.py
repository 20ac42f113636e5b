"""Inequalities that a monotone function or a denominator of known sign only disguises."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lift.graph.curvature.atoms import EVEN, FALLING, RISING
from pymc_lift.graph.curvature.forms import Atom, Form
from pymc_lift.graph.curvature.patterns import Gathered, distinct, gather
from pymc_lift.graph.curvature.rules.links import as_link
from pymc_lift.graph.tensors.interpreter import log1mexp


class Monotone(NamedTuple):
    """A function that is strictly monotone, or even, with values between two bounds."""

    trend: int
    inverse: Callable[[np.ndarray], np.ndarray]
    low: float = -np.inf
    high: float = np.inf


_FUNCTIONS = {
    "exp": Monotone(RISING, np.log, 0.0),
    "neglog": Monotone(FALLING, lambda y: np.exp(-y)),
    "softplus": Monotone(RISING, lambda y: y + log1mexp(-y), 0.0),
    "probit": Monotone(FALLING, lambda y: special.ndtri_exp(-y), 0.0),
    "cloglog": Monotone(FALLING, lambda y: np.log(-log1mexp(-y)), 0.0),
    "complement": Monotone(FALLING, lambda y: -log1mexp(-y), 0.0),
    "square": Monotone(EVEN, np.sqrt, 0.0),
    "abs": Monotone(EVEN, lambda y: y, 0.0),
    "Tanh": Monotone(RISING, np.arctanh, -1.0, 1.0),
    "ArcTan": Monotone(RISING, np.tan, -np.pi / 2, np.pi / 2),
    "ArcSin": Monotone(RISING, np.sin, -np.pi / 2, np.pi / 2),
    "ArcCos": Monotone(FALLING, np.cos, 0.0, np.pi),
    "ArcTanh": Monotone(RISING, np.tanh),
    "Sinh": Monotone(RISING, np.arcsinh),
    "ArcSinh": Monotone(RISING, np.sinh),
    "Erfinv": Monotone(RISING, special.erf),
    "Erfcinv": Monotone(FALLING, special.erfc),
}


def _function(atom: Atom) -> Monotone | None:
    if any(inner.kind == "barrier" for inner in atom.argument.atoms):
        return None
    if (p := atom.exponent) is None:
        return _FUNCTIONS.get(atom.kind)
    if atom.kind == "odd power":
        return Monotone(RISING, lambda y: np.sign(y) * np.abs(y) ** (1 / p))
    return Monotone(FALLING if p < 0 else RISING if p % 2 else EVEN, lambda y: y ** (1 / p), 0.0)


def _sign(form: Form) -> np.ndarray:
    """Return each entry's sign, or zero if it is not known."""
    return np.where(form.floor() >= 0, 1.0, np.where(form.ceiling() <= 0, -1.0, 0.0))


def _kept(form: Form, mask: np.ndarray) -> Form:
    return form.take(np.flatnonzero(mask))


def _against_a_constant(gap: Form, found: Gathered, function: Monotone) -> list[Form] | None:
    """Solve ``scale * function(z) + offset <= 0`` for z."""
    scale, z = found.coefficients.data, found.summands
    side = np.sign(scale)
    level = -found.offset / scale
    inside = (level > function.low) & (level < function.high)
    inside |= (level == function.low) & (side > 0) & (function.trend == EVEN)
    never = ~inside & np.where(side > 0, level <= function.low, level >= function.high)
    edge = np.where(inside, function.inverse(level), 0.0)
    solved = [Form.of(np.ones(int(never.any())))]
    if function.trend != EVEN:
        return [*solved, _kept((z - edge) * (side * function.trend), inside)]
    sign = _sign(z)
    both = inside & (sign == 0) & (side > 0)
    stuck = inside & (sign == 0) & ~both
    if stuck.all():
        return None
    solved += [_kept(z - edge, both), _kept(-z - edge, both), _kept(gap, stuck)]
    return [*solved, _kept((z * sign - edge) * side, inside & (sign != 0))]


def _against_itself(gap: Form, found: Gathered, atom: Atom, trend: int) -> list[Form] | None:
    """Solve ``a * function(u) - b * function(v) + offset <= 0``, where that is linear in both."""
    scales = found.coefficients.data.reshape(-1, 2)
    order = np.argsort(-scales, axis=1)
    a, b = np.take_along_axis(scales, order, 1).T * [[1.0], [-1.0]]
    u, v = (found.summands.take(2 * np.arange(a.size) + column) for column in order.T)
    usable, level = (a > 0) & (b > 0), found.offset == 0
    if trend == EVEN:
        usable &= (_sign(u) != 0) & (_sign(v) != 0)
        u = u * _sign(u)
        v = v * _sign(v)
        trend = RISING
    exponent = {"square": 2.0, "abs": 1.0}.get(atom.kind, atom.exponent)
    if atom.kind == "exp":
        usable, v = usable & level, v + np.log(b / a)
    elif atom.kind == "neglog":
        usable, v = usable & (a == b), v * np.exp(found.offset / a)
    elif exponent is not None:
        usable, v = usable & level, v * (b / a) ** (1 / exponent)
    else:
        usable &= level & (a == b)
    return [_kept((u - v) * trend, usable), _kept(gap, ~usable)] if usable.any() else None


def _cleared(gap: Form, found: Gathered) -> list[Form] | None:
    """Multiply sums of ratios by the denominator that they share, which is positive."""
    below = Form.join([atom.second for atom in gap.atoms]).take(found.coefficients.indices)
    owners = distinct(below)[1]
    starts = found.coefficients.indptr[:-1]
    shared = np.minimum.reduceat(owners, starts) == np.maximum.reduceat(owners, starts)
    cleared = found.argument.mapped(found.coefficients) + below.take(starts) * found.offset
    return [_kept(cleared, shared), _kept(gap, ~shared)] if shared.any() else None


def _solved(gap: Form, atom: Atom) -> list[Form] | None:
    """Solve entries that each hold the same number of values of one function, and a constant."""
    found = gather(gap, atom.kind)
    if found is None:
        return None
    if atom.kind == "ratio":
        return _cleared(gap, found)
    function = _function(atom)
    count = found.counts[0]
    if function is None or count > 2 or not all(map(_function, gap.atoms)):
        return None
    if count == 1:
        return _against_a_constant(gap, found, function)
    return _against_itself(gap, found, atom, function.trend)


def _logistic(gap: Form) -> Form | None:
    """Write ``z - softplus(z)`` as ``-softplus(-z)``, which shows that it is monotone."""
    found = gather(Form({atom: gap.parts[atom] for atom in gap.atoms}, gap.offset), "softplus")
    if found is None or (found.counts != 1).any() or not gap.without(gap.atoms).uses().any():
        return None
    scale = -found.coefficients.data
    offset = gap.offset - scale * found.summands.offset
    link = as_link((gap - offset) * (1 / scale))
    return link and link.log() * scale + offset


def undisguised(gap: Form) -> list[Form] | None:
    """Return plainer flat forms that are all at most zero just where a nonlinear one is."""
    if (plain := _logistic(gap)) is not None:
        return [plain]
    families: dict[tuple[str, float | None], list[Atom]] = {}
    for atom in gap.atoms:
        families.setdefault((atom.kind, atom.exponent), []).append(atom)
    uses = gap.uses()
    for atoms in families.values():
        if atoms[0].kind != "ratio" and _function(atoms[0]) is None:
            continue
        pure = gap.uses(atoms) == uses
        for count in np.unique(uses[pure]):
            rows = pure & (uses == count)
            if (solved := _solved(_kept(gap, rows), atoms[0])) is not None:
                return [*solved, _kept(gap, ~rows)]
    return None

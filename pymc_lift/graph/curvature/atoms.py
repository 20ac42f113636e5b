"""Functions of forms, with the composition rules that prove their curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_lift.convex import functions
from pymc_lift.convex.function import Function
from pymc_lift.convex.functions.interval import ProbitInterval
from pymc_lift.graph.curvature.forms import CONCAVE, CONVEX, NEITHER, Atom, Form
from pymc_lift.graph.tensors.nodes import Node
from pymc_lift.native import matrices

RISING, EVEN, FALLING = 1, 0, -1  # an even function rises with the size of its argument


class Kind(NamedTuple):
    """A convex function: ``factor`` times a catalogue function, if it has one."""

    function: Callable[..., Function] | None
    trend: int | None
    low: float = 0.0
    factor: float = 1.0


KINDS = {
    "square": Kind(functions.Quadratic, EVEN, factor=2.0),
    "abs": Kind(functions.L1Norm, EVEN),
    "hinge": Kind(functions.Hinge, RISING),
    "huber": Kind(functions.Huber, EVEN),
    "exp": Kind(functions.Exponential, RISING),
    "neglog": Kind(functions.NegativeLog, FALLING, -np.inf),
    "softplus": Kind(functions.Softplus, RISING),
    "probit": Kind(functions.Probit, FALLING),
    "cloglog": Kind(functions.Cloglog, FALLING),
    "complement": Kind(functions.LogComplement, FALLING),
    "capped": Kind(functions.CappedLog, FALLING),
    "interval": Kind(ProbitInterval, None),
    "truncated": Kind(functions.TruncatedQuadratic, None, -np.inf),
    "norm": Kind(functions.L2Norm, EVEN),
    "maxnorm": Kind(functions.MaxNorm, EVEN),
    "logsumexp": Kind(functions.LogSumExp, RISING, -np.inf),
    "max": Kind(None, RISING, -np.inf),
}


def weighted(atom: Atom, weights: np.ndarray) -> tuple[Function, Form]:
    """Write a weighted sum of an atom's values as a catalogue function of an affine form."""
    if atom.function:
        return atom.function(weight=weights[0]), atom.argument
    kind = KINDS[atom.kind]
    kept = np.flatnonzero(weights)
    weights = kind.factor * weights[kept]
    extras = atom.parameters if atom.groups is None else (atom.groups,)
    others = [extra[kept] for extra in extras]
    assert kind.function is not None
    function = kind.function(weights[0] if (weights == weights[0]).all() else weights, *others)
    return function, atom.argument.take(atom.rows(kept))


def flawed(shape: tuple[int, ...], flaw: str, *arguments: Form, kind: str = "unknown") -> Form:
    """Return values of no known curvature, blaming a flaw inside the arguments if they have one.

    An atom of a known ``kind`` keeps its arguments, for the rules that can undo it.
    """
    inner = (atom for argument in arguments for atom in argument.atoms if atom.flaw)
    size = int(np.prod(shape))
    atom = Atom(size, kind=kind, curvature=NEITHER, flaw=flaw, cause=next(inner, None))
    if kind not in ("unknown", "test"):
        atom.argument, atom.second = arguments[0].reshape(-1), arguments[-1].reshape(-1)
    return atom.form(shape)


def offender(form: Form, wanted: int) -> Atom | None:
    """Return an atom that keeps a form from being convex, or concave."""
    for atom in form.atoms:
        coefficients = matrices.entries(form.parts[atom]) * (wanted * atom.curvature)
        if atom.flaw or atom.kind == "barrier" or (coefficients < 0).any():
            return atom
    return None


def is_finite(form: Form) -> bool:
    """Tell whether a form is known to be free of infinities within its domain."""
    return not any(atom.flaw or atom.kind == "barrier" for atom in form.atoms)


def compose(atom: Atom, trend: int | None) -> Atom:
    """Give an atom a flaw unless it keeps its curvature when applied to its argument.

    A ``trend`` of None means that the function is not known to be monotone.
    """
    argument = atom.argument
    if not argument.atoms:
        return atom
    atom.catalogued = False
    if trend == EVEN:
        positive, negative = (argument.floor() >= 0).all(), (argument.ceiling() <= 0).all()
        trend = RISING if positive else FALLING if negative else None
    if trend is None or offender(argument, trend * atom.curvature):
        bend = "convex" if atom.curvature == CONVEX else "concave"
        needed = {None: "linear", CONVEX: "convex", CONCAVE: "concave"}
        atom.flaw = (
            f"is {bend} only when its argument is {needed[trend and trend * atom.curvature]}, "
            "which this one is not"
        )
        atom.curvature = NEITHER
        atom.cause = next((inner for inner in argument.atoms if inner.flaw), None)
    return atom


def apply(
    kind: str,
    argument: Form,
    groups: np.ndarray | None = None,
    parameters: tuple[np.ndarray, ...] = (),
    domain: Atom | None = None,
) -> Form:
    """Apply one of `KINDS` to each entry of a form, or to each group of entries."""
    known = KINDS[kind]
    atom = Atom(
        argument.size if groups is None else groups.size,
        known.low,
        kind=kind,
        argument=argument.reshape(-1),
        groups=groups,
        catalogued=known.function is not None,
        parameters=parameters,
        domain=domain,
    )
    return compose(atom, known.trend).form(argument.shape if groups is None else None)


def barrier(gap: Form, sides: tuple[Node | float, ...] = (), equality: bool = False) -> Atom:
    """Return values that are zero where ``gap <= 0``, or ``gap == 0``, and infinite elsewhere.

    ``gap`` is the first of the two ``sides`` less the second. Each is a node or a number.
    """
    flat = gap.reshape(-1)
    return Atom(gap.size, 0.0, kind="barrier", argument=flat, sides=sides, equality=equality)


def domain(room: Form, small: Node | float, large: Node | float, strict: bool = False) -> Atom:
    """Return the barrier for a function's domain, in which ``room = large - small`` is positive."""
    atom = barrier(-room, (small, large))
    atom.implicit = True
    atom.strict = strict
    return atom

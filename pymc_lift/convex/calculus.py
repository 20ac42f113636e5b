"""The paper's oracle calculus (Appendix B.2), run by the code that the sampler uses.

A cut is a pair ``(normal, offset)``: ``normal @ p <= offset`` on the whole set.
"""

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.lifting.lifted_set import cut_by_face, lift, separate, set_rises
from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.convex.sets import ConvexSet, Intersection
from pymc_lift.convex.sums import Sum, Summand
from pymc_lift.convex.target import Target
from pymc_lift.errors import InputError, OracleError
from pymc_lift.native.matrices import finite

# For each oracle case, the roles whose cuts come from the prox.
ORACLE_CASES = {"subgradient": "", "prox-h": "h", "prox": "fh"}

Cut = tuple[np.ndarray, float]
Sets = ConvexSet | list[ConvexSet] | tuple[ConvexSet, ...] | None


def assemble(dim: int, f: Summand = None, h: Summand = None, K: Sets = None) -> Target:
    """Build the target ``exp(-f - h)`` on K from functions, terms and sets."""
    sets = [] if K is None else K if isinstance(K, list | tuple) else [K]
    terms = [*Sum(f).terms(dim, "f"), *Sum(h).terms(dim, "h")]
    return Target.join(dim, [Target.build(dim, terms), Intersection(*sets).constraints(dim)])


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise InputError(f"{name} must be positive and finite, not {value!r}.")


def project_epigraph(
    f: Summand, x: ArrayLike, t: float, a: float = 1.0
) -> tuple[np.ndarray, float]:
    """Project ``(x, t)`` on ``{f(x) <= a * t}``, from the value and prox of f (Lemma B.5).

    Parameters
    ----------
    f : Function, Term or Sum
    x : array_like
    t : float
    a : float, default 1
        The scaling of the height.

    Returns
    -------
    x : ndarray
    t : float
    """
    _require_positive(a=a)
    finite(t, "The height")
    packing, lifted = Sum(f).lifted_at(x)
    if lifted.values[0] <= a * t:
        return lifted.base, float(t)
    set_rises(lifted, float(a), 0.0, False)
    lifted.levels[0] = a * t
    cut_by_face(lifted, 0, np.zeros(lifted.normal.size))
    packing.raise_if_failed()
    task = lifted.projection
    return lifted.base - task.multiplier * task.gradient, t + task.multiplier * a


def separate_by_subgradient(f: Summand, x: ArrayLike, t: float, a: float = 1.0) -> Cut | None:
    """Separate ``(x, t)`` from ``{f(x) <= a * t}``, from a subgradient of f (Lemma B.4).

    Parameters
    ----------
    f : Function, Term or Sum
    x : array_like
    t : float
    a : float, default 1
        The scaling of the height.

    Returns
    -------
    tuple or None
        None inside the epigraph, and otherwise a cut.
    """
    return separate_lifted(np.append(x, t), f=f, a=a)


def prox_with_height(
    f: Summand, x: ArrayLike, s: float, a: float, step: float = 1.0
) -> tuple[np.ndarray, float]:
    """Return the prox of ``step * (f(x) + a * s)`` (Lemma B.2).

    Parameters
    ----------
    f : Function, Term or Sum
    x : array_like
    s, a : float
        The height and its scaling.
    step : float, default 1

    Returns
    -------
    x : ndarray
    s : float
    """
    _require_positive(a=a, step=step)
    return Sum(f).prox(x, step), s - step * a


def separate_lifted(
    point: ArrayLike,
    f: Summand = None,
    h: Summand = None,
    K: ConvexSet | None = None,
    a: float = 1.0,
    b: float = 1.0,
    oracles: str = "subgradient",
) -> Cut | None:
    """Separate a point from the paper's lifted set.

    With f and h, the point is ``(x, s, t)`` and the set is x in K, ``h(x) <= a * s`` and
    ``f(x) + a * s <= b * t``. With one of them, it is ``(x, t)`` and ``f(x) <= a * t``.

    Parameters
    ----------
    point : array_like
    f, h : Function, Term or Sum, optional
    K : ConvexSet, optional
    a, b : float, default 1
        The scalings of the heights.
    oracles : {"subgradient", "prox-h", "prox"}
        Which of f and h are reached through their prox: neither, h (the paper's
        Case 2) or both (Case 1).

    Returns
    -------
    tuple or None
        None inside the set, and otherwise a cut.
    """
    if oracles not in ORACLE_CASES:
        raise InputError(f"oracles must be one of {list(ORACLE_CASES)}, not {oracles!r}.")
    _require_positive(a=a, b=b)
    point = finite(point, "The point").ravel()
    dim = point.size - len([part for part in (f, h) if part is not None])
    if dim < 1:
        raise InputError("The point must hold x and then the heights, one for each of h and f.")
    if K is not None and (cut := K.separate(point[:dim])) is not None:
        return np.pad(cut[0], (0, point.size - dim)), cut[1]
    packing = Packing(assemble(dim, f, h), ORACLE_CASES[oracles])
    lifted = lift(packing.problem, 1e-6, 10_000)
    set_rises(lifted, float(a), float(b), True)
    face, excess = separate(lifted, point.copy(), lifted.values.size)
    packing.raise_if_failed()
    if face == lifted.values.size:
        return None
    if not np.isfinite(excess):
        raise OracleError("There is no subgradient outside the domain. Use the prox instead.")
    return lifted.normal, float(lifted.normal @ point - excess)

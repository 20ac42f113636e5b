"""A point strictly inside the walls and the regions, at which the density is positive."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from pymc_lift.convex import matrices
from pymc_lift.convex.errors import InfeasibleError, quote
from pymc_lift.convex.functions import Exponential, NegativeLog
from pymc_lift.convex.target import Rows, Target
from pymc_lift.geometry.programs import enter
from pymc_lift.geometry.walls import (
    ROOMY,
    SAFE,
    Conflict,
    Pinched,
    Walls,
    drop_constant,
    infeasible,
)

_REFLECTIONS = 200
_CUTS = 400


def find_interior(target: Target, start: np.ndarray) -> np.ndarray:
    """Return a point strictly inside a target that has no equalities.

    Parameters
    ----------
    target : Target
    start : ndarray
        Any vector. It is returned if it is well inside and its energy is finite.

    Returns
    -------
    ndarray

    Raises
    ------
    InfeasibleError
        If the set is empty or has no interior.
    """
    walls = Walls.of(target.walls, numbered=True) + domain_walls(target)
    try:
        walls = drop_constant(walls)
        return search(target, walls, usable(start))
    except Conflict as conflict:
        raise infeasible(conflict.rows.names) from None
    except Pinched as pinched:
        raise no_room(walls.names[pinched.rows]) from None


def usable(start: np.ndarray) -> np.ndarray:
    """Put zero for the entries that are not finite, or whose squares would not be."""
    start = np.asarray(start, dtype=np.float64)
    return np.where(np.abs(start) < 1e100, start, 0.0)


def domain_walls(target: Target) -> Walls:
    """Return the walls that keep the arguments of logarithms positive."""
    return _limits(target, NegativeLog, -1.0, 0.0)


def _limits(target: Target, kind: type, sign: float, limit: float) -> Walls:
    """Return the walls ``sign * z <= limit`` on the arguments of one kind of function."""
    parts = []
    for term in target.every_term:
        if isinstance(term.function, kind) and term.weight > 0:
            name = "', '".join(term.names)
            rows = Rows.named(sign * term.matrix, sign * term.offset - limit, name)
            parts.append(rows[term.function.table(len(rows))[0] > 0])
    return Walls.of(Rows.join(parts, target.dim))


def no_room(names: np.ndarray | list[str]) -> InfeasibleError:
    """Return the error for a set in which no interior point was found."""
    return InfeasibleError(
        f"No point lies strictly inside {quote(names)}: the set is empty, or no wider than "
        "rounding error. Relax a constraint, write an intended equality as a linear equality, "
        "or give a start value that is inside."
    )


def search(target: Target, walls: Walls, start: np.ndarray) -> np.ndarray:
    """Find an interior point, given the target's walls and those of its domain.

    Raises `Conflict` or `Pinched` if the walls have no interior.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        for limits, guess in _guesses(target, walls, start):
            try:
                x = _enter_regions(target, limits, _enter_walls(limits, guess))
            except (Conflict, Pinched):
                if limits is walls:
                    raise
                continue
            if x is not None and np.isfinite(target.energy(x)):
                return x
            if guess is start:
                first = x
        if first is None:
            names = [region.name for region in target.regions]
            names += [name for term in target.terms if term.function.opaque for name in term.names]
            raise no_room(names)
        names = [name for t in target.terms if not np.isfinite(t.value(first)) for name in t.names]
    raise InfeasibleError(
        f"No point was found inside the constraints at which {quote(names)} has a positive "
        "density. Give a start value at which it has, or state its domain as a constraint."
    )


def _guesses(target: Target, walls: Walls, start: np.ndarray) -> Iterator[tuple[Walls, np.ndarray]]:
    """Yield the start, and then points to try if a function is infinite there."""
    yield walls, start
    tame = _limits(target, Exponential, 1.0, 30.0)
    if len(tame):
        yield walls + tame[matrices.row_sizes(tame.matrix) > 0], np.zeros(target.dim)
    if any(term.function.opaque for term in target.every_term):
        ramp = np.arange(1.0, target.dim + 1) / (target.dim + 1)
        shapes = np.ones(target.dim), ramp, ramp[::-1], -np.ones(target.dim)
        for scale in (0.5, 0.5 / max(target.dim, 1), 1e-4, 3.0, 1e2, 1e5):
            for shape in shapes:
                yield walls, scale * shape
    yield walls, np.zeros(target.dim)


def _enter_walls(walls: Walls, start: np.ndarray) -> np.ndarray:
    if walls.clear(start, ROOMY):
        return start
    for x in _nudges(walls, start):
        if walls.clear(x, ROOMY):
            return x
    found = enter(walls, start)
    if found is None and not walls.clear(start, SAFE):
        raise no_room(walls.names[walls.image(start) >= -SAFE * walls.magnitude(start)])
    return start if found is None else found


def _nudges(walls: Walls, start: np.ndarray) -> Iterator[np.ndarray]:
    """Yield guesses that spare a linear program for bounds, orderings and curvatures."""
    lower, upper = walls.bounds()
    nearest = np.abs(np.clip(start, lower, upper))
    room = np.minimum((upper - lower) / 2, np.maximum(0.1, 1e-6 * nearest))
    near = np.minimum(start - lower, upper - start) <= 2 * ROOMY * nearest
    x = np.where(near, np.clip(start, lower + room, upper - room), start)
    yield x
    ramp = np.linspace(-1.0, 1.0, x.size)
    image, margin = walls.image(x), 2 * ROOMY * walls.magnitude(x)
    for shape in (ramp, -ramp, ramp**2, -(ramp**2), -x):
        rate = walls.matrix @ shape
        if (rate[image >= -margin] < 0).all():
            low = np.max((image + margin)[rate < 0] / -rate[rate < 0], initial=0.0)
            high = np.min(-image[rate > 0] / rate[rate > 0], initial=np.inf)
            yield x + min((low + high) / 2, 2 * low + 1) * shape


def _cuts(target: Target, x: np.ndarray) -> Walls | None:
    """Return cuts for the regions that do not hold ``x`` well inside, or None off a domain."""
    cuts = []
    for region in target.regions:
        values = np.array([term.value(x) for term in region.terms])
        if not np.isfinite(values).all():
            return None
        if values.sum() >= -1e-13 * np.abs(values).sum():
            cuts.append(region.cut(x))
    rows = Walls.of(Rows.join(cuts, x.size))
    return rows if np.isfinite(rows.offset).all() else None


def _enter_regions(target: Target, walls: Walls, x: np.ndarray) -> np.ndarray | None:
    cuts = _cuts(target, x)
    if cuts is None:
        return None
    if not len(cuts):
        return x
    reflected = _reflect(target, walls, x)
    return _cut_down(target, walls, x) if reflected is None else reflected


def _reflect(target: Target, walls: Walls, x: np.ndarray) -> np.ndarray | None:
    """Mirror the point in a cut until it is inside, which brings it nearer to every inner point."""
    stride = 0.0
    for turn in range(_REFLECTIONS):
        cuts = _cuts(target, x) if walls.clear(x, SAFE) else walls
        if cuts is None:
            return None
        if not len(cuts):
            return x
        lengths = np.sqrt((cuts.matrix * cuts.matrix).sum(axis=1))
        if not lengths.all():
            return None
        worst = np.argmax(cuts.image(x) / lengths)
        normal = matrices.dense(cuts.matrix[[worst]])[0] / lengths[worst]
        depth = cuts.image(x)[worst] / lengths[worst]
        # On a boundary, or with cuts that pass through the point, there is no depth to go by.
        stride = 0.9 * stride if turn else 0.1 * (np.abs(x).max() or 1.0)
        shallow = depth <= ROOMY * (np.abs(normal) @ np.abs(x))
        x = x - (stride if shallow else 1.9 * depth) * normal
    return None


def _cut_down(target: Target, walls: Walls, x: np.ndarray) -> np.ndarray | None:
    """Cut at the centre of what is left, until the centre is inside or nothing is left."""
    names = [region.name for region in target.regions]
    for _ in range(_CUTS):
        cuts = _cuts(target, x)
        if cuts is None or not len(cuts):
            return x if cuts is not None else None
        walls = drop_constant(walls + cuts)
        try:
            found = enter(walls, x)
        except Pinched as pinched:
            raise no_room(walls.names[pinched.rows]) from None
        if found is None:
            break
        x = _centre(walls, found)
    raise no_room(names)


def _centre(walls: Walls, x: np.ndarray) -> np.ndarray:
    """Take a few Newton steps towards the analytic centre."""
    matrix = matrices.dense(walls.matrix)
    for _ in range(5):
        scaled = matrix / -walls.image(x)[:, None]
        step = linalg.lstsq(scaled, -np.ones(len(walls)), lapack_driver="gelsy")[0]
        trial = x + step / (1 + np.abs(scaled @ step).max())
        if not walls.clear(trial, SAFE):
            break
        x = trial
    return x

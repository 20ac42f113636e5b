"""A central point of a target, and the stiffness there, by Newton's method with barriers."""

from dataclasses import replace

import numpy as np

from pymc_lift.convex.functions import Quadratic, Total
from pymc_lift.convex.target import Region, Rows, Target
from pymc_lift.errors import TooLargeError, quote
from pymc_lift.geometry.metric.precision import DENSE, dense_root, solve
from pymc_lift.geometry.metric.propagation import needs_propagation, propagate
from pymc_lift.geometry.metric.sparsity import choose_structure
from pymc_lift.geometry.metric.stiffness import Stiffness, newton_model
from pymc_lift.geometry.progress import report, reporting

_FENCES, _FENCED_DIMENSIONS = 10, 5000


def check_opaque_regions(target: Target) -> None:
    """Refuse a region that would have to be probed along too many dense axes."""
    names = [region.name for region in target.regions if region.opaque]
    if names and target.dim > _FENCED_DIMENSIONS:
        raise TooLargeError(
            f"{quote(names)} is known only by its oracles, which limits the block to "
            f"{_FENCED_DIMENSIONS:,} dimensions, and it has {target.dim:,}. Write it with linear "
            "constraints and norms, or sample fewer variables in one block."
        )


def _barrier_weight(region: Region, dim: int) -> int:
    """Count a region's barrier once a row, which gives a ball the width of a uniform draw."""
    return min(sum(term.offset.size for term in region.terms), dim)


def _objective(target: Target, u: np.ndarray) -> float:
    """Return the energy plus the barriers."""
    slack = -target.walls.image(u)
    if not (np.isfinite(u).all() and (slack > 0).all()):
        return np.inf
    total = -np.log(slack).sum()
    for region in target.regions:
        room = -region.value(u)
        if not room > 0:
            return np.inf
        if not region.opaque:
            total -= _barrier_weight(region, target.dim) * np.log(room)
    return total + target.energy(u)


def _model(target: Target, u: np.ndarray) -> tuple[np.ndarray, Stiffness]:
    """Return the objective's gradient and stiffness at ``u``."""
    slack = -target.walls.image(u)
    gradient, curvatures, cuts = (1 / slack) @ target.walls.matrix, [], [np.zeros((0, u.size))]
    for term in target.terms:
        slope, curvature = newton_model(term, u)
        gradient = gradient + slope @ term.matrix
        curvatures.append(curvature)
    for region in target.regions:
        if region.opaque:
            curvatures += [np.zeros(term.offset.size) for term in region.terms]
            continue
        weight = _barrier_weight(region, target.dim)
        models = [newton_model(term, u, -weight / region.value(u)) for term in region.terms]
        pull = sum(slope @ t.matrix for (slope, _), t in zip(models, region.terms, strict=True))
        gradient = gradient + pull
        curvatures += [curvature for _, curvature in models]
        cuts.append(np.atleast_2d(pull / np.sqrt(weight)))
    return gradient, Stiffness.of(target, curvatures, slack**-2.0, np.vstack(cuts))


def _line_search(
    target: Target, u: np.ndarray, step: np.ndarray, value: float, expected: float
) -> tuple[np.ndarray, float]:
    """Halve a step until it descends, or double it while it beats the model."""
    best = _objective(target, u + step)
    ratio = 2.0 if value - best > 1.1 * expected else 0.5
    if ratio == 0.5 and value - best > 0.5 * expected:
        return u + step, best
    for _ in range(80):
        trial = _objective(target, u + ratio * step)
        if best < np.inf and not trial < best:
            break
        step, best = ratio * step, trial
    return (u + step, best) if best < value else (u, value)


def _descend(
    target: Target, u: np.ndarray, structure: str | None = None
) -> tuple[np.ndarray, Stiffness]:
    value = _objective(target, u)
    # Each step of a large problem is costly, and flights make up a few nats a dimension at once.
    steps, enough = (200, 0.05) if target.dim <= 100 else (40, 0.02 * target.dim)
    gradient, stiffness = _model(target, u)
    for count in range(steps):
        report(f"seeking a central point, at step {count + 1}")
        roots = stiffness.roots(target)
        structure = structure or choose_structure(roots, target.dim)
        step = -solve(roots, structure, gradient)
        expected = -0.5 * (gradient @ step)
        if not expected > 0.1:
            break
        before = value
        u, value = _line_search(target, u, step, value, expected)
        gradient, stiffness = _model(target, u)
        if before - value < enough:
            break
    return u, stiffness


def _propagated(target: Target, u: np.ndarray) -> tuple[np.ndarray, Stiffness]:
    """Descend, and then put the walls' true effect in place of their barrier."""
    u, stiffness = _descend(target, u, DENSE)
    slopes = (newton_model(term, u)[0] @ term.matrix for term in target.terms)
    roots = stiffness.roots(target)[: len(target.terms)]
    if (found := propagate(target.walls, u, roots, sum(slopes, np.zeros(u.size)))) is None:
        return u, stiffness
    gaussian = all(type(term.function) in (Quadratic, Total) for term in target.terms)
    settled = gaussian and all(term.slot is None for term in target.terms)
    return found[0] if gaussian else u, replace(stiffness, walls=found[1], settled=settled)


def _probe(region: Region, u: np.ndarray, direction: np.ndarray) -> list[Rows]:
    """Return a cut from about where a ray leaves the region, if it does."""
    inside, outside = 0.0, np.inf
    for _ in range(60):
        if outside < 1.1 * inside:
            return [region.cut(u + outside * direction)]
        if outside == np.inf:
            reach = max(8.0 * inside, 1.0)
        else:
            reach = np.sqrt(inside * outside) if inside else outside / 8
        if reach > 1e15:
            break
        if region.value(u + reach * direction) < 0:
            inside = reach
        else:
            outside = reach
    return []


def _descend_fenced(
    target: Target, opaque: list[Region], cuts: list[Rows], u: np.ndarray
) -> tuple[Target, np.ndarray, Stiffness]:
    """Descend behind cuts, adding to them wherever the descent runs into a region's boundary."""
    fresh: list[Rows] = []
    for _ in range(_FENCES):
        cuts += [cut for cut in fresh if cut.image(u)[0] < 0]
        fenced = replace(target, walls=Rows.join([target.walls, *cuts], target.dim))
        moved, stiffness = _descend(fenced, u)
        beyond = u + 1.01 * (moved - u)
        fresh = [region.cut(beyond) for region in opaque if not region.value(beyond) < 0]
        if not fresh:
            return fenced, moved, stiffness
    # With no barrier to hold it off, the point is on the boundary, where all widths vanish.
    u = u + 0.9 * (moved - u)
    return fenced, u, _model(fenced, u)[1]


def find_centre(target: Target, u: np.ndarray) -> tuple[np.ndarray, Stiffness]:
    """Move from a point strictly inside to near the mode, held off the boundary.

    A region known only by its oracles is replaced by the cuts where the metric's axes
    leave it. Each round improves the metric, and so the next round's axes.
    """
    opaque = [region for region in target.regions if region.opaque]
    with np.errstate(all="ignore"), reporting():
        if not opaque:
            return _propagated(target, u) if needs_propagation(target) else _descend(target, u)
        fenced, cuts, stiffness = target, [], _model(target, u)[1]
        for _ in range(4 if target.dim <= 100 else 1):
            axes = dense_root(stiffness.roots(fenced)).T
            cuts = [c for r in opaque for axis in (*axes, *-axes) for c in _probe(r, u, axis)]
            cuts = [cut for cut in cuts if cut.image(u)[0] < 0]
            fenced, u, stiffness = _descend_fenced(target, opaque, cuts, u)
    own = len(target.walls)
    rows = [cut.matrix * np.sqrt(w) for cut, w in zip(cuts, stiffness.walls[own:], strict=True)]
    return u, replace(
        stiffness, walls=stiffness.walls[:own], cuts=np.vstack([stiffness.cuts, *rows])
    )

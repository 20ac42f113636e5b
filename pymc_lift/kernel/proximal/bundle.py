"""The bundle RGO: rejection from a Gaussian cut to one half-space around the lifted set.

The half-space depends on the Gaussian's centre and on the proposals that missed, never on the
previous point. That is what lets the RGO give up after ``max_proposals`` and stay, and still be
exact.
"""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.faces import check_tangent
from pymc_lift.convex.lifting.lifted_set import (
    LiftedSet,
    contains,
    cut_by_face,
    cut_by_wall,
    level_at,
    measure_for_cut,
    visit,
)
from pymc_lift.convex.lifting.metric import apply_inverse_metric
from pymc_lift.kernel.noise import fill_gaussian, normal_tail
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add, add_rows, clear, copy, dot
from pymc_lift.native.records import Record, Table, Vector

# Two rounds of cuts give 3 or 4 proposals an iteration at eta = 1 / d, and more gain nothing.
_ROUNDS, _WALLS_A_ROUND, _CAPACITY = 2, 6, 20
_LAZY_PROPOSALS = 5  # after which a search is likely to cost less than more misses
_SWEEPS = 8  # a poor half-space costs proposals only, so the dual is solved roughly
# NumPy's, since Numba would compile a callee again for each Python literal.
_EVERY_FACE, _FIRST_FACE = np.array([True, False])


class Bundle(Record):
    """Cuts, each with its normal, that normal as a direction, and the centre's excess.

    ``proposals`` counts those of the latest draw.
    """

    lifted: LiftedSet
    max_proposals: int
    proposals: int
    count: int
    normals: Table
    directions: Table
    excesses: Vector
    gram: Table
    multipliers: Vector
    normal: Vector
    direction: Vector
    hits: Vector


def bundle(lifted: LiftedSet, max_proposals: int, hits: np.ndarray) -> Bundle:
    """Allocate a bundle. ``hits`` counts the cuts of each named constraint."""
    normals, directions = np.zeros((2, _CAPACITY, lifted.normal.size))
    return Bundle(
        lifted=lifted,
        max_proposals=max_proposals,
        normals=normals,
        directions=directions,
        excesses=np.zeros(_CAPACITY),
        gram=np.zeros((_CAPACITY, _CAPACITY)),
        multipliers=np.zeros(_CAPACITY),
        normal=np.zeros(lifted.normal.size),
        direction=np.zeros(lifted.normal.size),
        hits=hits,
    )


@compiled
def _add_cut(cuts: Bundle, excess: float, point: Vector, centre: Vector) -> None:
    """Keep the lifted set's latest cut, which ``point`` exceeds by ``excess``."""
    normal = cuts.lifted.normal
    new = cuts.count
    if new == _CAPACITY:
        return
    copy(normal, cuts.normals[new])
    copy(normal, cuts.directions[new])
    apply_inverse_metric(cuts.lifted.problem.metric, cuts.directions[new])
    for j in range(new + 1):
        cuts.gram[new, j] = cuts.gram[j, new] = dot(normal, cuts.directions[j])
    cuts.excesses[new] = excess + dot(normal, centre) - dot(normal, point)
    if 0.0 < cuts.gram[new, new] < np.inf and abs(excess) < np.inf:
        cuts.count += 1


@compiled
def _collect_cuts(cuts: Bundle, point: Vector, centre: Vector, every: bool) -> bool:
    """Add the cuts of the walls and faces that ``point`` is outside, and tell if there are any.

    Unless ``every`` face is wanted, none is measured once the point is known to be outside.
    """
    lifted = cuts.lifted
    problem = lifted.problem
    outside = visit(lifted, point) >= 0
    missed = outside
    room = cuts.count + _WALLS_A_ROUND
    for wall in range(problem.wall_stop - problem.wall_start if outside else 0):
        if lifted.state[problem.wall_start + wall] > 0.0 and cuts.count < room:
            _add_cut(cuts, cut_by_wall(lifted, wall), point, centre)
            cuts.hits[problem.wall_owner[wall]] += 1
    for k in range(lifted.values.size):
        if missed and not every:
            break
        face = problem.faces[k]
        # A user's function need not be defined outside K.
        if outside and face.untrusted and k >= problem.n_regions:
            continue
        value = measure_for_cut(lifted, k)
        if value <= level_at(lifted, k, point):
            continue
        missed = True
        if k < problem.n_regions:
            outside = True
            cuts.hits[face.owner] += 1
        if value < np.inf or face.by_prox:
            excess = cut_by_face(lifted, k, point)
            reach, level = dot(lifted.normal, point), lifted.levels[k]
            size = abs(excess) + abs(reach)
            check_tangent(problem, face, level + excess - reach, level, size)
            _add_cut(cuts, excess, point, centre)
    return missed


@compiled
def _solve_dual(cuts: Bundle) -> None:
    """Find the multipliers of the centre's projection on the cuts, by Hildreth's sweeps."""
    weights = cuts.multipliers[: cuts.count]
    for _ in range(1 if cuts.count == 1 else _SWEEPS):
        for j in range(cuts.count):
            excess = cuts.excesses[j] - dot(weights, cuts.gram[j])
            weights[j] = max(weights[j] + excess / cuts.gram[j, j], 0.0)
    clear(cuts.direction)
    add_rows(cuts.directions[: cuts.count], weights, cuts.direction)


@compiled
def _search(cuts: Bundle, centre: Vector, point: Vector) -> None:
    """Replace the cuts by those of the centre, and of its projection on them."""
    cuts.count = 0
    clear(cuts.multipliers)
    copy(centre, point)
    for _ in range(_ROUNDS):
        before = cuts.count
        _collect_cuts(cuts, point, centre, _EVERY_FACE)
        if cuts.count == before:
            break
        _solve_dual(cuts)
        copy(centre, point)
        add(-1.0, cuts.direction, point)


@compiled
def _merge(cuts: Bundle) -> tuple[float, float]:
    """Merge the cuts into ``normal``. Return the centre's excess over that, and its length."""
    clear(cuts.normal)
    add_rows(cuts.normals[: cuts.count], cuts.multipliers, cuts.normal)
    excess = dot(cuts.multipliers[: cuts.count], cuts.excesses)
    return excess, np.sqrt(dot(cuts.normal, cuts.direction))


@compiled
def _first_misses(cuts: Bundle, centre: Vector, eta: float, rng: Generator, out: Vector) -> bool:
    """Propose both Gaussian steps as one, and only after a miss draw the centre between them."""
    problem, noise = cuts.lifted.problem, cuts.direction
    fill_gaussian(problem, np.sqrt(2.0 * eta), rng, out)
    add(1.0, centre, out)
    if not _collect_cuts(cuts, out, out, _FIRST_FACE):
        return False
    fill_gaussian(problem, np.sqrt(0.5 * eta), rng, noise)
    for i in range(centre.size):
        centre[i] = 0.5 * (centre[i] + out[i]) + noise[i]
    for j in range(cuts.count):
        cuts.excesses[j] += dot(cuts.normals[j], centre) - dot(cuts.normals[j], out)
    return True


@compiled
def _propose(cuts: Bundle, centre: Vector, eta: float, rng: Generator, out: Vector) -> None:
    """Draw from the Gaussian, truncated to the merged cuts."""
    spread = np.sqrt(eta)
    excess, length = _merge(cuts)
    fill_gaussian(cuts.lifted.problem, spread, rng, out)
    if excess > 0.0 and length > 0.0:
        depth = spread * normal_tail(excess / (length * spread), rng)
        add(-(depth + dot(cuts.normal, out) / length) / length, cuts.direction, out)
    add(1.0, centre, out)
    cuts.proposals += 1


@compiled
def draw_by_bundle(cuts: Bundle, centre: Vector, eta: float, rng: Generator, out: Vector) -> bool:
    """Draw from ``N(centre, eta)`` restricted to the lifted set, into ``out``.

    The cuts come from a search that starts at the centre. ``proposals`` goes on from its present
    value. Return False if that reaches the cap.
    """
    _search(cuts, centre, out)
    while cuts.proposals < cuts.max_proposals and not cuts.lifted.problem.status:
        _propose(cuts, centre, eta, rng, out)
        if contains(cuts.lifted, out):
            return True
    return False


@compiled
def draw_lazily(cuts: Bundle, centre: Vector, eta: float, rng: Generator, out: Vector) -> bool:
    """Do as `draw_by_bundle`, given only the mean of the centre, whose variance is ``eta`` too.

    The first proposals take their cuts from the misses before them, which suits a short step.
    """
    cuts.count = 0
    cuts.proposals = 1
    clear(cuts.multipliers)
    if not _first_misses(cuts, centre, eta, rng, out):
        return True
    while cuts.proposals < min(_LAZY_PROPOSALS, cuts.max_proposals):
        _solve_dual(cuts)
        _propose(cuts, centre, eta, rng, out)
        if not _collect_cuts(cuts, out, centre, _FIRST_FACE):
            return True
    return draw_by_bundle(cuts, centre, eta, rng, out)

"""Pilot chains on a target, and its division into cells where they do not meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_lift.convex.target import Rows, Target
from pymc_lift.errors import quote
from pymc_lift.evidence.streams import Walk
from pymc_lift.evidence.work import Work
from pymc_lift.geometry.mode.scouting import BUDGET
from pymc_lift.geometry.mode.start import near_centre
from pymc_lift.geometry.survey import Survey
from pymc_lift.graph import Reading
from pymc_lift.runs.starts import Starts

_BUDGET = 10 * BUDGET  # every mode counts, and an integral takes many more draws than a run does
_NEGLIGIBLE = 1e-3  # a share of the mass that is well under the usual error
_LEAST_CHAINS, _MOST_CHAINS = 6, 24


@dataclass(frozen=True, eq=False)
class Cell:
    """A target without equalities on which chains mix, and their draws by chain."""

    target: Target
    survey: Survey
    chains: Sequence[Walk]
    draws: np.ndarray


def pilot_draws(dim: int) -> int:
    """Return how many draws a chain makes to show the shape of a target."""
    return int(np.clip(6 * dim, 400, 3000))


def _cell(work: Work, target: Target, labels: np.ndarray, starts: np.ndarray) -> Cell:
    survey = Survey(target, starts[0], labels)
    chains = [work.chain(survey, start) for start in starts]
    return Cell(target, survey, chains, work.take(chains, pilot_draws(target.dim)))


def _meet(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two chains overlap along the direction that best parts their early draws."""
    half = len(first) // 2
    gap = first[:half].mean(axis=0) - second[:half].mean(axis=0)
    direction = gap / np.maximum(first[:half].var(axis=0) + second[:half].var(axis=0), 1e-300)
    one, other = first[half:] @ direction, second[half:] @ direction
    return bool(one.mean() - other.mean() < one.std() + other.std())


def _first_points(work: Work, starts: Starts) -> np.ndarray:
    """Return a u for each pilot chain, with one or more in each mode that was found to matter."""
    modes, rng = starts.modes.above(_NEGLIGIBLE)[:_MOST_CHAINS], work.generator()
    if not modes:
        return np.array([starts.to_z(starts.usual)] * _LEAST_CHAINS)
    turns = range(max(len(modes), _LEAST_CHAINS))
    return np.array([starts.about(modes[k % len(modes)], rng) for k in turns])


def _borders(groups: Sequence[np.ndarray], own: int) -> Rows:
    """Return the walls about the points that are nearest to one group's mean."""
    means = np.array([group.mean(axis=(0, 1)) for group in groups])
    variance = np.mean([group.var(axis=(0, 1)) for group in groups], axis=0)
    others = np.delete(means, own, axis=0)
    normals = (others - means[own]) / variance
    return Rows.named(normals, -np.sum(normals * (others + means[own]) / 2, axis=1), "modes")


def whole_cell(work: Work, survey: Survey) -> Cell:
    """Return a log-concave target, in its reduced coordinates, as one cell."""
    work.show("Pilot run")
    rng, reduction = work.generator(), survey.reduction
    starts = reduction.contract(np.array([near_centre(survey, rng) for _ in range(2)]))
    return _cell(work, survey.target, survey.labels[reduction.free], starts)


def explore(work: Work, survey: Survey, reading: Reading) -> list[Cell]:
    """Divide a surveyed target over a reading's x, in its reduced coordinates, into cells.

    Chains set out from each mode that scouting finds, and planes are put between the groups of
    them that never meet.
    """
    target, labels = survey.target, survey.labels[survey.reduction.free]
    if target.is_convex:
        return [whole_cell(work, survey)]
    work.show("Looking for modes")
    first = _first_points(work, Starts(reading, survey, _BUDGET))
    work.show("Pilot run")
    pilot = _cell(work, target, labels, first)
    draws = pilot.draws
    met = np.array([[_meet(first, second) for first in draws] for second in draws])
    count, numbers = connected_components(met, False)
    if count == 1:
        return [pilot]
    work.doubts.append(
        f"The density of {quote(labels)} has {count} parts that the chains do not move "
        "between. Their masses were added, but a part that was not found would be missing."
    )
    groups, cells = [draws[numbers == k] for k in range(count)], []
    for k, group in enumerate(groups):
        walls = Rows.join([target.walls, _borders(groups, k)], target.dim)
        points = group.reshape(-1, target.dim)
        points = points[(walls.image(points) < 0).all(axis=1)]
        starts = work.generator().choice(points if len(points) else group[0], 4)
        cells.append(_cell(work, replace(target, walls=walls), labels, starts))
    return cells

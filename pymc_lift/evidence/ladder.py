"""The integral of a density, by Gaussian cooling.

Rung k is the density times ``exp(-precision[k] * energy)``, where the energy is that of a
Gaussian fitted to the density and ``precision[0]`` is zero. The rungs narrow until one is near
enough to a Gaussian, whose integral is known. Bennett's ratio links each rung to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from pymc_lift.convex.target import Target
from pymc_lift.errors import LiftError, TooLargeError, quote
from pymc_lift.evidence.averages import Average, Estimator, bridge, total
from pymc_lift.evidence.gaussian import Gaussian
from pymc_lift.evidence.modes import Cell, pilot_draws
from pymc_lift.evidence.streams import Independent, Tally
from pymc_lift.evidence.work import Work
from pymc_lift.geometry.metric.precision import dense_root
from pymc_lift.geometry.survey import Survey

MAX_DIMENSIONS, _MAX_RUNGS = 2000, 400
_KEPT = 0.3  # the share of a rung's draws that are still effective on the next
_GAUSSIAN_COST = 0.1
_NEAR = 3.0  # the standard deviation for one draw's cost at which another rung stops paying


@dataclass(frozen=True)
class Ladder:
    """The tallies of the rungs, from the widest, and that of the Gaussian under them.

    A rung's first column is the energy. The last column of the last rung, and the Gaussian's
    only one, is the log-ratio of their two densities.
    """

    precisions: list[float]
    rungs: list[Tally]
    anchor: Tally

    def __call__(self) -> Average:
        """Return the logarithm of the widest rung's integral."""
        last = self.rungs[-1]
        found = _ratio(self.anchor, self.anchor.table[..., 0], last, last.table[..., -1])
        for k, step in enumerate(np.diff(self.precisions)):
            wide, narrow = self.rungs[k : k + 2]
            found += _ratio(narrow, step * narrow.table[..., 0], wide, step * wide.table[..., 0])
        return found


def _ratio(below: Tally, at_below: np.ndarray, above: Tally, at_above: np.ndarray) -> Average:
    log, *influences = bridge(at_below, at_above)
    return Average(log, dict(zip((below, above), influences, strict=True)))


def width(target: Target) -> int:
    """Count the numbers that evaluating a target at one point holds."""
    terms = (*target.every_term, *target.remainder, *target.curved)
    return target.dim + len(target.walls) + sum(term.offset.size for term in terms)


def _excess(target: Target, gaussian: Gaussian, points: np.ndarray) -> np.ndarray:
    """Return the log-ratio of a target's density to a Gaussian's, as a column."""
    blocks = np.array_split(points, 1 + len(points) * width(target) // 2_000_000)
    logs = np.concatenate([target.log_density(block) for block in blocks])
    return (logs - gaussian.log_density(points))[:, None]


def _is_near(work: Work, target: Target, shape: Gaussian, draws: np.ndarray) -> bool:
    """Tell whether a Gaussian fitted to half of a rung's draws overlaps well with the rest."""
    seen, unseen = (half.reshape(-1, target.dim) for half in np.array_split(draws, 2, axis=1))
    gaussian = shape.fitted(seen)
    proposed = gaussian.draw(work.generator(), 4 * len(unseen))
    _, below, above = bridge(*(_excess(target, gaussian, each) for each in (proposed, unseen)))
    return bool(np.sqrt(_GAUSSIAN_COST) * below.std() + above.std() < _NEAR)


def _step(energies: np.ndarray) -> float:
    """Return the rise in precision whose weights leave a fixed share of the draws effective."""
    gaps = (energies - energies.min()).ravel()

    def surplus(log_step: float) -> float:
        weights = np.exp(-np.exp(log_step) * gaps)
        return weights.mean() ** 2 / np.mean(weights**2) - _KEPT

    most = np.log(100 / np.median(energies))
    return float(np.exp(most if surplus(most) > 0 else brentq(surplus, most - 100, most)))


def first_shape(cell: Cell) -> Gaussian:
    """Return the Gaussian that the ladder narrows, centred where the density is high."""
    survey, draws = cell.survey, cell.draws.reshape(-1, cell.target.dim)
    root = dense_root(survey.stiffness.roots(survey.target))
    shape = Gaussian.of(survey.centre, root).fitted(draws)
    if cell.target.is_convex:
        return shape
    # The mean of a bent density can lie in a hole, or outside the set.
    some = draws[:: len(draws) // 200 + 1]
    logs = cell.target.log_density(np.vstack([shape.mean, some]))
    if logs[0] >= np.median(logs[1:]):
        return shape
    high = some[logs[1:] >= np.median(logs[1:])]
    return replace(shape, mean=high[shape.energy(high).argmin()])


def _summary(shape: Gaussian, points: np.ndarray) -> np.ndarray:
    return shape.energy(points)[:, None]


def _build(work: Work, cell: Cell) -> Ladder:
    """Choose the rungs from pilot draws, none of which enters the estimate."""
    target, chains, draws, labels = cell.target, cell.chains, cell.draws, cell.survey.labels
    shape, precisions, size = first_shape(cell), [0.0], width(target)
    rungs: list[Tally] = []
    while not _is_near(work, target, shape, draws):
        if len(rungs) == _MAX_RUNGS:
            raise LiftError(
                f"{_MAX_RUNGS} rungs of cooling did not bring {quote(labels)} near a Gaussian. "
                "Sample the model and check its convergence."
            )
        rungs.append(work.tally(chains, partial(_summary, shape), size))
        work.show(f"Choosing rung {len(rungs)}")
        energies = shape.energy(draws)
        precisions.append(precisions[-1] + _step(energies))
        target = replace(target, terms=(*cell.target.terms, shape.term(precisions[-1])))
        starts = draws[np.arange(len(draws)), energies.argmin(axis=1)][:2]
        survey = Survey(target, starts[0], labels)
        chains = [work.chain(survey, start) for start in starts]
        draws = work.take(chains, pilot_draws(target.dim))
    gaussian = shape.fitted(draws.reshape(-1, target.dim))
    excess = partial(_excess, target, gaussian)
    rungs.append(work.tally(chains, lambda x: np.hstack([_summary(shape, x), excess(x)]), size))
    normals = Independent(gaussian.draw, work.generator(), _GAUSSIAN_COST)
    return Ladder(precisions, rungs, work.tally([normals], excess, size))


def check_size(survey: Survey) -> None:
    """Refuse a target whose Gaussian would be too costly to fit."""
    if survey.target.dim > MAX_DIMENSIONS:
        raise TooLargeError(
            f"Integrating over {quote(survey.labels)} takes {survey.target.dim:,} dimensions, "
            f"and the limit is {MAX_DIMENSIONS:,}. Use a coarser or a smaller model."
        )


def integrate(work: Work, cells: Sequence[Cell]) -> Estimator:
    """Return an estimator of the logarithm of the summed integrals of some cells."""
    ladders = [_build(work, cell) for cell in cells]
    return lambda: total([ladder() for ladder in ladders])

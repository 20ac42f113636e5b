"""A warm start for a log-concave target, by Gaussian cooling.

Phase k is the target times a Gaussian about its mean, whose width grows by ``1 + 1/d`` a phase.
The first is drawn exactly, by rejection. Log-concavity keeps each phase's density under ``e**2``
times the next one's, and the last one's under ``sqrt(e)`` times the target's.
"""

from dataclasses import replace

import numpy as np

from pymc_lift.errors import LiftError
from pymc_lift.evidence.gaussian import Gaussian
from pymc_lift.evidence.ladder import check_size, first_shape
from pymc_lift.evidence.modes import Cell, pilot_draws
from pymc_lift.evidence.streams import Walk
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler

_PROPOSALS, _LEAST_ACCEPTED, _MOST_NARROWINGS = 50, 0.2, 60
_FALL = 4.0  # of the precision, after which the chain needs a new metric


class Cooling:
    """The schedule for one target. A pilot run finds the target's mean and shape.

    If the ``options`` have a preset, the phases run its kernel, each in a metric that rounds it.
    """

    def __init__(self, survey: Survey, options: Options) -> None:
        check_size(survey)
        preset = options.completed(survey.target.dim, len(survey.target.walls))
        self._options = replace(preset, preset=None) if options.preset else Options()
        self._survey, target, rng = survey, survey.target, np.random.default_rng(0)
        pilot = Walk(survey, survey.reduction.expand(survey.centre), 200, rng)
        draws = survey.reduction.contract(pilot.take(2 * pilot_draws(target.dim)))
        self.shape: Gaussian = first_shape(Cell(target, survey, [], draws[None]))
        mean = self.shape.mean
        self._slope = sum((term.gradient(mean) for term in target.terms), np.zeros(target.dim))
        # By Jensen's inequality, this precision keeps exp(-1/2) of the target's mass.
        last = 0.5 / self.shape.energy(draws).mean()
        for first in last * _FALL ** np.arange(1, _MOST_NARROWINGS):
            if self._propose(first, rng)[1].mean() >= _LEAST_ACCEPTED:
                break
        else:
            raise LiftError("No Gaussian was narrow enough to start from. Check the oracles.")
        ratio = (1 + 1 / target.dim) ** 2
        count = int(np.ceil(np.log(first / last) / np.log(ratio)))
        self.precisions = first / ratio ** np.arange(count + 1)

    def _propose(self, precision: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw from a phase with the energy replaced by its tangent, and give the acceptances."""
        shape, target = self.shape, self._survey.target
        white = rng.standard_normal((_PROPOSALS, target.dim)) / np.sqrt(precision)
        steps = (white - self._slope @ shape.root / precision) @ shape.root.T
        logs = target.log_density(np.vstack([shape.mean, shape.mean + steps]))
        return shape.mean + steps, np.exp(np.minimum(logs[1:] - logs[0] + steps @ self._slope, 0))

    def first_draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return an exact draw of the first phase, in the reduced coordinates."""
        while True:
            points, chances = self._propose(self.precisions[0], rng)
            for point in points[rng.random(len(points)) < chances]:
                return point

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return an x from the last phase."""
        survey, target, u = self._survey, self._survey.target, self.first_draw(rng)
        labels, count = survey.labels[survey.reduction.free], 4 + 60 // target.dim
        falls = np.log(self.precisions[0] / self.precisions) // np.log(_FALL)
        for some in np.split(self.precisions, np.flatnonzero(np.diff(falls)) + 1):
            pull = replace(self.shape.term(some[0]), slot=0)
            phase = replace(target, terms=(*target.terms, pull))
            sampler = Sampler(Survey(phase, u, labels), self._options, some[:1])
            sampler.start(u)
            sampler.move_to(u)
            for precision in some:
                sampler.follow(phase, np.array([precision]), u)
                u = sampler.advance(rng, count, False).points[-1]
        return survey.reduction.expand(u)

"""Learning the shape of a target that is not log-concave, which only draws and gradients show."""

import numpy as np

from pymc_lift.convex.lifting.packing import faces_of
from pymc_lift.convex.smooth import SmoothFunction
from pymc_lift.convex.target import Target
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.geometry.metric.metrics import DiagonalMetric
from pymc_lift.geometry.metric.precision import squares
from pymc_lift.geometry.metric.scores import fit_scores
from pymc_lift.kernel.flight.dynamics import Treatment
from pymc_lift.kernel.flight.trajectory import MAX_STEPS
from pymc_lift.kernel.snapshot import Snapshot
from pymc_lift.kernel.tuning.estimator import Estimator
from pymc_lift.kernel.tuning.settings import Tuning
from pymc_lift.kernel.tuning.window import TELLING_DRAWS, Window, largest_autocorrelation
from pymc_lift.native import matrices

_FIRST_WINDOW = 12  # gradients give a fair diagonal from so few draws, as in nutpie
_FIRST_ETA, _FIRST_STEP_SIZE = 0.1, 0.25  # cautious, since the first metric is a guess
_FIRST_STEPS = 16  # the cap doubles with each window, as a poor metric is not worth many
_DURATION, _LONGEST = 1.8, 12.0  # a little over a quarter turn, and two whole turns
_TARGET_ACCEPT, _WHEN_BENT, _MOST_CAUTIOUS = 0.8, 0.88, 0.975
_RARE = 0.002  # a share of divergences that needs no shorter step
# Rejections and walls leave an autocorrelation that no length of flight would remove.
_USUAL, _MIXED, _LENGTHENING = 0.28, 0.35, 1.5
_EASY_STEP_SIZE = 0.4
_PROBES, _PROBE_LENGTH = 4, 1e-6  # differences of the gradient, over this part of a guessed width
_EXTREME = 1e100  # a precision or its inverse, whose square is still finite
_RUN_AWAY = 1e50


def _gradient(target: Target, u: np.ndarray) -> np.ndarray:
    return sum((term.gradient(u) for term in target.remainder), np.zeros(u.size))


def _scores(frame: Frame, target: Target, window: Window, u: np.ndarray) -> np.ndarray:
    """Return the gradient in u of the whole energy at each draw."""
    scores = frame.metric.gradient_to_u(window.gradients)
    for term in target.terms:
        scores = scores + term.weight * (term.function.at_each(term.image(u))[1] @ term.matrix)
    return scores


def _wall_roots(target: Target, window: Window) -> matrices.Matrix:
    """Return a root of the precision that the walls add, by how near the draws come to them."""
    variance = window.walls.var(axis=0)
    nearness = np.exp(-0.5 * window.walls.mean(axis=0) ** 2 / variance) / variance
    return matrices.scale_rows(target.walls.matrix, np.sqrt(np.nan_to_num(nearness)))


def _caution(tuning: Tuning, count: int) -> float:
    """Return the acceptance to aim for. A bent posterior has narrow places, where chains stick."""
    aim = tuning.target_accept
    if tuning.divergences > _RARE * count:
        aim = min((1 + aim) / 2, _MOST_CAUTIOUS)
    return max(aim, _WHEN_BENT) if tuning.usual_duration > 2 * _DURATION else aim


class GradientEstimator(Estimator):
    """The estimator for a target with a remainder or curved walls."""

    step_sizes = 1e-7, 2.0  # leapfrog is unstable past 2

    def _first_metric(self, target: Target, u: np.ndarray) -> DiagonalMetric:
        slack, gradient = -target.walls.image(u), _gradient(target, u)
        convex = sum(squares(root) for root in self.survey.stiffness.roots(target))
        convex += squares(matrices.scale_rows(target.walls.matrix, 0.5 / slack))
        guess = np.where(convex > 0, convex, 1.0) ** -0.5
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, u.size))
        steps = _PROBE_LENGTH * guess * signs
        bends = [(_gradient(target, u + step) - gradient) / step for step in steps]
        bend = np.abs(np.mean(np.nan_to_num(bends, posinf=0.0), axis=0))
        # Far from the mode, the slope limits a step as much as the curvature does.
        precision = convex + bend + np.abs(gradient) / guess
        precision = np.clip(np.where(precision > 0, precision, 1.0), 1 / _EXTREME, _EXTREME)
        return DiagonalMetric(precision**-0.5)

    def first_tuning(self, snapshot: Snapshot, weights: np.ndarray, u: np.ndarray) -> Tuning:
        """Return a tuning whose metric comes from the curvature at ``u``."""
        target = snapshot.target.reweighted(weights)
        shares_kicks = bool(target.remainder) and "f" in faces_of(target)
        return Tuning(
            centre=u,
            stiffness=self.survey.stiffness,
            metric=self._first_metric(target, u),
            reference=weights,
            eta=self.options.eta or _FIRST_ETA / target.dim,
            slopes=np.ones(len(faces_of(target))),
            treatment=Treatment.KICKS if shares_kicks else Treatment.BOUNCES,
            step_size=_FIRST_STEP_SIZE,
            target_accept=self.options.target_accept or _TARGET_ACCEPT,
            duration=_DURATION,
            usual_duration=_DURATION,
            window_length=_FIRST_WINDOW,
        )

    def max_steps(self, tuning: Tuning) -> int:
        """Return a cap that grows with each window."""
        return min(_FIRST_STEPS << tuning.windows, MAX_STEPS)

    def shares(self, tuning: Tuning, snapshot: Snapshot, frame: Frame) -> list[float]:
        """Return each term's mean precision in the frame, where the whole target has 1."""
        roots = tuning.stiffness.roots(frame.white)
        return [float(np.minimum(squares(root), 1.0).mean()) for root in roots]

    def learn(
        self, tuning: Tuning, before: Tuning, snapshot: Snapshot, frame: Frame, window: Window
    ) -> bool:
        """Refine the metric, the duration and the acceptance to aim for."""
        target = snapshot.target.reweighted(tuning.reference)
        u = frame.centre + frame.metric.to_u(window.y)
        smooth = (t.function for t in target.remainder if isinstance(t.function, SmoothFunction))
        work = sum(function.work for function in smooth)
        with np.errstate(all="ignore"):
            scores, walls = _scores(frame, target, window, u), _wall_roots(target, window)
            tuning.metric = fit_scores(u, scores, walls, tuning.metric, work)
        tuning.centre = window.middle(u)
        self.refuse_spread(
            ~(np.abs(tuning.centre) + tuning.metric.standard_deviations() < _RUN_AWAY)
        )
        mixed = False
        if len(u) >= TELLING_DRAWS:
            slowest = largest_autocorrelation(np.hstack([u, window.y]))
            longer = tuning.usual_duration * np.exp(_LENGTHENING * (slowest - _USUAL))
            tuning.usual_duration = float(np.clip(longer, _DURATION, _LONGEST))
            if self.options.target_accept is None:
                tuning.target_accept = _caution(tuning, len(u))
            mixed = tuning.step_size > _EASY_STEP_SIZE and slowest < _MIXED
        tuning.duration = tuning.usual_duration
        return mixed and not tuning.divergences

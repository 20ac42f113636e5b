"""Whether to hold hyperparameters, decided by what an independent draw costs in gradients."""

import numpy as np

from pymc_lift.convex.target import Target
from pymc_lift.kernel.tuning.holding import Holding, hold
from pymc_lift.kernel.tuning.settings import Trial, Tuning
from pymc_lift.kernel.tuning.structure import Seen, Structure
from pymc_lift.kernel.tuning.window import TELLING_DRAWS, Window, draws_to_forget

# Draws that it takes to forget: with held hyperparameters as a rule, at most if holding works as
# it should, and in a chain that will not converge in a usual run, whatever it costs.
_USUAL_DRAWS, _FEW_DRAWS, _STUCK_DRAWS = 3.0, 5.0, 15.0
# Holding may cost so many times more. It needs fewer draws, and a window flatters a slow chain.
_LEEWAY = 2.0


class _Judge:
    """Judges a window, in which it took ``draws`` to forget, each of ``flights`` gradients."""

    def __init__(
        self, tuning: Tuning, target: Target, window: Window, seen: Seen, structure: Structure
    ) -> None:
        self.tuning, self.parts = tuning, (tuning, target, window, seen, structure)
        self.flights = tuning.gradients / tuning.window_length
        suspects = np.hstack([seen.u[:, structure.is_small], window.logs])
        self.draws, self.variances = draws_to_forget(seen.u, suspects), suspects.var(axis=0)

    def untried(self) -> tuple[Trial, Holding | None]:
        cost = self.flights * self.draws
        most = _LEEWAY * cost / _USUAL_DRAWS
        found = hold(*self.parts, most)
        if not (found and found.is_gaussian and found.cost < most):
            return Trial.UNTRIED, None
        self.tuning.cost_to_beat = cost
        return Trial.BEGUN, found

    def holding(self) -> tuple[Trial, Holding | None]:
        if (found := hold(*self.parts, np.inf)) is None:
            return Trial.FAILED, None
        if self.tuning.trial != Trial.FITTED:
            return Trial.FITTED if self.tuning.trial == Trial.BEGUN else Trial.PASSED, found
        cost = self.draws * (found.cost + self.flights)
        if self.draws < _FEW_DRAWS and cost < _LEEWAY * self.tuning.cost_to_beat:
            return Trial.PASSED, found
        # The free flights were judged before their length was tuned, and so get another turn.
        self.tuning.cost_to_beat, self.tuning.variances_to_match = cost, self.variances
        return Trial.DOUBTED, None

    def doubted(self) -> tuple[Trial, Holding | None]:
        if self.tuning.window_length < TELLING_DRAWS:
            return Trial.DOUBTED, None
        # A chain that keeps to one part of a funnel seems to forget quickly.
        draws = self.draws * np.max(self.tuning.variances_to_match / self.variances, initial=1.0)
        if draws > _STUCK_DRAWS or self.flights * draws > self.tuning.cost_to_beat:
            found = hold(*self.parts, np.inf)
            if found and found.is_gaussian:
                return Trial.PASSED, found
        return Trial.FAILED, None


def review_trial(
    tuning: Tuning, target: Target, window: Window, seen: Seen, structure: Structure
) -> Holding | None:
    """Begin, go on with or give up holding. If it goes on, the tuning takes its new plan."""
    if tuning.trial == Trial.FAILED:
        return None
    judge, was_holding = _Judge(tuning, target, window, seen, structure), tuning.trial.holds
    if was_holding:
        tuning.trial, found = judge.holding()
    else:
        tuning.trial, found = judge.untried() if tuning.trial == Trial.UNTRIED else judge.doubted()
    if found:
        tuning.metric, tuning.stiffness, tuning.carry = found.metric, found.stiffness, found.carry
    elif was_holding:
        tuning.carry = None
    return found

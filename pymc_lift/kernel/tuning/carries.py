"""Fitting the move that carries x along with the scales."""

from collections import defaultdict

import numpy as np

from pymc_lift.convex.functions import Quadratic
from pymc_lift.convex.target import Target
from pymc_lift.geometry.metric.metrics import Metric
from pymc_lift.geometry.metric.sparse import FIXED, Power, power_of
from pymc_lift.kernel.scales.carrying import Carry
from pymc_lift.kernel.state.current import Current
from pymc_lift.kernel.state.moves import Setting
from pymc_lift.kernel.tuning.settings import Fitted, Tuning
from pymc_lift.kernel.tuning.window import autocorrelation

_MOST_SCALES = 8  # that move together. In more dimensions, few proposals are accepted.
_MOST_DRAWS = 100  # that a mean slope is taken over
_PRIOR_DRAWS = 10  # the weight of the variances alone, against a window's covariance
_LEAST_SPREAD = 1e-3  # of a logarithm that has not yet moved
_TRIES_A_BOUNCE = 0.15  # a try costs about three, so this adds half to the cost of a draw
_OPTIMAL_WALK = 2.38  # over the root of the dimension (Gelman, Roberts and Gilks, 1996)


def mean_forces(
    tuning: Tuning, target: Target, u: np.ndarray, unlifted: np.ndarray
) -> dict[Power, np.ndarray]:
    """Return the gradient at the centre of the Gaussian, in parts by how they follow the weights.

    Each term's slope is its curvature times its argument, plus what the draws ``u`` show that to
    leave. ``unlifted`` is the remainder's part.
    """
    forces: dict[Power, np.ndarray] = defaultdict(lambda: np.zeros(target.dim))
    forces[FIXED] = unlifted
    u = u[:: len(u) // _MOST_DRAWS + 1]
    for k, term in enumerate(target.terms):
        curvature, power = tuning.stiffness.curvature(k, term), power_of(term)
        pull = np.dot if curvature.ndim == 2 else np.multiply
        forces[power] = forces[power] + pull(curvature, term.image(tuning.centre)) @ term.matrix
        if type(term.function) is not Quadratic:
            z = term.image(u)
            slope = term.weight * term.function.at_each(z)[1].mean(axis=0)
            linear = FIXED if term.slot is None else Power(term.slot, 1.0)
            forces[linear] = (
                forces[linear] + (slope - pull(curvature, z.mean(axis=0))) @ term.matrix
            )
    return forces


def fit_carry(forces: dict[Power, np.ndarray], logs: np.ndarray, last: Fitted | None) -> Fitted:
    """Return the move of the slowest scales, given a window's ``logs``."""
    indices = np.sort(np.argsort(-autocorrelation(logs))[:_MOST_SCALES])
    covariance = np.atleast_2d(np.cov(logs[:, indices].T))
    variances = np.diag(np.diag(covariance) + _LEAST_SPREAD**2)
    covariance = (len(logs) * covariance + _PRIOR_DRAWS * variances) / (len(logs) + _PRIOR_DRAWS)
    return Fitted(
        indices=indices,
        mean=logs[:, indices].mean(axis=0),
        spread=np.linalg.cholesky(covariance),
        step=last["step"] if last else _OPTIMAL_WALK / np.sqrt(indices.size),
        forces=np.array(list(forces.values())),
        slots=np.array([power.slot for power in forces]),
        powers=np.array([power.power for power in forces]),
    )


def pack_carry(fitted: Fitted, metric: Metric, current: Current) -> Carry:
    """Express the move in a frame about the tuning's centre."""
    count = fitted["indices"].size
    # Beside a flight with many bounces, more tries cost little.
    problem = current.lifted.problem
    bounces = 2 * np.sqrt(problem.dim) if len(problem.faces) > 1 else 0
    white, point = np.zeros((2, current.lifted.problem.dim))
    t, trial = np.zeros((2, count))
    fields = fitted | {
        "forces": fitted["forces"] @ metric.basis(),
        "step": Setting(value=fitted["step"]),
    }
    return Carry(
        **fields,
        current=current,
        tries=max(count + 1, int(_TRIES_A_BOUNCE * bounces)),
        multipliers=np.zeros(fitted["slots"].size),
        t=t,
        trial=trial,
        before=current.weights.logs.copy(),
        white=white,
        point=point,
    )

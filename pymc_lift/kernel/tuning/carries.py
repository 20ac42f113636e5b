"""Fitting the move that carries x along with the scales."""

from collections import defaultdict

import numpy as np

from pymc_lift.convex.functions import Quadratic
from pymc_lift.convex.target import Target
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.geometry.metric.metrics import SparseMetric
from pymc_lift.geometry.metric.sparse import FIXED, Power, power_of
from pymc_lift.kernel.scales.carrying import Carry
from pymc_lift.kernel.scales.expansion import expand
from pymc_lift.kernel.state.current import Current
from pymc_lift.kernel.state.moves import Setting
from pymc_lift.kernel.tuning.expansions import pack_expansion
from pymc_lift.kernel.tuning.settings import Fitted, Held, Tuning
from pymc_lift.kernel.tuning.window import Window, autocorrelation, draws_to_forget

MOST_CARRIED = 8  # that move together. In more dimensions, few proposals are accepted.
_MOST_DRAWS = 100  # that a mean slope is taken over
_PRIOR_DRAWS = 10  # the weight of the variances alone, against a window's covariance
_LEAST_SPREAD = 1e-3  # of a logarithm that has not yet moved
_TRIES_A_BOUNCE = 0.15  # a try costs about three, so this adds half to the cost of a draw
_CARRIED_DRAWS, _MOST_PATIENCE = 2.0, 15.0  # in which carried scales are forgotten, and a cap
_OPTIMAL_WALK = 2.38  # over the root of the dimension (Gelman, Roberts and Gilks, 1996)


def patience_for(window: Window, last: Fitted | None) -> float:
    """Return how many times the usual work a carry may take, by the draws that it would save."""
    if last:
        return _MOST_PATIENCE
    if not window.logs.size:
        return 1.0
    saved = draws_to_forget(window.logs, window.logs) / _CARRIED_DRAWS
    return float(np.clip(saved, 1.0, _MOST_PATIENCE))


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


def fit_carry(
    forces: dict[Power, np.ndarray],
    logs: np.ndarray,
    last: Fitted | None,
    held: Held | None = None,
    offsets: np.ndarray | None = None,
) -> Fitted:
    """Return the move of the slowest scales, given a window's ``logs``.

    Any ``held`` hyperparameters move with them, and had these ``offsets`` from the centre.
    """
    offsets = np.zeros((len(logs), 0)) if offsets is None else offsets
    indices = np.sort(np.argsort(-autocorrelation(logs))[: MOST_CARRIED - offsets.shape[1]])
    values = np.hstack([logs[:, indices], offsets])
    covariance = np.atleast_2d(np.cov(values.T))
    least = np.pad(np.full(indices.size, _LEAST_SPREAD**2), (0, offsets.shape[1]))
    variances = np.diag(np.diag(covariance) + least)
    covariance = (len(logs) * covariance + _PRIOR_DRAWS * variances) / (len(logs) + _PRIOR_DRAWS)
    return Fitted(
        held=held,
        indices=indices,
        mean=values.mean(axis=0),
        spread=np.linalg.cholesky(covariance),
        step=last["step"] if last else _OPTIMAL_WALK / np.sqrt(len(covariance)),
        forces=np.array(list(forces.values())),
        slots=np.array([power.slot for power in forces]),
        powers=np.array([power.power for power in forces]),
    )


def pack_carry(fitted: Fitted, frame: Frame, current: Current) -> Carry:
    """Express the move in a frame about the tuning's centre. The metric then holds its entries."""
    metric, problem, count = frame.metric, current.lifted.problem, fitted["mean"].size
    assert isinstance(metric, SparseMetric)
    white, point = np.zeros((2, problem.dim))
    t, trial, values = np.zeros((3, count))
    carry = Carry(
        **{name: fitted[name] for name in ("indices", "mean", "spread", "slots", "powers")},  # type: ignore[literal-required]
        forces=fitted["forces"] @ metric.basis(),
        step=Setting(value=fitted["step"]),
        current=current,
        tries=count + 1,
        multipliers=np.zeros(fitted["slots"].size),
        t=t,
        trial=trial,
        values=values,
        before=current.weights.logs.copy(),
        white=white,
        point=point,
    )
    if held := fitted["held"]:
        force = carry.forces.sum(axis=0)
        carry.expansion = pack_expansion(held, force, metric, frame.white, problem.metric.root)
        carry.held, carry.expand = carry.expansion.held, expand.address
        units = np.append(np.ones(carry.indices.size), metric.units[held["indices"]])
        carry.mean, carry.spread = carry.mean / units, carry.spread / units[:, None]
    elif len(problem.faces) > 1:
        # Beside a flight with many bounces, more tries cost little.
        carry.tries = max(carry.tries, int(_TRIES_A_BOUNCE * 2 * np.sqrt(problem.dim)))
    return carry

"""Warm-up for a log-concave target: how each window of draws changes the tuning.

The windows do not depend on the length of warm-up, which a PyMC step is not always told.
Eta, the gravities and the time between kicks adapt at every draw, in compiled code.
Once a window has nothing to teach, tuning is finished and the rest of warm-up is cheap.
"""

import numpy as np

from pymc_lift.convex.functions import Quadratic, Total
from pymc_lift.convex.target import Target
from pymc_lift.errors import ImproperPosteriorError, quote
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.geometry.metric.precision import (
    BANDED,
    DENSE,
    DIAGONAL,
    Metric,
    Roots,
    correct,
    factor,
)
from pymc_lift.geometry.metric.scores import widths
from pymc_lift.geometry.metric.sparsity import choose_layout
from pymc_lift.geometry.metric.stiffness import Stiffness, shares
from pymc_lift.geometry.survey import Survey, are_far
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.tuning.settings import (
    FIRST_WINDOW,
    TELLING_DRAWS,
    Tuning,
    Window,
    draws_per_effective,
    memory,
    slowest_memory,
)

FIRST_KICK, KICK_RANGE = 0.4, (0.01, 1.5)
IDLE_SHARE = 0.02  # of the draws fly, in warm-up after tuning has finished
_SHORTEST, _STEADY = 2.1, 2.4  # durations
_MISFIT = 0.15
_ONLY_WINDOW, _FEW_DIMENSIONS, _CHEAP_ENTRIES = 140, 100, 20_000
_STRETCH_DRAWS, _SLOWEST_SCALE = 160, 0.8
# Beside a wall a coordinate is about exponential. However long the flight, 2/3 of it is remembered.
_SKEWED = 0.75


def _is_structured(target: Target) -> bool:
    """Tell whether the terms and walls show the target's shape, or only the draws can."""
    return not target.regions and not any(term.function.opaque for term in target.terms)


def next_window(
    tuning: Tuning, target: Target, before: Tuning, seen: int, may_finish: bool
) -> None:
    """Lengthen the window, and quickly once the metric has settled.

    Shape that only the draws show is found a little at a time, in many windows. Tuning
    finishes after a window in which the metric hardly moved and every coordinate mixed well.
    That takes enough draws, and a large problem has ``seen`` only the last of its window.
    """
    change = np.log(widths(tuning.metric) / widths(before.metric))
    settled = _is_structured(target) and np.abs(change).max() < np.log(3.0)
    if may_finish and settled and seen >= TELLING_DRAWS:
        # A coordinate that remembers its past, or a divergence, would have moved the duration.
        mixed = tuning.usual_duration < min(1.3 * before.duration, 4.0)
        tuning.finished = bool(mixed and change @ change < 0.3**2 * change.size)
    length = tuning.window_length if tuning.windows else FIRST_WINDOW
    tuning.windows += 1
    tuning.window_length = int(length * (4.0 if settled else 1.3))


def _first_window(target: Target, layout: str, kick: float) -> int:
    """Return the first window's length. A long one may be the only one.

    A new frame costs as much as a hundred draws if it is dense or small. Weights, kicks and shapes
    that only the draws show need a second frame in any case.
    """
    moves = any(term.slot is not None for term in target.terms)
    is_plain = _is_structured(target) and not (moves or kick)
    is_costly = layout == DENSE or target.dim <= _FEW_DIMENSIONS
    return _ONLY_WINDOW if is_plain and is_costly else FIRST_WINDOW


def may_lead(target: Target) -> bool:
    """Tell whether a window's draws are so cheap that chains may wait for one to tune for all.

    Most of such a window's cost is in Python, which no other core can share.
    """
    rows = len(target.walls) + sum(term.offset.size for term in target.every_term)
    is_small = 0 < target.dim <= _FEW_DIMENSIONS and rows * target.dim <= _CHEAP_ENTRIES
    return is_small and target.is_convex


def is_cut_short(tuning: Tuning, age: int) -> bool:
    """Tell whether a warm-up that ends now should still learn from its long first window."""
    return not tuning.windows and age >= FIRST_WINDOW


def allow_for_slow_modes(tuning: Tuning, before: Tuning, window: Window) -> None:
    """Lengthen the flights of a finished tuning, if its draws were worth less than their number.

    From one draw to the next, modes that swing across can hide those that creep. A creeping
    mode diffuses, so it gains with the square of the duration.
    """
    if tuning.finished and not (tuning.reference.size or tuning.stiffness.settled):
        wanted = before.usual_duration * min(np.sqrt(draws_per_effective(window.y)), 1.6)
        gain = max(wanted / tuning.usual_duration, 1.0)
        tuning.duration *= gain
        tuning.usual_duration *= gain


def settle_scales(tuning: Tuning, before: Tuning, window: Window) -> None:
    """Keep on tuning while a scale is slow, or for a short window if it has a new stretch."""
    if tuning.finished and len(tuning.stretches) > len(before.stretches):
        tuning.finished, tuning.window_length = False, _STRETCH_DRAWS
    elif memory(window.logs).max() > _SLOWEST_SCALE:
        tuning.finished = False


def jitter(tuning: Tuning) -> float:
    """Return by what share a flight's length varies.

    The tails are forgotten soonest after a quarter of a turn, so flights in a good metric keep
    close to that. Longer ones must vary more, or some direction would always make a half turn.
    """
    if not tuning.windows and tuning.window_length < TELLING_DRAWS:
        return 0.5
    return min(max(1 - (_STEADY / tuning.usual_duration) ** 2, 0.1), 0.5)


def first_point(target: Target, u: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return ``u``, or the centre if that is outside or far out, or else a point between."""
    least = target.energy(centre)
    if not (target.contains(u) and target.energy(u) < least + 10 * target.dim + 100):
        return centre
    # A fall from far out has large errors, which would teach the kicks to be needlessly short.
    while _first_kick(target) and target.energy(u) > least + target.dim + 10:
        u = centre + 0.7 * (u - centre)
    return u


def _first_kick(target: Target) -> float:
    """Return the first time between kicks, or zero unless f is smooth and has many rows."""
    terms = [term for term in target.terms if term.role == "f"]
    rows = sum(t.offset.size for t in terms if type(t.function) not in (Quadratic, Total))
    costly = rows >= max(200, 4 * target.dim)
    return FIRST_KICK if costly and all(term.function.smooth for term in terms) else 0.0


def misfit_allowed(tuning: Tuning, target: Target) -> float:
    """Return how poorly a quadratic may fit f and still stand in for it, or zero if none may.

    Beside a poor one, kicks must be shorter than with none. The second window settles the choice,
    since the time between kicks is tuned to it.
    """
    moves = any(term.slot is not None for term in target.terms if term.role == "f")
    if moves or not (tuning.kick and target.is_convex):
        return 0.0
    return _MISFIT if tuning.windows < 2 else np.inf if tuning.has_stand_in else 0.0


def may_lean(tuning: Tuning, target: Target) -> bool:
    """Tell whether the slope of f at the centre is about its mean, and h alone balances that."""
    terms, free = target.terms, target.is_convex and not (len(target.walls) or target.regions)
    return (
        bool(free and tuning.windows and not tuning.kick)
        and {term.role for term in terms} == {"h", "f"}
        and all(t.slot is None and t.weight and not t.function.opaque for t in terms)
        and all(term.function.smooth for term in terms if term.role == "f")
    )


def _may_band(target: Target, options: Options) -> bool:
    """Vaidya's method and the prox work in the Euclidean geometry of y, so they need no band."""
    by_prox = options.oracles != "subgradient" or not all(
        term.function.has_subgradient for term in target.terms
    )
    return options.rgo == "bundle" and not by_prox


def shared_frame(survey: Survey, options: Options) -> Frame | None:
    """Return the frame for all chains, if the survey has left them no metric to learn."""
    settled = survey.target.dim and survey.stiffness.settled
    return (
        survey.frame if settled and options.adapts and _may_band(survey.target, options) else None
    )


def first_tuning(
    target: Target,
    u: np.ndarray,
    stiffness: Stiffness,
    roots: Roots,
    options: Options,
    shared: Frame | None = None,
    shifts: bool = False,
) -> Tuning:
    """Return the settings for a chain at ``u``, from the parts of the precision.

    A target ``shifts`` if other steps move it, and its tuning then never finishes.
    """
    if shared:
        layout, metric = BANDED, shared.metric
    elif options.adapts:
        banded = _may_band(target, options)
        layout = choose_layout(roots, target.dim, banded, _is_structured(target))
        metric = factor(roots, layout)
    else:
        layout, metric = DIAGONAL, Metric.plain(np.ones(target.dim))
    parts = list(zip(target.terms, shares(roots), strict=False))
    loads = [[share for term, share in parts if term.role == role] for role in "hf"]
    slopes = [max(np.sqrt(target.dim * sum(load)), 0.5) for load in loads if load]
    kick = _first_kick(target) if options.adapts and options.flights else 0.0
    may_finish = options.flights and not shifts
    return Tuning(
        centre=u,
        stiffness=stiffness,
        layout=layout,
        metric=metric,
        reference=np.zeros(0),
        eta=options.eta or 0.3 / target.dim,
        slopes=np.array(slopes),
        kick=kick,
        window_length=_first_window(target, layout, kick) if may_finish else FIRST_WINDOW,
        target_accept=options.target_accept or Tuning.target_accept,
    )


def _tuned_duration(duration: float, draws: np.ndarray, longest: float, aim: float = 0.05) -> float:
    """Lengthen flights while the slowest coordinates remember the last draw, or shorten them."""
    if len(draws) < TELLING_DRAWS:
        return duration
    slowest = slowest_memory(draws)
    return float(np.clip(duration * np.exp(slowest - aim), _SHORTEST, longest))


def restart(tuning: Tuning, before: Tuning, target: Target, survey: Survey) -> bool:
    """Start the metric afresh if the scales began far off, and tell whether they did.

    The window's draws then moved in a metric made for there, and have nothing to teach.
    """
    if tuning.windows >= 2 or not are_far(before.reference, tuning.reference):
        return False
    tuning.centre, tuning.stiffness = survey.centre_under(tuning.reference)
    tuning.metric = factor(tuning.stiffness.roots(target), tuning.layout)
    return True


def learn(tuning: Tuning, target: Target, frame: Frame, window: Window, fixed: bool) -> None:
    """Refine the tuning from a window's states. ``fixed`` says that only weights have moved."""
    dim = target.dim
    if fixed and tuning.stiffness.settled:
        tuning.usual_duration = _tuned_duration(tuning.usual_duration, window.y, 30.0, _SKEWED)
        tuning.duration = min(tuning.usual_duration, 1000 * tuning.duration)
        return
    tuning.stiffness = tuning.stiffness.refined(target, window.walls, window.arguments)
    draws = frame.metric.to_u(window.y)
    correctable = fixed and tuning.layout == DENSE
    if correctable and not _is_structured(target):
        tuning.metric = correct(tuning.metric, draws)
    else:
        tuning.metric = factor(tuning.stiffness.roots(target), tuning.layout)
        if correctable and len(draws) >= 4 * dim:
            tuning.metric = correct(tuning.metric, draws)
    tuning.centre = frame.centre + draws.mean(axis=0)
    if fixed:
        # Memory that comes from the scales is no reason for long flights.
        longest = 2.3 if tuning.reference.size else 30.0
        tuning.usual_duration = _tuned_duration(tuning.usual_duration, draws, longest)
    tuning.duration = min(tuning.usual_duration, 1000 * tuning.duration)
    tuning.has_stand_in = frame.stand_in is not None
    if tuning.windows and tuning.kick * (2.0 * np.sqrt(dim) + 4.0) < 1.0:
        # So many kicks cost more than the bounces that they replace.
        tuning.kick = 0.0


def check_spread(tuning: Tuning, survey: Survey) -> None:
    """Stop a chain that runs away along a direction that the survey could not see was flat."""
    root = tuning.metric.root
    if root.ndim == 1 or _is_structured(survey.target):
        return
    wide = np.linalg.norm(root, axis=1) * np.sqrt(survey.stiffness.diagonal(survey.target)) > 1e13
    if wide.any():
        raise ImproperPosteriorError(
            f"The draws of {quote(survey.names_of(wide))} spread without limit, so the posterior "
            "is improper. Add a proper prior, or bound the set."
        )

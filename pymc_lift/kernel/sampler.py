"""Driving one chain from Python: its start, its warm-up windows and a target that moves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.scale import Scale, weights_at
from pymc_lift.convex.target import Target
from pymc_lift.errors import InfeasibleError, quote
from pymc_lift.geometry.interior.search import find_interior
from pymc_lift.geometry.metric.centre import find_centre
from pymc_lift.geometry.metric.frame import Frame
from pymc_lift.geometry.metric.precision import factor, squares
from pymc_lift.geometry.metric.stiffness import Stiffness, shares
from pymc_lift.geometry.mode.start import find_start
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.chain import ACCEPTANCE, ENERGY, INSIDE, LP, STATS, UNDEFINED
from pymc_lift.kernel.draws import Draws
from pymc_lift.kernel.engine import Engine, load_kernel
from pymc_lift.kernel.flight.motion import MAX_LEGS
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.snapshot import Position, Snapshot
from pymc_lift.kernel.tuning import joint, warmup
from pymc_lift.kernel.tuning.settings import FIRST_WINDOW, Tuning, Window
from pymc_lift.kernel.tuning.stretches import find_stretches
from pymc_lift.native.compiler import announce_compilation
from pymc_lift.native.threads import one_blas_thread

_WINDOW_ENTRIES, _DISCARDED_ENTRIES = 6_000_000, 100_000


class Saved(TypedDict, total=False):
    """A chain's state as it is stored. That of version 0.1 lacks the position's three fields."""

    tuning: dict[str, object] | None
    window: np.ndarray
    age: int
    x: np.ndarray
    logs: np.ndarray
    y: np.ndarray | None


class Lesson(NamedTuple):
    """A finished tuning with its frame, and the number of draws that it was learnt from."""

    tuning: Tuning
    frame: Frame
    draws: int


class Sampler:
    """One chain on a surveyed target. It owns the position, and a snapshot of all else.

    Parameters
    ----------
    survey : Survey
    options : Options
    weights : array_like
        The moving weights.
    scales : sequence of Scale
        The scales to update.
    names : sequence of str
        The constraints whose hits are counted.
    reshapes : bool
        Whether the target's matrices change between draws. The metric is then rebuilt at
        each draw from the target alone, since it must not remember the chain's past.
    rounding : float
        How far outside a constraint, relative to its size, a given position may lie.
    """

    def __init__(
        self,
        survey: Survey,
        options: Options,
        weights: ArrayLike = (),
        scales: Sequence[Scale] = (),
        names: Sequence[str] = (),
        reshapes: bool = False,
        rounding: float = 1e-9,
    ) -> None:
        target, given = survey.target, np.array(weights, dtype=np.float64)
        self.survey, self.options = survey, options.completed(target.dim, len(target.walls))
        self.scales, self.names, self.reshapes, self.rounding = scales, names, reshapes, rounding
        self.snapshot = Snapshot(survey.source, given, survey.reduction, target)
        self.position = Position(np.full(survey.source.dim, np.nan), np.zeros(len(scales)))
        self.tuning: Tuning | None = None
        self.window, self.age, self.stopped = np.zeros((0, 0)), 0, False
        self._first_weights = given
        self._engine: Engine | None = None
        load_kernel(self.options.rgo)
        with one_blas_thread(target.dim**2):
            self._shared = None if reshapes else warmup.shared_frame(survey, self.options)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_engine": None}

    def follow(self, target: Target, weights: np.ndarray, x: np.ndarray) -> None:
        """Take the target and the weights as they now are. ``x`` is a guess at a point inside."""
        self.snapshot = self.snapshot.revised(self.survey, target, weights, x, self.reshapes)

    def start(
        self,
        x: np.ndarray,
        logs: ArrayLike = (),
        rng: np.random.Generator | None = None,
        scatter: bool = False,
    ) -> None:
        """Begin an untuned chain at ``x``, or elsewhere if ``x`` is outside or far out.

        A target that is not log-concave starts from a random point near ``x``, if ``scatter``.
        """
        snapshot, logs = self.snapshot.in_frame(None), np.array(logs, dtype=np.float64)
        self.snapshot, self.window, self.age = snapshot, np.zeros((0, 0)), 0
        u, weights = snapshot.reduction.contract(x), weights_at(snapshot.weights, self.scales, logs)
        target = snapshot.target.reweighted(weights)
        with one_blas_thread(), announce_compilation(), np.errstate(all="ignore"):
            if target.dim and target.is_convex:
                self.tuning = self._first_tuning(target, u, weights)
            elif target.dim:
                rng = rng or np.random.default_rng(0)
                u = find_start(target, u, self.survey.stiffness, rng, keep=not scatter)
                self.tuning = joint.first_tuning(target, u, self.survey, self.options)
        if self.tuning is not None:
            u, self.tuning.reference = self.tuning.centre, weights
        self.position = Position(snapshot.reduction.expand(u), logs)

    def lead(self, rng: np.random.Generator, limit: int) -> tuple[Draws, Lesson | None] | None:
        """Run the first window, if that may be the only one and takes under ``limit`` draws."""
        tuning = self.tuning
        # A lesson is about x alone, and a scale need not weight any of its terms.
        if self.scales or not (tuning and FIRST_WINDOW < tuning.window_length < limit):
            return None
        draws = self.advance(rng, tuning.window_length, True)
        if not tuning.finished:
            return draws, None
        return draws, Lesson(replace(tuning), self._loaded(tuning).frame, len(draws.stats))

    def start_taught(self, x: np.ndarray, lesson: Lesson) -> None:
        """Begin as `start` does, but with what another chain on this survey has learnt."""
        snapshot = self.snapshot = self.snapshot.in_frame(lesson.frame)
        with one_blas_thread(x.size**2), np.errstate(all="ignore"):
            u = snapshot.reduction.contract(x)
            u = warmup.first_point(snapshot.target, u, self.survey.centre)
        self.tuning = replace(lesson.tuning)
        self.position = Position(snapshot.reduction.expand(u), np.zeros(0))

    def take_records(self, other: "Sampler") -> None:
        """Take over the working memory of a chain that has ended. It serves in the same frame."""
        self._engine, other._engine = other._engine, None

    def _first_tuning(self, target: Target, u: np.ndarray, weights: np.ndarray) -> Tuning:
        centre, stiffness = self.survey.centre_under(weights)
        if self.snapshot.target is not self.survey.target:
            centre = find_centre(target, find_interior(target, u))[0]
        u = warmup.first_point(target, u, centre)
        roots, shifts = self._aligned(stiffness).roots(target), self.survey.shifts or self.reshapes
        return warmup.first_tuning(target, u, stiffness, roots, self.options, self._shared, shifts)

    def move_to(self, x: np.ndarray, logs: np.ndarray | None = None) -> None:
        """Put a running chain at ``x``. If that is outside, the next draw raises an error."""
        self.position = Position(x, self.position.logs if logs is None else logs)

    def _aligned(self, stiffness: Stiffness) -> Stiffness:
        """Match the walls' stiffness to the walls that the present reduction keeps."""
        reduction = self.snapshot.reduction
        if reduction is self.survey.reduction:
            return stiffness
        known = dict(zip(self.survey.reduction.kept, stiffness.walls, strict=True))
        return replace(stiffness, walls=np.array([known.get(k, 0.0) for k in reduction.kept]))

    @property
    def _is_reshaped(self) -> bool:
        return self.reshapes or self.snapshot.reduction is not self.survey.reduction

    def _make_frame(self, tuning: Tuning) -> Frame:
        snapshot = self.snapshot
        if not self._is_reshaped:
            if self._shared and tuning.stiffness.settled:
                return self._shared
            target = snapshot.target.reweighted(tuning.reference)
            if self.survey.shifts:
                return Frame(target, tuning.centre, tuning.metric)
            misfit, leans = warmup.misfit_allowed(tuning, target), warmup.may_lean(tuning, target)
            return Frame(target, tuning.centre, tuning.metric, misfit, leans)
        target, metric = snapshot.target.reweighted(snapshot.weights), tuning.metric
        if self.options.adapts and target.is_convex:
            metric = factor(self._aligned(tuning.stiffness).roots(target), tuning.layout)
        # The centre affects only rounding, so it may follow the chain.
        return Frame(target, snapshot.reduction.contract(self.position.x), metric)

    def _shares(self, tuning: Tuning, frame: Frame) -> list[float]:
        """Return each term's part of the metric, for the pace to follow the weights by."""
        target = self.snapshot.target
        if not (tuning.reference.size and self.options.adapts) or self._is_reshaped:
            return [0.0] * len(target.terms)
        if target.is_convex:
            return shares(tuning.stiffness.roots(target.reweighted(tuning.reference)))
        roots = tuning.stiffness.roots(frame.white)
        return [float(np.minimum(squares(root), 1.0).mean()) for root in roots]

    def _loaded(self, tuning: Tuning) -> Engine:
        """Return compiled records that hold the snapshot and the position."""
        engine, position = self._engine, self.position
        if engine and engine.holds[0] is self.snapshot and engine.holds[1] is position:
            return engine
        frame = self.snapshot.frame
        if engine is None or frame is None or engine.frame is not frame:
            with one_blas_thread(), announce_compilation():
                if frame is None:
                    frame = self._make_frame(tuning)
                    self.snapshot = self.snapshot.in_frame(frame)
                    position = self.position = self._seen_from(frame)
                parts = self._shares(tuning, frame)
                # A flow is stated about the tuning's centre, which a reshaped frame has left.
                usable = replace(tuning, stretches=[]) if self._is_reshaped else tuning
                engine = Engine(frame, self.options, usable, parts, self.scales, self.names)
            self._engine = engine
        snapshot, y = self.snapshot, position.y
        if given := y is None:
            y = frame.to_y(snapshot.reduction.contract(position.x))
        where = engine.load(snapshot, position.logs, y)
        if where != INSIDE or (given and snapshot.reduction.basis is not None):
            self._check_inside(where == UNDEFINED)
        engine.holds = snapshot, position
        return engine

    def _seen_from(self, frame: Frame) -> Position:
        """Return the position, without its y unless that means the same point in a new frame."""
        position = self.position
        if position.y is not None and not self._is_reshaped:
            y = frame.to_y(self.snapshot.reduction.contract(position.x))
            if np.allclose(y, position.y, 0.0, 1e-6):
                return position
        return position._replace(y=None)

    def _check_inside(self, undefined: bool) -> None:
        with np.errstate(all="ignore"):
            names = self.snapshot.broken(self.position.x, self.rounding)
        if names or undefined:
            where = f"outside {quote(names)}" if names else "where their density is zero"
            raise InfeasibleError(
                f"The chain of {quote(self.survey.labels)} was handed a point {where}. Only the "
                "start of a chain may be. Check that the other steps sample this same model, "
                "and that its data do not change during a run."
            )

    @property
    def done(self) -> int:
        """How many draws the running call of `advance` has made so far."""
        return engine.chain.done if (engine := self._engine) else 0

    def stop(self) -> None:
        """Make `advance`, in another thread, return what it has."""
        self.stopped = True
        if engine := self._engine:
            engine.chain.stop = True

    def advance(self, rng: np.random.Generator, count: int, tune: bool) -> Draws:
        """Make ``count`` draws. While tuning, return early at the end of a window."""
        return self._advance(rng, count, tune, slice(None))

    def warm_up(self, rng: np.random.Generator, count: int) -> int:
        """Make up to ``count`` tuning draws that nobody will see, and return their number."""
        if not (self.tuning and self.tuning.finished):
            return len(self.advance(rng, count, True).stats)
        # The frame is final, so how x is rounded on the way has no bearing on later draws.
        count = min(count, _DISCARDED_ENTRIES // self.position.x.size + 1)
        return len(self._advance(rng, count, True, slice(-1, None)).stats)

    def _advance(self, rng: np.random.Generator, count: int, tune: bool, wanted: slice) -> Draws:
        tuning, width = self.tuning, len(STATS) + len(self.names)
        if tuning is None:
            points = self.snapshot.reduction.expand(np.zeros((count, 0)))
            source, stats = self.snapshot.source, np.zeros((count, width))
            terms = (*source.reweighted(self.snapshot.weights).terms, *source.remainder)
            stats[:, ENERGY] = sum(t.value(points[0]) + t.weight * t.constant for t in terms)
            stats[:, LP], stats[:, ACCEPTANCE] = -stats[:, ENERGY], 1.0
            return Draws(points, np.zeros((count, 0)), stats)
        if not tune and self.snapshot.target.is_convex and warmup.is_cut_short(tuning, self.age):
            self.window = self.window[: self.age]
            self._close_window(tuning, self._loaded(tuning))
        engine = self._loaded(tuning)
        chain, snapshot, dim = engine.chain, self.snapshot, tuning.centre.size
        chain.effort = warmup.IDLE_SHARE if tune and tuning.finished else 1.0
        chain.tuning = tune = tune and self.options.adapts and not tuning.finished
        if not snapshot.target.is_convex:
            chain.flight.max_legs = joint.max_legs(tuning) if tune else MAX_LEGS
        if tune:
            count = min(count, self._open_window(tuning, engine))
        points, logs = np.empty((count, dim)), np.empty((count, len(self.scales)))
        stats = np.empty((count, width))
        chain.points, chain.logs, chain.stats, chain.done = points, logs, stats, 0
        engine.holds = snapshot, None
        engine.run(rng, count, lambda: self.stopped)
        done, chain.done = chain.done, 0
        points = points[:done][wanted]
        with one_blas_thread(points.size * dim):
            points = snapshot.reduction.expand(engine.frame.to_u(points))
        if lost := sum(t.weight * t.constant for t in snapshot.target.terms if t.slot is None):
            stats[:done, LP] -= lost
            stats[:done, ENERGY] += lost
        if done:
            y = chain.state[:dim].copy()
            self.position = Position(points[-1].copy(), logs[done - 1].copy(), y)
            engine.holds = snapshot, self.position
        if tune:
            self.age = chain.age
            engine.read_back(tuning)
            if self.age == tuning.window_length:
                self._close_window(tuning, engine)
        return Draws(points, logs[:done], stats[:done])

    def _open_window(self, tuning: Tuning, engine: Engine) -> int:
        """Hand the kernel the window, and return how many draws that still lacks."""
        target, chain = self.snapshot.target, engine.chain
        size = chain.state.size + len(self.scales) + target.dim * (not target.is_convex)
        if self.window.shape[1] != size:
            rows = min(tuning.window_length, max(_WINDOW_ENTRIES // size, 8))
            self.window, self.age = np.zeros((rows, size)), 0
        chain.window, chain.age = self.window, self.age
        return tuning.window_length - self.age

    def _close_window(self, tuning: Tuning, engine: Engine) -> None:
        """Learn from the window's states, and leave the frame."""
        with one_blas_thread():
            self._learn(tuning, engine)
        self.window, self.age = np.zeros((0, 0)), 0
        self.snapshot, self.position = self.snapshot.in_frame(None), self.position._replace(y=None)

    def _learn(self, tuning: Tuning, engine: Engine) -> None:
        snapshot, survey, rows = self.snapshot, self.survey, len(self.window)
        table = np.roll(self.window, -self.age % rows, axis=0) if self.age > rows else self.window
        convex, before = snapshot.target.is_convex, replace(tuning)
        skip = rows // 4 * (convex and not tuning.windows)
        window = Window.of(table[skip:], engine.packing, len(self.scales))
        typical = window.logs[len(window.logs) // 2 :].mean(axis=0)
        tuning.reference = weights_at(snapshot.weights, self.scales, typical)
        target, frame = snapshot.target.reweighted(tuning.reference), engine.frame
        fixed = snapshot.target is survey.target and not self.reshapes
        if not convex:
            joint.learn(tuning, target, frame, window, self.options)
            joint.check_spread(tuning, survey)
        else:
            if snapshot.reduction is survey.reduction:
                if not (fixed and warmup.restart(tuning, before, target, survey)):
                    warmup.learn(tuning, target, frame, window, fixed)
                warmup.check_spread(tuning, survey)
            # Other steps, and a chain without flights, may need all of warm-up to settle.
            alone = not tuning.reference.size or snapshot.weights is self._first_weights
            may_finish = fixed and alone and bool(self.options.flights)
            warmup.next_window(tuning, target, before, rows, may_finish)
            warmup.allow_for_slow_modes(tuning, before, window)
        if self.scales and tuning.windows > (1 if convex else 3) and not self._is_reshaped:
            tuning.stretches = find_stretches(tuning, target, frame, window, self.scales)
            if convex:
                warmup.settle_scales(tuning, before, window)

    def save(self) -> Saved:
        """Return all that the next draw depends on, besides the target and the generator."""
        tuning, (x, logs, y) = self.tuning.as_dict() if self.tuning else None, self.position
        return Saved(tuning=tuning, window=self.window, age=self.age, x=x, logs=logs, y=y)

    def restore(self, state: Saved) -> None:
        """Return to a saved state."""
        self.tuning = Tuning.from_dict(state["tuning"]) if state["tuning"] else None
        self.position = Position(state["x"], state["logs"], state["y"])
        self.window, self.age = state["window"].copy(), state["age"]
        self.snapshot, self._engine = self.snapshot.in_frame(None), None

"""One flight from exact draws must leave their law alone, whatever parts it is made of."""

from contextlib import nullcontext
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import stats

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.oracle import BOTH, Routine
from pymc_lift.geometry.metric.frame import whiten
from pymc_lift.geometry.metric.metrics import DENSE, DIAGONAL, METRICS, SPARSE
from pymc_lift.geometry.metric.precision import factor
from pymc_lift.geometry.metric.sparse import diagonal_metric, sparse_metric
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.draws import ACCEPTANCE, DIVERGING
from pymc_lift.kernel.flight.billiard.ball import respond
from pymc_lift.kernel.flight.billiard.box import drift_in_box
from pymc_lift.kernel.flight.billiard.curved import CurvedWalls, travel
from pymc_lift.kernel.flight.dynamics import Treatment, dynamics, energy, land, launch, step
from pymc_lift.kernel.flight.move import Rule, flight
from pymc_lift.kernel.flight.point import COMPLETED, REJECTED
from pymc_lift.kernel.flight.shortening import step_forward
from pymc_lift.kernel.flight.surrogate import Fit, SurrogateFrame
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from tests.kernel.one_step import PAST_A_LINE, SMALL, Case, assert_invariant, assert_unchanged

TREATED = [(s, t) for s in METRICS for t in Treatment if t != Treatment.SURROGATE or s == DENSE]


def metric_of(structure, dim):
    roots = [np.diff(np.eye(dim), axis=0), 1.5 * np.eye(dim)]
    if structure != SPARSE:
        return factor(roots, structure)
    first = np.zeros(1, np.int64)
    extras = {"rows": np.full((1, dim), 0.3), "owners": first, "overlaps": first}
    extras |= {"axes": np.eye(1, dim, 1), "stretches": np.array([0.7])}
    return replace(sparse_metric(roots, [], np.inf), spreads=np.linspace(0.8, 1.3, dim), **extras)


def flier(case, structure=DENSE, treatment=Treatment.BOUNCES, step_size=0.6, rule=None, **options):
    """Return a sampler whose only move is a flight, and that. Any surrogate is far off."""
    sampler = case.sampler(**options)
    target, tuning = sampler.survey.target, sampler.tuning
    metric = metric_of(structure, case.dim)
    if treatment == Treatment.SURROGATE:
        error = case.dim**-0.5
        term = cx.Term(
            cx.Quadratic(), (0.6 + error / 2) * np.eye(case.dim), np.full(case.dim, error / 2)
        )
        frame = SurrogateFrame(target, tuning.centre, metric, Fit(np.eye(case.dim), term, 0.0))
    else:
        frame = whiten(target, tuning.centre, metric)
    tuning.treatment, tuning.step_size = treatment, step_size
    tuning.rule = rule or tuning.rule
    sampler.snapshot = sampler.snapshot.in_frame(frame)
    chain = sampler.loaded().chain
    chain.moves = chain.moves[1:]
    return sampler, chain.moves[0].part


@pytest.mark.parametrize("dim", [SMALL, PAST_A_LINE])
@pytest.mark.parametrize(("structure", "treatment"), TREATED)
@pytest.mark.parametrize(("bent", "striped"), [*product([False, True], repeat=2)])
def test_every_combination_of_parts(dim, structure, treatment, bent, striped):
    case = Case(dim, logistic=True, bent=bent, striped=striped)
    sampler, own = flier(case, structure, treatment)
    assert (own.trajectory.dynamics.n_bounced < 3) == treatment.kicks
    for rule in Rule:
        sampler.loaded().chain.moves[0].part = flight(own.trajectory, rule)
        assert_invariant(case, sampler, 1000)


@pytest.mark.parametrize("structure", METRICS)
@pytest.mark.parametrize("max_bounces", [2, None])
def test_a_flight_with_no_force(structure, max_bounces):
    sampler, _ = flier(Case(), structure, step_size=np.inf, max_bounces=max_bounces)
    lost = assert_invariant(Case(), sampler, 12_000)[DIVERGING]
    assert lost > 0.2 if max_bounces else lost == 0


@pytest.mark.parametrize("treatment", [Treatment.KICKS, Treatment.SURROGATE])
@pytest.mark.parametrize("max_bounces", [2, None])
def test_long_steps(treatment, max_bounces):
    case = Case(logistic=True)
    sampler, _ = flier(case, DENSE, treatment, 2.0, max_bounces=max_bounces)
    assert assert_invariant(case, sampler, 12_000)[ACCEPTANCE] < 0.9


@pytest.mark.parametrize("options", [{"step_size": 0.15}, {"step_size": 1.2}, {"max_bounces": 1}])
def test_curved_walls(options):
    case = Case(bent=True, striped=True)
    assert_invariant(case, flier(case, **options)[0], 12_000)


@pytest.mark.parametrize("rule", [Rule.WATCHED, Rule.NO_U_TURN])
@pytest.mark.parametrize("step_size", [0.2, 2.0])
def test_steps_that_are_halved_and_flights_that_turn(rule, step_size):
    case = Case(bent=True)
    sampler, own = flier(case, DENSE, Treatment.KICKS, step_size, rule)
    assert_invariant(case, sampler, 15_000)
    halved = []
    for _ in range(200):
        sampler.advance(np.random.default_rng(len(halved)), 1, False)
        halved.append(own.trajectory.shortening.halved)
    assert np.mean(halved) > 0.1 if step_size > 1 else np.mean(halved) < 0.1


def test_a_halving_that_is_not_checked_backwards_is_caught():
    case = Case(bent=True)
    sampler, own = flier(case, DENSE, Treatment.KICKS, rule=Rule.WATCHED)
    motion, care = own.trajectory.dynamics, own.trajectory.shortening

    def unchecked(_, rng):
        launch(motion, rng)
        start = energy(motion)
        completed = all(step_forward(care, 2.5)[0] == COMPLETED for _ in range(3))
        if completed and energy(motion) - start < rng.exponential():
            land(motion)

    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(case, sampler, 30_000, unchecked)


def test_a_flight_that_ends_where_it_turns_is_caught():
    case = Case(bent=True)
    sampler, own = flier(case, DENSE, Treatment.KICKS)
    motion, point = own.trajectory.dynamics, own.trajectory.dynamics.ball.point

    def to_the_turn(_, rng):
        launch(motion, rng)
        start, first, reach = energy(motion), point.state[: case.dim].copy(), -1.0
        while (now := np.linalg.norm(point.state[: case.dim] - first)) > reach:
            reach = now
            assert step(motion, 0.3, BOTH) == COMPLETED
        if energy(motion) - start < rng.exponential():
            land(motion)

    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(case, sampler, 3000, to_the_turn)


@pytest.mark.parametrize("rule", [*Rule, "planted"])
def test_the_drift_in_a_box(rule):
    """The planted fault folds each coordinate about a line that is short of its wall."""
    dim, rng = PAST_A_LINE, np.random.default_rng(0)
    low, high = rng.uniform(-1, 0.5, dim), np.where(np.arange(dim) % 2, 0.8, np.inf)
    survey = Survey(assemble(dim, cx.Quadratic(), K=cx.Box(low, high)), low, np.full(dim, "x"))
    sampler = Sampler(survey, Options())
    sampler.start(survey.centre)
    tuning = sampler.tuning
    tuning.metric = diagonal_metric([np.eye(dim)], [])
    tuning.treatment, tuning.step_size = Treatment.KICKS, 0.5
    tuning.rule = Rule.BLIND if rule == "planted" else rule
    chain = sampler.loaded().chain
    chain.moves = chain.moves[1:]
    motion = chain.moves[0].part.trajectory.dynamics
    assert motion.drift == drift_in_box.address
    if rule == "planted":
        motion.drifter.slopes *= 1.3
    before, after = stats.truncnorm.rvs(low, high, size=(4000, dim), random_state=rng), []
    for x in before:
        sampler.move_to(x)
        after.append(sampler.advance(rng, 1, False).points[0])
    assert np.mean(np.abs(after - before) > 0.01) > 0.2
    with pytest.raises(AssertionError) if rule == "planted" else nullcontext():
        assert_unchanged(np.hstack([before, before**2]), np.hstack([after, np.square(after)]))


@pytest.mark.parametrize("spread", [1e-12, 1e12])
def test_a_flight_has_no_unit_of_its_own(spread):
    """A weight makes the target far narrower or wider than its metric."""
    target = assemble(3, cx.Quadratic(), K=cx.Box(0))
    target = replace(target, terms=(replace(target.terms[0], slot=0),))
    sampler = Sampler(Survey(target, np.ones(3), np.full(3, "x")), Options(max_bounces=300), [1.0])
    sampler.start(np.ones(3))
    sampler.tuning.centre = np.zeros(3)
    sampler.tuning.stiffness = replace(sampler.tuning.stiffness, walls=np.zeros(3))
    sampler.follow(target, np.array([spread**-2]), np.ones(3))
    rng, after = np.random.default_rng(0), []
    before = np.abs(rng.standard_normal((3000, 3)))
    for x in before:
        sampler.move_to(spread * x)
        draw = sampler.advance(rng, 1, False)
        assert not draw.stats[0, DIVERGING]
        after.append(draw.points[0] / spread)
    assert np.corrcoef(before.ravel(), np.ravel(after))[0, 1] < 0.7
    assert_unchanged(np.hstack([before, before**2]), np.hstack([after, np.square(after)]))


def test_a_slope_that_only_one_face_takes_is_caught():
    sampler, own = flier(Case(), DIAGONAL, Treatment.LEANS, np.inf)
    assert np.linalg.norm(own.trajectory.dynamics.ball.lean) > 0.3
    assert_invariant(Case(), sampler, 6000)
    own.trajectory.dynamics.ball.signs[-1] = 0.0
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(Case(), sampler, 6000)


def test_dynamics_that_would_not_cover_the_target_are_refused():
    for built, asked in [
        (Treatment.KICKS, Treatment.SURROGATE),
        (Treatment.SURROGATE, Treatment.KICKS),
    ]:
        sampler, own = flier(Case(), DENSE, built)
        engine, table = sampler.loaded(), own.trajectory.dynamics.ball.wall_table
        with pytest.raises(ValueError, match="surrogate"):
            dynamics(engine.chain.current, engine.packing, asked, table, 100)


def test_a_wrong_reflection_is_caught():
    sampler, own = flier(Case(), step_size=np.inf)
    ball, walls = own.trajectory.dynamics.ball, sampler.loaded().frame.white.walls.matrix
    for normal, push in zip(walls, ball.wall_table.pushes, strict=True):
        respond(ball, normal + 0.8 * np.cross(normal, [0.6, 0.0, 0.8]), push)
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(Case(), sampler, 12_000)


@pytest.mark.parametrize(
    ("treatment", "bent"),
    [(Treatment.KICKS, False), (Treatment.SURROGATE, False), (Treatment.BOUNCES, True)],
)
def test_a_missing_metropolis_test_is_caught(treatment, bent):
    case = Case(logistic=True, bent=bent)
    sampler, own = flier(case, DENSE, treatment)
    motion = own.trajectory.dynamics

    def heedless(_, rng):
        launch(motion, rng)
        if all(step(motion, 2.0, BOTH) == COMPLETED for _ in range(2)):
            land(motion)

    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(case, sampler, 6000, heedless)


@Routine
def _without_reverse_check(walls: CurvedWalls, time: float) -> int:
    return COMPLETED if travel(walls, time) >= 0 else REJECTED


def test_a_missing_reverse_check_is_caught():
    case = Case(striped=True)
    sampler, own = flier(case, step_size=2.0)
    own.trajectory.dynamics.drift = _without_reverse_check.address
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(case, sampler, 40_000)

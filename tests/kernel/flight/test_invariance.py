"""One flight from exact draws must leave their law alone, whatever parts it is made of."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.oracle import BOTH, Routine
from pymc_lift.geometry.metric.frame import whiten
from pymc_lift.geometry.metric.metrics import DENSE, METRICS
from pymc_lift.geometry.metric.precision import factor
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.draws import ACCEPTANCE, DIVERGING
from pymc_lift.kernel.flight import trajectory as trajectories
from pymc_lift.kernel.flight.billiard.ball import respond
from pymc_lift.kernel.flight.billiard.curved import CurvedWalls, travel
from pymc_lift.kernel.flight.dynamics import Treatment, dynamics, land, launch, step
from pymc_lift.kernel.flight.point import COMPLETED, REJECTED
from pymc_lift.kernel.flight.surrogate import Fit, SurrogateFrame
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from tests.kernel.one_step import PAST_A_LINE, SMALL, Case, assert_invariant, assert_unchanged

TRAJECTORIES = {"blind": trajectories.fly_blind, "watched": trajectories.fly_watched}
TREATED = [(s, t) for s in METRICS for t in Treatment if t != Treatment.SURROGATE or s == DENSE]


def flier(case, structure=DENSE, treatment=Treatment.BOUNCES, step_size=0.6, **options):
    """Return a sampler whose only move is a flight, and that. Any surrogate is far off."""
    sampler = case.sampler(**options)
    target, tuning = sampler.survey.target, sampler.tuning
    metric = factor([np.diff(np.eye(case.dim), axis=0), 1.5 * np.eye(case.dim)], structure)
    if treatment == Treatment.SURROGATE:
        error = case.dim**-0.5
        term = cx.Term(
            cx.Quadratic(), (0.6 + error / 2) * np.eye(case.dim), np.full(case.dim, error / 2)
        )
        frame = SurrogateFrame(target, tuning.centre, metric, Fit(np.eye(case.dim), term, 0.0))
    else:
        frame = whiten(target, tuning.centre, metric)
    tuning.treatment, tuning.step_size = treatment, step_size
    sampler.snapshot = sampler.snapshot.in_frame(frame)
    chain = sampler.loaded().chain
    chain.moves = chain.moves[1:]
    return sampler, chain.moves[0].part


@pytest.mark.parametrize("dim", [SMALL, PAST_A_LINE])
@pytest.mark.parametrize(("structure", "treatment"), TREATED)
@pytest.mark.parametrize(("bent", "striped"), [*product([False, True], repeat=2)])
def test_every_combination_of_parts(dim, structure, treatment, bent, striped):
    case = Case(dim, logistic=True, bent=bent, striped=striped)
    sampler, flight = flier(case, structure, treatment)
    assert (flight.trajectory.dynamics.n_bounced < 3) == (treatment != Treatment.BOUNCES)
    for follow in TRAJECTORIES.values():
        flight.follow = follow.address
        assert_invariant(case, sampler, 1500)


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


def test_dynamics_that_would_not_cover_the_target_are_refused():
    for built, asked in [
        (Treatment.KICKS, Treatment.SURROGATE),
        (Treatment.SURROGATE, Treatment.KICKS),
    ]:
        sampler, flight = flier(Case(), DENSE, built)
        engine, table = sampler.loaded(), flight.trajectory.dynamics.ball.wall_table
        with pytest.raises(ValueError, match="surrogate"):
            dynamics(engine.chain.current, engine.packing, asked, table, 100)


def test_a_wrong_reflection_is_caught():
    sampler, flight = flier(Case(), step_size=np.inf)
    ball, walls = flight.trajectory.dynamics.ball, sampler.loaded().frame.white.walls.matrix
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
    sampler, flight = flier(case, DENSE, treatment)
    motion = flight.trajectory.dynamics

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
    sampler, flight = flier(case, step_size=2.0)
    flight.trajectory.dynamics.drift = _without_reverse_check.address
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(case, sampler, 40_000)

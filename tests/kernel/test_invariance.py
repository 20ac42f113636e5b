"""One step from exact draws must leave their law alone, however often the caps fire."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.lifting.faces import wall_normal
from pymc_lift.geometry import approximation
from pymc_lift.geometry.metric import frame, precision
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel import chain, engine, sampler
from pymc_lift.kernel.flight import motion
from pymc_lift.kernel.flight.billiard import coasting, collision, reflection
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.tuning import warmup
from pymc_lift.native import linear
from tests.montecarlo import FALSE_ALARM

DIM, COUNT = 3, 12_000
WALLS = np.array([[1.0, 1.0, 0.0], [-1.0, 0.5, 1.0], [0.0, -1.0, -1.0]])
CENTRE = np.array([0.5, -0.3, 0.2])
DESIGN = np.random.default_rng(0).normal(0, 0.15, (200, DIM))
DESIGN -= DESIGN.mean(axis=0)  # so that the fit is never negative


def energy(x, logistic):
    fused = np.abs(np.diff(x)).sum(axis=1)
    fit = np.logaddexp(0, x @ DESIGN.T).sum(axis=1) - len(DESIGN) * np.log(2) if logistic else 0
    return fused + fit


@cache
def exact_draws(logistic):
    """Draw by rejection from the Gaussian factor."""
    rng = np.random.default_rng(1)
    x = rng.normal(CENTRE, 1.0, (1_500_000, DIM))
    x = x[(x @ WALLS.T <= 0.8).all(axis=1) & ((x**2).sum(axis=1) <= 1.5**2)]
    excess = energy(x, logistic)
    assert excess.min() >= 0
    x = x[rng.exponential(size=len(x)) > excess]
    assert len(x) >= COUNT
    return x[:COUNT]


def one_step(logistic=False, count=COUNT, **options):
    gaussian = cx.Term(cx.Quadratic(), offset=-CENTRE)
    f = [gaussian, cx.Term(cx.Softplus(), DESIGN)] if logistic else gaussian
    K = cx.HalfSpaces(WALLS, 0.8) & cx.L2Ball(1.5)
    survey = Survey(assemble(DIM, f, cx.total_variation(DIM), K), np.zeros(DIM), np.full(DIM, "x"))
    driver, rng = sampler.Sampler(survey, Options(**options)), np.random.default_rng(2)
    before, after, rows = exact_draws(logistic)[:count], [], []
    driver.start(before[0])
    for x in before:
        driver.move_to(x)
        draw = driver.advance(rng, 1, False)
        after.append(draw.points[0])
        rows.append(draw.stats[0])
    return before, np.array(after), np.mean(rows, axis=0), driver


def assert_invariant(before, after, logistic=False):
    """Each statistic's change over the step must have mean zero. The pairs are independent."""

    def statistics(x):
        slack = 0.8 - x @ WALLS.T
        return np.column_stack([x, x**2, energy(x, logistic), slack < 0.2, (x**2).sum(axis=1)])

    change = statistics(after) - statistics(before)
    assert (np.abs(after - before).max(axis=1) > 1e-9).mean() > 0.3, "the chains must move"
    scores = change.mean(axis=0) / stats.sem(change)
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / scores.size), "not invariant"


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("oracles", ["subgradient", "prox"])
def test_bundle_with_a_low_cap(nested, oracles):
    options = {"nested": nested, "oracles": oracles, "max_proposals": 2, "eta": 0.5}
    before, after, means, _ = one_step(flights=False, n_steps=2, **options)
    assert means[chain.CAPPED] > 0.4
    assert_invariant(before, after)


def test_cutting_plane():
    before, after, *_ = one_step(count=4000, flights=False, n_steps=1, eta=0.1, rgo="cutting-plane")
    assert_invariant(before, after)


@pytest.mark.parametrize("layout", [precision.DENSE, precision.BANDED, precision.DIAGONAL])
@pytest.mark.parametrize("max_bounces", [2, None])
def test_flight(monkeypatch, layout, max_bounces):
    monkeypatch.setattr(warmup, "choose_layout", lambda *_: layout)
    before, after, means, _ = one_step(max_bounces=max_bounces, max_proposals=1)
    assert means[chain.DIVERGING] > 0.2 if max_bounces else means[chain.DIVERGING] == 0
    assert_invariant(before, after)


@pytest.mark.parametrize("max_proposals", [3, 6])
def test_cuts_from_the_proposals_that_missed(max_proposals):
    """The flights are all but cut off. The higher cap lets the search from the centre take over."""
    step = {"eta": 0.5, "a": 0.5**1.5, "b": 0.5**1.5}
    before, after, means, _ = one_step(max_proposals=max_proposals, max_bounces=1, **step)
    assert means[chain.CAPPED] > 0.05
    assert_invariant(before, after)


@pytest.fixture(params=[False, True], ids=["plain", "stand-in"])
def long_kicks(monkeypatch, request):
    """Make kicks far from exact: they are few, and any stand-in is too stiff and off centre."""

    def spoilt_fit(*arguments):
        fit = approximation.fit_quadratic(*arguments)
        term = replace(fit.term, matrix=2.5 * fit.term.matrix, offset=fit.term.offset + 1.0)
        return fit._replace(term=term, misfit=0.0) if request.param else None

    monkeypatch.setattr(warmup, "FIRST_KICK", 2.0)
    monkeypatch.setattr(frame, "fit_quadratic", spoilt_fit)
    return request.param


@pytest.mark.parametrize("max_bounces", [2, None])
def test_flight_with_kicks(long_kicks, max_bounces):
    before, after, _, driver = one_step(logistic=True, max_bounces=max_bounces)
    assert driver.tuning.kick == 2.0
    assert (driver.snapshot.frame.stand_in is not None) == long_kicks
    assert_invariant(before, after, logistic=True)


@pytest.fixture
def interpreted(monkeypatch):
    """Run the outer loops of the kernel as Python, so that their parts can be swapped."""
    one_step(count=1)
    monkeypatch.setattr(chain, "borrowed", lambda rng: rng)
    monkeypatch.setattr(coasting, "dot_lines", linear.dot)
    names = [(engine, "run"), (chain, "_iterate"), (chain, "_end_draw"), (chain, "_fly")]
    for module, name in [*names, (chain, "fly"), (motion, "coast")]:
        monkeypatch.setattr(module, name, getattr(module, name).py_func)


def test_interpreted_kernel_passes(interpreted):
    assert_invariant(*one_step(count=5000)[:2])


def test_a_wrong_reflection_is_caught(interpreted, monkeypatch):
    def slide_along_wall(ball, wall, time):
        ball.state[:] += time * ball.velocity
        row = ball.problem.wall_start + wall
        wall_normal(ball.problem, wall, ball.normal)
        reflection.respond(ball, ball.push)
        ball.velocity[:] -= 1.3 * ball.velocity[row] / ball.push[row] * ball.push
        return collision.nearest_wall(ball)

    monkeypatch.setattr(coasting, "bounce_off_wall", slide_along_wall)
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(*one_step(count=5000)[:2])


def test_a_missing_metropolis_test_is_caught(interpreted, long_kicks, monkeypatch):
    def without_error(original):
        def fly_legs(trip, legs):
            outcome, trip.error = original(trip, legs), 0.0
            return outcome

        return fly_legs

    for name in ("_fly_kicked", "_fly_on_stand_in"):
        monkeypatch.setattr(motion, name, without_error(getattr(motion, name)))
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(*one_step(logistic=True)[:2], logistic=True)


def test_a_missing_tilt_is_caught(interpreted, monkeypatch):
    monkeypatch.setattr(chain, "add", lambda *_: None)
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(*one_step(count=5000, flights=False, n_steps=10, eta=0.5)[:2])

"""With a hyperparameter held, each move from exact draws must leave their law alone."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.lifting import sparse
from pymc_lift.convex.oracle import Oracle, Routine
from pymc_lift.convex.scale import Scale
from pymc_lift.convex.smooth import SmoothFunction
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from pymc_lift.kernel.scales.metropolis import accept_with_scales
from pymc_lift.kernel.state.current import reweigh
from pymc_lift.kernel.tuning.expansions import expand_at
from pymc_lift.kernel.tuning.settings import Trial
from tests.kernel.one_step import assert_unchanged

DIM, COUNT, SPREAD, WALL = 13, 4000, 0.6, 3.0


@Routine
def _funnel(oracle: Oracle) -> None:
    """Add the steps of a walk whose logarithmic scale is z[0], and a term that is not Gaussian."""
    z, slope = oracle.z, oracle.slope
    precision = np.exp(-2.0 * z[0])
    oracle.value, slope[0] = (z.size - 1) * z[0], z.size - 1
    for i in range(1, z.size):
        step = z[i] - (0.5 * z[i - 1] if i > 1 else 0.0)
        oracle.value += 0.5 * precision * step**2 + 0.1 * np.log1p(np.exp(z[i]))
        slope[0] -= precision * step**2
        slope[i] = precision * step + 0.1 / (1.0 + np.exp(-z[i]))
        if i > 1:
            slope[i - 1] -= 0.5 * precision * step


class Funnel(SmoothFunction):
    label, evaluate = "funnel", _funnel


@cache
def exact_draws():
    """Draw the walk and the scale of a penalty on it, and keep what the other terms allow."""
    rng = np.random.default_rng(1)
    x, logs = rng.normal(size=(200_000, DIM)), rng.normal(0, 0.3, (200_000, 1))
    x[:, 0] *= SPREAD
    for i in range(1, DIM):
        x[:, i] = np.exp(x[:, 0]) * x[:, i] + (0.5 * x[:, i - 1] if i > 1 else 0)
    excess = 0.1 * np.logaddexp(0, x[:, 1:]) + 0.05 * np.abs(x[:, 1:]) * np.exp(-logs)
    kept = (rng.exponential(size=len(x)) > excess.sum(axis=1)) & (x[:, 1:].sum(axis=1) <= WALL)
    return x[kept][:COUNT], logs[kept][:COUNT]


def untuned_sampler():
    f = cx.Term(cx.Quadratic(SPREAD**-2), np.eye(1, DIM))
    h = cx.Term(cx.L1Norm(0.05), np.eye(DIM)[1:])
    target = assemble(DIM, f, h, cx.HalfSpaces(1 - np.eye(1, DIM)[0], WALL))
    terms = tuple(replace(t, slot=0 if t.role == "h" else None) for t in target.terms)
    target = replace(target, terms=terms, remainder=(cx.Term(Funnel()).resolved(DIM),))
    survey = Survey(target, np.zeros(DIM), np.array(["v"] + ["x"] * (DIM - 1)))
    scale = Scale("b", np.array([-1.0]), power=-1.0, precision=0.3**-2)
    return Sampler(survey, Options(), [1.0], [scale])


def holding_sampler():
    sampler, rng = untuned_sampler(), np.random.default_rng(0)
    sampler.start(np.zeros(DIM), [0.0])
    while sampler.tuning.trial != Trial.FITTED:
        assert sampler.tuning.elapsed < 5000
        sampler.tuning.gradients = 10**9  # so that anything is cheaper
        sampler.advance(rng, 5000, True)
    assert sampler.tuning.carry["held"]["indices"].tolist() == [0]
    return sampler


def step_from_exact_draws(sampler, moves, before_moves=None):
    engine = sampler.loaded()
    engine.chain.moves = moves
    rng, (x, logs), after = np.random.default_rng(2), exact_draws(), []
    for position in zip(x, logs, strict=True):
        sampler.move_to(*position)
        current = sampler.loaded().chain.current
        if before_moves:
            before_moves(engine.repertoire.carry, rng)
        if moves:
            sampler.advance(rng, 1, False)
        u = engine.frame.to_u(current.state[None, :DIM].copy())[0]
        after.append(np.append(u, current.weights.logs))
    before, after = np.hstack([x, logs]), np.array(after)

    def statistics(rows):
        size = np.log(np.abs(rows[:, 1:DIM]).sum(axis=1))
        return np.column_stack([rows, rows[:, [0, -1]] ** 2, size, (size - rows[:, 0]) ** 2])

    assert_unchanged(statistics(before), statistics(after))
    return (after - before).std(axis=0)


def test_each_move_and_the_whole_draw():
    sampler = holding_sampler()
    every = proximal, flight, _, carry = sampler.loaded().repertoire.moves
    for move in (proximal, flight):
        moved = step_from_exact_draws(sampler, [move])
        assert moved[0] < 1e-12 and moved[1] > 0.01
    for moves in ([carry], every):
        assert step_from_exact_draws(sampler, moves)[0] > SPREAD / 3


@pytest.mark.parametrize("share_of_jacobian", [1.0, 0.9])
def test_a_carry_with_a_wrong_determinant_is_caught(share_of_jacobian):
    def transition(carry, rng):
        current, root = carry.current, carry.expansion.root
        point, start = current.state[:DIM].copy(), sparse.log_determinant(root)
        trial = point[carry.held] + rng.normal()
        sparse.multiply_uncorrected_transpose(root, point)
        expand_at(carry.expansion, trial)
        reweigh(current)
        sparse.solve_uncorrected_transpose(root, point)
        point[carry.held] = trial
        jacobian = share_of_jacobian * (start - sparse.log_determinant(root))
        accept_with_scales(current, point, jacobian, rng)

    if share_of_jacobian == 1:
        assert step_from_exact_draws(holding_sampler(), [], transition)[0] > 0.1
    else:
        with pytest.raises(AssertionError, match="not invariant"):
            step_from_exact_draws(holding_sampler(), [], transition)


def test_a_stored_chain_goes_on_with_the_same_draws():
    first, second = holding_sampler(), untuned_sampler()
    first.advance(np.random.default_rng(3), 20, False)
    second.restore(pickle.loads(pickle.dumps(first.save())))
    one, other = (own.advance(np.random.default_rng(4), 20, False) for own in (first, second))
    np.testing.assert_array_equal(one.points, other.points)

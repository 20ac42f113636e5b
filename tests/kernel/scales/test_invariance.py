"""A move of the scales from exact draws must leave their law alone, and needs its Jacobian."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.lifting import sparse
from pymc_lift.convex.scale import Scale
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from pymc_lift.kernel.scales.carrying import Carry
from pymc_lift.kernel.scales.interweaving import Stretch
from pymc_lift.kernel.scales.metropolis import accept_with_scales
from pymc_lift.kernel.state.current import reweigh
from pymc_lift.kernel.state.weights import log_density_of_scales
from tests.kernel.one_step import Bend, assert_unchanged, bend

DIM, COUNT, SPREADS = 11, 4000, (0.8, 0.3)
# A cut through the prox needs white coordinates, and so leaves the scales with stretches.
OPTIONS = {Carry: Options(), Stretch: Options(oracles="prox-h")}


@cache
def exact_draws(bent):
    """Draw a Laplace prior's scale and the noise, and keep those that data and a wall allow."""
    rng = np.random.default_rng(1)
    logs = rng.normal(0, SPREADS, (300_000, 2))
    x = np.exp(logs[:, :1]) * rng.laplace(size=(len(logs), DIM))
    excess = 0.5 * (((x - 1) / (4 * np.exp(logs[:, 1:]))) ** 2).sum(axis=1)
    kept = rng.exponential(size=len(x)) > excess + (bend(x) if bent else 0)
    kept &= x.sum(axis=1) <= 2
    return x[kept][:COUNT], logs[kept][:COUNT]


def tuned_sampler(kind, bent=False):
    f = cx.Term(cx.Quadratic(4.0**-2), offset=-1.0)
    target = assemble(DIM, f, cx.L1Norm(), cx.HalfSpaces(np.ones(DIM), 2.0))
    terms = tuple(replace(t, slot=0 if t.role == "h" else 1) for t in target.terms)
    remainder = (cx.Term(Bend(), np.eye(2, DIM)).resolved(DIM),) if bent else ()
    survey = Survey(
        replace(target, terms=terms, remainder=remainder), np.zeros(DIM), np.full(DIM, "x")
    )
    scales = [
        Scale("b", np.array([-1.0, 0.0]), power=-1.0 - DIM, precision=SPREADS[0] ** -2),
        Scale("noise", np.array([0.0, -2.0]), power=-1.0, precision=SPREADS[1] ** -2),
    ]
    sampler = Sampler(survey, OPTIONS[kind], [1.0, 1.0], scales)
    sampler.start(np.zeros(DIM), [0.0, 0.0])
    rng = np.random.default_rng(0)
    while sampler.tuning.elapsed < 500:
        sampler.advance(rng, 500, True)
    own = [move for move in sampler.loaded().chain.moves if isinstance(move.part, kind)]
    return sampler, own


def assert_invariant(sampler, moves, bent=False, transition=None):
    engine = sampler.loaded()
    engine.chain.moves = moves
    rng, (x, logs), after = np.random.default_rng(2), exact_draws(bent), []
    for position in zip(x, logs, strict=True):
        sampler.move_to(*position)
        current = sampler.loaded().chain.current
        transition(current, rng) if transition else sampler.advance(rng, 1, False)
        u = engine.frame.to_u(current.state[None, :DIM].copy())[0]
        after.append(np.append(u, current.weights.logs))
    new_x, new_logs = np.split(np.array(after), [DIM], axis=1)
    assert np.std(new_logs - logs) > 0.1, "the scales must move"

    def statistics(x, logs):
        return np.column_stack([x, logs, logs**2, np.log(np.abs(x).sum(axis=1))])

    assert_unchanged(statistics(x, logs), statistics(new_x, new_logs))


@pytest.mark.parametrize("bent", [False, True])
@pytest.mark.parametrize("kind", [Carry, Stretch])
def test_each_move_and_the_whole_draw(kind, bent):
    sampler, own = tuned_sampler(kind, bent)
    every = sampler.loaded().repertoire.moves
    assert own
    for moves in (*([move] for move in (every[2], *own)), every):
        assert_invariant(sampler, moves, bent)


@pytest.mark.parametrize("missing", [1.0, DIM / 2])
def test_a_stretch_with_a_wrong_jacobian_is_caught(missing):
    sampler, (move, *_) = tuned_sampler(Stretch)
    move.part.divergence -= missing
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(sampler, [move])


def carry(with_determinant):
    def density(current, root):
        own = log_density_of_scales(current.weights) + current.weights.logs.sum()
        return own - sparse.log_determinant(root) if with_determinant else own

    def transition(current, rng):
        root, logs = current.lifted.problem.metric.root, current.weights.logs
        point, before, start = current.state[:DIM].copy(), logs.copy(), density(current, root)
        sparse.multiply_uncorrected_transpose(root, point)
        logs += rng.normal(0, 0.4, 2)
        reweigh(current)
        sparse.solve_uncorrected_transpose(root, point)
        if not accept_with_scales(current, point, density(current, root) - start, rng):
            logs[:] = before

    return transition


def test_a_carry_without_its_determinant_is_caught():
    sampler, moves = tuned_sampler(Carry)
    assert_invariant(sampler, moves, transition=carry(with_determinant=True))
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(sampler, moves, transition=carry(with_determinant=False))

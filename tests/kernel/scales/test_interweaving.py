"""One stretch from exact draws must leave their law alone, and must need its Jacobian."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.scale import Scale
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from tests.kernel.one_step import Bend, assert_unchanged, bend

DIM, COUNT, NOISE = 11, 4000, 4.0


@cache
def exact_draws(bent):
    """Draw a log-normal scale and Laplace entries, and keep those that data and a wall allow."""
    rng = np.random.default_rng(1)
    logs = rng.normal(0, 0.8, (200_000, 1))
    x = np.exp(logs) * rng.laplace(size=(len(logs), DIM))
    excess = 0.5 * (((x - 1) / NOISE) ** 2).sum(axis=1) + (bend(x) if bent else 0)
    kept = (rng.exponential(size=len(x)) > excess) & (x.sum(axis=1) <= 2)
    return x[kept][:COUNT], logs[kept][:COUNT]


def tuned_sampler(bent):
    f = cx.Term(cx.Quadratic(NOISE**-2), offset=-1.0)
    target = assemble(DIM, f, cx.L1Norm(), cx.HalfSpaces(np.ones(DIM), 2.0))
    terms = tuple(replace(t, slot=0) if t.role == "h" else t for t in target.terms)
    remainder = (cx.Term(Bend(), np.eye(2, DIM)).resolved(DIM),) if bent else ()
    target = replace(target, terms=terms, remainder=remainder)
    scale = Scale("s", np.array([-1.0]), power=-1.0 - DIM, precision=0.8**-2)
    sampler = Sampler(Survey(target, np.zeros(DIM), np.full(DIM, "x")), Options(), [1.0], [scale])
    sampler.start(np.zeros(DIM), [0.0])
    rng = np.random.default_rng(0)
    while sampler.tuning.elapsed < 500:
        sampler.advance(rng, 500, True)
    return sampler


def assert_invariant(sampler, move, bent):
    sampler.loaded().chain.moves = [move]
    rng, (x, logs), draws = np.random.default_rng(2), exact_draws(bent), []
    for position in zip(x, logs, strict=True):
        sampler.move_to(*position)
        draws.append(sampler.advance(rng, 1, False))
    new_x, new_logs = np.vstack([d.points for d in draws]), np.vstack([d.logs for d in draws])
    assert np.std(new_logs - logs) > 0.2, "the scale must move"

    def statistics(x, logs):
        return np.column_stack([x, logs, logs**2, np.log(np.abs(x).sum(axis=1))])

    assert_unchanged(statistics(x, logs), statistics(new_x, new_logs))


@pytest.mark.parametrize("bent", [False, True])
def test_each_move_of_a_scale(bent):
    sampler = tuned_sampler(bent)
    moves = sampler.loaded().repertoire.moves[2:]
    assert len(moves) > 1, "it has a stretch beside its update"
    for move in moves:
        assert_invariant(sampler, move, bent)


@pytest.mark.parametrize("missing", [1.0, DIM / 2])
def test_a_wrong_jacobian_is_caught(missing):
    sampler = tuned_sampler(False)
    move = sampler.loaded().repertoire.moves[-1]
    move.part.divergence -= missing
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(sampler, move, False)

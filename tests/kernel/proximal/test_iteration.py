"""Proximal iterations from exact draws must leave their law alone, however often the cap fires."""

import numpy as np
import pytest

from pymc_lift.kernel.draws import CAPPED
from pymc_lift.kernel.noise import fill_gaussian
from pymc_lift.kernel.proximal.bundle import draw_by_bundle
from pymc_lift.kernel.proximal.iteration import begin_iteration, end_iteration
from tests.kernel.one_step import PAST_A_LINE, SMALL, Case, assert_invariant

ALONE = {"flights": False, "n_steps": 3, "eta": 0.5}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("oracles", ["subgradient", "prox"])
def test_the_bundle_with_a_low_cap(nested, oracles):
    sampler = Case().sampler(nested=nested, oracles=oracles, max_proposals=2, **ALONE)
    assert assert_invariant(Case(), sampler, 12_000)[CAPPED] > 0.4


@pytest.mark.parametrize("dim", [SMALL, PAST_A_LINE])
@pytest.mark.parametrize("rgo", ["bundle", "cutting-plane"])
def test_each_rgo_beside_a_remainder_and_curved_walls(rgo, dim):
    case = Case(dim, bent=True, striped=True)
    sampler = case.sampler(rgo=rgo, flights=False, n_steps=1, eta=0.3 / dim)
    assert_invariant(case, sampler, 12_000 if rgo == "bundle" else 6000 // dim)


def test_the_cutting_plane():
    sampler = Case().sampler(flights=False, n_steps=1, eta=0.1, rgo="cutting-plane")
    assert_invariant(Case(), sampler, 4000)


@pytest.mark.parametrize(("dim", "cap"), [(SMALL, 3), (SMALL, 6), (PAST_A_LINE, 6)])
def test_cuts_from_the_proposals_that_missed(dim, cap):
    """The higher cap lets the search from the centre take over."""
    sampler = Case(dim).sampler(max_proposals=cap, eta=1.5 / dim, a=0.35, b=0.35)
    chain = sampler.loaded().chain
    chain.moves = chain.moves[:1]
    assert assert_invariant(Case(dim), sampler, 12_000)[CAPPED] > 0.02


def iterate(tilted):
    def transition(engine, rng):
        iteration, current = engine.chain.moves[0].part, engine.chain.current
        current.gaps[:] = rng.exponential(size=current.gaps.size)
        for _ in range(10):
            eta = begin_iteration(iteration)
            fill_gaussian(current.lifted.problem, np.sqrt(eta), rng, iteration.step)
            centre = iteration.centre + iteration.step if tilted else iteration.step.copy()
            iteration.bundle.proposals = 0
            found = draw_by_bundle(iteration.bundle, centre, eta, rng, iteration.step)
            end_iteration(iteration, bool(found), 1, rng)

    return transition


def test_a_missing_tilt_is_caught():
    assert_invariant(Case(), Case().sampler(**ALONE), 3000, iterate(tilted=True))
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(Case(), Case().sampler(**ALONE), 3000, iterate(tilted=False))


def test_a_missing_test_of_the_remainder_is_caught():
    case = Case(bent=True)
    sampler = case.sampler(**ALONE)
    sampler.loaded().chain.current.remainder.terms = []
    with pytest.raises(AssertionError, match="not invariant"):
        assert_invariant(case, sampler, 2000)

"""A lazy bundle merges the two Gaussian steps, and must keep their joint law."""

import numpy as np
import pytest
from scipy import stats

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.lifting.lifted_set import lift
from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.kernel.proximal.bundle import bundle, draw_lazily
from tests.montecarlo import assert_same_law

COUNT, ETA, MEAN = 40_000, 0.7, np.array([0.4, -0.3])


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 0.3), (-1.0, 0.6)])
def test_a_lazy_bundle_draws_the_centre_and_then_a_truncated_normal(lower, upper):
    problem = Packing(assemble(2, None, None, cx.Box(lower, upper))).problem
    problem.wall_owner = np.zeros(problem.wall_stop - problem.wall_start)
    cuts, rng = bundle(lift(problem), 1000, np.zeros(1)), np.random.default_rng(0)
    draws = np.empty((COUNT, 2))
    made = [(draw_lazily(cuts, MEAN.copy(), ETA, rng, row), cuts.proposals) for row in draws]
    found, proposals = np.transpose(made)
    assert found.all() and (proposals > 1).mean() > 0.3
    spread = np.sqrt(ETA)
    centres = rng.normal(MEAN, spread, (5 * COUNT, 2))
    ends = ((bound - centres) / spread for bound in (lower, upper))
    assert_same_law(draws, stats.truncnorm.rvs(*ends, centres, spread, random_state=rng))

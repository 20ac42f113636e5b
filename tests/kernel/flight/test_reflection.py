"""The shortcuts of a bounce on a large sparse target."""

import numpy as np
import pytest
from scipy import stats

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.lifting.packed import SPARSE_ROWS, Response
from pymc_lift.geometry.metric.precision import DIAGONAL, factor
from pymc_lift.geometry.survey import Survey
from pymc_lift.kernel.options import Options
from pymc_lift.kernel.sampler import Sampler
from tests.montecarlo import BATCHES, assert_follows

DIM = 110


def under_a_diagonal(f, h, start):
    survey = Survey(assemble(DIM, f, h), start, np.full(DIM, "x"))
    sampler = Sampler(survey, Options())
    sampler.start(start)
    sampler.tuning.metric = factor(survey.stiffness.roots(survey.target), DIAGONAL)
    return sampler


WIDE = cx.Term(cx.Quadratic(), np.random.default_rng(0).normal(0, 0.1, (45, DIM)))
EXTRAS = [[], [cx.Quadratic(0.5)], [cx.L1Norm(np.linspace(1, 2, DIM))]]


@pytest.mark.parametrize(
    "target",
    [(WIDE, cx.L1Norm()), *((cx.Quadratic(), [cx.total_variation(DIM), *e]) for e in EXTRAS)],
)
def test_a_sparse_response_gives_the_same_path(target):
    quick, plain = (under_a_diagonal(*target, np.zeros(DIM)) for _ in range(2))
    assert any(term.response.storage == SPARSE_ROWS for term in quick.loaded().packing.terms)
    for term in plain.loaded().packing.terms:
        term.response = Response()
    paths = (each.advance(np.random.default_rng(0), 2, False).points for each in (quick, plain))
    np.testing.assert_allclose(*paths, atol=1e-4)


def test_steps_under_total_variation_are_laplace():
    """The diagonal metric leaves modes slower than a batch, so each batch is a chain of its own."""
    target = cx.Term(cx.Quadratic(), np.eye(1, DIM)), cx.total_variation(DIM)
    sampler, chains = under_a_diagonal(*target, np.zeros(DIM)), []
    for rng in np.random.default_rng(0).spawn(BATCHES):
        sampler.move_to(np.cumsum([rng.normal(), *rng.laplace(size=DIM - 1)]))
        chains.append(sampler.advance(rng, 800, False).points)
    assert_follows(np.diff(np.vstack(chains)), stats.laplace())

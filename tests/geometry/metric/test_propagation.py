"""The shape of a polytope with many walls, and draws in the metric that it gives."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats

from pymc_lift import sample_target
from pymc_lift.convex import Box, HalfSpaces, Hyperplanes, L1Norm, Quadratic, Term
from pymc_lift.convex.calculus import assemble
from pymc_lift.geometry import survey
from pymc_lift.geometry.metric import propagation
from pymc_lift.geometry.metric.centre import find_centre
from pymc_lift.geometry.metric.precision import dense_root
from pymc_lift.geometry.metric.propagation import needs_propagation
from pymc_lift.native.matrices import differences
from tests.montecarlo import assert_follows, flat

DIM = 110
UNITS = np.logspace(-4, 4, DIM)


def idle_walls(count=150):
    """Return walls that all of the positive orthant is inside, and that crowd ten of its axes."""
    rng = np.random.default_rng(0)
    rows = rng.random((count, DIM)) * (np.arange(DIM) < 10) * (rng.random((count, DIM)) < 0.8)
    return HalfSpaces(sparse.csr_array(-rows / UNITS), 0.0)


def test_redundant_walls_do_not_distort_a_simplex():
    target = assemble(DIM, K=Box(0) & HalfSpaces(1 / UNITS, 1.0) & idle_walls())
    centre, stiffness = find_centre(target, UNITS / (2 * DIM))
    root = dense_root(stiffness.roots(target)) / UNITS[:, None]
    truth = stats.dirichlet(np.ones(DIM + 1))
    ratios = linalg.eigvalsh(truth.cov()[:DIM, :DIM], root @ root.T)
    assert stiffness.settled
    assert ratios.min() > 0.5
    assert ratios.max() < 3
    np.testing.assert_allclose(centre / UNITS, truth.mean()[:DIM], rtol=0.6)


def test_bounds_and_long_local_walls_are_left_to_warm_up():
    assert not needs_propagation(assemble(500, K=Box(0, 1)))
    assert not needs_propagation(assemble(3000, K=HalfSpaces(differences(3000, 4), 0.0)))


@pytest.mark.parametrize(
    ("parts", "law"),
    [
        ({"K": Hyperplanes(1 / UNITS, 1.0)}, stats.beta(1, DIM - 1)),
        ({"f": Term(Quadratic(), sparse.diags_array(1 / UNITS))}, stats.halfnorm()),
        ({"h": Term(L1Norm(), sparse.diags_array(1 / UNITS))}, stats.expon()),
    ],
    ids=["uniform", "gaussian", "kinked"],
)
def test_draws_behind_many_walls_follow_their_law(parts, law):
    K = [Box(0), idle_walls(), *([parts["K"]] if "K" in parts else [])]
    assert needs_propagation(assemble(DIM, K=K))
    result = sample_target(
        DIM, **parts | {"K": K}, draws=4000, tune=300, chains=2, random_seed=0, progressbar=False
    )
    assert_follows(flat(result, "x") / UNITS, law)


@pytest.mark.parametrize(("edge", "all_are_far"), [(3.3, True), (12.0, False)])
def test_far_walls_hold_though_flights_pass_through_them(monkeypatch, edge, all_are_far):
    """In the first case they are so near that one flight in ten ends beyond one."""
    marked = []

    def upper_walls_if_far(walls, *moments):
        marked.append((all_are_far | propagation.far_walls(walls, *moments)) & (walls.offset < 0))
        return marked[-1]

    monkeypatch.setattr(survey, "far_walls", upper_walls_if_far)
    f, K = Term(Quadratic(), sparse.diags_array(1 / UNITS)), [Box(0, edge * UNITS), idle_walls()]
    result = sample_target(
        DIM, f, K=K, draws=4000, tune=300, chains=2, random_seed=0, progressbar=False
    )
    assert marked[0].sum() == DIM
    assert not result.sample_stats["diverging"].any()
    accepted = result.sample_stats["acceptance_rate"].mean()
    assert 0.8 < accepted < 0.97 if edge < 4 else accepted == 1
    assert (flat(result, "x") <= edge * UNITS).all()
    assert_follows(flat(result, "x") / UNITS, stats.truncnorm(0, edge))

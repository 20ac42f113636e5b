"""Penalties with ``normalise=True``, and the ranks behind them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_lift import InputError, add_term, convex, penalties
from pymc_lift.graph import read_model
from pymc_lift.graph.model.deterministics import evaluate
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.priors.ranks import rank

EXACT = {"normalise": True}
TALL = np.array([[1.0, 0.0], [1.0, 2.0], [0.5, -1.0]])


def masses(add):
    """Integrate a penalty over the plane, at two values of its weight."""
    with pm.Model() as model:
        potential = add(pm.Flat("x", shape=2), pm.HalfNormal("w"))
    graph, step = ModelGraph(model), 0.05
    nodes = np.arange(-4 + step / 2, 4, step)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    areas = step**2 * (np.cosh(grid) / 2).prod(axis=1)
    draws = ({"x": np.sinh(grid) / 2, "w": np.full(len(grid), w)} for w in (1.2, 2.5))
    return [np.exp(evaluate(graph, [potential], each)[0]) @ areas for each in draws]


@pytest.mark.parametrize(
    "add",
    [
        lambda x, w: penalties.l1("p", x, w, **EXACT),
        lambda x, w: penalties.l1("p", x - 0.5, pt.stack([w, w**2]), **EXACT),
        lambda x, w: penalties.l2("p", x, w, **EXACT),
        lambda x, w: penalties.linf("p", x, w, **EXACT),
        lambda x, w: penalties.group_lasso("p", x, ["a", "b"], pt.stack([w, 2.0]), **EXACT),
        lambda x, w: penalties.group_lasso("p", x, [0, 0], w, **EXACT),
        lambda x, w: penalties.elastic_net("p", x, w, 1 / w, **EXACT),
        lambda x, w: penalties.elastic_net("p", x, 0, w, **EXACT),
        lambda x, w: penalties.fused_lasso("p", x, w, 0, **EXACT),
        lambda x, w: penalties.huber("p", x, w, [0.7, 1.5], **EXACT),
    ],
)
def test_a_penalty_on_independent_entries_is_a_density(add):
    np.testing.assert_allclose(masses(add), 1, rtol=3e-3)


@pytest.mark.parametrize(
    "add",
    [
        lambda x, w: penalties.l1("p", TALL @ x, w, **EXACT),
        lambda x, w: penalties.fused_lasso("p", x, w, w / 2, **EXACT),
        lambda x, w: penalties.nuclear_norm("p", x[None], w, **EXACT),
        lambda x, w: add_term("p", convex.Term(convex.Quadratic(), TALL), x, w, **EXACT),
    ],
)
def test_the_mass_of_any_other_is_the_same_for_all_weights(add):
    np.testing.assert_allclose(*masses(add), rtol=3e-3)


@pytest.mark.parametrize(
    ("add", "count"),
    [
        (lambda x, w: penalties.l1("p", x, w * np.array([0, 1, 1, 2]), **EXACT), 9),
        (lambda x, w: penalties.trend_filter("p", x, w, **EXACT), 6),
        (lambda x, w: penalties.fused_lasso("p", x, 0, w, **EXACT), 9),
        (lambda x, w: penalties.total_variation("p", x, w, **EXACT), 11),
        (lambda x, w: penalties.total_variation("p", x, w, True, **EXACT), 11),
    ],
)
def test_the_constant_counts_the_directions_that_are_penalised(add, count):
    with pm.Model() as model:
        potential = add(pm.Flat("x", shape=(3, 4)), pm.HalfNormal("w"))
    draws = {"x": np.zeros((2, 3, 4)), "w": np.array([1.0, np.e])}
    assert np.diff(evaluate(ModelGraph(model), [potential], draws)[0]) == pytest.approx(count)


def test_a_normalised_weight_is_still_updated_as_a_scale():
    with pm.Model() as model:
        x = pm.Flat("x", shape=5)
        penalties.total_variation("p", x, 1 / pm.HalfNormal("jump"), **EXACT)
        pm.Normal("y", x, observed=np.arange(5.0))
    (scale,) = read_model(model, [x]).scales
    assert scale.power == -4


@pytest.mark.parametrize(
    ("add", "cause"),
    [
        (lambda x, w: penalties.fused_lasso("p", x, w, 1.0, **EXACT), "separate weights"),
        (lambda x, w: penalties.fused_lasso("p", x, w, w**2, **EXACT), "separate weights"),
        (
            lambda x, w: penalties.l1(
                "p", TALL @ x, w + pt.maximum(w - 9, 0) * TALL[:, 0], **EXACT
            ),
            "separate",
        ),
        (lambda x, w: penalties.hinge("p", x, w, **EXACT), "no finite mass"),
        (lambda x, w: penalties.huber("p", TALL @ x, w, **EXACT), "depend on one another"),
        (lambda x, w: penalties.l1("p", TALL @ x - 1, w, **EXACT), "cannot all be zero"),
        (lambda x, w: penalties.l1("p", pt.exp(x), w, **EXACT), "not an affine"),
        (lambda x, w: penalties.l1("p", x - w, w, **EXACT), "'w' is both"),
        (lambda x, w: penalties.l1("p", x, 0, **EXACT), "weight is zero"),
        (lambda x, w: add_term("p", convex.Box(0, 1), x, **EXACT), "neither a sum"),
    ],
)
def test_a_penalty_without_a_closed_form_is_refused_by_name(add, cause):
    with pm.Model() as model, pytest.raises(InputError, match=f"'p' has no normalising.*{cause}"):
        add(pm.Flat("x", shape=2), pm.HalfNormal("w"))
    assert not model.potentials


def test_the_shortcuts_to_a_rank_agree_with_a_factorisation():
    rng = np.random.default_rng(0)
    for _ in range(40):
        ends = np.eye(7)[rng.integers(7, size=(2, rng.integers(1, 9)))]
        for matrix in (ends[0] - ends[1], ends[0] + ends[1]):
            assert rank(sparse.csr_array(matrix)) == np.linalg.matrix_rank(matrix)

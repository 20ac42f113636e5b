"""The penalty helpers."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_lift import InputError, NotLogConcaveError, add_term, penalties
from pymc_lift import convex as cx
from pymc_lift.graph import read_model
from tests.graph.agreement import assert_agrees, labels
from tests.graph.posterior import draws_of, rejection
from tests.montecarlo import assert_follows, assert_same_law

W = np.array([0.5, 1.0, 2.0])
GROUPS = [["b", "a", "b"], ["c", "a", "b"]]
AXES = (-2, -1)


def groups(x):
    members = (np.array(GROUPS) == label for label in "abc")
    return sum(w * np.linalg.norm(x[:, m], axis=1) for w, m in zip(W, members, strict=True))


def isotropic(x):
    down, across = np.diff(x, axis=1, append=x[:, -1:]), np.diff(x, append=x[..., -1:])
    return np.hypot(down, across).sum(AXES)


# For each penalty on a 2 x 3 matrix: the helper, and its definition on a stack of matrices.
NORMS = {
    "l1": (lambda x: penalties.l1("p", x, W), lambda x: (W * abs(x)).sum(AXES)),
    "l2": (lambda x: penalties.l2("p", x, 2), lambda x: 2 * np.linalg.norm(x, axis=AXES)),
    "linf": (lambda x: penalties.linf("p", x, 2), lambda x: 2 * abs(x).max(AXES)),
    "group_lasso": (lambda x: penalties.group_lasso("p", x, GROUPS, W), groups),
    "nuclear_norm": (
        lambda x: penalties.nuclear_norm("p", x, 2),
        lambda x: 2 * np.linalg.norm(x, "nuc", AXES),
    ),
    "fused_lasso": (
        lambda x: penalties.fused_lasso("p", x, W, 2),
        lambda x: (W * abs(x)).sum(AXES) + 2 * abs(np.diff(x)).sum(AXES),
    ),
    "add_term": (
        lambda x: add_term("p", [cx.L1Norm(), cx.Term(cx.L2Norm(), weight=3)], x, 0.5),
        lambda x: 0.5 * abs(x).sum(AXES) + 1.5 * np.linalg.norm(x, axis=AXES),
    ),
}
OTHERS = {
    "elastic_net": (
        lambda x: penalties.elastic_net("p", x, 0.3, W / 2),
        lambda x: (0.3 * abs(x) + W * x**2 / 4).sum(AXES),
    ),
    "total_variation": (
        lambda x: penalties.total_variation("p", x, 0.4),
        lambda x: 0.4 * (abs(np.diff(x)).sum(AXES) + abs(np.diff(x, axis=1)).sum(AXES)),
    ),
    "signal": (
        lambda x: penalties.total_variation("p", x[0], 1.5),
        lambda x: 1.5 * abs(np.diff(x[:, 0])).sum(1),
    ),
    "isotropic": (
        lambda x: penalties.total_variation("p", x, 0.5, isotropic=True),
        lambda x: 0.5 * isotropic(x),
    ),
    "trend_filter": (
        lambda x: penalties.trend_filter("p", x),
        lambda x: abs(np.diff(x, 2)).sum(AXES),
    ),
    "hinge": (lambda x: penalties.hinge("p", x, W), lambda x: (W * x.clip(0)).sum(AXES)),
    "huber": (
        lambda x: penalties.huber("p", x - 0.5, 1.2, 0.7),
        lambda x: 1.2 * special.huber(0.7, x - 0.5).sum(AXES),
    ),
    "custom": (
        lambda x: add_term(
            "p", cx.CustomFunction(lambda z: z[0] ** 4, lambda z: 4 * z**3), x[0, 1]
        ),
        lambda x: x[:, 0, 1] ** 4,
    ),
}


@pytest.mark.parametrize("name", NORMS)
def test_under_a_norm_the_norm_is_gamma(name):
    add, definition = NORMS[name]
    with pm.Model() as model:
        add(pm.Flat("x", shape=(2, 3)))
    assert_follows(definition(draws_of(model, "x").reshape(-1, 2, 3)), stats.gamma(6))


@pytest.mark.parametrize("name", OTHERS)
def test_a_penalised_normal(name):
    add, definition = OTHERS[name]
    with pm.Model() as model:
        add(pm.Normal("x", shape=(2, 3)))
    free = np.random.default_rng(10).normal(size=(300_000, 2, 3))
    assert_same_law(draws_of(model, "x", draws=2000), rejection(free, -definition(free)))


@pytest.mark.parametrize("name", NORMS | OTHERS)
def test_the_model_holds_the_definition_and_its_gradient(name):
    add, definition = (NORMS | OTHERS)[name]
    with pm.Model() as model:
        term = add(x := pm.Flat("x", shape=(2, 3)))
    assert labels(read_model(model)).isdisjoint({"convex expression"})
    at, direction = np.random.default_rng(0).normal(size=(2, 2, 3))
    value, slope = pytensor.function([x], [term, pt.grad(term, x)], "FAST_COMPILE")(at)
    here, ahead = -definition(np.stack([at, at + 1e-7 * direction]))
    assert value == pytest.approx(here)
    assert (slope * direction).sum() == pytest.approx((ahead - here) * 1e7, abs=1e-4)


@pytest.mark.parametrize(
    "add",
    [penalties.l1, lambda name, x, w: add_term(name, cx.Term(cx.L1Norm(0.5), weight=2), x, w)],
)
def test_a_learnt_weight_keeps_its_prior_when_the_penalty_is_normalised(add):
    with pm.Model() as model:
        weight = pm.Gamma("weight", 6, 2)
        add("p", pm.Flat("x", shape=3), weight)
        pm.Potential("constant", 3 * pt.log(weight))
    assert [scale.name for scale in read_model(model).scales] == ["weight"]
    assert_follows(draws_of(model, "weight"), stats.gamma(6, scale=0.5))


def test_the_domain_of_a_supplied_function_is_a_wall():
    with pm.Model() as model:
        add_term("p", cx.NegativeLog([1, 0]), pm.Normal("x", shape=2))
    assert len(assert_agrees(model).target.walls) == 1


def test_a_supplied_function_needs_an_affine_argument():
    with pm.Model() as model:
        add_term("p", cx.L1Norm(), pt.exp(pm.Normal("x")) - 1)
    with pytest.raises(NotLogConcaveError, match="'p'"):
        read_model(model)


@pytest.mark.parametrize(
    "add",
    [
        lambda x: penalties.l1("p", x, -1),
        lambda x: penalties.l1("p", x, np.nan),
        lambda x: penalties.l2("p", x, W),
        lambda x: penalties.group_lasso("p", x, [0, 1]),
        lambda x: penalties.huber("p", x, delta=0),
        lambda x: penalties.nuclear_norm("p", x),
        lambda x: penalties.trend_filter("p", x, order=-1),
        lambda x: penalties.total_variation("p", x[0]),
    ],
)
def test_bad_arguments_are_named(add):
    with pm.Model(), pytest.raises(InputError, match="'p'"):
        add(pm.Normal("x", shape=3))

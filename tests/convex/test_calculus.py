"""The oracle calculus, against closed forms and the conditions that define each oracle."""

import numpy as np
import pytest
from scipy import optimize

from pymc_lift.convex import (
    Box,
    CustomFunction,
    Exponential,
    Huber,
    L1Norm,
    L2Ball,
    L2Norm,
    LogSumExp,
    NegativeLog,
    Quadratic,
    Softplus,
    Sum,
    Term,
    fused_lasso,
    project_epigraph,
    prox_with_height,
    separate_by_projection,
    separate_by_subgradient,
    separate_lifted,
)
from pymc_lift.convex.calculus import ORACLE_CASES
from pymc_lift.convex.lifting.lifted_set import contains, separate, settle
from pymc_lift.errors import InputError, OracleError
from tests.closed_forms import L1_BY_PROX, L1_BY_SUBGRADIENT, l1, soft_threshold
from tests.kernel.instances import LIFTS, Instance, lifted_about

MATRIX = np.random.default_rng(0).normal(size=(4, 3))


def misfit(x):
    return ((x @ MATRIX.T - 1) ** 2).sum(axis=-1) / 2


# Each function of three entries, with its value written out in NumPy.
FUNCTIONS = {
    "l1": (L1Norm(), l1),
    "least squares": (Term(Quadratic(), MATRIX, -1.0), misfit),
    "logistic": (Term(Softplus(), MATRIX), lambda x: np.logaddexp(0, x @ MATRIX.T).sum(axis=-1)),
    "exponential": (Exponential(), lambda x: np.exp(x).sum(axis=-1)),
    "log-sum-exp": (LogSumExp(), lambda x: np.log(np.exp(x).sum(axis=-1))),
    "fused lasso": (fused_lasso(3, 1.0, 2.0), lambda x: l1(x) + 2 * l1(np.diff(x))),
    "prox callable": (L1_BY_PROX, l1),
    "subgradient callable": (L1_BY_SUBGRADIENT, l1),
}


def cloud(rng, about, count=3000):
    """Return points at many distances, so that some test a claim closely."""
    return about + 10 ** rng.uniform(-3, 0.5, (count, 1)) * rng.normal(size=(count, len(about)))


@pytest.mark.parametrize("a", [0.1, 1.0, 30.0])
@pytest.mark.parametrize("t", [-500.0, -0.01, 0.02, 100.0])
def test_projection_on_a_cone_has_its_closed_form(a, t):
    x = np.array([3.0, -4.0])
    height = max((5 * a + t) / (1 + a**2), 0.0)
    expected = (x, t) if a * t >= 5 else (x * a * height / 5, height)
    np.testing.assert_allclose(
        np.append(*project_epigraph(L2Norm(), x, t, a)), np.append(*expected), atol=1e-5
    )


@pytest.mark.parametrize("a", [0.5, 3.0])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_projection_is_on_the_graph_and_no_point_of_the_graph_is_nearer(name, a):
    (function, value), rng = FUNCTIONS[name], np.random.default_rng(1)
    for x in 2 * rng.normal(size=(4, 3)):
        point = np.append(x, value(x) / a - rng.exponential())
        foot = np.append(*project_epigraph(function, x, point[3], a))
        assert value(foot[:3]) == pytest.approx(a * foot[3], abs=1e-3)
        others = cloud(rng, foot[:3])
        distances = np.linalg.norm(np.column_stack([others, value(others) / a]) - point, axis=1)
        assert distances.min() > np.linalg.norm(foot - point) - 1e-4


def test_projection_from_outside_a_barrier():
    x, t = project_epigraph(NegativeLog(), [-2.0], 0.5)
    root = optimize.brentq(lambda u: u + 2 + (np.log(u) + 0.5) / u, 1e-9, 10)
    np.testing.assert_allclose([x[0], t], [root, -np.log(root)], atol=1e-6)


def test_projection_whose_multiplier_is_zero():
    # The point is beside the wall of the domain, high above the graph.
    f = CustomFunction(
        lambda x: x[0] if x[0] >= 0 else np.inf, prox=lambda x, step: np.maximum(x - step, 0)
    )
    np.testing.assert_allclose(np.append(*project_epigraph(f, [-2.0], 5.0)), [0, 5], atol=1e-6)


def test_prox_with_height_minimises_its_objective():
    x, s, a, step = np.array([2.0, -0.3]), 0.7, 3.0, 0.4

    def objective(p):
        huber = np.where(np.abs(p[:2]) < 1, p[:2] ** 2 / 2, np.abs(p[:2]) - 0.5).sum()
        return step * (huber + a * p[2]) + ((p - np.append(x, s)) ** 2).sum() / 2

    expected = optimize.minimize(objective, np.zeros(3)).x
    np.testing.assert_allclose(
        np.append(*prox_with_height(Huber(), x, s, a, step)), expected, atol=1e-5
    )


def test_inner_solver_gives_the_prox_of_least_squares():
    x = np.array([1.0, -2.0, 0.5])
    expected = np.linalg.solve(np.eye(3) + 0.7 * MATRIX.T @ MATRIX, x + 0.7 * MATRIX.sum(axis=0))
    np.testing.assert_allclose(Sum(FUNCTIONS["least squares"][0]).prox(x, 0.7), expected, atol=1e-7)


def test_projection_separates():
    project = lambda x: x / max(np.linalg.norm(x), 1.0)
    assert separate_by_projection(project, [0.6, 0.7]) is None
    for length in (5.0, 1 + 1e-12):
        normal, offset = separate_by_projection(project, length * np.array([0.6, 0.8]))
        np.testing.assert_allclose(normal / offset, [0.6, 0.8], atol=1e-4)


def test_subgradient_separates_by_the_tangent():
    assert separate_by_subgradient(Quadratic(), [1.0, 2.0], 1.3, a=2.0) is None
    normal, offset = separate_by_subgradient(Quadratic(), [1.0, 2.0], 1.2, a=2.0)
    np.testing.assert_allclose([*normal, offset], [1.0, 2.0, -2.0, 2.5])


@pytest.mark.parametrize("oracles", ORACLE_CASES)
@pytest.mark.parametrize("name", ["least squares", "logistic", "prox callable"])
def test_cuts_of_the_double_lift_separate_and_touch(name, oracles):
    (f, value), rng, a, b = FUNCTIONS[name], np.random.default_rng(2), 2.0, 3.0
    xs = rng.uniform(-1.5, 1.5, (20_000, 3))
    floor = np.column_stack([xs, l1(xs) / a, (value(xs) + l1(xs)) / b])
    verdicts = set()
    for point in floor[:30] * [1.1, 1.1, 1.1, 1, 1] + rng.normal(0.4, 0.5, (30, 5)):
        x, s, t = point[:3], *point[3:]
        broken = [np.abs(x).max() > 1.5, l1(x) > a * s, value(x) + a * s > b * t, True].index(True)
        verdicts.add(broken)
        cut = separate_lifted(point, f, L1Norm(), Box(-1.5, 1.5), a, b, oracles)
        assert (cut is None) == (broken == 3)
        if cut is not None:
            assert cut[0] @ point > cut[1]
            assert -0.3 * np.linalg.norm(cut[0]) < (floor @ cut[0]).max() - cut[1] < 1e-8
    assert verdicts == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("oracles", "used"), [("subgradient", ""), ("prox-h", "h"), ("prox", "fh")]
)
def test_each_case_calls_the_oracles_that_it_names(oracles, used):
    calls = set()

    def spy(role):
        return CustomFunction(
            l1,
            lambda x: calls.add((role, False)) or np.sign(x),
            lambda x, step: calls.add((role, True)) or soft_threshold(x, step),
        )

    for point in ([1.0, 0.0, 9.0], [1.0, 2.0, 0.0]):
        separate_lifted(point, spy("f"), spy("h"), oracles=oracles)
    assert calls == {(role, role in used) for role in "fh"}


@pytest.mark.parametrize("oracles", ORACLE_CASES)
@pytest.mark.parametrize("lift", LIFTS)
def test_compiled_oracles_agree_with_the_set_in_numpy(lift, oracles):
    instance, rng = Instance(lift, 3, 0, oracles), np.random.default_rng(3)
    lifted, steps = instance.lifted, cloud(rng, np.zeros(instance.q.size))
    inside = instance.contains(steps)
    for step, expected in zip(steps[:300], inside, strict=False):
        face, excess = separate(lifted, step, lifted.values.size)
        assert (face == lifted.values.size) == expected
        if not expected:
            assert excess > 0
            assert ((steps[inside] - step) @ lifted.normal + excess).max() < 1e-8
        assert contains(lifted, step) == expected


def test_settle_wants_a_finite_energy_inside_K():
    _, lifted = lifted_about([0.5, 0.5], NegativeLog(), K=Box(upper=0.9) & L2Ball())
    assert settle(lifted, np.array([0.5, 0.25]), lifted.values.size)
    assert lifted.values[-1] == pytest.approx(np.log(8))
    for point in ([-0.1, 0.5], [0.95, 0.1], [0.8, 0.8], [np.nan, 0.5]):
        assert not settle(lifted, np.array(point), lifted.values.size)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: separate_lifted([0.0, 0.0], L1Norm(), oracles="dual"), InputError, "one of"),
        (lambda: separate_lifted([0.0], L1Norm()), InputError, "heights"),
        (lambda: separate_lifted([0.0, 0.0], L1Norm(), a=0.0), InputError, "positive"),
        (lambda: project_epigraph(L1Norm(), [1.0], 0.0, a=-1.0), InputError, "positive"),
        (lambda: project_epigraph(L1Norm(), [1.0], np.nan), InputError, "height"),
        (lambda: prox_with_height(L1Norm(), [1.0], 0.0, 1.0, step=0.0), InputError, "positive"),
        (lambda: separate_by_subgradient(NegativeLog(), [-1.0], 0.0), OracleError, "prox"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()

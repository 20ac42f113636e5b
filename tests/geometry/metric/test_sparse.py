"""The sparse metric and the remainder's Hessian, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.lifting.metric import apply_inverse_metric, colour
from pymc_lift.convex.lifting.sparse import follow_weights, log_determinant, multiply_root_transpose
from pymc_lift.geometry.metric.hessian import Pattern, find_neighbours, mean_hessian
from pymc_lift.geometry.metric.metrics import SPARSE
from pymc_lift.geometry.metric.scores import corrected
from pymc_lift.geometry.metric.sparse import diagonal_metric, sparse_metric
from pymc_lift.geometry.metric.sparsity import choose_metric
from pymc_lift.native.matrices import dense, differences, identity

DIM = 120
TERMS = [cx.Term(cx.Quadratic(), slot=0), cx.Term(cx.L1Norm(), slot=1)]


def hierarchy(dim=DIM):
    return sparse.hstack([-np.ones((dim - 1, 1)), sparse.eye_array(dim - 1)], format="csr")


def lattice(side):
    step, same = differences(side), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)], format="csr")


ROOTS = {
    "hierarchy": [hierarchy(), identity(DIM)],
    "lattice and a sum": [lattice(11), 0.1 * identity(121), np.ones((1, 121))],
    "wide": [np.random.default_rng(0).normal(size=(15, DIM)), identity(DIM)],
}


def applied(function, record, dim):
    rows = np.eye(dim)
    for row in rows:
        function(record, row)
    return rows.T


@pytest.mark.parametrize("roots", ROOTS.values(), ids=ROOTS)
def test_the_metric_follows_the_weights(roots):
    metric, dim = sparse_metric(roots, TERMS, np.inf), roots[0].shape[1]
    packed, basis, gaps = metric.pack(), dense(metric.basis()), []
    for ratios in ([1.0, 1.0], [300.0, 0.2], [0.01, 7.0]):
        follow_weights(packed.root, np.array(ratios))
        factors = ratios[0], ratios[1] ** 2, 1.0
        precision = sum(k * dense(root.T @ root) for k, root in zip(factors, roots, strict=False))
        precision = basis.T @ precision @ basis
        inverse, root = (applied(f, packed, dim) for f in (apply_inverse_metric, colour))
        np.testing.assert_allclose(inverse @ precision, np.eye(dim), atol=1e-6)
        np.testing.assert_allclose(root.T @ precision @ root, np.eye(dim), atol=1e-6)
        undone = applied(multiply_root_transpose, packed.root, dim) @ root
        np.testing.assert_allclose(undone, np.eye(dim), atol=1e-6)
        gaps.append(log_determinant(packed.root) - np.linalg.slogdet(precision)[1] / 2)
    np.testing.assert_allclose(gaps, 0, atol=1e-6)


def test_a_hierarchy_has_no_fill_and_is_chosen():
    roots = [hierarchy(20_000), 0.01 * identity(20_000)]
    target = assemble(20_000, [cx.Term(cx.Quadratic(), root) for root in roots])
    metric = choose_metric(target, roots)
    assert metric.structure == SPARSE and metric.columns.size == 19_999


def test_a_costly_factor_is_declined():
    assert sparse_metric([np.random.default_rng(0).normal(size=(300, 200))], [], 1e5) is None


def test_a_correction_finds_the_axes_that_the_structure_misses():
    rng, dim = np.random.default_rng(0), 2000
    axes = np.linalg.qr(rng.normal(size=(dim, 2)))[0]
    white, widths = rng.normal(size=(120, dim)), np.array([30.0, 1 / 30])
    draws, scores = (white + (white @ axes * (k - 1)) @ axes.T for k in (widths, 1 / widths))
    metric = corrected(diagonal_metric([identity(dim)], []), draws, scores)
    wide, narrow = np.argmin(metric.stretches), np.argmax(metric.stretches)
    found = metric.to_u(metric.axes[[wide, narrow]])
    assert (np.abs(np.diag(found @ axes)) > 0.9).all()
    assert metric.stretches[wide] < 0.2 and metric.stretches[narrow] > 5
    assert metric.stretches.size < 10


@pytest.mark.parametrize("rows", [hierarchy(400), differences(400, 2), lattice(20)])
def test_the_mean_hessian_takes_few_gradients(rows):
    target = replace(assemble(400), remainder=(cx.Term(cx.Softplus(), rows).resolved(400),))
    points, deviations = np.random.default_rng(0).normal(size=(5, 400)), np.ones(400)
    pattern = Pattern.of(find_neighbours(target, points[0], deviations), np.ones(400, bool))
    assert pattern.cost < 15
    chances = 1 / (1 + np.exp(-(rows @ points.T)))
    expected = rows.T @ sparse.diags_array((chances * (1 - chances)).mean(axis=1)) @ rows
    found = mean_hessian(target, pattern, points, deviations)
    np.testing.assert_allclose(found.toarray(), expected.toarray(), rtol=1e-3, atol=1e-6)


def test_a_large_dense_hessian_is_given_up():
    rows = np.random.default_rng(0).normal(size=(5, 1000))
    target = replace(assemble(1000), remainder=(cx.Term(cx.Softplus(), rows).resolved(1000),))
    assert find_neighbours(target, np.zeros(1000), np.ones(1000)) is None

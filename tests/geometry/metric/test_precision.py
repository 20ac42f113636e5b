"""Factors of a precision, and their correction from draws."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.signal import lfilter

from pymc_lift import sample_target
from pymc_lift.convex import Quadratic, Term
from pymc_lift.geometry.metric.metrics import DenseMetric
from pymc_lift.geometry.metric.precision import BANDED, DENSE, correct, factor, solve
from pymc_lift.native.matrices import dense, differences, identity
from tests.montecarlo import assert_follows, flat


def whitening(metric):
    """Return the matrix that takes a standard normal to u."""
    if metric.structure == DENSE:
        return metric.root
    return metric.to_u(np.linalg.inv(metric.lower())).T


def ring(dim):
    """Return the second differences around a circle."""
    return differences(dim + 2, 2) @ identity(dim)[np.arange(dim + 2) % dim]


@pytest.mark.parametrize("structure", [DENSE, BANDED])
@pytest.mark.parametrize(("dim", "order"), [(80, 1), (80, 3), (120, 0)])
def test_factor_inverts_the_precision(structure, dim, order):
    roots = [differences(dim, order) * 3.0 if order else np.ones((1, dim)), identity(dim)]
    metric = factor(roots, structure)
    white = whitening(metric).T
    precision = sum(dense(root.T @ root) for root in roots)
    np.testing.assert_allclose(white @ precision @ white.T, np.eye(dim), atol=1e-8)


def test_correction_finds_a_wide_direction_and_ignores_noise():
    draws = np.random.default_rng(0).standard_normal((400, 20)) * np.r_[10.0, np.ones(19)]
    values = np.linalg.svd(correct(DenseMetric(np.eye(20)), draws).root, compute_uv=False)
    assert 8 < values[0] < 12
    np.testing.assert_allclose(values[1:], values[1])


def test_correction_does_not_take_swinging_draws_for_a_wide_direction():
    """Every direction has the same variance, so a stretch is a false alarm."""
    noise, plain = (
        np.random.default_rng(0).standard_normal((200, 130, 10)),
        DenseMetric(np.eye(10)),
    )
    roots = (correct(plain, draws[25:]).root for draws in lfilter([1], [1, 0.8], noise, axis=1))
    assert np.mean([np.linalg.cond(root) > 1.01 for root in roots]) < 0.3


@pytest.mark.parametrize(("structure", "dim"), [(BANDED, 90), (BANDED, 300), (DENSE, 300)])
def test_factor_keeps_the_modes_that_a_stiff_prior_leaves_free(structure, dim):
    roots = [differences(dim, 3) * 1e8, identity(dim)]
    metric = factor(roots, structure)
    white = np.vstack([dense(root) for root in roots]) @ whitening(metric)
    np.testing.assert_allclose(np.linalg.svd(white, compute_uv=False), 1, atol=0.05)
    np.testing.assert_allclose(solve(roots, structure, np.ones(dim)), 1, atol=1e-3)


def test_a_ring_is_reordered_into_a_narrow_band():
    roots, u = (
        [30 * ring(200), sparse.diags_array(np.logspace(-1, 1, 200), format="csr")],
        np.arange(200.0),
    )
    metric, precision = factor(roots, BANDED), sum(dense(root.T @ root) for root in roots)
    assert metric.band.shape[1] <= 6
    white = whitening(metric)
    np.testing.assert_allclose(white.T @ precision @ white, np.eye(200), atol=1e-8)
    np.testing.assert_allclose(metric.basis() @ metric.to_y(u), u)
    np.testing.assert_allclose(solve(roots, BANDED, precision @ u), u, atol=1e-6)


@pytest.mark.parametrize(
    "rough", [1e7 * differences(300, 3), 1e4 * ring(300)], ids=["line", "ring"]
)
def test_draws_under_a_stiff_smoothness_prior_are_nearly_independent(rough):
    data = np.sin(np.linspace(0, 6, 300))
    f = [Term(Quadratic(), rough), Term(Quadratic(), offset=-data)]
    result = sample_target(300, f, draws=2000, tune=200, chains=2, random_seed=0, progressbar=False)
    _, values, modes = np.linalg.svd(dense(rough))
    precisions = 1 + np.pad(values, (0, 300 - values.size)) ** 2
    white = (flat(result, "x") @ modes.T - modes @ data / precisions) * np.sqrt(precisions)
    assert_follows(white[:, -10:], stats.norm())
    assert max(np.corrcoef(mode[1:], mode[:-1])[0, 1] for mode in white.T[-10:]) < 0.3

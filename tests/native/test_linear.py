"""Compiled products against NumPy's."""

import numpy as np
import pytest
from scipy import linalg, sparse

from pymc_lift.native import linear, matrices, single

RNG = np.random.default_rng(0)
MATRICES = {
    **{f"dense {n}": RNG.normal(size=(5, n)) for n in (1, 3, 4, 7, 13)},
    "dense, past a mask and a line": RNG.normal(size=(19, 131)),
    "small, in whole lines": RNG.normal(size=(16, 10)),
    "no rows": np.zeros((0, 4)),
    "zeros": sparse.csr_array((40, 30)),
    "differences": matrices.differences(60, 2),
    "scattered": sparse.csr_array(RNG.normal(size=(50, 70)) * (RNG.random((50, 70)) < 0.15)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_products(name):
    matrix, rng = MATRICES[name], np.random.default_rng(1)
    y, x = (rng.normal(size=size) * (rng.random(size) < 0.8) for size in matrix.shape)
    operator, image, adjoint = linear.pack_matrix(matrix), y.copy(), x.copy()
    linear.add_image(operator, x, image)
    linear.add_adjoint(operator, -2.0, y, adjoint)
    np.testing.assert_allclose(image, y + matrix @ x, atol=1e-13)
    np.testing.assert_allclose(adjoint, x - 2 * y @ matrix, atol=1e-13)


@pytest.mark.parametrize("shape", [(1, 1), (5, 4), (37, 13)])
def test_products_in_single_precision(shape):
    rng, (rows, dim) = np.random.default_rng(1), shape
    matrix, y, x = rng.normal(size=shape), rng.normal(size=rows), rng.normal(size=16)
    operator, image, adjoint = single.pack_single(matrix), y.copy(), x.copy()
    single.add_single_image(operator, x, image)
    single.add_single_adjoint(operator, -2.0, y, adjoint)
    np.testing.assert_allclose(image, y + matrix @ x[:dim], atol=1e-5)
    np.testing.assert_allclose(adjoint, x - 2 * np.pad(y @ matrix, (0, 16 - dim)), atol=1e-5)


def test_a_diagonal_may_be_shorter_than_the_vector():
    out = np.zeros(2)
    linear.add_image(linear.pack_diagonal(np.array([2.0, 3.0])), np.array([1.0, 2.0, 9.0]), out)
    assert list(out) == [2, 6]


@pytest.mark.parametrize(
    ("size", "width"), [(12, 0), (2, 1), (3, 1), (12, 1), (13, 1), (12, 2), (12, 5)]
)
def test_band_solves(size, width):
    rng = np.random.default_rng(width)
    band, vector = 0.3 * rng.normal(size=(size, width)), rng.normal(size=size)
    lower = np.eye(size) + sum(np.diag(band[k:, width - k], -k) for k in range(1, width + 1))
    for solve, matrix in ((linear.solve_lower, lower), (linear.solve_upper, lower.T)):
        solution = vector.copy()
        solve(band, solution)
        np.testing.assert_allclose(solution, linalg.solve(matrix, vector))

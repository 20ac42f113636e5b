"""Triangular factors of a precision with a unit diagonal, given as a sum of ``B.T @ B``.

Forming the sum squares the condition number. That of a smoothness prior can be 1e16 with every
pivot near one, so the test is a solve, and where that shows lost digits QR takes over.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse

from pymc_lift.geometry.gram import cross
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

_DENSE_PRODUCTS = 100  # up to this dimension, a sparse product is mostly overhead
_BLOCK, _WORST_CONDITION = 64, 1e11


def is_accurate(solve: Callable[[np.ndarray], np.ndarray], dim: int) -> bool:
    """Estimate the condition number by two steps of inverse iteration."""
    first = solve(np.cos(np.arange(dim) ** 2.0))
    return bool(np.abs(solve(first)).max() < _WORST_CONDITION * np.abs(first).max())


def _ridge(roots: Sequence[Matrix], size: float) -> Matrix:
    """Return rows that keep the factor regular, and give an unused column a unit precision."""
    used = sum(np.ones(root.shape[0]) @ abs(root) for root in roots) > 0
    return sparse.diags_array(np.where(used, size, 1.0), format="csr")


def dense_upper(roots: Sequence[Matrix], dim: int) -> np.ndarray:
    """Return the upper triangle U for which ``U.T @ U`` is the precision."""
    gram = np.zeros((dim, dim))
    for root in roots:
        gram += matrices.dense(cross(root))
    np.fill_diagonal(gram, 1.0)
    upper, failed = linalg.lapack.dpotrf(gram.T, overwrite_a=True)
    if not failed and is_accurate(lambda b: linalg.lapack.dpotrs(upper, b)[0], dim):
        return upper
    upper, step = _ridge(roots, 1e-14).toarray(), max(dim, 1000)
    for root in roots:
        for start in range(0, root.shape[0], step):
            rows = matrices.dense(root[start : start + step])
            upper = np.linalg.qr(np.vstack([rows, upper]), mode="r")
    return upper


def banded_lower(roots: Sequence[Matrix], dim: int, width: int) -> np.ndarray:
    """Return the lower factor of a band matrix. Row k holds its k-th diagonal, as in LAPACK."""
    lower = np.zeros((width + 1, dim))
    if dim > _DENSE_PRODUCTS and 4 * width > dim:
        _store_rows(dense_upper(roots, dim), lower)
        return lower
    for root in roots:
        rows = root if dim <= _DENSE_PRODUCTS else sparse.csr_array(root)
        row, column, values = matrices.cells(rows.T @ rows)
        below = row >= column
        lower[(row - column)[below], column[below]] += values[below]
    lower[0] = 1.0
    found, failed = linalg.lapack.dpbtrf(lower, lower=True)
    if not failed and is_accurate(lambda b: linalg.lapack.dpbtrs(found, b, lower=True)[0], dim):
        return found
    return _banded_qr(sparse.vstack([*map(sparse.csr_array, roots), _ridge(roots, 1e-11)]), width)


def _store_rows(upper: np.ndarray, lower: np.ndarray) -> None:
    """Copy the rows of an upper triangle to the columns of a band, with a positive diagonal."""
    signs = np.sign(upper.diagonal())
    for k, out in enumerate(lower):
        diagonal = upper.diagonal(k)
        out[: diagonal.size] = signs[: diagonal.size] * diagonal


def _banded_qr(rows: Matrix, width: int) -> np.ndarray:
    """Reduce a block of columns at a time, carrying over what reaches into the next."""
    rows = sparse.csr_array(rows)
    rows.eliminate_zeros()
    rows = rows[np.diff(rows.indptr) > 0]
    first = np.minimum.reduceat(rows.indices, rows.indptr[:-1])
    rows, first = rows[np.argsort(first)], np.sort(first)
    dim, step = rows.shape[1], max(_BLOCK, width)
    lower, carried = np.zeros((width + 1, dim)), np.zeros((0, 0))
    for start in range(0, dim, step):
        begin, end = np.searchsorted(first, [start, start + step])
        fresh = rows[begin:end, start : start + step + width].toarray()
        carried = np.pad(carried, [(0, 0), (0, fresh.shape[1] - carried.shape[1])])
        upper = np.asarray(np.linalg.qr(np.vstack([carried, fresh]), mode="r"))
        _store_rows(upper[:step], lower[:, start : start + step])
        carried = upper[step:, step:]
    return lower

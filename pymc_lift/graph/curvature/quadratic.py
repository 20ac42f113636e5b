"""Quadratic forms, rewritten as sums of squares."""

import numpy as np
from scipy import sparse

from pymc_lift.graph.curvature.atoms import apply
from pymc_lift.graph.curvature.forms import Atom, Form, compact
from pymc_lift.graph.curvature.stacking import Stacking
from pymc_lift.native import matrices

_ROUNDING = 1e-12  # what is left of two sums that cancel, relative to their size


def is_quadratic(atom: Atom) -> bool:
    """Tell whether an atom is a product of two affine forms."""
    return atom.kind == "product" or (atom.kind == "square" and atom.catalogued)


def complete_squares(form: Form) -> Form:
    """Rewrite products and subtracted squares as squares, in entries that are convex in all."""
    atoms = [atom for atom in form.atoms if is_quadratic(atom)]
    if all(a.kind == "square" and (matrices.entries(form.parts[a]) >= 0).all() for a in atoms):
        return form
    entries = []
    for k in range(form.size):
        entry = form.take(np.array([k]))
        squares = _squares(entry, [atom for atom in atoms if atom in entry.atoms])
        if squares is None:
            return form
        entries.append(Form(entry.without(atoms).parts, np.zeros(1)) + squares)
    return Form.join(entries).reshape(form.shape)


def _squares(entry: Form, atoms: list[Atom]) -> Form | None:
    """Return an entry's quadratic atoms and its offset as squares plus an affine form."""
    if not atoms:
        return Form.of(entry.offset)
    weights = np.concatenate([matrices.dense(entry.parts[atom])[0] for atom in atoms])
    left = Form.join([atom.argument for atom in atoms])
    right = Form.join([a.second if a.kind == "product" else a.argument for a in atoms]) * weights
    sources = [source for source in {**left.parts, **right.parts} if not isinstance(source, Atom)]
    x = Form.join([Form.whole(source) for source in sources])
    first, second = (matrices.tidy(Stacking(sources).coefficients(form)) for form in (left, right))
    if not (sparse.issparse(first) and sparse.issparse(second)):
        matrices.check_entries(x.size**2, "A quadratic form")
    square = first.T @ second
    square = matrices.tidy((square + square.T) / 2)
    slope = left.offset @ second + right.offset @ first
    constant = left.offset @ right.offset
    if not np.isfinite(matrices.entries(square)).all():
        return Form.of(np.nan)
    root = _sparse_root(square) if sparse.issparse(square) else None
    shift = np.zeros(0 if root is None else root.shape[0])
    if root is None:
        root = _dense_root(matrices.dense(square))
        if root is None:
            return None
        # Centring the squares keeps precision, and lets a square root see a norm.
        lengths = np.maximum(np.linalg.norm(root, axis=0), 1e-300)
        shift = np.linalg.lstsq((root / lengths).T, slope / 2 / lengths, rcond=None)[0]
        slope = _difference(slope, 2 * shift @ root, 2 * np.abs(shift) @ np.abs(root))
        constant = _difference(constant, shift @ shift, shift @ shift)
    squares = apply("square", x.mapped(compact(root)) + shift).sum()
    return squares + x.mapped(slope[None]) + constant + entry.offset


def _difference(first: np.ndarray, second: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where(np.abs(first - second) <= _ROUNDING * size, 0.0, first - second)


def _dense_root(square: np.ndarray) -> np.ndarray | None:
    """Return R with ``R.T @ R == square``, if there is one."""
    diagonal = np.diag(square)
    if (diagonal < 0).any() or square[diagonal == 0].any():
        return None
    used = np.flatnonzero(diagonal)
    scale = np.sqrt(diagonal[used])
    values, vectors = np.linalg.eigh(square[np.ix_(used, used)] / scale / scale[:, None])
    noise = 1e-15 * used.size * values.max(initial=0.0)
    if (values < -10 * noise).any():
        return None
    kept = values > noise
    root = np.zeros((kept.sum(), len(square)))
    root[:, used] = (vectors[:, kept] * np.sqrt(values[kept])).T * scale
    return root


def _sparse_root(square: sparse.csr_array) -> sparse.csr_array | None:
    """Write a diagonally dominant matrix, such as a graph's Laplacian, with a row for each edge."""
    diagonal = square.diagonal()
    spare = _difference(diagonal, matrices.row_sizes(square) - np.abs(diagonal), np.abs(diagonal))
    if (spare < 0).any():
        return None
    edges = sparse.triu(square, 1).tocoo()
    unit = sparse.eye_array(len(spare), format="csr")
    pairs = unit[edges.row] + matrices.scale_rows(unit[edges.col], np.sign(edges.data))
    rows = sparse.vstack([pairs, unit[np.flatnonzero(spare)]], format="csr")
    return matrices.scale_rows(rows, np.sqrt(np.append(np.abs(edges.data), spare[spare > 0])))

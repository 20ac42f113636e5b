"""Matching forms against the shapes that the rules look for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_lift.graph.curvature.forms import Form, place
from pymc_lift.native import matrices


class Gathered(NamedTuple):
    """A flat form as ``coefficients @ function(argument) + offset``."""

    coefficients: sparse.csr_array
    argument: Form
    offset: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """How many values of the function each entry sums."""
        return np.diff(self.coefficients.indptr)

    @property
    def summands(self) -> Form:
        """The argument that goes with each stored coefficient."""
        return self.argument.take(self.coefficients.indices)


def gather(form: Form, kind: str) -> Gathered | None:
    """Match a form that holds only constants and values of one entrywise function."""
    atoms = form.atoms
    if not atoms or any(atom.kind != kind for atom in atoms) or form.without(atoms).uses().any():
        return None
    starts = np.cumsum([0, *(atom.size for atom in atoms)])
    blocks = [(0, start, form.parts[atom]) for start, atom in zip(starts, atoms, strict=False)]
    coefficients = sparse.csr_array(place(blocks, (form.size, starts[-1])), copy=True)
    coefficients.eliminate_zeros()
    argument = Form.join([atom.argument for atom in atoms])
    return Gathered(coefficients, argument, form.offset.ravel())


def single(form: Form, kind: str) -> tuple[np.ndarray, Form, np.ndarray] | None:
    """Match ``scale * function(argument) + shift`` entry by entry, and return the three."""
    found = gather(form, kind)
    if found is None or (found.counts != 1).any():
        return None
    scale = found.coefficients.data.reshape(form.shape)
    return scale, found.summands.reshape(form.shape), form.offset


def ratio(form: Form, base: Form) -> np.ndarray | None:
    """Return the factors by which the entries of two forms differ, apart from their offsets."""
    if form.parts is base.parts:
        return np.ones(form.shape)
    inner, square = np.zeros((2, form.size))
    for source, matrix in base.parts.items():
        square += (matrix * matrix).sum(axis=1)
        if source in form.parts:
            inner += (matrix * form.parts[source]).sum(axis=1)
    factors = (inner / np.where(square > 0, square, 1.0)).reshape(form.shape)
    for source, rest in (form - base * factors).parts.items():
        if source not in form.parts:
            if matrices.entries(rest).any():
                return None
        elif (abs(rest) - 1e-12 * abs(form.parts[source]) > 0).sum():
            return None
    return factors


def close(first: ArrayLike, second: ArrayLike) -> bool:
    """Tell whether two arrays agree, up to the rounding of constants to single precision."""
    return bool(np.allclose(first, second, rtol=3e-7, atol=0.0))


def multiple(form: Form, base: Form) -> np.ndarray | None:
    """Return the factors by which the entries of two forms differ, offsets included."""
    factors = ratio(form, base)
    if factors is None:
        return None
    constant = (base.uses() == 0) & (base.offset != 0)
    factors = np.where(constant, form.offset / np.where(constant, base.offset, 1.0), factors)
    return factors if np.allclose(form.offset, factors * base.offset, 1e-12, 0.0) else None


def distinct(form: Form) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of a form's distinct entries, and which of those each entry equals."""
    # Entries are sorted by their value at an irregular point, and then compared in full.
    marks = form.offset.ravel()
    start = 1.0
    for source, matrix in form.parts.items():
        probe = np.sin(np.arange(start, start + source.size) ** 2)
        marks, start = marks + sparse.csr_array(matrix) @ probe, start + source.size
    _, first, owners = np.unique(marks, return_index=True, return_inverse=True)
    rest = form.reshape(-1) - form.take(first[owners])
    equal = (rest.uses() == 0) & (rest.offset == 0)
    first, owners = np.unique(
        np.where(equal, first[owners], np.arange(form.size)), return_inverse=True
    )
    return first, owners.reshape(form.shape)


def by_entries(
    form: Form,
    rules: Sequence[tuple[np.ndarray, Callable[[Form], Form | None]]],
    rest: Callable[[], Form],
) -> Form:
    """Give the entries of each mask to its rule, and take the others from ``rest``."""
    left = np.ones(form.size, bool)
    parts = []
    places = []
    for mask, rule in rules:
        rows = np.flatnonzero(mask.ravel() & left)
        if rows.size and (part := rule(form.take(rows))) is not None:
            left[rows] = False
            parts.append(part)
            places.append(rows)
    if left.any() or not parts:
        parts.append(rest().take(np.flatnonzero(left)))
        places.append(np.flatnonzero(left))
    return Form.join(parts).take(np.argsort(np.concatenate(places)).reshape(form.shape))

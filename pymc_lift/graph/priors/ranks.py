"""The affine map that a penalty is a function of, and its rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.stacking import Stacking
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.nodes import Node
from pymc_lift.native import matrices
from pymc_lift.native.matrices import Matrix

_MOST_DENSE = 10_000_000  # entries of a matrix that is factorised


class Affine(NamedTuple):
    """The map ``matrix @ x + offset``."""

    matrix: sparse.csr_array
    offset: np.ndarray

    @property
    def is_entrywise(self) -> bool:
        """Whether each row is a multiple of one entry of x."""
        return bool((np.diff(self.matrix.indptr) <= 1).all()) and not self.offset.any()

    def rank(self) -> int | None:
        """Return the rank of the matrix, or None if that is too costly."""
        return rank(self.matrix)

    def reaches_zero(self) -> bool:
        """Tell whether the map is known to vanish at some x."""
        if not self.offset.any():
            return True
        wider = rank(sparse.hstack([self.matrix, sparse.csr_array(self.offset[:, None])]))
        return wider is not None and wider == self.rank()


def rank(matrix: Matrix) -> int | None:
    """Return a matrix's rank, or None if it is large and has no plain pattern."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix = matrix[np.diff(matrix.indptr) > 0][:, np.unique(matrix.indices)]
    if not matrix.nnz:
        return 0
    matrix.sort_indices()
    # Rows that end in different columns are independent.
    if np.unique(matrix.indices[matrix.indptr[1:] - 1]).size == min(matrix.shape):
        return min(matrix.shape)
    if (np.diff(matrix.indptr) == 2).all() and not matrix.sum(axis=1).any():
        # Differences along the edges of a graph miss one level for each of its components.
        return matrix.shape[1] - connected_components(abs(matrix.T) @ abs(matrix), False)[0]
    if matrix.shape[0] * matrix.shape[1] > _MOST_DENSE:
        return None
    whole = matrix.toarray()
    whole /= np.abs(whole).max(axis=0)
    return int(np.linalg.matrix_rank(whole / np.abs(whole).max(axis=1, keepdims=True)))


def _stacked(forms: Sequence[Form], prover: Prover) -> Affine | None:
    whole = Form.join([Form.of(np.zeros(0)), *forms])
    if whole.atoms:
        return None
    stacking = Stacking([variable.source for variable in prover.variables.values()])
    matrix = sparse.csr_array(stacking.coefficients(whole), copy=True)
    matrix.eliminate_zeros()
    return Affine(matrix, whole.offset)


def affine_map(model: ModelGraph, nodes: Sequence[Node], block: int) -> Affine | None:
    """Return some expressions as one map of a block, or None if they are not affine in it."""
    prover = Prover(model.values, model.among(block))
    return _stacked([prover.form(node) for node in nodes], prover)


def penalised_map(model: ModelGraph, nodes: Sequence[Node], block: int) -> Affine | None:
    """Return the arguments of the functions that some scalars sum, where they have a weight."""
    prover, arguments = Prover(model.values, model.among(block)), []
    for form in map(prover.form, nodes):
        for atom in form.atoms:
            if atom.flaw or atom.kind == "barrier":
                return None
            weights = matrices.dense(form.parts[atom]).ravel()
            if atom.target is not None:
                for term in atom.target.terms:
                    kept = np.flatnonzero(term.weight * term.function.table(term.offset.size)[0])
                    arguments.append((atom.argument.mapped(term.matrix) + term.offset).take(kept))
            elif atom.groups is None and atom.size != atom.argument.size:
                arguments.append(atom.argument)
            else:
                arguments.append(atom.argument.take(atom.rows(np.flatnonzero(weights))))
    return _stacked(arguments, prover)

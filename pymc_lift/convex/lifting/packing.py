"""Packing a target into the records that compiled code reads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_lift.convex.function import Function
from pymc_lift.convex.functions import Quadratic, Total
from pymc_lift.convex.lifting.packed import (
    BAD_CUT,
    CURVED,
    FINE,
    LINEAR,
    NOT_A_NUMBER,
    QUADRATIC,
    Face,
    PackedTerm,
    Problem,
    Response,
)
from pymc_lift.convex.target import Target, Term
from pymc_lift.native.linear import Operator, pack_diagonal, pack_matrix
from pymc_lift.native.matrices import Matrix, dense, scale_rows
from pymc_lift.native.memory import aligned_copy, aligned_table, aligned_vectors, whole_lines

_NO_RESPONSE = Response()
_WHOLE_ENTRIES = 2048  # up to here, one product costs less than the calls of one for each term


def pack_response(matrix: Matrix, term: PackedTerm) -> Response:
    """Store a term's response. A kink's gentler slope is the usual one, as it holds more often."""
    usual = aligned_vectors(1, matrix.shape[0])[0]
    if term.sides.size:
        below, above = term.sides
        usual[:] = np.where(np.abs(below) < np.abs(above), below, above)
    slope, push = (aligned_vectors(1, length)[0] for length in matrix.shape)
    response = Response(slope=slope, push=push, usual_slope=usual, usual_push=usual @ matrix)
    if isinstance(matrix, np.ndarray):
        response.table = aligned_copy(matrix)
    else:
        response.starts, response.columns = matrix.indptr, matrix.indices
        response.values = matrix.data
    return response


def unit_weights(term: Term) -> Term:
    """Move a quadratic or linear function's weights into the rows of its term."""
    kind = type(term.function)
    if kind not in (Quadratic, Total) or (term.function.weight == 1).all():
        return term
    weight = term.function.table(term.offset.size)[0]
    factors = np.sqrt(weight) if kind is Quadratic else weight
    matrix, offset = scale_rows(term.matrix, factors), term.offset * factors
    return replace(term, function=kind(), matrix=matrix, offset=offset)


def _squared_norm(term: Term) -> float:
    """Bound the square of the spectral norm; it is exact for a selection of coordinates."""
    if isinstance(term.matrix, np.ndarray):
        return float(np.linalg.norm(term.matrix, 2) ** 2)
    sizes = abs(term.matrix)
    return float(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())


class Packing:
    """A target's `Problem`, with the way back from its records to the terms.

    Parameters
    ----------
    target : Target
        It has no equalities.
    by_prox : sequence of str
        The roles, of "f" and "h", whose cuts come from the prox. So do those of a
        function that has no subgradient oracle.
    operators : dict, optional
        Operators that are already packed, by the position of their term in the target.
    walls : Operator, optional
        The walls, if they are already packed.
    stand_in : Term, optional
        A quadratic with a diagonal matrix, for flights to bounce off in place of f.

    Attributes
    ----------
    stand_in : Face or None
        Its rows come just before those of f. It is no face of the lifted set.
    """

    def __init__(
        self,
        target: Target,
        by_prox: Sequence[str] = (),
        operators: dict[int, Operator] | None = None,
        walls: Operator | None = None,
        stand_in: Term | None = None,
    ) -> None:
        self.target, self.sources = target, [unit_weights(term) for term in target.every_term]
        self._operators = operators or {}
        wall_start = whole_lines(target.dim)
        self._size = wall_start + whole_lines(len(target.walls))
        self._packed: dict[int, PackedTerm] = {}
        faces, start = [], len(target.terms)
        for region in target.regions:
            faces.append(self._pack_face(range(start, start + len(region.terms)), False))
            start += len(region.terms)
        self.roles = [role for role in "hf" if any(t.role == role for t in target.terms)]
        self.stand_in: Face | None = None
        for role in self.roles:
            if stand_in and role == "f":
                diagonal = pack_diagonal(np.diag(stand_in.matrix))
                self.stand_in = Face(terms=[self._pack_term(stand_in, diagonal, -1, False)])
            members = [k for k, term in enumerate(target.terms) if term.role == role]
            functions = [target.terms[k].function for k in members]
            prox = role in by_prox or not all(f.has_subgradient for f in functions)
            faces.append(self._pack_face(members, prox))
        self.terms = [self._packed[k] for k in range(len(self.sources))]
        self.problem = Problem(
            dim=target.dim,
            offset=np.zeros(self._size),
            walls=walls or pack_matrix(target.walls.matrix),
            wall_start=wall_start,
            near_stop=wall_start + whole_lines(len(target.walls)),
            wall_stop=wall_start + len(target.walls),
            faces=faces,
            n_regions=len(target.regions),
            scratch=np.zeros(len(target.walls)),
        )
        self.set_offsets(target.walls.offset, [term.offset for term in self.sources])
        if stand_in and self.stand_in:
            packed = self.stand_in.terms[0]
            self.problem.offset[packed.start : packed.stop] = stand_in.offset
        elif walls is None and target.dim * (self._size - wall_start) <= _WHOLE_ENTRIES:
            self.problem.whole = self._whole()

    def _whole(self) -> np.ndarray:
        """Return the columns of all matrices side by side, and an even number of them."""
        dim, first, walls = self.target.dim, self.problem.wall_start, self.target.walls
        table = aligned_table(dim + dim % 2, self._size - first)
        table[:dim, : len(walls)] = dense(walls.matrix).T
        for packed, term in zip(self.terms, self.sources, strict=True):
            table[:dim, packed.start - first : packed.stop - first] = dense(term.matrix).T
        return table

    def _pack_term(self, term: Term, operator: Operator, index: int, prox: bool) -> PackedTerm:
        shapes: dict[type[Function], int] = {Quadratic: QUADRATIC, Total: LINEAR}
        start, self._size = self._size, self._size + whole_lines(term.offset.size)
        return PackedTerm(
            oracle=term.function.bind(term.offset.size, prox),
            operator=operator,
            start=start,
            stop=start + term.offset.size,
            shape=shapes.get(type(term.function), CURVED),
            weight=term.weight,
            index=index,
            norm=_squared_norm(term) if prox else 0.0,
            response=_NO_RESPONSE,
        )

    def _pack_face(self, members: Sequence[int], prox: bool) -> Face:
        for k in members:
            operator = self._operators.get(k) or pack_matrix(self.sources[k].matrix)
            self._packed[k] = self._pack_term(self.sources[k], operator, k, prox)
        terms = [self._packed[k] for k in members]
        curved = [(t, self.sources[t.index].function) for t in terms if t.shape == CURVED]
        kinked = bool(curved) and all(f.separable and f.polyhedral for _, f in curved)
        for packed, function in curved if kinked else []:
            sides = np.array(np.broadcast_arrays(*function.tails(), packed.oracle.z)[:2])
            packed.sides = sides[:, :1] if (sides == sides[:, :1]).all() else sides
        return Face(
            terms=terms,
            curved=bool(curved),
            kinked=kinked,
            untrusted=any(self.sources[k].function.opaque for k in members),
            by_prox=prox,
        )

    def set_offsets(self, walls: np.ndarray, terms: Sequence[np.ndarray]) -> None:
        """Set the offsets of the walls and of the leading terms."""
        problem = self.problem
        problem.offset[problem.wall_start : problem.wall_stop] = walls
        for packed, offset in zip(self.terms, terms, strict=False):
            problem.offset[packed.start : packed.stop] = offset

    def raise_if_failed(self) -> None:
        """Turn an oracle's failure, as compiled code reported it, into an exception."""
        status, culprit = self.problem.status, self.problem.culprit
        if status not in (NOT_A_NUMBER, BAD_CUT):
            return
        self.problem.status = FINE
        if status == NOT_A_NUMBER:
            raise self.sources[culprit].function.failure(self.terms[culprit].oracle)
        face = next(f for f in self.problem.faces if self.terms[culprit] in f.terms)
        suspects = [self.sources[term.index] for term in face.terms]
        suspects = [term for term in suspects if term.function.opaque]
        name = "' or '".join(name for term in suspects for name in term.names)
        raise suspects[0].function.accusation(name)

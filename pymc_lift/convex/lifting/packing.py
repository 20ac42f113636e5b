"""Packing a target into the records that compiled code reads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_lift.convex.function import Function
from pymc_lift.convex.functions import Quadratic, Total
from pymc_lift.convex.lifting.metric import SPARSE_ROOT, WHITE, PackedMetric
from pymc_lift.convex.lifting.packed import (
    BAD_CUT,
    FINE,
    GENERAL,
    KINKED,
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
from pymc_lift.native.matrices import scale_rows
from pymc_lift.native.memory import whole_lines

_NO_RESPONSE = Response()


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


def faces_of(target: Target, metric_kind: int = WHITE) -> dict[str, list[int]]:
    """Return the terms under each height, by their place in the target.

    The faces follow the roles. Beside a remainder or under a sparse metric, the last has what can
    act by kicks instead. A term whose weight moves can only if the metric follows it.
    """
    follows = metric_kind == SPARSE_ROOT
    # A linear term balances the rest of its factor. Apart, each would be a large force.
    rough = {term.names for term in target.terms if term.names and not term.function.smooth}

    def face(term: Term) -> str:
        if not (target.remainder or follows):
            return term.role
        if type(term.function) is Total and term.names in rough:
            return "h"
        return "f" if term.function.smooth and (follows or term.slot is None) else "h"

    faces = {name: [k for k, t in enumerate(target.terms) if face(t) == name] for name in "hf"}
    return {name: members for name, members in faces.items() if members}


def _shape(function: Function) -> int:
    closed: dict[type[Function], int] = {Quadratic: QUADRATIC, Total: LINEAR}
    is_kinked = function.separable and function.polyhedral
    return closed.get(type(function), KINKED if is_kinked else GENERAL)


class Packing:
    """A target's `Problem`, with the way back from its records to the terms.

    Parameters
    ----------
    target : Target
        It has no equalities.
    by_prox : sequence of str
        The faces, of "f" and "h", whose cuts come from the prox. So do those of a
        function that has no subgradient oracle.
    metric : PackedMetric, optional
        By default y is white.
    operators : dict, optional
        Operators that are already packed, by the position of their term in the target.
    walls : Operator, optional
        The walls, if they are already packed.
    surrogate : Term, optional
        A quadratic with a diagonal matrix, for flights to bounce off in place of f.

    Attributes
    ----------
    heights : list of str
        The faces that have a height, of "h" and "f".
    surrogate : Face or None
        Its rows come just before those of f. It is no face of the lifted set.
    """

    def __init__(
        self,
        target: Target,
        by_prox: Sequence[str] = (),
        metric: PackedMetric | None = None,
        operators: dict[int, Operator] | None = None,
        walls: Operator | None = None,
        surrogate: Term | None = None,
    ) -> None:
        self.target = target
        metric = metric or PackedMetric(kind=WHITE)
        self.sources = [unit_weights(term) for term in target.every_term]
        self.operators = operators or {}
        wall_start = whole_lines(target.dim)
        self._size = wall_start + whole_lines(len(target.walls))
        self._packed: dict[int, PackedTerm] = {}
        faces, start = [], len(target.terms)
        for region in target.regions:
            faces.append(self._pack_face(range(start, start + len(region.terms)), False))
            start += len(region.terms)
        self.heights: list[str] = []
        self.surrogate: Face | None = None
        for name, members in faces_of(target, metric.kind).items():
            if surrogate and name == "f":
                term = self._pack_term(
                    surrogate, pack_diagonal(np.diag(surrogate.matrix)), -1, False
                )
                self.surrogate = Face(terms=[term], shape=QUADRATIC)
            has_slopes = all(target.terms[k].function.has_subgradient for k in members)
            faces.append(self._pack_face(members, name in by_prox or not has_slopes))
            self.heights.append(name)
        self.terms = [self._packed[k] for k in range(len(self.sources))]
        self.problem = Problem(
            dim=target.dim,
            offset=np.zeros(self._size),
            metric=metric,
            walls=walls or pack_matrix(target.walls.matrix),
            wall_start=wall_start,
            near_stop=wall_start + whole_lines(len(target.walls)),
            wall_stop=wall_start + len(target.walls),
            faces=faces,
            n_regions=len(target.regions),
            scratch=np.zeros(len(target.walls)),
        )
        self.set_offsets(target.walls.offset, [term.offset for term in self.sources])
        if surrogate and self.surrogate:
            packed = self.surrogate.terms[0]
            self.problem.offset[packed.start : packed.stop] = surrogate.offset

    def _pack_term(self, term: Term, operator: Operator, index: int, prox: bool) -> PackedTerm:
        start = self._size
        self._size += whole_lines(term.offset.size)
        return PackedTerm(
            oracle=term.function.bind(term.offset.size, prox),
            operator=operator,
            start=start,
            stop=start + term.offset.size,
            shape=_shape(term.function),
            weight=term.weight,
            index=index,
            norm=_squared_norm(term) if prox else 0.0,
            response=_NO_RESPONSE,
        )

    def _pack_face(self, members: Sequence[int], prox: bool) -> Face:
        for k in members:
            operator = self.operators.get(k) or pack_matrix(self.sources[k].matrix)
            self._packed[k] = self._pack_term(self.sources[k], operator, k, prox)
        terms = [self._packed[k] for k in members]
        shape = max(term.shape for term in terms)
        for term in terms:
            if term.shape == KINKED == shape:
                tails = self.sources[term.index].function.tails()
                sides = np.array(np.broadcast_arrays(*tails, term.oracle.z)[:2])
                term.sides = sides[:, :1] if (sides == sides[:, :1]).all() else sides
        untrusted = any(self.sources[k].function.opaque for k in members)
        return Face(terms=terms, shape=shape, untrusted=untrusted, by_prox=prox)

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

"""Whitened coordinates for a target, and how it is packed in them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_lift.convex.functions import Quadratic
from pymc_lift.convex.lifting.packing import Packing, pack_response, unit_weights
from pymc_lift.convex.target import Target
from pymc_lift.geometry.approximation import fit_quadratic
from pymc_lift.geometry.metric.precision import Metric
from pymc_lift.geometry.metric.responses import tabulate
from pymc_lift.geometry.progress import reporting
from pymc_lift.geometry.scaling import compact
from pymc_lift.native import matrices
from pymc_lift.native.linear import Operator, pack_diagonal, pack_matrix
from pymc_lift.native.matrices import Matrix
from pymc_lift.native.memory import aligned_copy, aligned_table, whole_lines

_RESPONSE_ENTRIES, _TINY_RESPONSE = 30_000_000, 400
_BLOCK_ROWS, _BLOCK_ENTRIES = 256, 12_000


def _is_local(matrix: Matrix, blocks: list[Matrix]) -> bool:
    """Tell whether each row of a matrix shares its columns with a small part of the blocks."""
    uses = sum((block != 0).sum(axis=0) for block in blocks)
    most = min(max(40 * matrix.shape[0], 2 * np.sum(uses)), _RESPONSE_ENTRIES)
    return bool((matrix != 0).sum(axis=0) @ uses <= most)


def _padded(part: Matrix) -> Matrix:
    """Add the columns that pad a part of a state."""
    shape = part.shape[0], whole_lines(part.shape[1])
    if isinstance(part, np.ndarray):
        return aligned_copy(part)
    return sparse.csr_array((part.data, part.indices, part.indptr), shape)


def _blocks(packing: Packing) -> list[Matrix]:
    """Return the matrices that give the parts of a state after y."""
    ordered = sorted(packing.terms, key=lambda term: term.start)
    return [packing.target.walls.matrix, *(packing.sources[t.index].matrix for t in ordered)]


def _slope_of_f(white: Target) -> np.ndarray:
    terms = (term for term in white.terms if term.role == "f")
    return np.sum([t.weight * t.function.subgradient(t.offset) @ t.matrix for t in terms], axis=0)


class Frame:
    """The coordinates y with ``u = centre + root @ y``, and the target ``white`` in them.

    A dense metric is rotated so that the longest Gaussian term becomes diagonal. A frame never
    changes, and also serves any target that differs from its own in weights and offsets only.

    Parameters
    ----------
    target : Target
        Compressed, and without equalities.
    centre : ndarray
    metric : Metric
    misfit : float, default 0
        Under a dense metric, a quadratic that fits f better than this becomes its ``stand_in``,
        and is the one that is made diagonal.
    leans : bool, default False
        Whether to find ``lean``, the slope of f at the centre.
    """

    def __init__(
        self,
        target: Target,
        centre: np.ndarray,
        metric: Metric,
        misfit: float = 0.0,
        leans: bool = False,
    ) -> None:
        self.centre, self.metric = centre, metric
        self._rotations: dict[int, np.ndarray] = {}
        is_dense = metric.root.ndim == 2
        fit = fit_quadratic(target, centre, metric.root) if misfit and is_dense else None
        fit = fit if fit and fit.misfit < misfit else None
        self.stand_in = fit.term if fit else None
        if fit:
            self.metric = Metric.plain(metric.root @ fit.axes)
        diagonals = self._diagonals = self._rotate(target) if is_dense and not fit else {}
        white = target.substitute(self.metric.basis(), centre)
        terms = list(white.terms)
        for k, values in diagonals.items():
            terms[k] = replace(terms[k], matrix=np.eye(values.size, target.dim) * values[:, None])
        for k, rotation in self._rotations.items():
            terms[k] = replace(terms[k], offset=terms[k].offset @ rotation)
        self.white = replace(white, terms=tuple(terms))
        self.lean = _slope_of_f(self.white) if leans else None

    def pack(self, by_prox: str) -> Packing:
        """Return fresh records. The cuts of the roles in ``by_prox`` come from the prox."""
        packing = self._packing(by_prox)
        problem, count = packing.problem, len(self.white.walls)
        if count * problem.offset.size <= _RESPONSE_ENTRIES:
            problem.wall_response = aligned_table(count, problem.offset.size)
            problem.wall_slot = np.arange(count)
        if not self.metric.band.size:
            self._keep_responses(packing)
        return packing

    def _packing(self, by_prox: str, walls: Operator | None = None) -> Packing:
        operators = {k: pack_diagonal(values) for k, values in self._diagonals.items()}
        packing = Packing(self.white, by_prox, operators, walls, self.stand_in)
        packing.problem.band = self.metric.band
        return packing

    def _rotate(self, target: Target) -> dict[int, np.ndarray]:
        lengths = [
            t.offset.size * (type(t.function) is Quadratic and t.offset.size <= target.dim)
            + 0.5 * (t.role == "f")
            for t in target.terms
        ]
        if max(lengths, default=0) < 8:
            return {}
        k = int(np.argmax(lengths))
        white = target.terms[k].matrix @ self.metric.root
        try:
            # SciPy's holds the GIL, which stalls the other chains.
            left, values, right = np.linalg.svd(white)
        except np.linalg.LinAlgError:
            return {}
        self.metric, self._rotations[k] = Metric.plain(self.metric.root @ right.T), left
        return {k: values}

    def _keep_responses(self, packing: Packing) -> None:
        """Tabulate what each slope does to a state, for terms of which few slopes change."""
        dim, is_dense = self.centre.size, self.metric.root.ndim == 2
        blocks, left_out = _blocks(packing), []
        if self.stand_in:
            left_out = packing.problem.faces[-1].terms
            blocks[-len(left_out) :] = [self.stand_in.matrix]
        size = dim + sum(block.shape[0] for block in blocks)
        for packed, term in zip(packing.terms, packing.sources, strict=True):
            rows = term.offset.size
            few = term.function.polyhedral or 4 * rows <= dim
            few &= packed.index not in self._rotations
            # All the slopes of a Gaussian change, but a tiny table still beats two products.
            tiny = is_dense and type(term.function) is Quadratic and rows * size <= _TINY_RESPONSE
            if packed in left_out or not (few or tiny):
                continue
            if is_dense and rows * size <= _RESPONSE_ENTRIES:
                matrix = matrices.dense(term.matrix)
                parts = [matrix, *(matrix @ block.T for block in blocks)]
                packed.response = pack_response(
                    np.hstack([_padded(part) for part in parts]), packed
                )
            elif not is_dense and _is_local(term.matrix, blocks):
                parts = [sparse.csr_array(block.T) for block in (matrices.identity(dim), *blocks)]
                joined = sparse.hstack([_padded(part) for part in parts], format="csr")
                packed.response = pack_response(sparse.csr_array(term.matrix @ joined), packed)

    def offsets(self, target: Target) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the offsets in y of a target's walls and convex terms."""
        offsets = [unit_weights(term).image(self.centre) for term in target.every_term]
        for k, rotation in self._rotations.items():
            offsets[k] = offsets[k] @ rotation
        return target.walls.image(self.centre), offsets

    def to_y(self, u: np.ndarray) -> np.ndarray:
        """Return the whitened coordinates of a point."""
        return self.metric.to_y(u - self.centre)

    def to_u(self, points: np.ndarray) -> np.ndarray:
        """Overwrite rows of whitened coordinates with their points, and return them."""
        rows = max(_BLOCK_ROWS, _BLOCK_ENTRIES // self.centre.size)
        for start in range(0, len(points), rows):
            block = points[start : start + rows]
            np.add(self.metric.to_u(block), self.centre, out=block)
        return points


class SharedFrame(Frame):
    """A banded frame that serves every chain, with the response to each wall worked out once.

    Flights pass through the walls that are marked ``far``, which the frame lists last.
    """

    def __init__(self, target: Target, centre: np.ndarray, metric: Metric, far: np.ndarray) -> None:
        super().__init__(target, centre, metric)
        self._order, self._near = np.argsort(far, kind="stable"), whole_lines(int(np.sum(~far)))
        walls = self.white.walls[self._order]
        self.white = replace(self.white, walls=replace(walls, matrix=compact(walls.matrix)))
        self._tabulate()

    def _tabulate(self) -> None:
        self._walls = pack_matrix(self.white.walls.matrix)
        with reporting():
            blocks = _blocks(self._packing("", self._walls))
            self._responses = tabulate(self.metric, blocks, self._near)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_walls": None, "_responses": None}

    def pack(self, by_prox: str) -> Packing:
        """Return records that share the walls and their responses, which no chain writes to."""
        if self._walls is None:
            self._tabulate()
        packing = self._packing(by_prox, self._walls)
        packing.problem.near_stop = packing.problem.wall_start + self._near
        if self._responses is not None:
            packing.problem.wall_response, packing.problem.wall_slot = self._responses
        return packing

    def offsets(self, target: Target) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the offsets in y of a target's walls, in the frame's order, and of its terms."""
        walls, terms = super().offsets(target)
        return walls[self._order], terms

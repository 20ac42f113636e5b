"""Whitened coordinates, and a target in them."""

from dataclasses import replace

import numpy as np

from pymc_lift.convex.functions import Quadratic
from pymc_lift.convex.lifting.packing import Packing, unit_weights
from pymc_lift.convex.target import Target, Term
from pymc_lift.geometry.metric.metrics import BandedMetric, DenseMetric, Metric
from pymc_lift.geometry.scaling import compact
from pymc_lift.native.linear import Operator, pack_diagonal, pack_matrix
from pymc_lift.native.memory import LINE, whole_lines

_BLOCK_ENTRIES = 100_000  # mapped at a time, so that the draws are not held twice
_BLOCK_ROWS = 256  # at least, or a dense metric is read too often


class Frame:
    """The coordinates y with ``u = centre + metric.to_u(y)``, and the target ``white`` in them.

    A frame never changes, and also serves any target that differs from its own in weights and
    offsets only. The target must be compressed, and without equalities.
    """

    def __init__(self, target: Target, centre: np.ndarray, metric: Metric) -> None:
        self.centre, self.metric = centre, metric
        self.white = target.substitute(metric.basis(), centre)

    def pack(self, by_prox: str) -> Packing:
        """Return fresh records. The cuts of the roles in ``by_prox`` come from the prox."""
        return Packing(self.white, by_prox, self.metric.pack())

    def offsets(self, target: Target) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the offsets in y of a target's walls and convex terms."""
        terms = [unit_weights(term).image(self.centre) for term in target.every_term]
        return target.walls.image(self.centre), terms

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


class AlignedFrame(Frame):
    """A dense frame, turned so that the Gaussian term ``index`` is diagonal and costs little."""

    def __init__(self, target: Target, centre: np.ndarray, metric: DenseMetric, index: int) -> None:
        # NumPy's, since SciPy's holds the GIL, which stalls the other chains.
        self._turn, self._diagonal, right = np.linalg.svd(target.terms[index].matrix @ metric.root)
        super().__init__(target, centre, DenseMetric(metric.root @ right.T))
        self._index, terms = index, list(self.white.terms)
        matrix = np.eye(self._diagonal.size, target.dim) * self._diagonal[:, None]
        terms[index] = replace(terms[index], matrix=matrix, offset=terms[index].offset @ self._turn)
        self.white = replace(self.white, terms=tuple(terms))

    def pack(self, by_prox: str) -> Packing:
        """Return fresh records, in which the term's matrix is its diagonal."""
        operators = {self._index: pack_diagonal(self._diagonal)}
        return Packing(self.white, by_prox, self.metric.pack(), operators)

    def offsets(self, target: Target) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the offsets in y of a target's walls and convex terms."""
        walls, terms = super().offsets(target)
        terms[self._index] = terms[self._index] @ self._turn
        return walls, terms


def whiten(target: Target, centre: np.ndarray, metric: Metric) -> Frame:
    """Return the frame of a metric. A dense one is aligned with the longest Gaussian term."""

    def length(term: Term) -> tuple[int, bool]:
        fits = type(term.function) is Quadratic and term.offset.size <= target.dim
        return (term.offset.size if fits else 0), term.role == "f"

    lengths = [length(term) for term in target.terms]
    # A term within one vector line costs no less when it is diagonal.
    if isinstance(metric, DenseMetric) and lengths and max(lengths)[0] >= LINE:
        try:
            return AlignedFrame(target, centre, metric, lengths.index(max(lengths)))
        except np.linalg.LinAlgError:  # the decomposition did not converge
            pass
    return Frame(target, centre, metric)


class SharedFrame(Frame):
    """A banded frame that serves every chain, with one copy of the walls.

    Flights pass through the walls that are marked ``far``, which the frame lists last.
    """

    metric: BandedMetric

    def __init__(
        self, target: Target, centre: np.ndarray, metric: BandedMetric, far: np.ndarray
    ) -> None:
        super().__init__(target, centre, metric)
        self._order = np.argsort(far, kind="stable")
        self.near = whole_lines(int(np.sum(~far)))
        walls = self.white.walls[self._order]
        self.white = replace(self.white, walls=replace(walls, matrix=compact(walls.matrix)))
        self._walls: Operator | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_walls": None}

    def pack(self, by_prox: str) -> Packing:
        """Return records that share the walls, which no chain writes to."""
        self._walls = self._walls or pack_matrix(self.white.walls.matrix)
        packing = Packing(self.white, by_prox, self.metric.pack(), walls=self._walls)
        packing.problem.near_stop = packing.problem.wall_start + self.near
        return packing

    def offsets(self, target: Target) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the offsets in y of a target's walls, in the frame's order, and of its terms."""
        walls, terms = super().offsets(target)
        return walls[self._order], terms

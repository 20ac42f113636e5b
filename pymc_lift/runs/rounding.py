"""Whether other steps will find the model's log-probability finite at a point of ours."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from pymc_lift.graph import Point
from pymc_lift.kernel.snapshot import Snapshot

_MARGIN = 8  # in units of the precision: a few operations lie between x and a test
_DOUBLE_MARGIN = 1e-12  # a margin under this is that of double precision


class RoundingGuard:
    """Asks the model's own arithmetic about points within a rounding error of a wall.

    That needs the model compiled, which a model in double precision almost never comes to.
    """

    def __init__(self, model: pm.Model, precision: float) -> None:
        self._model = model
        self._margin = _MARGIN * precision
        self._logp: Callable[[Point], np.ndarray] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_logp": None}

    def __deepcopy__(self, memo: dict[int, object]) -> "RoundingGuard":
        return self

    def _is_clear(self, snapshot: Snapshot, x: np.ndarray) -> bool:
        source, kept = snapshot.source, snapshot.reduction.kept
        if kept.size:
            levels = source.walls.image(x) + self._margin * source.walls.magnitude(x)
            if levels[kept].max() >= 0:
                return False
        if self._margin < _DOUBLE_MARGIN:
            return True  # a curved wall costs too much to ask for so little
        for terms in (*(region.terms for region in source.regions), *((t,) for t in source.curved)):
            values = np.array([term.value(x) for term in terms])
            size = np.abs(values).sum() + sum(np.abs(t.gradient(x)) for t in terms) @ np.abs(x)
            if not values.sum() + self._margin * size < 0:
                return False
        return True

    def allows(self, snapshot: Snapshot, x: np.ndarray, point: Point) -> bool:
        """Tell whether the log-probability is finite at ``point``, which stands for ``x``."""
        if self._is_clear(snapshot, x):
            return True
        self._logp = self._logp or self._model.compile_logp()
        return bool(
            np.isfinite(self._logp({v.name: point[v.name] for v in self._model.value_vars}))
        )

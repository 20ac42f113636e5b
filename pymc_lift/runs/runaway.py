"""Noticing a scale that runs off, where its posterior could not be proved improper."""

from collections.abc import Mapping

import numpy as np

from pymc_lift.graph import Reading
from pymc_lift.graph.model.variables import FreeVariable

_FAR = 1e12  # times the value that PyMC starts from
LATE_DRAWS = 20  # enough for a median


def positive_scalars(reading: Reading) -> list[FreeVariable]:
    """List the model's variables that could be scales."""
    scalars = (v for v in reading.model.variables if v.size == 1 and v.links and not v.reads)
    return [v for v in scalars if v.continuous and v.span(reading.model.values)[0] == 0]


def runaway_advice(reading: Reading, latest: Mapping[str, np.ndarray]) -> str | None:
    """Return a warning if, given some late draws by name, a scale is near zero or infinity."""
    for variable in positive_scalars(reading):
        if variable.name not in latest:
            continue
        level = float(np.median(latest[variable.name]))
        usual = variable.typical(reading.model.values).item()
        if usual > 0 and not usual / _FAR < level < usual * _FAR:
            return (
                f"pymc-lift: '{variable.name}' has run off to {level:.1g}, so its posterior may be "
                "improper, as when an equality or a perfect fit leaves a scale nothing to measure. "
                "Unless you expect such values, give it a prior that vanishes there."
            )
    return None

"""The integral of a target over its set, in the measure of the set's affine hull."""

from collections.abc import Sequence

import numpy as np

from pymc_lift.evidence.averages import Average, Estimator
from pymc_lift.evidence.ladder import check_size, integrate
from pymc_lift.evidence.modes import Cell, whole_cell
from pymc_lift.evidence.work import Work
from pymc_lift.geometry.survey import Survey
from pymc_lift.native import matrices


def _stretch(survey: Survey) -> float:
    """Return the logarithm of the volume in x of a unit cube in the reduced coordinates."""
    basis = survey.reduction.basis
    if basis is None or not basis.shape[1]:
        return 0.0
    triangle = np.linalg.qr(matrices.dense(basis), mode="r")
    return float(np.log(np.abs(np.diag(triangle))).sum())


def log_integral(work: Work, survey: Survey, cells: Sequence[Cell] | None = None) -> Estimator:
    """Return an estimator of the logarithm of a target's integral.

    ``cells`` are what `explore` found. A log-concave target needs none, and a point counts as one.
    """
    if not survey.target.dim:
        log = float(survey.target.log_density(np.zeros((1, 0)))[0])
        return lambda: Average(log)
    check_size(survey)
    reduced, stretch = (
        integrate(work, cells or [whole_cell(work, survey)]),
        Average(_stretch(survey)),
    )
    return lambda: reduced() + stretch

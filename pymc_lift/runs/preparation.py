"""A model's block of variables, read, surveyed and checked against the model's own logp."""

import logging
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_lift.convex.scale import weights_at
from pymc_lift.errors import InfeasibleError, InputError, ModelMismatchError, NotLogConcaveError
from pymc_lift.geometry.compression import fold_gaussians
from pymc_lift.geometry.properness.scales import check_scales
from pymc_lift.geometry.survey import Survey
from pymc_lift.graph import Change, Listing, Point, Reading, read_model
from pymc_lift.graph.checks.masses import mass_notes
from pymc_lift.native.compiler import announce_compilation
from pymc_lift.native.threads import one_blas_thread
from pymc_lift.runs.starts import Start, default_start

_CHECKED_POINTS = 4
_log = logging.getLogger("pymc")


class Prepared(NamedTuple):
    """A reading, and its survey unless that must wait for the other variables to make room."""

    reading: Reading
    survey: Survey | None
    start: Start


def warn_of_masses(model: pm.Model) -> None:
    """Warn of penalties that lack the constant which a learnt weight needs."""
    if notes := mass_notes(model, constraints=False):
        warnings.warn(" ".join(note.text for note in notes), stacklevel=3)


def survey_block(
    reading: Reading, x: np.ndarray, keep_roles: bool = True, logs: np.ndarray | None = None
) -> Survey:
    """Survey the target from a guess at x. A mismatch with the model raises an error.

    Without ``keep_roles``, Gaussian terms that no other variable moves may be joined.
    """
    moves, weights = reading.moves >= Change.OFFSETS, reading.weights
    if logs is not None:
        weights = weights_at(weights, reading.division.scales, logs)
    with one_blas_thread(), announce_compilation(), np.errstate(all="ignore"):
        target = reading.target.reweighted(weights)
        if not (keep_roles or moves):
            target = fold_gaussians(target)
        survey = Survey(target, x, reading.labels, moves)
        reading.verify(survey.points_inside(_CHECKED_POINTS))
        if reading.weights.size and not moves:
            check_scales(survey.target, reading.scales)
    return survey


def prepare(
    model: pm.Model,
    vars: Listing = None,
    assume_convex: Listing = (),
    joint: bool | None = True,
    *,
    point: Point | None = None,
    keep_roles: bool = True,
    keep_scales: bool = True,
    find_start: Callable[[Reading], Start] = default_start,
) -> Prepared:
    """Read and survey a block. With ``joint=None`` it is joint only if it has to be.

    A term that was misread goes to the remainder, where PyTensor gives its value and gradient.
    """
    if not (joint is None or isinstance(joint, bool | np.bool_)):
        raise InputError(f"joint must be True, False or None, not {joint!r}.")
    distrusted: list[str] = []
    while True:
        try:
            options = joint, keep_scales, distrusted
            reading = read_model(model, vars, assume_convex, point, *options)
        except NotLogConcaveError:
            if joint is not None:
                raise
            joint = True
            continue
        if joint is None and reading.exact_equalities and reading.left_out:
            joint = True
            continue
        start = find_start(reading)
        try:
            survey = survey_block(reading, start.x, keep_roles, start.logs)
        except InfeasibleError:
            # A chain's own start may put the other variables where there is room.
            if reading.moves < Change.OFFSETS:
                raise
            return Prepared(reading, None, start)
        except ModelMismatchError as error:
            if joint is False or error.term is None or error.term in distrusted:
                raise
            _log.info(f"pymc-lift leaves '{error.term}' to PyTensor, since it could not read it.")
            joint, distrusted = True, [*distrusted, error.term]
            continue
        if survey.target.dim or not reading.coordinates.scales:
            return Prepared(reading, survey, start)
        keep_scales = False  # a block that is one point has no kernel to update them in

"""Integrating over one turn of an angle, whose transform repeats its density along the line."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Interval, Transform
from pymc.logprob.transforms import ChainedTransform, CircularTransform
from scipy.stats import circmean

from pymc_lift.convex.target import Rows, Target
from pymc_lift.errors import InputError
from pymc_lift.evidence.modes import pilot_draws
from pymc_lift.evidence.submodels import submodel
from pymc_lift.evidence.work import Work
from pymc_lift.geometry.survey import Survey
from pymc_lift.graph import Reading
from pymc_lift.graph.model.coordinates import Transformed
from pymc_lift.graph.model.transforms import Foreign
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.priors.expansion import COMPARISONS
from pymc_lift.graph.priors.roles import PROBE_FAILURES
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import ancestry, is_random, kind
from pymc_lift.native import matrices

# In PyMC's space, beyond a turn in radians, in hours and in degrees.
_FAR_OUT = (7.3, -31.7, 401.3)


def _steps(transform: Transform | None) -> list[type]:
    """List the classes in a chain of transforms, starting from the natural space."""
    if isinstance(transform, ChainedTransform):
        return [step for each in transform.transform_list for step in _steps(each)]
    return [type(transform)]


def cut_open(model: pm.Model) -> pm.Model:
    """Return a model in which the angles that a Potential compares lie between -pi and pi.

    A comparison sees the cut there anyway, and on the interval a linear one is a flat wall.
    """
    tests = (n for n in ancestry(model.potentials, stop=is_random) if kind(n) in COMPARISONS)
    compared = set(ancestry(tests, stop=is_random))
    transforms = {
        rv: Interval(-np.pi, np.pi) if rv in compared and type(t) is CircularTransform else t
        for rv, t in model.rvs_to_transforms.items()
    }
    opened = submodel(model, model.free_RVs, model.potentials, model.observed_RVs)
    opened.rvs_to_transforms = transforms
    return opened


def _repeats(values: Values, variable: FreeVariable, own: Transformed) -> bool:
    """Tell whether some value far out in PyMC's space stands for the same as another."""
    if not isinstance(variable.links[0], Foreign):
        return False
    shape = values.shape(own.leaf)
    for level in _FAR_OUT:
        with suppress(*PROBE_FAILURES):
            y = level * (1 + 0.01 * np.sin(np.arange(np.prod(shape)))).reshape(shape)
            far = Values.beside(values, {own.leaf: y})
            back = Values.beside(values, {variable.node: far[own.natural]})[own.forward]
            near = Values.beside(values, {own.leaf: back})
            # A transform that only saturates has a Jacobian that all but vanishes out there.
            jacobians = np.sum(far[own.jacobian]), np.sum(near[own.jacobian])
            same = np.isfinite(jacobians).all() and np.isclose(*jacobians, 0.0, 1e-6)
            if same and (np.abs(back - y) > 0.1).any():
                return True
    return False


def _angles(reading: Reading) -> np.ndarray:
    """Return the entries of x that are angles. Refuse any other transform that repeats."""
    coordinates, found = reading.coordinates, np.zeros(reading.dim, bool)
    for variable, own in coordinates.transformed.items():
        *inner, last = _steps(variable.transform)
        buried = CircularTransform in inner
        if last is CircularTransform and not buried:
            found[coordinates.leaves[own.leaf]] = True
        elif buried or _repeats(reading.model.values, variable, own):
            raise InputError(
                f"The transform of '{variable.name}' gives one value many times over, so its "
                "integral would count that value as often. Give it PyMC's circular transform "
                "alone, or an interval transform over one period."
            )
    return np.flatnonzero(found)


def one_turn(work: Work, reading: Reading, survey: Survey) -> tuple[Target, Survey]:
    """Return a reading's target and its survey, with walls that leave each angle one turn.

    Any turn has the same integral. That about a pilot's mean does not cut a mode in two.
    """
    if not (angles := _angles(reading)).size:
        return reading.target, survey
    chain = work.chain(survey, survey.reduction.expand(survey.centre))
    (draws,) = work.take([chain], pilot_draws(reading.dim))
    middle, rows = circmean(draws[:, angles], axis=0), matrices.identity(reading.dim)[angles]
    start = draws[-1].copy()
    start[angles] = middle + (start[angles] - middle + np.pi) % (2 * np.pi) - np.pi
    sides = [Rows(s * rows, -s * middle - np.pi, reading.labels[angles]) for s in (1.0, -1.0)]
    target = replace(reading.target, walls=Rows.join([reading.target.walls, *sides], reading.dim))
    return target, Survey(target, start, reading.labels)

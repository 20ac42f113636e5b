"""The search for a start has no length of its own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_lift
from pymc_lift.geometry.mode.start import find_start
from pymc_lift.runs.preparation import prepare
from pymc_lift.runs.starts import Starts

UNITS = [(1e-7, 1e-7), (1.0, 1.0), (1e7, 1e7), (1e-7, 1e7)]


def walled(prior, units):
    """Read a model whose prior is centred on a wall, and whose mean overflows far inside."""
    with pm.Model() as model:
        unit = pm.Data("unit", np.array(units))
        x = prior("x", 0, unit, shape=2)
        pymc_lift.constrain("sign", x >= 0)
        pm.Normal("y", pt.exp(x / unit), 0.01, observed=np.exp([2.0, 3.0]))
    return prepare(model, keep_roles=False)[:2]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("prior", [pm.Normal, pm.Cauchy])
def test_the_mode_is_found_in_any_units(prior, units):
    modes = Starts(*walled(prior, units)).modes
    np.testing.assert_allclose(modes.found[0].centre / units, [2, 3], atol=0.01)


def start_without_guesses(target, stiffness):
    with np.errstate(all="ignore"):
        return find_start(target, np.zeros(2), stiffness, np.random.default_rng(0), keep=False)


@pytest.mark.parametrize("units", UNITS)
def test_a_start_is_within_the_prior_in_any_units(units):
    _, survey = walled(pm.Normal, units)
    start = start_without_guesses(survey.target, survey.stiffness) / units
    assert (start > 1e-3).all() and (start < 3).all()


@pytest.mark.parametrize("units", UNITS)
def test_a_start_is_found_where_no_term_shows_the_units(units):
    _, survey = walled(pm.Cauchy, units)
    start = start_without_guesses(survey.target, survey.stiffness)
    assert np.isfinite(survey.target.log_density(start[None])[0])

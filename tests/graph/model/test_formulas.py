"""A formula that is kept from one model must be right in the next."""

import gc
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pymc_lift.graph.model import formulas
from pymc_lift.graph.model.factors import ModelGraph

Y = np.array([0.3, 1.2, 2.0])


def likelihood(distribution, y=Y):
    """Return PyMC's log-density and the one that is read, of data whose mean is held at 0.4."""
    with pm.Model() as model:
        distribution(pm.Normal("mean"), y)
    graph = ModelGraph(model)
    graph.values.set(graph.variables[0].node, np.array(0.4))
    factor = graph.factors[-1]
    return graph.values[factor.reference], sum(graph.values[log] for log in factor.density.logs)


def normal(sigma):
    return lambda mean, y: pm.Normal("y", mean, sigma, observed=y)


def test_other_data_reuse_the_formulas():
    likelihood(normal(2.0))
    before = formulas._derive.cache_info()
    reference, read = likelihood(normal(2.0), 3 * Y)
    after = formulas._derive.cache_info()
    assert (after.hits, after.misses) == (before.hits + 2, before.misses)
    np.testing.assert_allclose(reference, stats.norm.logpdf(3 * Y, 0.4, 2.0))
    np.testing.assert_allclose(read - 0.5 * np.log(2 * np.pi), reference)


@pytest.mark.parametrize("size", [3, 100])
def test_other_constants_and_sizes(size):
    y = np.linspace(0, 1, size)
    for sigma in (2.0, 0.5, 2, 1 + y, 2 + y):
        reference, read = likelihood(normal(sigma), y)
        np.testing.assert_allclose(reference, stats.norm.logpdf(y, 0.4, sigma), 1e-6)
        np.testing.assert_allclose(read - 0.5 * np.log(2 * np.pi), reference, 1e-6)


def test_a_constant_still_chooses_the_formula():
    for lower, upper in [(0.0, 3.0), (0.0, np.inf), (-np.inf, 3.0), (0.0, 3.0)]:
        bounds = {"lower": lower, "upper": upper}
        cut = lambda mean, y, bounds=bounds: pm.TruncatedNormal("y", mean, 1, **bounds, observed=y)
        expected = stats.truncnorm.logpdf(Y, lower - 0.4, upper - 0.4, 0.4)
        np.testing.assert_allclose(likelihood(cut)[0], expected, 1e-6)


def test_each_precision_has_its_own_formula():
    likelihood(normal(2.0))
    before = formulas._derive.cache_info().hits
    with pytensor.config.change_flags(floatX="float32"):
        reference = likelihood(normal(2.0625))[0]
    assert formulas._derive.cache_info().hits == before
    np.testing.assert_allclose(reference, stats.norm.logpdf(Y, 0.4, 2.0625), 1e-5)


def test_no_model_is_kept_alive():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), 1.2345, observed=np.ones(100))
    graph = ModelGraph(model)
    assert all(factor.reference is not None and factor.density for factor in graph.factors)
    watched = [weakref.ref(graph.factors[-1].value), weakref.ref(graph.variables[0].node)]
    del model, graph
    gc.collect()
    assert not any(alive() is not None for alive in watched)

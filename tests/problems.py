"""Data for hard problems that several test modules share."""

from functools import cache
from importlib.resources import files

import numpy as np


@cache
def flux_polytope():
    """Return the stoichiometry and the bounds of the textbook model of E. coli."""
    import cobra

    model = cobra.io.read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))
    lower, upper = np.array([reaction.bounds for reaction in model.reactions]).T
    return cobra.util.create_stoichiometric_matrix(model), lower, upper


@cache
def longley():
    """Return Longley's raw columns, after one of ones, and his response."""
    from statsmodels.datasets import longley

    data = longley.load()
    return np.column_stack([np.ones(16), data.exog]), np.asarray(data.endog)


def rotation(dim, seed=0):
    """Return an orthogonal matrix that leaves no axis in place."""
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]

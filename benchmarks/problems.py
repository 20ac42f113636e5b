"""The benchmark problems, as PyMC models. ``size`` multiplies a problem's size."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from sklearn.datasets import load_breast_cancer, load_diabetes


def standardise(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def diabetes(columns, size=1):
    """Return the diabetes data with 10 or 64 columns. ``size`` repeats the rows."""
    X, y = load_diabetes(return_X_y=True)
    if columns == 64:
        products = [X[:, i] * X[:, j] for i, j in combinations(range(10), 2)]
        squares = [X[:, i] ** 2 for i in range(10) if i != 1]
        X = standardise(np.column_stack([X, *products, *squares]))
    return np.tile(X, (size, 1)), np.tile(y - y.mean(), size)


def lasso(X, y, b=None, sigma=None):
    with pm.Model() as model:
        b = pm.HalfNormal("b", 10) if b is None else b
        sigma = pm.HalfNormal("sigma", 100) if sigma is None else sigma
        beta = pm.Laplace("beta", 0, b, shape=X.shape[1])
        pm.Normal("y", X @ beta, sigma, observed=y)
    return model


def logistic_lasso(X, y, b):
    with pm.Model() as model:
        beta = pm.Laplace("beta", 0, b, shape=X.shape[1])
        pm.Bernoulli("y", logit_p=X @ beta, observed=y)
    return model


def wide_lasso(size=1):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((200, 500 * size))
    return lasso(X, 2 * X[:, :10].sum(axis=1) + rng.standard_normal(200), 0.1, 1.0)


def breast_cancer(size=1):
    X, y = load_breast_cancer(return_X_y=True)
    return logistic_lasso(np.tile(standardise(X), (size, 1)), np.tile(y, size), 1.0)


def tall_logistic(size=1):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((5000 * size, 100))
    return logistic_lasso(X, rng.logistic(size=len(X)) < 0.5 * X[:, :10].sum(axis=1), 0.2)


def signal(size=1):
    levels = np.repeat([0.0, 2.0, -1.0, 1.0, 0.0], 40 * size)
    y = np.random.default_rng(3).normal(levels, 0.5)
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=y.size)
        pm.Potential("variation", -10 * pt.abs(pt.diff(x)).sum())
        pm.Normal("y", x, 0.5, observed=y)
    return model


def image(size=1):
    side = round(64 * size**0.5)
    truth = np.zeros((side, side))
    truth[side // 8 : side // 2, side // 8 : 5 * side // 8] += 1.0
    truth[3 * side // 8 : 7 * side // 8, 3 * side // 8 : 7 * side // 8] += 0.5
    with pm.Model() as model:
        x = pm.Flat("x", shape=truth.shape)
        variation = pt.abs(x[1:] - x[:-1]).sum() + pt.abs(x[:, 1:] - x[:, :-1]).sum()
        pm.Potential("variation", -8 * variation)
        pm.Normal("y", x, 0.2, observed=np.random.default_rng(4).normal(truth, 0.2))
    return model


def monotone(size=1, ordered=False):
    """Return the monotone curve, constrained by a Potential or by the ordered transform."""
    t = np.linspace(0, 1, 50 * size)
    y = np.random.default_rng(5).normal(np.tanh(6 * (t - 0.5)), 0.3)
    with pm.Model() as model:
        if ordered:
            transform = pm.distributions.transforms.ordered
            x = pm.Normal("x", 0, 5, shape=t.size, transform=transform, initval=2 * t - 1)
        else:
            x = pm.Normal("x", 0, 5, shape=t.size)
            pm.Potential("rising", pt.switch(pt.all(pt.diff(x) >= 0), 0, -np.inf))
        pm.Normal("y", x, 0.3, observed=y)
    return model


@dataclass(frozen=True)
class Polytope:
    """The set ``G @ x <= bound``, with data for a regression under a unit normal prior."""

    G: np.ndarray
    bound: float
    X: np.ndarray | None = None
    y: np.ndarray | None = None

    def model(self):
        with pm.Model() as model:
            if self.X is None:
                x = pm.Flat("x", shape=self.G.shape[1])
            else:
                x = pm.Normal("x", 0, 1, shape=self.G.shape[1])
                pm.Normal("y", self.X @ x, 1, observed=self.y)
            pm.Potential("faces", pt.switch(pt.all(self.G @ x <= self.bound), 0, -np.inf))
        return model


def regression_polytope(size=1):
    rng = np.random.default_rng(6)
    X = rng.standard_normal((100, 40))
    y = X @ rng.normal(0, 0.3, 40) + rng.standard_normal(100)
    return Polytope(rng.normal(0, 40**-0.5, (120 * size, 40)), 0.25, X, y)


def skewed_polytope(size=1):
    G = np.random.default_rng(7).standard_normal((400 * size, 100))
    return Polytope(G * np.geomspace(1, 100, 100), 1.0)


@dataclass(frozen=True)
class Problem:
    """A model, and what its ``size`` multiplies."""

    title: str
    model: Callable
    grows: str = ""
    for_nuts: tuple[Callable, ...] | None = None  # its forms for NUTS, if not the model itself
    watched: tuple[str, ...] = ()  # the variables whose ESS counts, if not the free ones
    polytope: Callable | None = None
    thin: tuple[int, ...] = ()  # the thinnings that hopsy tries

    @property
    def forms(self):
        """The forms that NUTS may choose from."""
        return (self.model,) if self.for_nuts is None else self.for_nuts

    def names(self):
        return self.watched or [variable.name for variable in self.model().free_RVs]


PROBLEMS = {
    "diabetes-10": Problem(
        "Diabetes lasso, 10 columns", lambda size=1: lasso(*diabetes(10, size), 228, 54), "rows"
    ),
    "diabetes-64": Problem(
        "Diabetes lasso, 64 columns", lambda size=1: lasso(*diabetes(64, size), 3, 54), "rows"
    ),
    "diabetes-scales": Problem(
        "Diabetes lasso, unknown scales", lambda size=1: lasso(*diabetes(64, size)), "rows"
    ),
    "wide-lasso": Problem("Lasso, 200 × 500", wide_lasso, "columns"),
    "breast-cancer": Problem("Logistic lasso, breast cancer", breast_cancer, "rows"),
    "tall-logistic": Problem("Logistic lasso, 5,000 × 100", tall_logistic, "rows"),
    "signal": Problem("Total variation, 200 points", signal, "points"),
    "image": Problem("Total variation, 64 × 64", image, "pixels"),
    "monotone": Problem(
        "Monotone curve, 50 points", monotone, "points", for_nuts=(lambda: monotone(ordered=True),)
    ),
    "regression-polytope": Problem(
        "Regression in 120 half-spaces",
        lambda size=1: regression_polytope(size).model(),
        "faces",
        polytope=regression_polytope,
        thin=(10, 30),
    ),
    "skewed-polytope": Problem(
        "Uniform on a skewed polytope",
        lambda size=1: skewed_polytope(size).model(),
        "faces",
        polytope=skewed_polytope,
        thin=(300, 1000),
    ),
}

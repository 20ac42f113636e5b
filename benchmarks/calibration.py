"""Simulation-based calibration: python -m benchmarks.calibration.

A truth is drawn from the prior and data from the truth. If the sampler is exact, the truth's
rank among the posterior draws is uniform, for any statistic.
"""

import argparse
import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit

import pymc_lift as pl
from benchmarks import reporting

KEPT, BINS, TUNE = 49, 10, 100
SAMPLERS = ("pymc_lift.sample", "pm.sample")
X = np.random.default_rng(0).standard_normal((12, 6)) + 0.5
GROUPS = np.array([0, 0, 1, 1, 1, 2])
WALLS = np.array([[-1.0, 0, 0, 0], [0, 1, -1, 0], [1, 1, 1, 1]])


@dataclass(frozen=True)
class Study:
    """A model of data ``y``, an independent simulator of it, and the mean of y given x."""

    build: Callable
    simulate: Callable
    mean: Callable
    thin: int = 3


def hierarchical_lasso(y):
    x = pm.Laplace("x", 0, pm.Gamma("b", 4, 4), shape=6)
    pm.Normal("y", X @ x, pm.LogNormal("sigma", 0, 0.4), observed=y)


def simulate_lasso(rng):
    b, sigma = rng.gamma(4, 1 / 4), rng.lognormal(0, 0.4)
    x = rng.laplace(0, b, 6)
    return {"x": x, "b": b, "sigma": sigma}, rng.normal(X @ x, sigma)


def constrained_logistic(y):
    x = pm.Normal("x", 0, 1.5, shape=4)
    pl.constrain("walls", WALLS @ x <= 0.2)
    pm.Bernoulli("y", logit_p=X[:, :4] @ x, observed=y)


def simulate_logistic(rng):
    x = rng.normal(0, 1.5, (500, 4))
    x = x[(x @ WALLS.T <= 0.2).all(axis=1)][0]
    return {"x": x}, rng.binomial(1, expit(X[:, :4] @ x))


def variation(y):
    x = pm.Flat("x", shape=15)
    pm.Potential("level", -(x[0] ** 2) / 2)
    pm.Potential("variation", -3 * pt.abs(pt.diff(x)).sum())
    pm.Normal("y", x, 0.5, observed=y)


def simulate_variation(rng):
    x = np.cumsum([rng.normal(), *rng.laplace(0, 1 / 3, 14)])
    return {"x": x}, rng.normal(x, 0.5)


def group_lasso(y):
    x = pm.Flat("x", shape=6)
    pl.penalties.group_lasso("groups", x, GROUPS, 3.0)
    pm.Normal("y", X @ x, 1.5, observed=y)


def simulate_groups(rng):
    directions = [rng.standard_normal(size) for size in np.bincount(GROUPS)]
    x = np.concatenate([u / np.linalg.norm(u) * rng.gamma(u.size, 1 / 3) for u in directions])
    return {"x": x}, rng.normal(X @ x, 1.5)


def ordered_simplex(y):
    x = pm.Dirichlet("x", np.full(4, 1.5))
    pl.constrain("order", pt.diff(x) >= 0)
    pm.Poisson("y", 20 * x, observed=y)


def simulate_simplex(rng):
    x = np.sort(rng.dirichlet(np.full(4, 1.5)))
    return {"x": x}, rng.poisson(20 * x)


STUDIES = {
    "hierarchical lasso": Study(hierarchical_lasso, simulate_lasso, lambda x: x @ X.T, thin=6),
    "constrained logistic": Study(
        constrained_logistic, simulate_logistic, lambda x: expit(x @ X[:, :4].T)
    ),
    "total variation": Study(variation, simulate_variation, lambda x: x),
    "group lasso": Study(group_lasso, simulate_groups, lambda x: x @ X.T),
    "ordered simplex": Study(ordered_simplex, simulate_simplex, lambda x: 20 * x),
}


def _statistics(study, values, y):
    """Return each variable's entries, and a misfit, which also notices data that are ignored."""
    columns = [np.reshape(value, (len(value), -1)) for value in values.values()]
    return np.column_stack([*columns, ((study.mean(values["x"]) - y) ** 2).sum(axis=1)])


def ranks(name, sampler, replications, seed=0):
    """Return the truth's rank among `KEPT` thinned draws, by replication and statistic."""
    study, found = STUDIES[name], []
    rng = np.random.default_rng([seed, list(STUDIES).index(name), SAMPLERS.index(sampler)])
    options = {"tune": TUNE, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    with pm.Model() as model:
        study.build(pm.Data("data", study.simulate(rng)[1]))
        sample = pl.sample
        if sampler == "pm.sample":
            # One set of steps follows the data, and little is left to compile in each run.
            scales = [variable for variable in model.free_RVs if variable.name != "x"]
            steps = [pl.LiftedProximal(), *([pm.NUTS(scales)] if scales else [])]
            sample = pm.sample
            options |= {"step": steps, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        for _ in range(replications):
            truth, y = study.simulate(rng)
            pm.set_data({"data": y})
            result = sample(KEPT * study.thin, random_seed=int(rng.integers(2**31)), **options)
            draws = {key: result.posterior[key].values[0, :: study.thin] for key in truth}
            truths = {key: np.array([value]) for key, value in truth.items()}
            found.append((_statistics(study, draws, y) < _statistics(study, truths, y)).sum(axis=0))
    return np.array(found)


def histograms(found):
    """Count the ranks of each statistic in equal bins."""
    return np.array([np.bincount(c * BINS // (KEPT + 1), minlength=BINS) for c in found.T])


def p_value(counts):
    """Return the least chi-squared p-value of the statistics, times their number."""
    return float(min(1.0, stats.chisquare(counts, axis=1).pvalue.min() * len(counts)))


def _plot(results):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, 5, figsize=(11, 4.4), sharex=True, sharey=True, layout="constrained"
    )
    for row, sampler in zip(axes, SAMPLERS, strict=True):
        for axis, name in zip(row, STUDIES, strict=True):
            counts = np.array(results[name][sampler])
            total, edges = counts[0].sum(), np.linspace(0, KEPT + 1, BINS + 1)
            axis.axhspan(*stats.binom.interval(0.99, total, 1 / BINS), color="0.88")
            for line in counts[:-1]:
                axis.stairs(line, edges, baseline=None, color="#0072B2", alpha=0.45, linewidth=0.8)
            axis.stairs(counts[-1], edges, baseline=None, color="#D55E00", linewidth=1.6)
            axis.set(xlim=(0, KEPT + 1), ylim=(0, 2 * total / BINS))
            axis.set(title=name) if sampler == SAMPLERS[0] else axis.set(xlabel="rank of the truth")
        row[0].set_ylabel(f"{sampler}\nreplications")
    figure.savefig(reporting.FIGURES / "calibration.png", dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    replications = parser.parse_args().replications
    logging.getLogger("pymc").setLevel(logging.ERROR)
    results = {name: {} for name in STUDIES}
    for name, own in results.items():
        for sampler in SAMPLERS:
            own[sampler] = histograms(ranks(name, sampler, replications)).tolist()
            print(name, sampler, p_value(np.array(own[sampler])), flush=True)
    reporting.save("calibration", results)
    _plot(results)
    rows = [
        [name, len(own[SAMPLERS[0]]), *(f"{p_value(np.array(own[s])):.2f}" for s in SAMPLERS)]
        for name, own in results.items()
    ]
    header = ["model", "statistics", *(f"p, `{sampler}`" for sampler in SAMPLERS)]
    note = f"{replications} replications each, on {reporting.machine('pymc')}."
    reporting.write_section(
        "docs/calibration.md", "table", f"{reporting.table(header, rows)}\n\n{note}"
    )


if __name__ == "__main__":
    main()

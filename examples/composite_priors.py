"""Lasso, elastic net and group lasso priors with learnt scales, on the diabetes data."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import BLUE, GREEN, GREY, ORANGE, Example, convergence, forest, pooled
from sklearn.datasets import load_diabetes

import pymc_lift
from pymc_lift import penalties

PRIORS = {"lasso": BLUE, "elastic net": ORANGE, "group lasso": GREEN}

# Our Potentials are priors, which the posterior draws already reflect.
warnings.filterwarnings("ignore", "The effect of Potentials")


def expand(frame, train):
    """Return polynomials of each column, orthonormal on the training rows, and their groups."""
    blocks, groups = [], []
    for name, column in frame.items():
        powers = np.vander(column, min(4, column.nunique()), increasing=True)
        triangle = np.linalg.qr(powers[train] / np.sqrt(train.sum()), mode="r")
        blocks.append((powers @ np.linalg.inv(triangle))[:, 1:])
        groups += [name] * blocks[-1].shape[1]
    return np.hstack(blocks), np.array(groups)


def regression(prior, X, y, groups):
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", 20)
        beta = pm.Flat("beta", shape=groups.size)
        if prior == "lasso":
            penalties.l1("penalty", beta, 1 / scale)
        elif prior == "elastic net":
            penalties.elastic_net("penalty", beta, l1=1 / scale, l2=0.25 / scale**2)
        else:
            penalties.group_lasso("penalty", beta, groups, 1 / scale)
        # Each penalty is a function of beta / scale, so exp(-penalty) has mass c * scale**p.
        pm.Potential("normaliser", -groups.size * pm.math.log(scale))
        mean = pm.Normal("intercept", 150, 100) + pm.Data("X", X) @ beta
        pm.Normal("y", mean, pm.HalfNormal("sigma", 100), observed=y, shape=mean.shape)
    return model


example = Example(__doc__)
frame, target = load_diabetes(return_X_y=True, as_frame=True)
train = np.random.default_rng(0).permutation(len(frame)) >= 60
(X, groups), y = expand(frame, train), target.to_numpy()
results, predictions = {}, {}
for prior in PRIORS:
    with regression(prior, X[train], y[train], groups):
        result = results[prior] = pymc_lift.sample(**example.settings)
        pm.compute_log_likelihood(result, progressbar=False)
        pm.set_data({"X": X[~train]})
        new = pm.sample_posterior_predictive(
            result, predictions=True, random_seed=1, progressbar=False
        )
    predictions[prior] = np.concatenate(new.predictions["y"].values)
    error = np.sqrt(np.mean((predictions[prior].mean(axis=0) - y[~train]) ** 2))
    print(f"\n{prior}: {convergence(result)}\n{az.loo(result)}\nHeld-out RMSE: {error:.1f}")
table = az.compare(results)
print(table.to_string())

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.8), width_ratios=(1.2, 0.8, 1.1))
for shift, (prior, color) in zip((-0.25, 0, 0.25), PRIORS.items(), strict=True):
    beta = pooled(results[prior], "beta")
    sizes = [np.linalg.norm(beta[:, groups == name], axis=1) for name in frame]
    forest(left, np.column_stack(sizes), shift, color, prior)
left.set_yticks(range(frame.shape[1]), frame.columns)
left.set(title="Size of each effect", xlabel="standard deviation of the effect (score)")
left.invert_yaxis()
left.legend(loc="upper right")
for prior, row in table.iterrows():
    middle.errorbar(-abs(row["elpd_diff"]), prior, xerr=row["dse"], fmt="o", color=PRIORS[prior])
middle.axvline(0, color=GREY, linewidth=0.6)
middle.set(title="Leave-one-out comparison", xlabel="ELPD difference ± s.e.", ylim=(2.5, -0.5))
best = table.index[0]
low, median, high = np.quantile(predictions[best], [0.05, 0.5, 0.95], axis=0)
print(f"90% intervals cover {((low <= y[~train]) & (y[~train] <= high)).sum()} of {low.size}")
right.vlines(median, low, high, color=PRIORS[best], alpha=0.4, label="90% predictive interval")
right.plot(median, y[~train], "k.", label="held-out patient")
right.set(title=f"New data, {best}", xlabel="predicted score", ylabel="observed score")
right.legend(loc="upper left")
example.save(figure, "composite_priors")

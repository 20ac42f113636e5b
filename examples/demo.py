"""The Bayesian lasso on the diabetes data, with and without sign constraints."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import BLUE, GREY, ORANGE, Example, convergence, forest, pooled
from sklearn.datasets import load_diabetes

import pymc_lift

# Suppose we know that HDL protects, and that the other measurements can only do harm.
SIGNS = {
    "age": 1,
    "sex": 0,
    "body mass index": 1,
    "blood pressure": 1,
    "total cholesterol": 1,
    "LDL": 1,
    "HDL": -1,
    "cholesterol / HDL": 1,
    "log triglycerides": 1,
    "blood sugar": 1,
}
COLORS = {"Lasso": ORANGE, "Lasso with sign constraints": BLUE}


def lasso(constrained):
    X, y = load_diabetes(return_X_y=True)
    signs = np.array(list(SIGNS.values()))
    known = np.flatnonzero(signs)
    with pm.Model(coords={"predictor": list(SIGNS)}) as model:
        intercept = pm.Normal("intercept", 150, 100)
        beta = pm.Laplace("beta", 0, 10, dims="predictor")
        sigma = pm.HalfNormal("sigma", 100)
        pm.Normal("y", intercept + (X / X.std(axis=0)) @ beta, sigma, observed=y)
        if constrained:
            pymc_lift.constrain("signs", signs[known] * beta[known] >= 0)
    return model


def plot(betas):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7), width_ratios=(1.6, 1))
    for row, sign in enumerate(SIGNS.values()):
        left.barh(
            row, -55 * sign, height=1, color="0.92", label=None if row else "Ruled out by them"
        )
    row = list(SIGNS).index("total cholesterol")
    for shift, (label, color) in zip((-0.18, 0.18), COLORS.items(), strict=True):
        forest(left, betas[label], shift, color, label)
        right.hist(betas[label][:, row], 40, density=True, color=color, alpha=0.75, label=label)
    left.axvline(0, color=GREY, linewidth=0.6, zorder=1)
    left.set_yticks(range(len(SIGNS)), list(SIGNS))
    left.set(xlim=(-32, 40), ylim=(len(SIGNS) - 0.5, -0.5))
    left.set_xlabel("effect on diabetes progression (score per standard deviation)")
    left.set_title("Posterior medians, with 50% and 90% intervals")
    right.axvspan(-40, 0, color="0.92", zorder=0)
    right.set(xlim=(-32, 14), xlabel="effect of total cholesterol", ylabel="posterior density")
    right.set_title("Draws go right up to the constraint")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    example, betas = Example(__doc__, tune=500), {}
    for label, constrained in zip(COLORS, (False, True), strict=True):
        with lasso(constrained):
            # LiftedProximal takes the intercept and beta, and PyMC gives sigma to NUTS.
            result = pm.sample(step=pymc_lift.LiftedProximal(), **example.settings)
        print(f"\n{label}\n{az.summary(result).to_string()}\n{convergence(result)}\n")
        betas[label] = pooled(result, "beta")
    example.save(plot(betas), "demo")

"""Filling gaps in a table of sea temperatures, under a nuclear-norm prior."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from common import BLUE, GREY, Example, convergence, pooled
from statsmodels.datasets import elnino

import pymc_lift

NOISE = 0.1  # degrees Celsius

example = Example(__doc__, tune=500)
table = elnino.load_pandas().data.set_index("YEAR").tail(8 if example.quick else 30).T

# The temperatures are real. We hide some at random, so that we know the answer.
seen = np.random.default_rng(0).random(table.shape) > 0.3
truth = table.sub(table.where(seen).mean(axis=1), axis=0).to_numpy()

with pm.Model():
    scale = pm.HalfNormal("scale", 1)
    anomaly = pm.Flat("anomaly", shape=truth.shape)
    pymc_lift.penalties.nuclear_norm("low_rank", anomaly, 1 / scale)
    # For any norm on p entries, exp(-norm / scale) has mass c * scale**p.
    pm.Potential("normaliser", -truth.size * pm.math.log(scale))
    pm.Normal("measured", anomaly[np.nonzero(seen)], NOISE, observed=truth[seen])
    result = pymc_lift.sample(**example.settings, compute_convergence_checks=False)

draws, hidden = pooled(result, "anomaly"), truth[~seen]
low, median, high = np.quantile(draws[:, ~seen], [0.05, 0.5, 0.95], axis=0)
print(convergence(result))
print(f"RMSE on {hidden.size} hidden entries: {np.sqrt(np.mean((median - hidden) ** 2)):.2f}")
print(f"RMSE of each month's mean: {np.sqrt(np.mean(hidden**2)):.2f}")
print(f"90% intervals cover {np.mean((low <= hidden) & (hidden <= high)):.0%} of them")

figure, axes = plt.subplot_mosaic("AC;BC", figsize=(9.5, 4.4), width_ratios=(1.4, 1))
panels = {
    "A": ("Measured, with hidden entries in grey", np.where(seen, truth, np.nan)),
    "B": ("Posterior mean", draws.mean(axis=0)),
}
for key, (title, values) in panels.items():
    shades = axes[key].pcolormesh(
        table.columns, np.arange(12), values, cmap="RdBu_r", vmin=-4.5, vmax=4.5
    )
    axes[key].set(title=title, facecolor="0.55", ylim=(11.5, -0.5))
    axes[key].set_yticks(range(0, 12, 3), table.index[::3].str.title())
axes["B"].set_xlabel("year")
figure.colorbar(shades, ax=[axes["A"], axes["B"]], label="temperature anomaly (°C)", aspect=30)
axes["C"].vlines(hidden, low, high, color=BLUE, alpha=0.3, linewidth=1, label="90% interval")
axes["C"].plot(hidden, median, ".", color=BLUE, label="posterior median")
axes["C"].axline((0, 0), slope=1, color=GREY, linewidth=0.8)
axes["C"].set(title="Hidden entries", xlabel="true anomaly (°C)", ylabel="inferred anomaly (°C)")
axes["C"].legend(loc="upper left")
example.save(figure, "matrix_completion")

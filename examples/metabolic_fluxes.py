"""Steady-state fluxes in the core metabolism of E. coli, given a few noisy measurements."""

from importlib.resources import files

import cobra
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import BLUE, ORANGE, Example, convergence, forest, pooled

import pymc_lift

NOISE = 0.2  # mmol per gram of dry weight an hour, like the fluxes
MEASURED = ["EX_glc__D_e", "EX_o2_e", "EX_co2_e", "EX_ac_e", "EX_for_e", "G6PDH2r", "ICL"]
INFERRED = ["PGI", "FBA", "GAPD", "PDH", "CS", "AKGDH", "FUM", "TKT1", "PPC", "PYK"]

example = Example(__doc__)
network = cobra.io.read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))
names = [reaction.id for reaction in network.reactions]
stoichiometry = cobra.util.create_stoichiometric_matrix(network)
lower, upper = np.array([reaction.bounds for reaction in network.reactions]).T
measured = [names.index(name) for name in MEASURED]

with pm.Model(coords={"reaction": names}):
    flux = pm.Uniform("flux", lower, upper, dims="reaction")
    pymc_lift.constrain("steady_state", pt.eq(stoichiometry @ flux, 0))
    pymc_lift.constrain("growth", flux[names.index("Biomass_Ecoli_core")] >= 0.4)
    prior = pymc_lift.sample(**example.settings, compute_convergence_checks=False)

    # The network is real. The measurements are simulated from one draw of the prior.
    truth = pooled(prior, "flux")[-1]
    readings = np.random.default_rng(0).normal(truth[measured], NOISE)
    pm.Normal("readings", flux[measured], NOISE, observed=readings)
    posterior = pymc_lift.sample(**example.settings, compute_convergence_checks=False)

before, after = pooled(prior, "flux"), pooled(posterior, "flux")
free = before.std(axis=0) > 1e-9
low, high = np.quantile(after, [0.05, 0.95], axis=0)
print(f"Prior: {convergence(prior)}\nPosterior: {convergence(posterior)}")
print(f"{len(stoichiometry)} balances on {len(names)} fluxes, of which {free.sum()} can vary")
print(f"The largest imbalance in any draw is {np.abs(after @ stoichiometry.T).max():.0e}")
print(f"90% intervals cover {((low <= truth) & (truth <= high))[free].sum()} of those")

figure, axes = plt.subplots(2, figsize=(8, 5.6), sharex=True, height_ratios=(7, 10))
panels = {"Measured fluxes": MEASURED, "Some fluxes that were not measured": INFERRED}
for axis, (title, shown) in zip(axes, panels.items(), strict=True):
    columns, rows = [names.index(name) for name in shown], np.arange(len(shown))
    forest(axis, before[:, columns] - truth[columns], -0.17, ORANGE, "network alone")
    forest(axis, after[:, columns] - truth[columns], 0.17, BLUE, "with measurements")
    axis.axvline(0, color="black", linewidth=0.6, zorder=1)
    labels = [f"{network.reactions[j].name} ({truth[j]:.1f})" for j in columns]
    axis.set_yticks(rows, labels, fontsize=8)
    axis.set(title=title, ylim=(len(shown) - 0.5, -0.5))
axes[1].set_xlabel("flux less its true value, which is in brackets (mmol gDW⁻¹ h⁻¹)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower right", ncols=2)
example.save(figure, "metabolic_fluxes")

"""Rising, concave quantile curves for Engel's food expenditure data."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import BLUE, GREEN, GREY, ORANGE, Example, band, convergence, pooled
from statsmodels.datasets import engel

import pymc_lift

QUANTILES = {0.9: ORANGE, 0.5: BLUE, 0.1: GREEN}

example = Example(__doc__)
data = engel.load_pandas().data
income, food = data["income"].to_numpy(), data["foodexp"].to_numpy()
knots = np.geomspace(income.min(), income.max(), 9)
interpolation = np.column_stack([np.interp(income, knots, unit) for unit in np.eye(knots.size)])


def quantile_model(quantile):
    with pm.Model() as model:
        curve = pm.Flat("curve", shape=knots.size)
        slope = pm.Deterministic("slope", pt.diff(curve) / np.diff(knots))
        pymc_lift.constrain("rising", slope >= 0)
        pymc_lift.constrain("concave", pt.diff(slope) <= 0)
        # The spread of spending grows in proportion to income.
        spread = pm.HalfNormal("spread", 0.2)
        pm.AsymmetricLaplace(
            "food", mu=interpolation @ curve, b=1 / (spread * income), q=quantile, observed=food
        )
    return model


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8))
left.plot(income, food, ".", color=GREY, markersize=3, label="household")
for quantile, color in QUANTILES.items():
    with quantile_model(quantile):
        result = pymc_lift.sample(**example.settings)
        report = pymc_lift.constraint_report(result)
    curves, slopes = pooled(result, "curve"), pooled(result, "slope")
    below = np.mean(food < interpolation @ curves.mean(axis=0))
    print(f"\nQuantile {quantile}: {convergence(result)}\n{report.round(3).to_string()}")
    print(f"{below:.1%} of households lie below the curve")
    print(f"The slope falls from {slopes[:, 0].mean():.2f} to {slopes[:, -1].mean():.2f}")
    band(left, knots, curves, color, f"{quantile:.0%} quantile")
    band(right, np.repeat(knots, 2)[1:-1], np.repeat(slopes, 2, axis=1), color)

left.set(title="Quantile curves, with 90% intervals", ylabel="food expenditure (francs a year)")
right.set(title="Their slopes", ylabel="share of an extra franc spent on food", ylim=(0, None))
for axis in (left, right):
    axis.set_xlabel("income (francs a year)")
left.legend(loc="upper left")
example.save(figure, "quantile_curves")

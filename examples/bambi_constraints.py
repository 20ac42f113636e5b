"""Sign and budget constraints in a Bambi model of consumption, beside NUTS."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import BLUE, GREY, ORANGE, Example, convergence, forest, pooled
from statsmodels.datasets import macrodata

import pymc_lift

LAGS = [f"lag{quarters}" for quarters in range(12)]


def consumption_model():
    """Regress the growth of consumption on three years of growth in income."""
    growth = 100 * np.log(macrodata.load_pandas().data[["realcons", "realdpi"]]).diff()
    data = growth.assign(**{name: growth["realdpi"].shift(k) for k, name in enumerate(LAGS)})
    priors = {name: bmb.Prior("Normal", mu=0, sigma=0.5) for name in LAGS}
    formula = "realcons ~ " + " + ".join(LAGS)
    # Only Bambi's own fit undoes its centring, and `predict` needs the uncentred intercept.
    regression = bmb.Model(formula, data.dropna(), priors=priors, center_predictors=False)
    regression.build()
    with regression.backend.model as model:
        response = pt.stack([model[name] for name in LAGS])
        pymc_lift.constrain("signs", response >= 0)
        pymc_lift.constrain("budget", response.sum() <= 1)
    return model


def plot(results):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.7))
    for shift, color, label in zip((-0.18, 0.18), (ORANGE, BLUE), results, strict=True):
        draws = np.column_stack([pooled(results[label], name) for name in LAGS])
        forest(left, draws, shift, color, label)
        first_chain = draws[: results[label].posterior.sizes["draw"]]
        middle.plot(first_chain.sum(axis=1), color=color, linewidth=0.7, zorder=2 - shift)
        diverging = 100 * results[label].sample_stats["diverging"].values.mean()
        right.bar_label(right.bar(label, diverging, 0.6, color=color), fmt="%.1f%%")
    left.set(title="Medians, 50% and 90% intervals", xlabel="elasticity", xlim=(0, None))
    left.set(ylabel="lag (quarters)", yticks=range(len(LAGS)), ylim=(len(LAGS) - 0.5, -0.5))
    left.legend(loc="lower right")
    middle.axhline(1, color=GREY, linestyle="--", label="budget")
    middle.set(title="The first chain", xlabel="draw", ylabel="sum of the elasticities")
    middle.legend(loc="lower right")
    right.set(title="Divergences", ylabel="share of draws (%)", ylim=(0, 108))
    figure.axes[0].get_gridspec().set_width_ratios((1, 1.3, 0.5))
    return figure


if __name__ == "__main__":
    example = Example(__doc__)
    with consumption_model():
        # NUTS needs a start inside the constraints, and no jitter that would take it out.
        start = dict.fromkeys(LAGS, 0.5 / len(LAGS))
        nuts = pm.sample(step=pm.NUTS(), initvals=start, **example.settings)
        lifted = pymc_lift.sample(**example.settings)
        print(pymc_lift.constraint_report(lifted).round(3).to_string())
    results = {"NUTS": nuts, "pymc-lift": lifted}
    for label, result in results.items():
        print(f"{label}: {convergence(result, [*LAGS, 'sigma'])}")
    example.save(plot(results), "bambi_constraints")

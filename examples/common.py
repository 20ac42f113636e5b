"""The command line, plot style and convergence check that the examples share."""

import argparse
import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

# Okabe and Ito's palette, which is safe for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#777777"
STYLE = {
    "axes.prop_cycle": plt.cycler(color=[BLUE, ORANGE, GREEN, PINK]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "legend.frameon": False,
    "savefig.dpi": 150,
}


class Example:
    """Reads the command line, and holds the sampler's settings and the figure's place."""

    def __init__(self, description, draws=1000, tune=1000):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="run at a reduced size")
        parser.add_argument("--output", type=Path, default=Path(), help="the figure's directory")
        arguments = parser.parse_args()
        self.quick, self.output = arguments.quick, arguments.output
        size = {"draws": draws, "tune": tune, "chains": 4}
        if self.quick:
            size = {"draws": 150, "tune": 150, "chains": 2}
        self.settings = size | {"random_seed": 1, "progressbar": sys.stdout.isatty()}
        plt.rcParams.update(STYLE)

    def save(self, figure, name):
        self.output.mkdir(parents=True, exist_ok=True)
        path = self.output / f"{name}.png"
        figure.savefig(path)
        print(f"Saved {path}")


def pooled(result, name):
    """Return a variable's draws, with the chains joined along the first axis."""
    return np.concatenate(result.posterior[name].values)


def convergence(result, names=None):
    """Describe the worst R-hat and effective sample size, and count the divergences."""
    with np.errstate(invalid="ignore"):  # a value that the constraints fix has no R-hat
        tables = az.rhat(result, var_names=names), az.ess(result, var_names=names)
    rhat, ess = (
        np.concatenate([each.values.ravel() for each in table.data_vars.values()])
        for table in tables
    )
    stats = result.sample_stats
    diverging = stats["diverging"] | stats.get("flight_diverging", False)
    return (
        f"R-hat at most {np.nanmax(rhat):.3f}, bulk ESS at least {np.nanmin(ess):.0f}, "
        f"{int(diverging.sum())} divergences in {diverging.size} draws"
    )


def forest(axis, draws, shift=0.0, color=BLUE, label=None):
    """Draw the median and the central 50% and 90% intervals of each column, one a row."""
    low, lower, median, upper, high = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    rows = np.arange(median.size) + shift
    axis.hlines(rows, low, high, color=color, linewidth=1)
    axis.hlines(rows, lower, upper, color=color, linewidth=3, label=label)
    axis.plot(median, rows, "o", color=color, markerfacecolor="white", markersize=3.5)


def band(axis, x, draws, color=BLUE, label=None):
    """Draw the median of some curves, and their pointwise central 90% interval."""
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    axis.fill_between(x, low, high, color=color, alpha=0.22, linewidth=0)
    axis.plot(x, median, color=color, label=label)

"""The figure of `benchmarks.paper_study`."""

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

PAPER = {"color": "#D55E00", "marker": "o", "label": "paper's preset"}
STAND_IN = PAPER | {"markerfacecolor": "white", "label": "the same chain, by the bundle RGO"}
OTHERS = {
    "bundle_at_paper_eta": {
        "color": "#56B4E9",
        "marker": "v",
        "label": "bundle RGO, paper's $\\eta$",
    },
    "bundle_tuned": {"color": "#0072B2", "marker": "s", "label": "bundle RGO, tuned"},
    "flights": {"color": "#009E73", "marker": "D", "label": "with flights (default)"},
}
TARGETS = {
    "cube": "$\\|x\\|_1$ on the cube",
    "composite": "Huber$(x - 1) + \\|x\\|_1$",
}
TITLES = (
    "Proposals an iteration",
    "Separation calls an iteration",
    "Iterations an effective draw",
    "Oracle calls an effective draw",
)
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.markersize": 4,
    "lines.linewidth": 1.2,
}


def _reference(axes, dims, values, text, shift):
    """Draw a dashed curve, labelled at ``shift`` points from its last but one dimension."""
    axes.plot(dims, values, color="0.4", linestyle="--", linewidth=1)
    style = {"color": "0.3", "ha": "left" if shift[0] > 0 else "right"}
    axes.annotate(text, (dims[-2], values[-2]), shift, textcoords="offset points", **style)


def _draw_target(panels, rows):
    def column(method, name):
        return np.array([row[method][name] if method in row else np.nan for row in rows])

    dims = np.array([row["dim"] for row in rows])
    proposals, separations, iterations, calls = panels
    for method, style in OTHERS.items():
        mixing = column(method, "iterations")
        proposals.plot(dims, column(method, "proposals"), **style)
        iterations.plot(dims, mixing, **style)
        calls.plot(dims, mixing * column(method, "oracle_calls"), **style)
    for axes, name in ((proposals, "proposals"), (separations, "separations")):
        errors = 2 * column("paper_iteration", f"{name}_error")
        axes.errorbar(dims, column("paper_iteration", name), errors, **PAPER)
    own = column("paper_chain", "iterations")
    mixing = np.where(np.isnan(own), column("bundle_at_paper_eta", "iterations"), own)
    iterations.plot(dims, mixing, **STAND_IN)
    iterations.plot(dims, own, **PAPER)
    calls.plot(dims, own * column("paper_chain", "oracle_calls"), **PAPER)
    _reference(proposals, dims, [row["bound"] for row in rows], "bound", (2, 4))
    _reference(separations, dims, dims * np.log(dims), "$d\\,\\log d$", (-5, 3))
    _reference(iterations, dims, dims**2, "$d^2$", (-8, 10))
    proposals.set_ylim(1, 1e7)
    separations.set_ylim(1, 150)
    for axes in panels:
        axes.set(xscale="log", yscale="log", xlim=(dims[0] / 1.2, dims[-1] * 1.2))
        axes.set_xticks(dims, [str(dim) for dim in dims])
        axes.minorticks_off()
        axes.grid(axis="y", color="0.92")


@rc_context(STYLE)
def draw_study(rows):
    """Return the figure, with a row of panels for each target."""
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    grid = figure.subplots(len(TARGETS), len(TITLES), sharex=True)
    for panels, (target, name) in zip(grid, TARGETS.items(), strict=True):
        _draw_target(panels, [row for row in rows if row["target"] == target])
        panels[0].set_ylabel(name)
    for top, bottom, title in zip(grid[0], grid[-1], TITLES, strict=True):
        top.set_title(title)
        bottom.set_xlabel("dimension $d$")
    handles = [Line2D([], [], **style) for style in (PAPER, STAND_IN, *OTHERS.values())]
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=5,
        frameon=False,
        columnspacing=1,
        handlelength=1.5,
    )
    return figure

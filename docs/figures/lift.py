"""Draw the picture of the lift. Run ``python docs/figures/lift.py``."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle

LOW, HIGH, TOP = -1.2, 1.6, 2.9
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#007A5A"
X = np.linspace(LOW, HIGH, 561)


def f(x):
    return 0.7 * np.abs(x) + 0.25 * x**2


def label(axes, text, point, shift=(0, 0), **style):
    style = {"ha": "center", "va": "center"} | style
    axes.annotate(text, point, shift, textcoords="offset points", **style)


def draw_set(axes, title):
    """Shade the lifted set by its density, with a = 1."""
    heights = np.linspace(0, TOP, 600)[:, None]
    density = np.where(heights >= f(X), np.exp(-heights), np.nan)
    shades = LinearSegmentedColormap.from_list("shades", ["#F4F9FD", "#8FC1E3"])
    axes.imshow(density, shades, origin="lower", extent=(LOW, HIGH, 0, TOP))
    axes.plot([LOW, *X, HIGH], [TOP, *f(X), TOP], color=BLUE, linewidth=1.3)
    axes.set(xlim=(-1.55, 1.95), ylim=(-0.45, TOP), xticks=[], yticks=[], xlabel="$x$", title=title)


def draw_marginal(axes):
    label(axes, "density $\\propto e^{-at}$", (0.2, 1.8))
    label(axes, "$at = f(x)$", (0.9, f(0.9)), (22, -12), color=BLUE)
    axes.plot([LOW, HIGH], [-0.15, -0.15], color="0.2", marker="|", linewidth=1)
    label(axes, "$K$", (0.2, -0.15), (0, -8))
    axes.set_ylabel("$t$", rotation=0, labelpad=8)


def draw_iteration(axes):
    old, centre, new = np.array([[0.1, 1.25], [0.95, 0.3], [0.3, 0.62]])
    graph = np.column_stack([X, f(X)])
    foot = graph[np.linalg.norm(graph - centre, axis=1).argmin()]
    for radius in (0.3, 0.6, 0.9):
        axes.add_patch(Circle(centre, radius, fill=False, color=ORANGE, alpha=0.45, linewidth=0.7))
    arrow = {"arrowstyle": "-|>", "color": "0.2", "shrinkA": 4, "shrinkB": 4, "linewidth": 1}
    axes.annotate("", centre, old, arrowprops=arrow | {"connectionstyle": "arc3,rad=-0.3"})
    axes.annotate("", new, centre, arrowprops=arrow | {"connectionstyle": "arc3,rad=-0.45"})
    points = {"$p$": (old, (-8, 4)), "$q$": (centre, (8, -4)), "$p'$": (new, (-9, 4))}
    for text, (point, shift) in (points | {"$\\tilde p$": (foot, (-3, 10))}).items():
        axes.plot(*point, "o", color=ORANGE if point is foot else "0.1", markersize=4)
        label(axes, text, point, shift)


def flight(point, velocity, duration, step=1e-4):
    """Trace a ball under unit gravity that is mirrored in the boundary."""
    path = [np.array(point)]
    for _ in range(int(duration / step)):
        x, t = path[-1] + step * velocity
        normal = np.array([1.0, 0.0])
        if t < f(x):
            normal = np.array([0.7 * np.sign(x) + 0.5 * x, -1.0])
        if t < f(x) or not LOW <= x <= HIGH:
            velocity = velocity - 2 * normal * (normal @ velocity) / (normal @ normal)
        velocity = velocity - [0.0, step]
        path.append(path[-1] + step * velocity)
    return np.array(path)


def draw_flight(axes):
    path = flight([0.3, 0.62], np.array([1.1, 1.8]), 4.15)
    axes.plot(*path.T, color=GREEN, linewidth=1.2)
    axes.plot(*path[[0, -1]].T, "o", color="0.1", markersize=4)
    label(axes, "$p'$", path[0], (-9, 0))
    label(axes, "$p''$", path[-1], (-2, 10))


@rc_context({"font.size": 10, "axes.spines.top": False, "axes.spines.right": False})
def main():
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    panels = {
        "(a) The lifted set $Q$": draw_marginal,
        "(b) A proximal iteration": draw_iteration,
        "(c) A flight": draw_flight,
    }
    for axes, (title, draw) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        draw_set(axes, title)
        draw(axes)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=200)


if __name__ == "__main__":
    main()

"""Count the work of the paper's sampler in 2 to 32 dimensions, beside its bounds.

Run ``python -m benchmarks.paper_study``. With ``--plot``, only redraw the saved results.
"""

import argparse
import json

import arviz as az
import numpy as np

from benchmarks import reporting
from benchmarks.paper_figure import draw_study
from pymc_lift import bounds, sample_target
from pymc_lift.convex import Box, Huber, L1Norm, Term

DIMENSIONS = (2, 4, 8, 16, 32)
LARGEST_VAIDYA_CHAIN = 8
DRAWS = 4000

# Every function here is Lipschitz with constant sqrt(d), and the cube has that radius.
TARGETS = {
    "cube": {"f": L1Norm(), "K": Box(-1, 1)},
    "composite": {"f": Term(Huber(), offset=-1.0), "h": L1Norm()},
}
BOUNDS = {"cube": bounds.constrained_proposals, "composite": bounds.composite_proposals}


def run(target, dim, draws=DRAWS, **options):
    """Return one chain's draws and its statistics."""
    result = sample_target(
        dim, **TARGETS[target], draws=draws, chains=1, random_seed=dim, progressbar=False, **options
    )
    stats = {name: values.values[0] for name, values in result.sample_stats.items()}
    return result.posterior["x"].values[0], stats


def per_iteration(stats, names):
    """Return the mean counts an iteration, with errors from 20 consecutive batches."""
    counts = {"capped": float(stats["capped"].sum() / stats["iterations"].sum())}
    for name in names:
        batches = (stats[name] / stats["iterations"]).reshape(20, -1).mean(axis=1)
        counts[name], counts[f"{name}_error"] = batches.mean(), batches.std(ddof=1) / np.sqrt(20)
    return counts


def measure_chain(target, dim, **options):
    """Add the iterations an effective draw. The coordinates are exchangeable, so average them."""
    x, stats = run(target, dim, **options)
    ess = np.mean([az.ess(column[None], method="bulk") for column in x.T])
    counts = per_iteration(stats, ("proposals", "separations", "oracle_calls"))
    return counts | {"ess": ess, "iterations": stats["iterations"].sum() / ess}


def measure(target, dim):
    """Measure each method on one target."""
    paper = {"preset": "paper", "tune": 20, "start": run(target, dim, draws=1)[0][0]}
    chain = paper | {"n_steps": max(dim**2 // 4, 1)}
    # Flights between single iterations give each a fresh point of the stationary law.
    spaced = run(target, dim, **paper, n_steps=1, flights=True)[1]
    row = {
        "target": target,
        "dim": dim,
        "bound": BOUNDS[target](dim, np.sqrt(dim), np.sqrt(dim)),
        "paper_iteration": per_iteration(spaced, ("proposals", "separations")),
        # Uncapped, the bundle RGO makes the same Markov chain as the paper's.
        "bundle_at_paper_eta": measure_chain(
            target, dim, **chain, rgo="bundle", max_proposals=10**8
        ),
        "bundle_tuned": measure_chain(target, dim, flights=False),
        "flights": measure_chain(target, dim),
    }
    if dim <= LARGEST_VAIDYA_CHAIN:
        row["paper_chain"] = measure_chain(target, dim, **chain)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", action="store_true", help="only redraw the saved results")
    if not parser.parse_args().plot:
        rows = []
        for target in TARGETS:
            for dim in DIMENSIONS:
                print(f"{target}, {dim} dimensions", flush=True)
                rows.append(measure(target, dim))
        rounded = json.loads(json.dumps(rows), parse_float=lambda text: float(f"{float(text):.4g}"))
        reporting.save("paper_study", rounded)
    draw_study(reporting.load("paper_study")).savefig(
        reporting.FIGURES / "paper_study.png", dpi=200
    )


if __name__ == "__main__":
    main()

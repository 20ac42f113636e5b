"""Effective draws a second against nutpie, hopsy and PyMC's NUTS: python -m benchmarks.speed."""

import argparse
import logging
import warnings
from functools import partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks import reporting
from benchmarks.contenders import hopsy_runner, nutpie_runner, run_lift, run_pymc
from benchmarks.problems import PROBLEMS
from benchmarks.reporting import figure

SEEDS = (1, 2, 3)
PAGE = "docs/benchmarks.md"


def _peer_settings(problem, dim):
    """Return the peer's runners by setting, and the seconds of rounding left out of them."""
    if problem.polytope:
        run, rounding = hopsy_runner(problem.polytope())
        return {f"hopsy, thinned by {t}": partial(run, thinning=t) for t in problem.thin}, rounding
    run = nutpie_runner((problem.for_nuts or problem.model)())
    kinds = {"diagonal": False} | ({"low-rank": True} if dim <= 100 else {})
    return {f"nutpie, {kind}": partial(run, low_rank=on) for kind, on in kinds.items()}, 0.0


def _describe(runs):
    keys = ("rate", "ess", "seconds", "divergences")
    return {key: [float(getattr(run, key)) for run in runs] for key in keys}


def against_peer(problem):
    """Time `pymc_lift.sample` and each of the peer's settings in turn, and keep the best."""
    model = problem.model()
    dim = run_lift(model, 5, 0, tune=35).draws.shape[2]
    settings, rounding = _peer_settings(problem, dim)
    ours, theirs = [], {setting: [] for setting in settings}
    for seed in SEEDS:
        ours.append(run_lift(model, problem.draws, seed))
        for setting, run in settings.items():
            theirs[setting].append(run(problem.draws, seed))
    best = max(theirs, key=lambda setting: np.median([run.rate for run in theirs[setting]]))
    distance = max(a.distance(b) for a, b in zip(ours, theirs[best], strict=True))
    return {
        "peer": best,
        "ours": _describe(ours),
        "theirs": _describe(theirs[best]),
        "rounding": rounding,
        "distance": distance,
        "agree": bool(distance < stats.norm.isf(1e-3 / (2 * dim * len(SEEDS)))),
    }


def against_nuts(problem):
    """Time the step and PyMC's NUTS, both under `pm.sample`."""
    model, other = problem.model(), (problem.for_nuts or problem.model)()
    step = [run_pymc(model, problem.draws, seed, lifted=True) for seed in SEEDS]
    nuts = [run_pymc(other, problem.draws, seed, lifted=False) for seed in SEEDS]
    return {"step": _describe(step), "nuts": _describe(nuts), "rhat": [r.rhat for r in nuts]}


def _median(result, who, key="rate"):
    return float(np.median(result[who][key]))


def _ratio(result, first="ours", second="theirs"):
    return _median(result, first) / _median(result, second)


def _plot(results):
    import matplotlib.pyplot as plt

    fig, axis = plt.subplots(figsize=(8, 4.2), layout="constrained")
    rows = np.arange(len(results))
    ratios = [_ratio(result) for result in results.values()]
    for peer, colour in [("nutpie", "#0072B2"), ("hopsy", "#009E73")]:
        own = [k for k, result in enumerate(results.values()) if result["peer"].startswith(peer)]
        axis.barh(own, [ratios[k] - 1 for k in own], 0.6, 1, color=colour, label=f"against {peer}")
    targets = [PROBLEMS[name].target for name in results]
    axis.plot(targets, rows, "|", color="#E69F00", markersize=17, mew=2.5, label="our aim")
    for row, ratio, target in zip(rows, ratios, targets, strict=True):
        axis.text(1.07 * max(ratio, target), row, f"{ratio:.1f}", va="center")
    axis.set(xscale="log", xlim=(0.8, 2 * max(ratios + targets)))
    axis.set_xlabel("effective draws a second, as a multiple of the peer's")
    axis.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axis.set_yticks(rows, [PROBLEMS[name].title for name in results])
    axis.axvline(1, color="0.3", linewidth=0.8)
    axis.invert_yaxis()
    axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False, loc="upper right")
    fig.savefig(reporting.FIGURES / "speed.png", dpi=130)


def report(saved):
    """Write the tables and the plot into the manual."""
    results = {name: saved[name] for name in PROBLEMS if "ours" in saved.get(name, {})}
    rows = [
        [
            PROBLEMS[name].title,
            r["peer"],
            *(figure(_median(r, who)) for who in ("ours", "theirs")),
            f"**{_ratio(r):.1f}**",
            PROBLEMS[name].target,
            f"{r['distance']:.1f}" + ("" if r["agree"] else " (disagree)"),
        ]
        for name, r in results.items()
    ]
    header = ["problem", "peer", "our ESS/s", "peer's ESS/s", "ratio", "aim", "largest gap"]
    rounding = sum(result["rounding"] for result in results.values())
    note = f"Measured on {saved['machine']}. hopsy's rounding, left out, took {rounding:.0f} s."
    reporting.write_section(PAGE, "peers", f"{reporting.table(header, rows)}\n\n{note}")
    _plot(results)
    rows = [
        [
            PROBLEMS[name].title,
            *(figure(_median(r, who)) for who in ("step", "nuts")),
            f"**{figure(_ratio(r, 'step', 'nuts'))}**",
            *(f"{_median(r, who, 'divergences'):.0f}" for who in ("step", "nuts")),
            f"{np.median(r['rhat']):.2f}",
        ]
        for name, r in results.items()
        if "step" in r
    ]
    header = ["problem", "step's ESS/s", "NUTS's ESS/s", "ratio"]
    header += ["step's divergences", "NUTS's divergences", "NUTS's R-hat"]
    reporting.write_section(PAGE, "nuts", reporting.table(header, rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="problem", help=", ".join(PROBLEMS))
    parser.add_argument("--only", choices=["peers", "nuts"], help="run one of the two comparisons")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PROBLEMS):
        parser.error(f"there is no problem {sorted(unknown)}; choose from {list(PROBLEMS)}")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    saved = reporting.load("speed") | {"machine": reporting.machine("pymc", "nutpie", "hopsy")}
    for name in arguments.names or PROBLEMS:
        for part, compare in [("peers", against_peer), ("nuts", against_nuts)]:
            if arguments.only in (None, part):
                with threadpool_limits(1):
                    result = compare(PROBLEMS[name])
                print(name, result, flush=True)
                saved[name] = saved.get(name, {}) | result
                reporting.save("speed", saved)
    report(saved)


if __name__ == "__main__":
    main()

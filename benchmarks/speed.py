"""Effective draws a second against nutpie, hopsy and PyMC's NUTS: python -m benchmarks.speed."""

import argparse
import logging
import time
import warnings
from functools import partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks import reporting
from benchmarks.contenders import hopsy_runner, nutpie_runner, run_lift, run_pymc
from benchmarks.problems import PROBLEMS
from benchmarks.reporting import figure
from benchmarks.wider import WIDER

# Short runs feel every change in the machine's speed, so they get more seeds.
FEWEST_SEEDS, MOST_SEEDS, ENOUGH_SECONDS = 3, 51, 30.0
ALL = PROBLEMS | WIDER
# PyMC's NUTS takes minutes a run on most of the other rows.
BESIDE_NUTS = ("diabetes-10", "diabetes-scales", "monotone", "regression-polytope", *WIDER)
HEADLINE = {"diabetes-64", "tall-logistic", "monotone", "regression-polytope", "robust"}
HEADLINE |= {"horseshoe", "multilevel", "ordered-logit"}
PAGE = "docs/benchmarks.md"


def _peer_settings(problem, names):
    """Return the peer's runners by setting, and the seconds of rounding left out of them."""
    if problem.polytope:
        run, rounding = hopsy_runner(problem.polytope())
        return {f"hopsy, thinned by {t}": partial(run, thinning=t) for t in problem.thin}, rounding
    settings = {}
    for form, label in zip(problem.forms, ("", ", non-centred"), strict=False):
        run = nutpie_runner(form(), names)
        settings[f"nutpie, diagonal{label}"] = partial(run, low_rank=False)
        settings[f"nutpie, low-rank{label}"] = partial(run, low_rank=True)
    return settings, 0.0


def _describe(runs):
    keys = ("rate", "ess", "seconds", "divergences")
    return {key: [float(getattr(run, key)) for run in runs] for key in keys}


def _seeds():
    started = time.perf_counter()
    for seed in range(1, MOST_SEEDS + 1):
        yield seed
        if seed >= FEWEST_SEEDS and time.perf_counter() - started > ENOUGH_SECONDS:
            return


def against_peer(problem):
    """Time `pymc_lift.sample` and each of the peer's settings in turn, and keep the best."""
    model, names = problem.model(), problem.names()
    dim = run_lift(model, 5, 0, names, tune=35).draws.shape[2]
    settings, rounding = _peer_settings(problem, names)
    ours, theirs = [], {setting: [] for setting in settings}
    for seed in _seeds():
        ours.append(run_lift(model, problem.draws, seed, names))
        for setting in list(theirs):
            diagonal = theirs.get(setting.replace("low-rank", "diagonal"))
            limit = {"patience": 3 * diagonal[-1].seconds} if "low-rank" in setting else {}
            if run := settings[setting](problem.draws, seed, **limit):
                theirs[setting].append(run)
            else:
                del theirs[setting]
    best = max(theirs, key=lambda setting: np.median([run.rate for run in theirs[setting]]))
    distance = max(a.distance(b) for a, b in zip(ours, theirs[best], strict=True))
    return {
        "peer": best,
        "ours": _describe(ours),
        "theirs": _describe(theirs[best]),
        "rounding": rounding,
        "distance": distance,
        "agree": bool(distance < stats.norm.isf(1e-3 / (2 * dim * len(ours)))),
    }


def against_nuts(problem):
    """Time the joint step and PyMC's NUTS, both under `pm.sample`. NUTS gets its best form."""
    draws, names = problem.draws, problem.names()
    step = run_pymc(problem.model(), draws, 1, names, lifted=True)
    runs = (run_pymc(form(), draws, 1, names, lifted=False) for form in problem.forms)
    nuts = max(runs, key=lambda run: run.rate)
    return {"step": _describe([step]), "nuts": _describe([nuts]), "rhat": [nuts.rhat]}


def _median(result, who, key="rate"):
    return float(np.median(result[who][key]))


def _ratio(result, first="ours", second="theirs"):
    return _median(result, first) / _median(result, second)


def _plot(results):
    import matplotlib.pyplot as plt

    fig, axis = plt.subplots(figsize=(8, 5.8), layout="constrained")
    rows = np.arange(len(results))
    ratios = [_ratio(result) for result in results.values()]
    for peer, colour in [("nutpie", "#0072B2"), ("hopsy", "#009E73")]:
        own = [k for k, result in enumerate(results.values()) if result["peer"].startswith(peer)]
        axis.barh(own, [ratios[k] - 1 for k in own], 0.6, 1, color=colour, label=f"against {peer}")
    for row, ratio in zip(rows, ratios, strict=True):
        axis.text(1.07 * max(ratio, 1), row, f"{ratio:.1f}", va="center")
    axis.set(xscale="log", xlim=(0.8, 2 * max(ratios)))
    axis.set_xlabel("effective draws a second, as a multiple of the peer's")
    axis.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axis.set_yticks(rows, [ALL[name].title for name in results])
    axis.axvline(1, color="0.3", linewidth=0.8)
    axis.invert_yaxis()
    axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False, loc="upper right")
    fig.savefig(reporting.FIGURES / "speed.png", dpi=130)


def report(saved):
    """Write the tables and the plot into the manual."""
    results = {name: saved[name] for name in ALL if "ours" in saved.get(name, {})}
    rows = [
        [
            ALL[name].title,
            r["peer"],
            *(figure(_median(r, who)) for who in ("ours", "theirs")),
            f"**{_ratio(r):.1f}**",
            f"{r['distance']:.1f}" + ("" if r["agree"] else " (disagree)"),
        ]
        for name, r in results.items()
    ]
    header = ["problem", "peer", "our ESS/s", "peer's ESS/s", "ratio", "largest gap"]
    rounding = sum(result["rounding"] for result in results.values())
    note = f"Measured on {saved['machine']}. "
    note += f"hopsy's rounding, left out, took {rounding:.0f} CPU seconds."
    reporting.write_section(PAGE, "peers", f"{reporting.table(header, rows)}\n\n{note}")
    _plot(results)
    rows = [
        [ALL[name].title, r["peer"].partition(",")[0], figure(round(_ratio(r), 1))]
        for name, r in results.items()
        if name in HEADLINE
    ]
    header = ["problem", "peer", "ratio"]
    reporting.write_section("README.md", "headline", reporting.table(header, rows))
    rows = [
        [
            ALL[name].title,
            *(figure(_median(r, who)) for who in ("step", "nuts")),
            f"**{figure(_ratio(r, 'step', 'nuts'))}**",
            *(f"{_median(r, who, 'divergences'):.0f}" for who in ("step", "nuts")),
            f"{np.median(r['rhat']):.2f}",
        ]
        for name, r in results.items()
        if "step" in r and name in BESIDE_NUTS
    ]
    header = ["problem", "step's ESS/s", "NUTS's ESS/s", "ratio"]
    header += ["step's divergences", "NUTS's divergences", "NUTS's R-hat"]
    reporting.write_section(PAGE, "nuts", reporting.table(header, rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="problem", help=", ".join(ALL))
    parser.add_argument("--only", choices=["peers", "nuts"], help="run one of the two comparisons")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(ALL):
        parser.error(f"there is no problem {sorted(unknown)}; choose from {list(ALL)}")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    saved = reporting.load("speed") | {"machine": reporting.machine("pymc", "nutpie", "hopsy")}
    for name in arguments.names or ALL:
        for part, compare in [("peers", against_peer), ("nuts", against_nuts)]:
            if arguments.only in (None, part) and (part == "peers" or name in BESIDE_NUTS):
                with threadpool_limits(1):
                    result = compare(ALL[name])
                print(name, result, flush=True)
                saved[name] = saved.get(name, {}) | result
                reporting.save("speed", saved)
    report(saved)


if __name__ == "__main__":
    main()

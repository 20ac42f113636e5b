"""Effective draws a second against nutpie, hopsy and PyMC's NUTS: python -m benchmarks.speed.

To compare two versions of pymc-lift, run one with ``--output first.json``, and the other with
``--like first.json --output second.json``.
"""

import argparse
import logging
import math
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import contenders, reporting
from benchmarks.hard import HARD
from benchmarks.measures import VERDICT_DRAWS, Means
from benchmarks.problems import PROBLEMS
from benchmarks.speed_tables import median, write_tables
from benchmarks.wider import WIDER

GROUPS = {"log-concave": PROBLEMS, "wider": WIDER, "hard": HARD}
ALL = PROBLEMS | WIDER | HARD
# PyMC's NUTS takes minutes a run on most of the other rows.
BESIDE_NUTS = ("diabetes-10", "diabetes-scales", "monotone", "regression-polytope", *WIDER)
FIRST_DRAWS, MOST_DRAWS, LONG_SECONDS = 1000, 64_000, 3.0
LOW_RANK_PATIENCE = 3  # times what the diagonal adaptation took


@dataclass(frozen=True)
class Effort:
    """How many seeds a side gets, and the seconds after which a run is stopped."""

    seeds: int = 3
    limit: float = contenders.LIMIT_SECONDS


def _peer_settings(problem, names):
    """Return the peer's runners by setting, and the seconds of rounding left out of them."""
    if problem.polytope:
        run, rounding = contenders.hopsy_runner(problem.polytope())
        return {f"hopsy, thinned by {t}": partial(run, thinning=t) for t in problem.thin}, rounding
    settings = {}
    for form, label in zip(problem.forms, ("", ", non-centred"), strict=False):
        run = contenders.nutpie_runner(form(), names)
        settings[f"nutpie, diagonal{label}"] = run
        settings[f"nutpie, low-rank{label}"] = partial(run, low_rank=True)
    return settings, 0.0


def _best_setting(settings, draws, limit):
    """Run each setting with the first seed, and return the best one's name and run."""
    runs = {}
    for setting, runner in settings.items():
        diagonal = runs.get(setting.replace("low-rank", "diagonal"))
        patience = min(limit, LOW_RANK_PATIENCE * diagonal.seconds) if diagonal else limit
        if run := runner(draws, 1, patience):
            runs[setting] = run
    if not runs:
        return next(iter(settings), None), None
    best = max(runs, key=lambda setting: runs[setting].rate)
    return best, runs[best]


def _lengthen(ours, settings, limit):
    """Double the draws until the slower side needs long enough. Return them and the first runs."""
    draws = FIRST_DRAWS
    while True:
        first = ours(draws, 1, limit)
        peer, peer_first = _best_setting(settings, draws, limit)
        runs = [first, peer_first] if settings else [first]
        slower = max(run.seconds if run else math.inf for run in runs)
        if slower >= LONG_SECONDS or draws == MOST_DRAWS:
            return draws, first, peer, peer_first
        # Twice the draws take at most twice as long, so this skips no doubling that would do.
        draws = min(draws * 2 ** math.ceil(math.log2(LONG_SECONDS / slower)), MOST_DRAWS)


def _describe(runs):
    keys = ("rate", "ess", "seconds", "divergences")
    return {key: [float(f"{getattr(run, key):.5g}") for run in runs] for key in keys}


def _converges(runner, runs, limit):
    """Tell whether most runs converged, or else one with all the draws that a verdict allows."""
    if 2 * sum(run.converged for run in runs) > len(runs):
        return True
    draws = runs[0].draws.shape[1]
    longest = min(VERDICT_DRAWS, int(draws * limit / runs[0].seconds))
    longer = runner(longest, 1, limit) if longest > draws else None
    return longer is not None and longer.converged


def _side(runner, first, draws, effort):
    """Run one side's other seeds. Return its figures, and its means unless it was stopped."""
    runs = [first]
    while runs[-1] and len(runs) < effort.seeds:
        runs.append(runner(draws, len(runs) + 1, effort.limit))
    if not runs[-1]:
        return {"stopped": effort.limit, "converged": False}, None
    verdict = _converges(runner, runs, effort.limit)
    return _describe(runs) | {"converged": verdict}, Means.pooled(runs)


def _agreement(name, row, means):
    """Compare our means with those that the peer last found, if it converged."""
    path = contenders.CACHE / f"means-{name}.npy"
    if means is None or not (row.get("theirs", {}).get("converged") and path.exists()):
        return {}
    gap, agree = means.compare(Means(*np.load(path)))
    return {"gap": round(gap, 2), "agree": agree}


def against_peer(name, effort, with_peer=True):
    """Time `pymc_lift.sample`, and the best of the peer's settings."""
    problem, names = ALL[name], ALL[name].names()
    ours = contenders.lift_runner(problem.model(), names)
    settings, rounding = _peer_settings(problem, names) if with_peer else ({}, 0.0)
    draws, first, peer, peer_first = _lengthen(ours, settings, effort.limit)
    row = {"draws": draws}
    row["ours"], means = _side(ours, first, draws, effort)
    if peer:
        theirs, peer_means = _side(settings[peer], peer_first, draws, effort)
        row |= {"peer": peer, "theirs": theirs, "rounding": rounding}
        if peer_means:
            contenders.CACHE.mkdir(exist_ok=True)
            np.save(contenders.CACHE / f"means-{name}.npy", peer_means)
    return row | _agreement(name, row, means)


def like_recorded(name, effort, recorded):
    """Time our side alone at a recorded row's draws, and keep that row's peer."""
    ours = contenders.lift_runner(ALL[name].model(), ALL[name].names())
    row = {key: recorded[key] for key in ("draws", "peer", "theirs", "rounding") if key in recorded}
    first = ours(row["draws"], 1, effort.limit)
    row["ours"], means = _side(ours, first, row["draws"], effort)
    return row | _agreement(name, row, means)


def against_nuts(name):
    """Time the joint step and PyMC's NUTS, both under `pm.sample`. NUTS gets its best form."""
    problem = ALL[name]
    run = partial(contenders.run_pymc, draws=FIRST_DRAWS, seed=1, names=problem.names())
    step = run(problem.model(), lifted=True)
    nuts = max((run(form(), lifted=False) for form in problem.forms), key=lambda run: run.rate)
    return {"step": _describe([step]), "nuts": _describe([nuts]) | {"rhat": [nuts.rhat]}}


def _line(name, row, recorded):
    """Sum up a row for the terminal."""
    sides = {who: row[who] for who in ("ours", "theirs", "step", "nuts") if who in row}
    parts = [name, f"{row.get('draws', FIRST_DRAWS)} draws"]
    for who, side in (sides | ({"recorded": recorded["ours"]} if recorded else {})).items():
        text = f"{median(side):.4g}/s in {median(side, 'seconds'):.3g} s"
        verdict = "" if side.get("converged", True) else ", not converged"
        parts.append(f"{who} {'stopped' if 'stopped' in side else text}{verdict}")
        if who in ("theirs", "recorded"):
            parts.append(f"ratio {median(row['ours']) / median(side):.3g}")
    return "; ".join(parts + [f"{key} {row[key]}" for key in ("peer", "gap") if key in row])


def _arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add, mode = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("names", nargs="*", metavar="problem", help=", ".join([*GROUPS, *ALL]))
    add("--output", type=Path, help="the results file; with it, the manual is left as it is")
    add("--resume", action="store_true", help="skip the rows that the results file has")
    add("--seeds", type=int, default=Effort.seeds)
    add("--limit", type=float, default=Effort.limit, help="the seconds that one run may take")
    mode("--alone", action="store_true", help="run no peer")
    mode("--like", type=Path, help="run our side alone, at the draws in this results file")
    mode("--step", action="store_true", help="compare the step with PyMC's NUTS")
    mode("--tables", action="store_true", help="only rewrite the manual from the results file")
    arguments = parser.parse_args()
    names = [row for name in arguments.names or ALL for row in GROUPS.get(name, [name])]
    if unknown := set(names) - set(ALL):
        parser.error(f"there is no problem {sorted(unknown)}; choose from {[*GROUPS, *ALL]}")
    if arguments.like and not arguments.like.exists():
        parser.error(f"there is no file {arguments.like}")
    return arguments, [] if arguments.tables else names


def main():
    arguments, names = _arguments()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    output, effort = arguments.output or "speed", Effort(arguments.seeds, arguments.limit)
    part = "step" if arguments.step else "peers"
    recorded = reporting.load(arguments.like)["peers"] if arguments.like else {}
    if arguments.step or arguments.like:
        names = [name for name in names if name in (recorded or BESIDE_NUTS)]
    for name in names:
        if arguments.resume and name in reporting.load(output).get(part, {}):
            continue
        with threadpool_limits(1):
            if arguments.step:
                row = against_nuts(name)
            elif arguments.like:
                row = like_recorded(name, effort, recorded[name])
            else:
                row = against_peer(name, effort, with_peer=not arguments.alone)
        print(_line(name, row, recorded.get(name)), flush=True)
        # Another process may have saved other rows meanwhile.
        saved = reporting.load(output) | {"machine": reporting.machine("pymc", "nutpie", "hopsy")}
        saved.setdefault(part, {})[name] = row
        reporting.save(output, saved)
    if arguments.tables or not (arguments.output or arguments.alone):
        write_tables(reporting.load(output), {name: ALL[name].title for name in ALL})


if __name__ == "__main__":
    main()

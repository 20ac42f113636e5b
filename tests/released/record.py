"""Write the stored files. Run it under each PyMC series, with release 0.1.0 installed.

PyMC 5 unpickles the state that it has just stored: set NUMCODECS_ALLOW_UNSAFE_PICKLE_DECODE=1.
"""

import inspect
import json
import pickle
import pkgutil
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import zarr
from pymc.backends.zarr import ZarrTrace

import pymc_lift as pl

STORED = Path(__file__).parent / "stored" / "0.1.0"
SERIES = f"pymc{pm.__version__.partition('.')[0]}"
# The manual lists every public name of these modules.
WHOLE = ["", ".convex", ".penalties", ".bounds"]
NAMED = """
    convex.oracle.Oracle convex.oracle.Routine convex.lifted.LiftedSet graph.read_model
    kernel.chain.run kernel.chain._begin_draw kernel.radial.draw_about
    kernel.cutting_plane.draw_by_cutting_plane kernel.cutting_plane.envelope
    kernel.vaidya.project kernel.vaidya._cut_reduced kernel.vaidya._localise
    kernel.volumetric.cut_polytope
"""
METHODS = "Function.value Function.subgradient Function.prox ConvexSet.separate ConvexSet.project"


def half_normal():
    pl.constrain("positive", pm.Normal("x", shape=2) >= 0)


def walk():
    x = pm.Flat("x", shape=150)
    pm.Potential("steps", -(x[0] ** 2) / 2 - pt.abs(pt.diff(x)).sum())


def moving():
    x = pm.Laplace("x", 0, pm.HalfNormal("b"), shape=3)
    pl.constrain("sum", pt.eq(x.sum(), 1))
    pl.constrain("floor", x >= pm.Normal("t", -1, 0.1))


# Between them, they have a dense and a banded metric, an equality, and parts that move.
MODELS = {build.__name__: build for build in (half_normal, walk, moving)}


def directory(path):
    return (getattr(zarr.storage, "LocalStore", None) or zarr.storage.DirectoryStore)(str(path))


def parameters(path):
    """Describe how something is called, as name, kind and whether there is a default."""
    found = pkgutil.resolve_name(path)
    if ".kernel." in path or not callable(found):
        return []
    try:
        listed = inspect.signature(found).parameters.values()
    except ValueError:
        return []
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else 'optional'}"
        for p in listed
    ]


def public_paths(named):
    for suffix in WHOLE:
        module = pkgutil.resolve_name(f"pymc_lift{suffix}")
        for name, value in vars(module).items():
            home = module.__name__ if suffix != ".convex" else "pymc_lift"
            if not name.startswith("_") and str(getattr(value, "__module__", "")).startswith(home):
                yield f"{module.__name__}.{name}"
    yield from (f"pymc_lift.{path}" for path in named.split())
    yield from (f"pymc_lift.convex.{path}" for path in METHODS.split())


def write_names(folder, named):
    paths = sorted(public_paths(named))
    lines = (f"{json.dumps(path)}: {json.dumps(parameters(path))}" for path in paths)
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    STORED.mkdir(exist_ok=True)
    write_names(STORED, NAMED)
    states = {}
    for name, build in MODELS.items():
        with pm.Model() as model:
            build()
            step = pl.LiftedProximal([model["x"]], rng=0)
        point = model.initial_point()
        for draw in range(220):
            step.tune = draw < 200
            point, (stats,) = step.step(point)
        states[name] = {"state": step.sampling_state, "point": point, "eta": stats["eta"]}
    with pm.Model(), tempfile.TemporaryDirectory() as folder:
        half_normal()
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        trace = ZarrTrace(directory(folder), draws_per_chunk=120)
        result = pm.sample(
            20, tune=100, step=pl.LiftedProximal(), trace=trace, random_seed=0, **options
        )
        states["draws"] = np.array(result.posterior["x"])
        shutil.make_archive(str(STORED / SERIES), "zip", folder)
    (STORED / f"{SERIES}.pickle").write_bytes(pickle.dumps(states))


if __name__ == "__main__":
    main()

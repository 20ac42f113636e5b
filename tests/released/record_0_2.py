"""Write the stored files of release 0.2.0. Run it under each PyMC series, with that installed."""

import lzma
import pickle

import numpy as np
import pymc as pm

import pymc_lift as pl
from tests.released import record

STORED = record.STORED.parent / "0.2.0"
STATES = STORED / f"{record.SERIES}.pickle.xz"
NAMED = """
    convex.oracle.Oracle convex.oracle.Routine convex.lifting.lifted_set.LiftedSet graph.read_model
    Estimate.value
"""
TUNE, EARLY = 170, 33
SCALE_SHAPE = 4
MEASURED = np.linspace(-30, 50, 12)


def scaled():
    """With no data to hold it, the scale is slow given x, so warm-up finds stretches."""
    pm.Laplace("x", 0, pm.Gamma("b", SCALE_SHAPE, SCALE_SHAPE), shape=12)


def heavy():
    pl.constrain("positive", pm.StudentT("x", 12, shape=2) >= 0)


def flat_scale():
    """Release 0.2.0 kept a scale with this prior in x, so its tuning has a dimension more."""
    sigma = pm.HalfFlat("sigma")
    pm.Normal("y", pm.Flat("x"), sigma, observed=MEASURED)


# A dense and a banded metric, a learnt scale, a remainder, and a model that is now read otherwise.
BUILDERS = record.half_normal, record.walk, scaled, heavy, flat_scale
MODELS = {build.__name__: build for build in BUILDERS}


def states(build):
    """Return a chain's state and point within a window of warm-up, and again after warm-up."""
    with pm.Model() as model:
        build()
        step = pl.LiftedProximal(joint=True, rng=0)
    point, found = model.initial_point(), {}
    for draw in range(TUNE + 20):
        step.tune = draw < TUNE
        point, _ = step.step(point)
        if draw == EARLY:
            found["in warm-up"] = step.sampling_state, point
    return found | {"tuned": (step.sampling_state, point)}


def main():
    STORED.mkdir(exist_ok=True)
    record.write_names(STORED, NAMED)
    found = {name: states(build) for name, build in MODELS.items()}
    STATES.write_bytes(lzma.compress(pickle.dumps(found)))


if __name__ == "__main__":
    main()

"""Comparison of a reading with the log-probability that PyMC compiles."""

import numpy as np
import pytensor
import pytest

from pymc_lift.graph import read_model


def labels(reading):
    """Return the names of the functions in a reading's terms and regions."""
    return {term.function.label for term in reading.target.every_term}


def random_point(model, rng, spread=0.6):
    """Draw a point in PyMC's transformed space. Discrete variables are drawn from 0 and 1."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        shapes = model.__dict__.get("shapes") or model.eval_rv_shapes()
    model.__dict__["shapes"] = shapes
    point = {}
    for value in model.value_vars:
        shape = shapes[value.name]
        real = value.dtype.startswith("float")
        drawn = spread * rng.normal(size=shape) if real else rng.integers(2, size=shape)
        point[value.name] = np.asarray(drawn, value.dtype)
    return point


def compiled_logp(model):
    """Compile the model's log-probability, without Jacobians, to Python."""
    logp = model.logp(jacobian=False)
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    return model.compile_fn(logp, inputs=model.value_vars, **options)


def assert_agrees(model, reading=None, tries=60, spread=0.6, least=3, tolerance=1e-6):
    """Check the set K, the density up to a constant, and its convexity. Return the reading."""
    reading, rng = reading or read_model(model), np.random.default_rng(11)
    logp, block = compiled_logp(model), [value.name for value in reading.value_vars]
    for _ in range(2 if reading.left_out else 1):
        point = random_point(model, rng, spread)
        reading.update(point)
        target, inside, gaps = reading.target.reweighted(reading.weights), [], []
        for _ in range(tries):
            fresh = random_point(model, rng, spread)
            point |= {name: fresh[name] for name in block}
            x = reading.to_natural(point)
            for name, value in reading.to_point(x).items():
                np.testing.assert_allclose(value, point[name], atol=100 * tolerance)
            with np.errstate(all="ignore"):
                theirs = float(logp(point))
            assert target.contains(x) == np.isfinite(theirs), f"K is wrong at {x}"
            if np.isfinite(theirs):
                assert np.abs(target.equalities.image(x)).max(initial=0) < tolerance
                inside.append(x)
                gaps.append(theirs + target.energy(x))
        assert len(inside) >= least, "too few points inside K"
        energies = [target.energy(x) for x in inside]
        size = 1 + np.abs(energies).max(initial=0)
        assert gaps == pytest.approx(gaps[:1] * len(gaps), abs=tolerance * size)
        for k in range(1, len(inside)):
            middle = (inside[k - 1] + inside[k]) / 2
            assert target.contains(middle)
            assert target.energy(middle) <= (energies[k - 1] + energies[k]) / 2 + 1e-9 * size
        if inside:
            reading.verify(np.array(inside[:4]))
    return reading

"""Generated models of up to three dimensions, each in units of its own.

A model is drawn in standard units, in which the prior of its vector z has a centre of 0 and a
width of 1. PyMC gets ``x = centre + unit * z``, with another unit for each entry, each row of data,
each scale and each condition. `benchmarks.small_answers` integrates it in standard units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_lift

DECADES = 12  # that the units span
DEGREES = 3  # of freedom, of every Student's t
LINKS = {
    "linear": lambda t, _: t,
    "square": lambda t, _: t**2,
    "saturating": lambda t, maths: 3 * maths.tanh(t / 3),
    "exponential": lambda t, maths: 4 * maths.exp(t / 4),
}
LOCATIONS = {
    "normal": pm.Normal,
    "laplace": pm.Laplace,
    "cauchy": pm.Cauchy,
    "student": lambda name, mu, sigma, **rest: pm.StudentT(
        name, DEGREES, mu=mu, sigma=sigma, **rest
    ),
}
SCALES = {
    "half-normal": pm.HalfNormal,
    "half-cauchy": pm.HalfCauchy,
    "log-normal": lambda name, unit: pm.LogNormal(name, pt.log(unit), 1),
}


class Structure(NamedTuple):
    """What decides a model's compiled code. ``spread`` and ``noise`` are learnt scales' priors."""

    size: int
    prior: str
    spread: str | None = None
    noise: str | None = None
    link: str = "linear"
    errors: str = "normal"

    @property
    def scales(self):
        """The priors of the learnt scales, by name."""
        return {name: law for name in ("spread", "noise") if (law := getattr(self, name))}

    @property
    def is_log_concave(self):
        plain = self.link == "linear" and self.errors == "normal" and not self.scales
        return plain and self.prior in ("normal", "laplace")


STRUCTURES = (
    Structure(2, "normal"),
    Structure(2, "laplace"),
    Structure(3, "normal"),
    Structure(1, "laplace"),
    Structure(1, "normal", noise="half-cauchy"),
    Structure(2, "laplace", noise="half-normal"),
    Structure(1, "normal", spread="half-normal"),
    Structure(2, "laplace", spread="log-normal"),
    Structure(1, "normal", spread="log-normal", noise="half-cauchy"),
    Structure(1, "cauchy"),
    Structure(2, "student"),
    Structure(1, "student", noise="half-cauchy"),
    Structure(2, "normal", errors="student"),
    Structure(1, "normal", link="square"),
    Structure(2, "normal", link="saturating"),
    Structure(1, "laplace", noise="half-normal", link="exponential"),
)


class Condition(NamedTuple):
    """``normal @ z >= level``, or the equality. PyMC gets both sides times ``unit``."""

    normal: np.ndarray
    level: float
    is_equality: bool
    unit: float

    def __str__(self):
        return f"{self.normal.round(3)} @ z {'==' if self.is_equality else '>='} {self.level:.4g}"


@dataclass(frozen=True)
class SmallModel:
    """Row r of ``data`` holds repeated measurements of ``link(design[r] @ z)``."""

    structure: Structure
    design: np.ndarray  # lower triangular
    data: np.ndarray
    noise: float  # where it is not learnt
    constraint: Condition | None
    hypothesis: Condition | None
    centre: np.ndarray
    units: dict  # of "x", "y", "spread" and "noise"

    def build(self):
        """Return the PyMC model, and the hypothesis as a tensor."""
        structure, units = self.structure, self.units
        # Numbers that are given as data do not enter the compiled code.
        given = (lambda _, value: value) if structure.is_log_concave else pm.Data
        with pm.Model() as model:
            scales = {"spread": 1.0, "noise": self.noise}
            widths = {"spread": units["x"], "noise": units["y"][:, None]}
            for name in scales:
                if law := structure.scales.get(name):
                    scale = SCALES[law](name, given(f"{name}_unit", units[name]))
                    widths[name] = scale * given(f"{name}_factor", widths[name] / units[name])
                else:
                    widths[name] = given(f"{name}_known", widths[name] * scales[name])
            centre = given("centre", self.centre)
            x = LOCATIONS[structure.prior]("x", centre, widths["spread"], shape=structure.size)
            predictor = pt.dot(given("design", self.design / units["x"]), x - centre)
            mean = given("y_unit", units["y"]) * LINKS[structure.link](predictor, pt)
            observed = given("data", self.data * units["y"][:, None])
            LOCATIONS[structure.errors]("y", mean[:, None], widths["noise"], observed=observed)
            if self.constraint:
                pymc_lift.constrain("constraint", self._tensor(self.constraint, x))
        return model, self.hypothesis and self._tensor(self.hypothesis, x)

    def _tensor(self, condition, x):
        weights = condition.normal / self.units["x"]
        level = condition.level + weights @ self.centre
        compare = pt.eq if condition.is_equality else pt.ge
        if np.count_nonzero(weights) > 1:
            return compare(pt.dot(condition.unit * weights, x), condition.unit * level)
        entry = int(np.flatnonzero(weights)[0])
        compare = pt.le if weights[entry] < 0 and not condition.is_equality else compare
        return compare(x[entry], level / weights[entry])

    def standardised(self, posterior):
        """Return the draws of the scales' logarithms and of z, by chain, draw and coordinate."""
        logs = [np.log(posterior[name].values / self.units[name]) for name in self.structure.scales]
        return np.dstack([*logs, (posterior["x"].values - self.centre) / self.units["x"]])


def _units(rng, size=None):
    return 10 ** rng.uniform(-DECADES / 2, DECADES / 2, size)


def _condition(rng, entries, truth, precision, structure, may_be_equality):
    """Draw a condition on some entries, in the prior's bulk or some errors from the truth."""
    normal = np.zeros(truth.size)
    normal[entries] = rng.choice([-1, 1], len(entries)) * rng.uniform(0.5, 2, len(entries))
    near = normal @ truth + precision * rng.normal(0, rng.choice([1, 8]))
    # Under a learnt spread, the prior's density at its very centre can be infinite.
    level = rng.choice([near, rng.normal(), near if structure.spread else 0.0], p=[0.6, 0.2, 0.2])
    return Condition(normal, level, may_be_equality and rng.random() < 0.4, _units(rng))


def generate(seed, structures=STRUCTURES):
    """Draw a model. Consecutive seeds take the structures in turn."""
    rng, structure = np.random.default_rng([21, seed]), structures[seed % len(structures)]
    size, everything = structure.size, list(range(structure.size))
    # Two models in five have data that their prior did not expect.
    truth = rng.normal(size=size) * (10 ** rng.uniform(0.5, 1.4) if rng.random() < 0.4 else 1)
    design = np.eye(size) + np.tril(rng.normal(size=(size, size)), -1) * rng.choice([0, 1, 1])
    repeats = 1 if structure.errors == "student" else rng.choice([4, 12, 50])
    noise = 10 ** rng.uniform(-2, 0.5)
    mean = LINKS[structure.link](design @ truth, np)
    data = rng.normal(mean[:, None], noise, (size, repeats))
    about = truth, noise / np.sqrt(repeats), structure
    # A constraint has the last entry in it, and a hypothesis beside it has not, so both can hold.
    some = lambda: everything if rng.random() < 0.5 else everything[-1:]
    if rng.random() < (0.5 if size > 1 else 0.25):
        constraint = _condition(rng, some(), *about, may_be_equality=size > 1)
        hypothesis = _condition(rng, [0], *about, may_be_equality=True) if size > 1 else None
    else:
        constraint, hypothesis = None, _condition(rng, some(), *about, may_be_equality=True)
    units = {"x": _units(rng, size), "y": _units(rng, size)}
    units |= {"spread": _units(rng), "noise": _units(rng)}
    centre = units["x"] * rng.normal(size=size) * rng.choice([0, 0, 3, 300])
    return SmallModel(structure, design, data, noise, constraint, hypothesis, centre, units)

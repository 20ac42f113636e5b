"""A grammar of PyMC models, as a Hypothesis strategy.

A model has a prior on ``x`` and, as the draws decide, a likelihood, a penalty, a constraint and
a Deterministic. Each parameter is a constant, data, another variable or a link of an affine map
of ``x``, in any shape that broadcasts.
"""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from hypothesis import reject
from hypothesis import strategies as st
from pymc.distributions import transforms as tr

from pymc_lift import constrain
from tests.graph.families import CORES, DISCRETE, FAMILIES, RANGES, K, data, declare

BATCHES = [(K,), (), (2, K), (K, K), (K, 1), (1,), (4,)]
# These have rules of their own, and so most to go wrong.
PRIORS = [
    *("Normal", "Normal precision", "Laplace", "AsymmetricLaplace", "Logistic", "Gumbel", "Flat"),
    *("HalfFlat", "HalfNormal", "Uniform", "Exponential", "Gamma", "Beta", "Dirichlet"),
    *("Triangular", "Truncated", "Truncated Gamma", "TruncatedNormal", "TruncatedNormal below"),
    *("MvNormal", "MvNormal precision", "MvNormal root", "ZeroSumNormal", "GaussianRandomWalk"),
    *("MvGaussianRandomWalk", "RandomWalk", "AR", "CustomDist", "CustomDist symbolic", "Moyal"),
]
LIKELIHOODS = [
    *("Normal", "Normal precision", "Laplace", "AsymmetricLaplace", "Logistic", "Gumbel", "Moyal"),
    *("Exponential", "TruncatedNormal", "TruncatedNormal below", "MvNormal", "MvNormal precision"),
    *("MvNormal root", "GaussianRandomWalk", "MvGaussianRandomWalk", "RandomWalk", "AR", "Gamma"),
    *("CustomDist", "CustomDist symbolic", "EulerMaruyama"),
    *(
        label
        for label in FAMILIES
        if label.startswith(("Censored", "Ordered", "Bernoulli", "Categ"))
    ),
    *("Binomial", "Poisson", "NegativeBinomial", "Multinomial", "Geometric", "Weibull", "Mixture"),
    *("LogNormal", "Exponential scale", "NormalMixture", "ZeroInflatedPoisson", "HurdlePoisson"),
]
# These need another package, or random numbers, for their log-probability.
RARE = [label for label in FAMILIES if label not in ("PolyaGamma", "Simulator")]
MAPS = ["matrix", "entries", "data", "shifted", "scaled", "switched"]
TRANSFORMS = {
    "none": {"default_transform": None},
    "ordered": {"transform": tr.ordered},
    "log": {"default_transform": tr.log},
    "softplus": {"default_transform": tr.log_exp_m1},
    "interval": {"default_transform": tr.Interval(0.1, 0.9)},
}
LINKS = {
    "positive": {
        "exp": pt.exp,
        "identity": lambda z: z + 1,
        "inverse": lambda z: 1 / pt.exp(z),
        "softplus": pt.softplus,
    },
    "unit": {
        "logit": pt.sigmoid,
        "probit": pm.math.invprobit,
        "cloglog": lambda z: 1 - pt.exp(-pt.exp(z / 2)),
        "identity": lambda z: 0.5 + z / 2,
        "log": lambda z: pt.exp(z - 1),
    },
    "simplex": {
        "softmax": RANGES["simplex"],
        "identity": lambda z: (z - z.mean(-1, keepdims=True)) / 3 + 1 / K,
    },
}
VARIABLES = {
    "real": lambda name, shape: pm.Normal(name, shape=shape),
    "positive": lambda name, shape: pm.HalfNormal(name, shape=shape),
    "unit": lambda name, shape: pm.Beta(name, 2, 2, shape=shape),
    "simplex": lambda name, shape: pm.Dirichlet(name, np.full(K, 2.0), shape=shape),
    "ordered": lambda name, shape: pm.Normal(name, shape=shape, transform=tr.ordered),
}
PENALTIES = {
    "abs": abs,
    "square": pt.sqr,
    "norm": lambda z: pt.sqrt((z**2).sum(-1)),
    "max norm": lambda z: abs(z).max(0),
    "hinge": lambda z: pt.maximum(z, 0.1),
    "switch": lambda z: pt.switch(z > 0, z, -2 * z),
    "exp": pt.exp,
    "log": lambda z: -pt.log(z + 1),
    "root": lambda z: -pt.sqrt(z + 1),
    "log of root": lambda z: -pt.log(pt.sqrt(z + 1)),
    "capped": lambda z: -pt.log(pt.minimum(z + 1, 0.8)),
    "log1mexp": lambda z: -pt.log1mexp(z - 1),
    "log sigmoid": lambda z: -pt.log(1 - pt.sigmoid(z)),
    "between": lambda z: -pt.log(pt.sigmoid(z + 1) - pt.sigmoid(z[::-1])),
    "logsumexp": lambda z: pt.logsumexp(z, axis=-1),
    "logp": lambda z: -pm.logp(pm.Exponential.dist(2.0), z + 1),
    "logcdf": lambda z: -pm.logcdf(pm.Normal.dist(z, 2.0), 0.3),
    "switch on a log": lambda z: pt.switch(pt.log(z + 1) < 0, -pt.log(z + 1), 0),
    "product": lambda z: z * z[::-1],
}
SIDES = {
    "affine": lambda z: z,
    "abs": lambda z: abs(z) - 0.5,
    "square": lambda z: z**2 - 0.5,
    "norm": lambda z: pt.sqrt((z**2).sum()) - 1,
    "max": lambda z: z.max() - 0.5,
    "exp": lambda z: pt.exp(z) - 1,
    "log": lambda z: pt.log(z + 1),
    "root": lambda z: pt.sqrt(z + 1) - 1,
    "sigmoid": lambda z: 4 * pt.sigmoid(z) - 2,
    "probit": lambda z: 1 - 2 * pm.math.invprobit(z),
    "tanh": pt.tanh,
    "cube": lambda z: z**3,
    "steps": lambda z: (pt.exp(z) - pt.exp(z[::-1]))[:1],
}
RATIOS = {
    "inverse": lambda z: 1 / z - 1,
    "ratio": lambda z: z / z[0] - 1,
    "share": lambda z: z / z.sum() - 0.3,
    "log ratio": lambda z: pt.log(z) - pt.log(z[0]),
    "power": lambda z: z**-0.5 - 1,
}
SPELLINGS = {
    "constrain": lambda holds, fails: constrain("set", holds),
    "switch": lambda holds, fails: pm.Potential("set", pt.switch(holds, 0, -np.inf)),
    "log": lambda holds, fails: pm.Potential("set", pt.log(pt.all(holds))),
    "mirror": lambda holds, fails: pm.Potential("set", pt.switch(fails, -np.inf, 0)),
    "not": lambda holds, fails: pm.Potential("set", pt.switch(pt.any(~holds), -np.inf, 0)),
}
DETERMINISTICS = {
    "total": pt.sum,
    "masked": lambda z: z[z > 0].sum(),
    "pooled": lambda z: pt.logaddexp(z, z[0]),
    "sorted": pt.sort,
    "largest": lambda z: z.ravel()[pt.argmax(z)],
    "outer": lambda z: pt.outer(z.ravel(), z.ravel()).cumsum(0),
    "chosen": lambda z: pt.choose((z > 0).astype(int), [z, pt.exp(z)]),
}


@dataclass
class Generated:
    """A model, the variables to read as the block, new values for its data, and its derivation."""

    model: pm.Model
    block: list | None = None
    new_data: dict = field(default_factory=dict)
    choices: list = field(default_factory=list)

    def __repr__(self):
        return " ".join(f"{what}={choice!r}" for what, choice in self.choices)


class _Builder:
    def __init__(self, choose):
        self.choose, self.made, self.x = choose, Generated(pm.Model()), None
        self.rng = np.random.default_rng(self.pick("seed", range(1000)))

    def pick(self, what, options):
        choice = self.choose(list(options))
        self.made.choices.append((what, choice))
        return options[choice] if isinstance(options, dict) else choice

    def name(self):
        return f"v{len(self.made.model.named_vars)}"

    def numbers(self, shape):
        return self.rng.uniform(-0.6, 0.6, shape)

    def container(self, make):
        name = self.name()
        new = self.made.new_data[name] = make()
        return pm.Data(name, make(), shape=[1 if n == 1 else None for n in np.shape(new)])

    def narrowed(self, batch):
        """Pick a shape that broadcasts to another."""
        ones = (tuple(1 if k == j else n for k, n in enumerate(batch)) for j in range(len(batch)))
        return self.pick("shape", list(dict.fromkeys([batch, (), batch[1:], *ones])))

    def affine(self, shape, maps=MAPS):
        x, size = self.x.ravel(), math.prod(self.x.type.shape)
        how = self.pick("map", maps)
        if how == "entries":
            return x[self.rng.integers(size, size=shape)]
        make = lambda: self.numbers((math.prod(shape), size)) / size**0.5
        z = ((self.container(make) if how == "data" else make()) @ x).reshape(shape)
        if how == "shifted":
            return z + pm.Normal(self.name(), shape=self.narrowed(shape)) / 2
        if how == "scaled":
            return z * pm.HalfNormal(self.name(), shape=self.narrowed(shape))
        return (
            z * pm.Bernoulli(self.name(), 0.5, shape=self.narrowed(shape))
            if how == "switched"
            else z
        )

    def parameter(self, kind, batch, of_x):
        """Return a parameter in a range, which depends on ``x`` or not."""
        if kind == "trials":
            return self.rng.integers(3, 6, self.narrowed(batch))
        shape = self.narrowed(batch) + CORES.get(kind, ())
        if of_x:
            link = self.pick("link", LINKS[kind]) if kind in LINKS else RANGES[kind]
            return link(self.affine(shape))
        source = self.pick(
            kind, ["constant", "constant", "constant", "data", "variable", "variable"]
        )
        if source == "variable" and kind in VARIABLES:
            return VARIABLES[kind](self.name(), shape)
        if source == "variable":
            return RANGES[kind](VARIABLES["real"](self.name(), shape))
        make = lambda: self.numbers(shape)
        return RANGES[kind](self.container(make) if source == "data" else pt.as_tensor(make()))

    def family(self, usual):
        label = self.pick("family", RARE if self.pick("rare", [False] * 5 + [True]) else usual)
        return label, self.pick("batch", BATCHES) if FAMILIES[label].batches else ()

    def prior(self):
        label, batch = self.family(PRIORS)
        transform = (
            self.pick("transform", TRANSFORMS) if self.pick("own", [False] * 3 + [True]) else {}
        )
        if FAMILIES[label].core and transform is not TRANSFORMS["none"]:
            transform = {}
        if FAMILIES[label].support in DISCRETE:
            label = "Normal"
        self.x = declare(
            label, "x", lambda kind: self.parameter(kind, batch, False), batch, **transform
        )
        shape = batch + FAMILIES[label].core
        self.positive = FAMILIES[label].support in ("positive", "unit", "simplex")
        self.x = pt.specify_shape(self.x, shape) if None in self.x.type.shape else self.x

    def likelihood(self):
        label, batch = self.family(LIKELIHOODS)
        family, slots = FAMILIES[label], []
        family.arguments(
            lambda kind: (
                slots.append(kind) or RANGES.get(kind, pt.abs)(pt.ones(CORES.get(kind, ())))
            )
        )
        # A shape, or a number of trials, is seldom where a density is log-concave.
        likely = [k for k, kind in enumerate(slots) if kind not in ("shape", "trials")][:1]
        chosen = self.pick("slot", likely * 4 * len(slots) + list(range(len(slots))) or [0])
        turns = iter(range(len(slots)))
        make = lambda: data(family.support, batch + family.core, self.rng)
        how = self.pick("observed", ["array", "array", "data", "missing"])
        observed = self.container(make) if how == "data" else make()
        if how == "missing" and observed.size > 1 and family.support not in DISCRETE:
            observed.flat[1] = np.nan
        parameter = lambda kind: self.parameter(kind, batch, next(turns) == chosen)
        declare(label, "y", parameter, observed=observed)

    def penalty(self):
        values = self.pick("penalty", PENALTIES)(self.affine(self.pick("batch", BATCHES[2:])))
        how = self.pick("weight", ["one", "positive", "zeros", "indicators"])
        shape = values.type.shape
        if how == "positive":
            values *= self.parameter("positive", shape, False)
        elif how == "zeros":
            values *= self.container(lambda: self.rng.integers(2, size=shape) * 1.0)
        elif how == "indicators":
            values *= pm.Bernoulli(self.name(), 0.5, shape=shape)
        pm.Potential("penalty", -values)

    def constraint(self):
        batch = self.pick("batch", [(2,), (1,), (2, 2)])
        relation = self.pick("relation", ["<=", "<=", ">=", "<", "=="])
        if relation == "==":
            z = self.affine(batch, MAPS[:3] * 3 + MAPS[3:])
            return constrain("set", pt.eq(z.sum(), 0.1 * self.x.sum() + 0.05))
        if self.positive and self.pick("ratio", [True, False]):
            side = self.pick("side", RATIOS)(self.affine(batch, ["entries"]))
        else:
            side = self.pick("side", SIDES)(self.affine(batch))
        bound = 0.5 + self.parameter("real", side.type.shape, False) / 2
        tests = {
            "<=": (side <= bound, side > bound),
            ">=": (side >= -bound, side < -bound),
            "<": (side < bound, bound <= side),
        }
        return self.pick("spelling", SPELLINGS)(*tests[relation])

    def deterministic(self):
        z = self.affine(self.pick("batch", BATCHES[2:]))
        pm.Deterministic("derived", self.pick("derived", DETERMINISTICS)(z))

    def build(self):
        with self.made.model as model:
            self.prior()
            for part in (self.likelihood, self.penalty, self.constraint, self.deterministic):
                if self.pick(part.__name__, [True, False] + [True] * (part == self.likelihood)):
                    part()
        if self.pick("block", ["x", "x", "default"]) == "x":
            self.made.block = [model["x"]]
        return self.made


def generate(choose):
    """Build a model, given a function that picks from a list. Return None if PyMC rejects it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _Builder(choose).build()
        except (NotImplementedError, ValueError, TypeError, IndexError):
            return None


@st.composite
def models(draw):
    """Generate a model that PyMC can build."""
    return generate(lambda options: draw(st.sampled_from(options))) or reject()

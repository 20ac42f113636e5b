"""Log-densities of distributions, written so that their structure shows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lift.graph.tensors.nodes import Node, kind, operands
from pymc_lift.graph.tensors.operations import TruncatedLoss

_LISTS = ("logs", "support", "defined", "identities", "hidden", "kinks")


@dataclass
class Density:
    """A log-density, up to a constant.

    Attributes
    ----------
    logs : list
        Arrays whose entries sum to it.
    support : list
        Tests that the value and the parameters must pass.
    defined : list
        Expressions that must be defined, even where their coefficient is zero.
    identities : list
        Tests that hold everywhere as a rule, as a softmax sums to one. One that fails at a
        made-up point is part of the support.
    fixed : dict
        Parameters in which it is not log-concave, by name.
    hidden : list
        Parameters of the part of the normalising constant that ``logs`` leaves out.
    kinks : list
        Expressions in which it has a kink.
    alternative : Density, optional
        Another way to write it, for a block that one of the ``fixed`` parameters depends on.
    """

    logs: list[Node]
    support: list[Node] = field(default_factory=list)
    defined: list[Node] = field(default_factory=list)
    identities: list[Node] = field(default_factory=list)
    fixed: dict[str, Node] = field(default_factory=dict)
    hidden: list[Node] = field(default_factory=list)
    kinks: list[Node] = field(default_factory=list)
    alternative: "Density | None" = None

    def mapped(self, change: Callable[[Node], Node]) -> "Density":
        """Return the density with each of its expressions changed."""
        lists = {name: list(map(change, getattr(self, name))) for name in _LISTS}
        fixed = {name: change(node) for name, node in self.fixed.items()}
        other = self.alternative and self.alternative.mapped(change)
        return Density(**lists, fixed=fixed, alternative=other)

    def suited(self, varies: Callable[[Node], bool]) -> "Density":
        """Return the alternative, if only that keeps what varies out of its fixed parameters."""
        other = self.alternative
        if other is None or any(map(varies, other.fixed.values())):
            return self
        return other if any(map(varies, self.fixed.values())) else self

    def __and__(self, other: "Density") -> "Density":
        joined = {name: getattr(self, name) + getattr(other, name) for name in _LISTS}
        others = {k + "_" if k in self.fixed else k: node for k, node in other.fixed.items()}
        return Density(**joined, fixed=self.fixed | others)


_Rule = TypeVar("_Rule", bound=Callable[..., Density | None])
_DENSITIES: dict[str, Callable[..., Density | None]] = {}


def _distribution(*names: str) -> Callable[[_Rule], _Rule]:
    """Register a function of the value and the parameters, as the random variable holds them."""

    def register(function: _Rule) -> _Rule:
        _DENSITIES.update(dict.fromkeys(names, function))
        return function

    return register


def _real(node: Node) -> Node:
    whole = getattr(node, "dtype", "float").startswith(("int", "uint", "bool"))
    return node.astype("float64") if whole else node


def parameters(rv: Node) -> list[Node]:
    """Return a distribution's parameters, without its size and its generator."""
    if kind(rv) in ("RandomWalkRV", "CensoredRV"):
        return list(operands(rv))
    if kind(rv) in ("MixtureRV", "MarginalMixtureRV"):
        return list(operands(rv)[1:])
    if kind(rv) == "TruncatedRV":
        *inputs, lower, upper = operands(rv)
        return [rv.owner.op.base_rv_op.make_node(*inputs).default_output(), lower, upper]
    return [_real(parameter) for parameter in rv.owner.op.dist_params(rv.owner)]


def _untransposed(rv: Node, value: Node) -> tuple[Node, Node]:
    """Move a transpose, as `pymc.dims` leaves one, from a distribution to its value."""
    while kind(rv) == "DimShuffle" and rv.owner.op.is_transpose:
        rv, value = operands(rv)[0], value.transpose(*np.argsort(rv.owner.op.new_order))
    return rv, value


def model_logp(rv: Node, value: Node) -> Node:
    """Return PyMC's own log-density."""
    if kind(rv) == "PartialObservedRV":
        return pt.zeros_like(value, "float64")  # the observed part has the density of both
    return pm.logp(*_untransposed(rv, value), warn_rvs=False)


def _plain_logp(rv: Node, value: Node) -> Node:
    """Return PyMC's log-density for the rules, without a broadcast that changes nothing."""
    logp = model_logp(rv, value)
    idle = kind(logp) == "Alloc" and None not in logp.type.shape
    return operands(logp)[0] if idle and operands(logp)[0].type == logp.type else logp


def has_rule(rv: Node) -> bool:
    """Tell whether a distribution is read by a rule here, and not from PyMC's log-density."""
    return kind(rv) in _DENSITIES


def density(rv: Node, value: Node) -> Density:
    """Return the log-density of a random variable at a value."""
    rv, value = _untransposed(rv, value)
    found = _DENSITIES[kind(rv)](_real(value), *parameters(rv)) if has_rule(rv) else None
    return found or Density([_plain_logp(rv, value)])


def _rate(scale: Node) -> Node:
    """Undo PyMC's conversion of a rate to a scale, since the rate may be affine in the block."""
    if kind(scale) == "DimShuffle":
        return _rate(operands(scale)[0]).dimshuffle(scale.owner.op.new_order)
    return _real(operands(scale)[0]) if kind(scale) == "Reciprocal" else 1.0 / scale


@_distribution("FlatRV")
def _flat(value: Node) -> Density:
    return Density([])


@_distribution("HalfFlatRV")
def _half_flat(value: Node) -> Density:
    return Density([], [value >= 0])


@_distribution("UniformRV")
def _uniform(value: Node, lower: Node, upper: Node) -> Density:
    bounds = {"lower": lower, "upper": upper}
    return Density([], [value >= lower, value <= upper], fixed=bounds, hidden=[lower, upper])


@_distribution("NormalRV")
def _normal(value: Node, mu: Node, sigma: Node) -> Density:
    log = pt.sqr(mu - value) / (-2.0 * pt.sqr(sigma)) - pt.log(sigma)
    return Density([log], fixed={"sigma": sigma})


@_distribution("LogNormalRV")
def _log_normal(value: Node, mu: Node, sigma: Node) -> Density:
    (log,) = _normal(pt.log(value), mu, sigma).logs
    return Density([log - pt.log(value)], [value > 0], fixed={"value": value, "sigma": sigma})


@_distribution("HalfNormalRV")
def _half_normal(value: Node, loc: Node, sigma: Node) -> Density:
    return _normal(value, loc, sigma) & Density([], [value >= loc], fixed={"loc": loc})


@_distribution("ZeroSumNormalRV")
def _zero_sum_normal(value: Node, sigma: Node, shape: Node) -> Density:
    axes = range(-shape.type.shape[-1], 0)
    # Each zero sum takes away one degree of freedom along its axis.
    free = value[(..., *[slice(1, None)] * len(axes))]
    logs = [pt.sqr(value) / (-2.0 * pt.sqr(sigma)), pt.zeros_like(free) - pt.log(sigma)]
    return Density(logs, [pt.eq(value.sum(axis), 0) for axis in axes], fixed={"sigma": sigma})


@_distribution("MvNormalRV")
def _multivariate_normal(value: Node, mu: Node, cov: Node) -> Density:
    if kind(cov) == "MatrixInverse":
        root = pt.linalg.cholesky(operands(cov)[0]).mT
    else:
        root = pt.linalg.inv(pt.linalg.cholesky(cov))
    whitened = (root @ (mu - value)[..., None])[..., 0]
    log = -0.5 * pt.sqr(whitened) + pt.log(pt.diagonal(root, axis1=-2, axis2=-1))
    return Density([log], fixed={"covariance": cov})


@_distribution("LaplaceRV")
def _laplace(value: Node, mu: Node, b: Node) -> Density:
    return Density([-abs(mu - value) / abs(b) - pt.log(b)], fixed={"b": b}, kinks=[mu, value])


@_distribution("AsymmetricLaplaceRV")
def _asymmetric_laplace(value: Node, b: Node, kappa: Node, mu: Node) -> Density:
    gap, steep, skew = mu - value, (1 / kappa + kappa) / 2, (1 / kappa - kappa) / 2
    log = pt.log(b) - abs(b) * (steep * abs(gap) + skew * gap)
    return Density([log], fixed={"b": b, "kappa": kappa}, hidden=[kappa], kinks=[mu, value])


@_distribution("LogisticRV")
def _logistic(value: Node, mu: Node, s: Node) -> Density:
    z = (mu - value) / s
    return Density([z - 2.0 * pt.softplus(z) - pt.log(s)], fixed={"s": s})


@_distribution("GumbelRV")
def _gumbel(value: Node, mu: Node, beta: Node) -> Density:
    z = (mu - value) / beta
    return Density([z - pt.exp(z) - pt.log(beta)], fixed={"beta": beta})


@_distribution("ExponentialRV")
def _exponential(value: Node, scale: Node) -> Density:
    rate = _rate(scale)
    return Density([pt.log(rate) - rate * value], [value >= 0])


@_distribution("GammaRV")
def _gamma(value: Node, alpha: Node, scale: Node) -> Density:
    rate = _rate(scale)
    log = alpha * pt.log(rate) - rate * value + (alpha - 1) * pt.log(value)
    return Density([log], [value >= 0], fixed={"alpha": alpha}, hidden=[alpha])


def _log_hazard(value: Node, alpha: Node, beta: Node) -> Node:
    """Return the logarithm of a Weibull's cumulative hazard."""
    return alpha * (pt.log(value) - pt.log(beta))


@_distribution("WeibullBetaRV")
def _weibull(value: Node, alpha: Node, beta: Node) -> Density:
    z = _log_hazard(value, alpha, beta)
    shapes = {"alpha": alpha, "beta": beta}
    log = (alpha - 1) * pt.log(value) - (value / beta) ** alpha
    in_value = Density([log], [value >= 0], fixed=shapes, hidden=[alpha, beta])
    log = pt.log(alpha) + z - pt.exp(z) - pt.log(value)
    return Density([log], [value >= 0], fixed={"value": value}, alternative=in_value)


@_distribution("TriangularRV")
def _triangular(value: Node, lower: Node, c: Node, upper: Node) -> Density:
    logs = []
    for end in (lower, upper):
        sloped = pt.neq(c, end)
        share = pt.switch(sloped, (value - end) / pt.switch(sloped, c - end, 1.0), 1.0)
        logs.append(pt.log(pt.minimum(share, 1.0)))
    fixed = {"lower": lower, "c": c, "upper": upper}
    return Density(logs, [value >= lower, value <= upper], fixed=fixed, hidden=[lower, c, upper])


@_distribution("BetaRV")
def _beta(value: Node, alpha: Node, beta: Node) -> Density:
    log = (alpha - 1) * pt.log(value) + (beta - 1) * pt.log1p(-value)
    shapes = {"alpha": alpha, "beta": beta}
    return Density([log], [value >= 0, value <= 1], fixed=shapes, hidden=[alpha, beta])


@_distribution("DirichletRV")
def _dirichlet(value: Node, a: Node) -> Density:
    support = [value >= 0, pt.eq(value.sum(-1), 1)]
    return Density([(a - 1) * pt.log(value)], support, fixed={"a": a}, hidden=[a])


def _trials(successes: Node, failures: Node, p: Node, **fixed: Node) -> Density:
    win, lose = pt.log(p), pt.log1p(-p)
    logs = [successes * win + failures * lose]
    return Density(logs, defined=[win, lose], fixed=fixed, hidden=list(fixed.values()))


@_distribution("BernoulliRV")
def _bernoulli(value: Node, p: Node) -> Density:
    return _trials(value, 1 - value, p)


@_distribution("BinomialRV")
def _binomial(value: Node, n: Node, p: Node) -> Density:
    return _trials(value, n - value, p, n=n)


@_distribution("NegBinomialRV")
def _negative_binomial(value: Node, n: Node, p: Node) -> Density:
    return _trials(n, value, p, alpha=n)


@_distribution("PoissonRV")
def _poisson(value: Node, mu: Node) -> Density:
    return Density([value * pt.log(mu) - mu], defined=[pt.log(mu)])


def _shares(logs: list[Node], p: Node, **fixed: Node) -> Density:
    """Return a density in probabilities along the last axis, which PyMC checks."""
    # Cut points that are out of order at the made-up point give NaN, which shows nothing.
    whole = pt.isclose(p.sum(-1), 1) | pt.isnan(p.sum(-1))
    hidden = list(fixed.values())
    return Density(logs, defined=[pt.log(p)], identities=[whole], fixed=fixed, hidden=hidden)


@_distribution("MultinomialRV")
def _multinomial(value: Node, n: Node, p: Node) -> Density:
    return _shares([(value + pt.zeros_like(n)[..., None]) * pt.log(p)], p, n=n)


@_distribution("CategoricalRV")
def _categorical(value: Node, p: Node) -> Density:
    chosen = pt.eq(value[..., None], pt.arange(p.shape[-1]))
    return _shares([chosen * pt.log(p)], p)


@_distribution("MixtureRV", "MarginalMixtureRV")
def _mixture(value: Node, w: Node, *components: Node) -> Density:
    if len(components) == 1:
        axis = -1 - components[0].owner.op.ndim_supp
        logs = _plain_logp(components[0], pt.expand_dims(value, axis))
    else:
        logs = pt.stack([_plain_logp(each, value) for each in components], axis=-1)
    top = logs.max(-1)
    log = pt.log((w * pt.exp(logs - top[..., None])).sum(-1)) + top
    return _shares([log], w, **{"value or a component": logs})


@_distribution("RandomWalkRV")
def _random_walk(value: Node, start: Node, step: Node, *_: Node) -> Density:
    # The start and the steps have time as their first axis.
    path = pt.moveaxis(value, -1 - step.owner.op.ndim_supp, 0)
    return density(start, path[:1]) & density(step, path[1:] - path[:-1])


def _cut(base: Density, value: Node, lower: Node, upper: Node, **others: Node) -> Density:
    fixed = {"lower": lower, "upper": upper, **others}
    support = [value >= lower, value <= upper]
    return base & Density([], support, fixed=fixed, hidden=list(fixed.values()))


@_distribution("TruncatedRV")
def _truncated(value: Node, base: Node, lower: Node, upper: Node) -> Density:
    tensors = (given for given in operands(base) if isinstance(given.type, pt.TensorType))
    others = {"parameter" + "_" * k: given for k, given in enumerate(tensors)}
    return _cut(density(base, value), value, lower, upper, **others)


@_distribution("TruncatedNormalRV")
def _truncated_normal(value: Node, mu: Node, sigma: Node, lower: Node, upper: Node) -> Density:
    cut = _cut(_normal(value, mu, sigma), value, lower, upper, mu=mu)
    loss = TruncatedLoss()(*((given - value) / sigma for given in (mu, lower, upper)))
    in_mu = _cut(Density([-loss]), value, lower, upper, sigma=sigma)
    in_mu.fixed["value"] = value
    return replace(cut, hidden=[*cut.hidden, sigma], alternative=in_mu)


def _log_normal_cdf(z: Node) -> Node:
    return pt.log(pt.erfc(z * np.float64(-(0.5**0.5))) / 2)


def _symmetric(log_cdf: Callable[[Node], Node], z: Node) -> tuple[Node, Node]:
    return log_cdf(z), log_cdf(-z)


def _by_hazard(hazard: Node) -> tuple[Node, Node]:
    return pt.log1mexp(-hazard), -hazard


# The logarithms of the mass under and over a value.
_TAILS: dict[str, Callable[..., tuple[Node, Node]]] = {
    "NormalRV": lambda x, mu, sigma: _symmetric(_log_normal_cdf, (x - mu) / sigma),
    "LogNormalRV": lambda x, mu, sigma: _symmetric(_log_normal_cdf, (pt.log(x) - mu) / sigma),
    "LogisticRV": lambda x, mu, s: _symmetric(lambda z: -pt.softplus(-z), (x - mu) / s),
    "GumbelRV": lambda x, mu, beta: _by_hazard(pt.exp((mu - x) / beta))[::-1],
    "ExponentialRV": lambda x, scale: _by_hazard(_rate(scale) * x),
    "WeibullBetaRV": lambda x, alpha, beta: _by_hazard(pt.exp(_log_hazard(x, alpha, beta))),
}


@_distribution("CensoredRV")
def _censored(value: Node, base: Node, lower: Node, upper: Node) -> Density | None:
    if kind(base) not in _TAILS:
        return None
    given = parameters(base)
    below = pt.eq(value, lower)
    above = pt.eq(value, upper)
    # A time censored at zero says nothing, and its logarithm would spoil the rules.
    timed = kind(base) in ("LogNormalRV", "ExponentialRV", "WeibullBetaRV")
    idle = above & pt.eq(value, 0) & np.array(timed)
    time = pt.switch(idle, 1.0, value)
    under, over = _TAILS[kind(base)](time, *given)
    inside = density(base, time)
    log = pt.switch(above, pt.switch(idle, 0.0, over), inside.logs[0])
    fixed = inside.fixed | {"value": value, "lower": lower, "upper": upper}
    # The parameters must be in range, even if every value is censored.
    return Density(
        [pt.switch(below, under, log)], defined=inside.logs, fixed=fixed, hidden=[lower, upper]
    )

"""Convex penalties on a model's variables.

Each helper subtracts its penalty from the model's log-probability, as a Potential, and
returns that Potential. A weight may be a constant, data, or a positive random variable.

A learnt weight needs ``normalise=True``, which adds the penalty's normalising constant: without
it the weight's posterior is wrong. The constant is that of a penalty which is the whole prior of
a `pymc.Flat` variable. Where it has no closed form, the helper raises an `InputError`.
"""

from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.pytensorf import floatX
from pytensor.graph.basic import Constant

from pymc_lift.convex.function import Function
from pymc_lift.convex.sets import ConvexSet
from pymc_lift.convex.sums import Sum
from pymc_lift.convex.target import Term
from pymc_lift.errors import InputError
from pymc_lift.graph.priors.constants import Penalty, log_constant, refusal
from pymc_lift.graph.priors.expansion import DEGREES
from pymc_lift.graph.tensors.nodes import Node
from pymc_lift.graph.tensors.operations import Supplied
from pymc_lift.native.matrices import finite

__all__ = [
    "add_term",
    "elastic_net",
    "fused_lasso",
    "group_lasso",
    "hinge",
    "huber",
    "l1",
    "l2",
    "linf",
    "nuclear_norm",
    "total_variation",
    "trend_filter",
]

Weight: TypeAlias = ArrayLike | pt.TensorVariable


def _weight(name: str, weight: Weight, scalar: bool = False) -> Node:
    if not hasattr(weight, "owner"):
        weight = floatX(finite(weight, f"The weight of '{name}'"))
        if (np.asarray(weight) < 0).any():
            raise InputError(f"The weight of '{name}' must not be negative.")
    tensor = pt.as_tensor(weight)
    if scalar and tensor.ndim:
        raise InputError(f"'{name}' takes one weight. To weight the entries, scale x instead.")
    return tensor


def _is_zero(weight: Node) -> bool:
    return isinstance(weight, Constant) and not weight.data.any()


def _laplace_mass(weight: Node) -> Node:
    return floatX(np.log(2)) - pt.log(weight)


def _norm_mass(weight: Node, size: Node) -> Node:
    """Return the logarithm of the integral of ``exp(-weight * norm(z))`` in some dimensions."""
    size = floatX(pt.as_tensor(size))
    ball = size / 2 * floatX(np.log(np.pi)) - pt.gammaln(size / 2 + 1)
    return ball + pt.gammaln(size + 1) - size * pt.log(weight)


def _add(name: str, penalty: Penalty, normalise: bool) -> Node:
    if not normalise:
        return pm.Potential(name, -penalty.energy)
    if all(map(_is_zero, penalty.weights)):
        raise refusal(name, "its weight is zero")
    return pm.Potential(name, log_constant(name, penalty, pm.modelcontext(None)) - penalty.energy)


def _absolute(name: str, x: Node, inner: Node, weight: Weight, normalise: bool) -> Node:
    penalty = Penalty(x, [_weight(name, weight)], [pt.abs(inner)], 1, _laplace_mass)
    return _add(name, penalty, normalise)


def _sequence(name: str, x: Node) -> Node:
    x = pt.as_tensor(x)
    if not x.ndim:
        raise InputError(f"'{name}' penalises differences, so x cannot be a scalar.")
    return x


def l1(name: str, x: Node, weight: Weight = 1.0, *, normalise: bool = False) -> Node:
    """Add the lasso penalty ``sum(weight * abs(x))``.

    Parameters
    ----------
    name : str
    x : tensor
    weight : tensor_like, default 1
        For all entries, or for each.
    normalise : bool, default False
        Add the normalising constant.
    """
    return _absolute(name, pt.as_tensor(x), x, weight, normalise)


def l2(name: str, x: Node, weight: Weight = 1.0, *, normalise: bool = False) -> Node:
    """Add the Euclidean norm ``weight * sqrt(sum(x**2))``.

    Parameters
    ----------
    name : str
    x : tensor
    weight : scalar tensor_like, default 1
    normalise : bool, default False
        Add the normalising constant.
    """
    x = pt.as_tensor(x)
    weights = [_weight(name, weight, scalar=True)]
    norm = pt.sqrt(pt.sqr(x).sum())
    return _add(name, Penalty(x, weights, [norm], 1, lambda w: _norm_mass(w, x.size)), normalise)


def linf(name: str, x: Node, weight: Weight = 1.0, *, normalise: bool = False) -> Node:
    """Add the maximum norm ``weight * max(abs(x))``.

    Parameters
    ----------
    name : str
    x : tensor
    weight : scalar tensor_like, default 1
    normalise : bool, default False
        Add the normalising constant.
    """
    x = pt.as_tensor(x)
    weights = [_weight(name, weight, scalar=True)]

    def log_mass(weight: Node) -> Node:
        size = floatX(x.size)
        return pt.gammaln(size + 1) + size * _laplace_mass(weight)

    return _add(name, Penalty(x, weights, [pt.abs(x).max()], 1, log_mass), normalise)


def group_lasso(
    name: str, x: Node, labels: ArrayLike, weight: Weight = 1.0, *, normalise: bool = False
) -> Node:
    """Add the weighted sum of the Euclidean norms of groups of entries.

    Parameters
    ----------
    name : str
    x : tensor
    labels : array_like
        The group of each entry of ``x``, as numbers or strings.
    weight : tensor_like, default 1
        For all groups, or for each in the sorted order of their labels.
    normalise : bool, default False
        Add the normalising constant. A weight for each group needs independent entries.
    """
    x = pt.as_tensor(x)
    labels = np.asarray(labels)
    lengths = zip(x.type.shape, labels.shape, strict=False)
    if x.ndim != labels.ndim or any(known not in (None, length) for known, length in lengths):
        raise InputError(f"'{name}' needs one label for each entry of x, in the shape of x.")
    groups, index = np.unique(labels.ravel(), return_inverse=True)
    squares = pt.zeros(groups.size)[index].inc(pt.sqr(x).ravel())
    weights = [_weight(name, weight)]
    sizes = np.bincount(index)
    penalty = Penalty(x, weights, [pt.sqrt(squares)], 1, lambda w: _norm_mass(w, sizes))
    return _add(name, penalty, normalise)


def elastic_net(
    name: str, x: Node, l1: Weight = 1.0, l2: Weight = 1.0, *, normalise: bool = False
) -> Node:
    """Add ``sum(l1 * abs(x)) + sum(l2 * x**2) / 2``.

    Parameters
    ----------
    name : str
    x : tensor
    l1, l2 : tensor_like, default 1
        The two weights.
    normalise : bool, default False
        Add the normalising constant, which needs independent entries.
    """
    x = pt.as_tensor(x)
    weights = [_weight(name, l1), _weight(name, l2)]
    if normalise and _is_zero(weights[1]):
        return _absolute(name, x, x, weights[0], normalise)

    def log_masses(l1: Node, l2: Node) -> Node:
        gaussian = (floatX(np.log(2 * np.pi)) - pt.log(l2)) / 2
        return gaussian if _is_zero(l1) else gaussian + pt.log(pt.erfcx(l1 / pt.sqrt(2 * l2)))

    if normalise and isinstance(weights[1], Constant) and not weights[1].data.all():
        raise refusal(name, "some entries have no l2 weight (give those to penalties.l1)")
    return _add(name, Penalty(x, weights, [abs(x), pt.sqr(x) / 2], None, log_masses), normalise)


def fused_lasso(
    name: str, x: Node, sparsity: Weight = 1.0, fusion: Weight = 1.0, *, normalise: bool = False
) -> Node:
    """Add ``sum(sparsity * abs(x)) + sum(fusion * abs(diff(x)))``, along the last axis.

    Parameters
    ----------
    name : str
    x : tensor
    sparsity, fusion : tensor_like, default 1
        The two weights.
    normalise : bool, default False
        Add the normalising constant. It has a closed form if one weight is zero, or if both
        are multiples of one learnt weight.
    """
    x = _sequence(name, x)
    weights = [_weight(name, sparsity), _weight(name, fusion)]
    if normalise and _is_zero(weights[1]):
        return _absolute(name, x, x, weights[0], normalise)
    if normalise and _is_zero(weights[0]):
        return _absolute(name, x, pt.diff(x), weights[1], normalise)
    return _add(name, Penalty(x, weights, [abs(x), abs(pt.diff(x))]), normalise)


def total_variation(
    name: str, x: Node, weight: Weight = 1.0, isotropic: bool = False, *, normalise: bool = False
) -> Node:
    """Add the total variation of a signal or an image, along all its axes.

    Parameters
    ----------
    name : str
    x : tensor
    weight : scalar tensor_like, default 1
    isotropic : bool, default False
        Sum the Euclidean norms of the forward differences at each point, taking those past
        the edge as zero, instead of their absolute values.
    normalise : bool, default False
        Add the normalising constant.
    """
    x = _sequence(name, x)
    weight = _weight(name, weight, scalar=True)
    steps = [pt.diff(x, axis=axis) for axis in range(x.ndim)]
    if x.ndim == 1 and not isotropic:
        return _absolute(name, x, steps[0], weight, normalise)
    if not isotropic:
        return _add(name, Penalty(x, [weight] * x.ndim, list(map(abs, steps))), normalise)
    squares = pt.zeros_like(x)
    for axis, step in enumerate(steps):
        squares = squares[(*[slice(None)] * axis, slice(-1))].inc(pt.sqr(step))
    # The last corner has no differences, and the root of its zero would have no gradient.
    return _add(name, Penalty(x, [weight], [pt.sqrt(squares.ravel()[:-1])]), normalise)


def trend_filter(
    name: str, x: Node, weight: Weight = 1.0, order: int = 1, *, normalise: bool = False
) -> Node:
    """Add ``sum(weight * abs(diff(x, order + 1)))``, along the last axis.

    Parameters
    ----------
    name : str
    x : tensor
    weight : tensor_like, default 1
    order : int, default 1
        The degree of the polynomial pieces that it favours.
    normalise : bool, default False
        Add the normalising constant.
    """
    if not isinstance(order, int | np.integer) or order < 0:
        raise InputError(f"The order of '{name}' must be a whole number, not {order!r}.")
    x = _sequence(name, x)
    return _absolute(name, x, pt.diff(x, order + 1), weight, normalise)


def hinge(name: str, x: Node, weight: Weight = 1.0, *, normalise: bool = False) -> Node:
    """Add ``sum(weight * maximum(x, 0))``. For a classifier, x is ``1 - label * score``.

    Parameters
    ----------
    name : str
    x : tensor
    weight : tensor_like, default 1
    normalise : bool, default False
        True raises an error, since a hinge has no finite mass.
    """
    if normalise:
        raise refusal(name, "a hinge is flat on one side and has no finite mass")
    return _add(name, Penalty(x, [_weight(name, weight)], [pt.maximum(x, 0.0)]), normalise)


def huber(
    name: str, x: Node, weight: Weight = 1.0, delta: ArrayLike = 1.0, *, normalise: bool = False
) -> Node:
    """Add Huber's loss: ``x**2 / 2`` up to ``abs(x) = delta``, and linear beyond.

    Parameters
    ----------
    name : str
    x : tensor
    weight : tensor_like, default 1
    delta : array_like, default 1
        Where the loss turns linear.
    normalise : bool, default False
        Add the normalising constant, which needs independent entries.
    """
    x = pt.as_tensor(x)
    bend = floatX(finite(delta, f"The delta of '{name}'"))
    if (bend <= 0).any():
        raise InputError(f"The delta of '{name}' must be positive.")
    size = pt.abs(x)
    loss = pt.switch(size <= bend, pt.sqr(x) / 2, (size - bend / 2) * bend)

    def log_masses(weight: Node) -> Node:
        core = pt.sqrt(floatX(2 * np.pi) / weight) * pt.erf(bend * pt.sqrt(weight / 2))
        return pt.log(core + 2 * pt.exp(-weight * bend**2 / 2) / (weight * bend))

    return _add(name, Penalty(x, [_weight(name, weight)], [loss], None, log_masses), normalise)


def nuclear_norm(name: str, x: Node, weight: Weight = 1.0, *, normalise: bool = False) -> Node:
    """Add the weighted sum of a matrix's singular values, which favours a low rank.

    Parameters
    ----------
    name : str
    x : matrix
    weight : scalar tensor_like, default 1
    normalise : bool, default False
        Add the normalising constant.
    """
    x = pt.as_tensor(x)
    weights = [_weight(name, weight, scalar=True)]
    if x.ndim != 2:
        raise InputError(f"'{name}' is a nuclear norm, so x must be a matrix.")
    return _add(name, Penalty(x, weights, [pt.linalg.svd(x, compute_uv=False).sum()]), normalise)


def add_term(
    name: str,
    term: Function | Term | Sum | ConvexSet,
    x: Node,
    weight: Weight = 1.0,
    *,
    normalise: bool = False,
) -> Node:
    """Add any function of `pymc_lift.convex` as a penalty, or any of its sets as a constraint.

    Parameters
    ----------
    name : str
    term : Function, Term, Sum or ConvexSet
        `CustomFunction` and `CustomSet` wrap your own oracles.
    x : tensor
        An affine expression of the model's variables. It is flattened, row after row.
    weight : scalar tensor_like, default 1
        Multiplies a function.
    normalise : bool, default False
        Add the normalising constant of a sum of norms, or of a sum of squares.
    """
    x = pt.as_tensor(x)
    vector = x.ravel() if x.dtype.startswith("float") else floatX(x).ravel()
    weights = [_weight(name, weight, scalar=True)]
    degree = None
    if normalise:
        parts = () if isinstance(term, ConvexSet) else Sum(term).parts
        degrees = {DEGREES.get(type(part.function)) for part in parts}
        if len(degrees) != 1 or (degree := degrees.pop()) is None:
            raise refusal(name, "it is neither a sum of norms nor a sum of squares")
    value = Supplied(Sum(term) if isinstance(term, Term) else term)(vector)
    return _add(name, Penalty(x, weights, [value], degree), normalise)

"""The normalising constants of penalties, where they have a closed form."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model

from pymc_lift.errors import InputError, quote
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.priors.expansion import Expander
from pymc_lift.graph.priors.ranks import affine_map, penalised_map
from pymc_lift.graph.priors.roles import EXACT_CONSTANT
from pymc_lift.graph.tensors.nodes import Node, is_scalar


class Penalty(NamedTuple):
    """The sum, over some weights, of ``(weight * values).sum()``, where the values read x.

    Attributes
    ----------
    degree : int or None
        The power of a stretch of x that multiplies the values, if there is one.
    log_masses : callable or None
        From the weights, the logarithm of the integral over the argument of each of the first
        weight's values. It serves where those arguments are independent.
    """

    x: Node
    weights: Sequence[Node]
    values: Sequence[Node]
    degree: int | None = 1
    log_masses: Callable[..., Node] | None = None

    @property
    def energy(self) -> Node:
        """The penalty itself."""
        sums = [(w * each).sum() for w, each in zip(self.weights, self.values, strict=True)]
        return sum(sums[1:], sums[0])


def refusal(name: str, cause: str) -> InputError:
    """Return the error for a penalty that cannot be normalised."""
    return InputError(
        f"'{name}' has no normalising constant in closed form, since {cause}. Leave out "
        "normalise=True and fix the weights. pymc_lift.log_evidence can compare values of them."
    )


def _move_together(model: ModelGraph, weights: Sequence[Node]) -> bool:
    """Tell whether the weights are one number times fixed ones."""
    if not (learnt := model.graph.mask(weights)):
        return len(set(weights)) == 1
    expanded = list(map(Expander(model, 0, learnt).expand, weights))
    return None not in expanded and len({term for each in expanded for term in each or ()}) == 1


def _exact(penalty: Penalty, has_zeros: bool) -> Node:
    assert penalty.log_masses is not None
    logs, values = penalty.log_masses(*penalty.weights), penalty.values[0]
    if has_zeros:
        present = sum(penalty.weights) > 0
        weights = (pt.switch(present, weight, 1.0) for weight in penalty.weights)
        logs = present * penalty.log_masses(*weights)
    if is_scalar(logs):
        constant = -values.size.astype(values.dtype) * logs.sum()
    else:
        constant = -(logs + pt.zeros_like(values)).sum()
    constant.name = EXACT_CONSTANT
    return constant


def log_constant(name: str, penalty: Penalty, model: Model) -> Node:
    """Return what makes a penalty's mass, under a flat prior, the same for all its weights.

    Raises
    ------
    InputError
        If there is no closed form.
    """
    graph = ModelGraph(model)
    x, *weights = map(graph.graph.add, [penalty.x, *penalty.weights])
    block = graph.graph.masks[x]
    if shared := graph.among(block & graph.graph.mask(weights)):
        raise refusal(name, f"{quote(v.name for v in shared)} is both in its weight and in x")
    # With a closed form, several weights share one argument, which must be counted once.
    shares = penalty.log_masses is not None and len(weights) > 1
    energy = (sum(penalty.weights) * abs(penalty.x)).sum() if shares else penalty.energy
    rows = None
    if graph.among(block) and affine_map(graph, [x], block) is not None:
        rows = penalised_map(graph, [graph.graph.add(energy)], block)
    if rows is None:
        raise refusal(name, "x is not an affine function of the model's variables")
    if (rank := rows.rank()) is None:
        raise refusal(name, "the rank of what it penalises is too costly to find")
    if penalty.log_masses is not None and rank == rows.offset.size:
        return _exact(penalty, not np.all(sum(graph.values[weight] for weight in weights)))
    if penalty.degree is None:
        raise refusal(name, "the entries that it penalises depend on one another")
    if not _move_together(graph, weights):
        raise refusal(name, "it has separate weights on entries that depend on one another")
    if not rows.reaches_zero():
        raise refusal(name, "what it penalises cannot all be zero at once")
    first = penalty.weights[0]
    return rank / penalty.degree * pt.log(first if not first.ndim else first.mean())

"""Bayes factors of constraints."""

from collections.abc import Sequence
from functools import reduce
from typing import Literal, TypeAlias

import pymc as pm
import pytensor.tensor as pt

from pymc_lift.constraints import log_indicator
from pymc_lift.errors import InputError
from pymc_lift.evidence.averages import Average
from pymc_lift.evidence.estimate import BayesFactor, Estimate
from pymc_lift.evidence.hypothesis import Balance, Hypothesis, Weight
from pymc_lift.evidence.prior import Prior
from pymc_lift.evidence.work import MAX_DRAWS, check_goal, working
from pymc_lift.graph import Listing
from pymc_lift.graph.tensors.dims import plain
from pymc_lift.graph.tensors.nodes import Node, ancestry, is_random
from pymc_lift.runs.chains import Seed

Condition: TypeAlias = Node | Sequence[Node]


def _potential(name: str, condition: Condition, model: pm.Model) -> Node:
    """Return a constraint on a model's variables, without adding it to the model."""
    while name in model.named_vars:
        name += "_"
    potential = log_indicator(name, condition, model)
    potential.name = name
    behind = ancestry([potential], stop=model.rvs_to_values.__contains__)
    drawn = [node for node in behind if node in model.rvs_to_values or is_random(node)]
    if not drawn or not all(node in model.rvs_to_values for node in drawn):
        raise InputError(
            f"'{name}' must be a condition on the variables of the model, and no other."
        )
    return potential


def _rival(
    against: Condition | str, hypothesis: Condition, own: Node, model: pm.Model
) -> Hypothesis:
    if not isinstance(against, str):
        return Hypothesis(_potential("against", against, model), "The hypothesis in `against`")
    if against != "complement":
        raise InputError(f"against must be a condition, None or 'complement', not {against!r}.")
    conditions = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    fails = ~reduce(pt.and_, (pt.all(plain(condition)) for condition in conditions))
    return Hypothesis(_potential("complement", fails, model), "The hypothesis's complement", own)


def _weight(average: Average, weight: Weight, when: str) -> Estimate:
    if weight.sharp:
        return Estimate(average.log, average.error, f"{when} density")
    return Estimate(min(average.log, 0.0), average.error, f"{when} probability")


def bayes_factor(
    hypothesis: Condition,
    against: Condition | Literal["complement"] | None = None,
    *,
    model: pm.Model | None = None,
    likelihood: Listing = None,
    error: float = 0.05,
    max_draws: int = MAX_DRAWS,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> BayesFactor:
    """Estimate how much the data favour a constraint.

    Under a hypothesis, the prior is the model's own, cut to it and normalised again. So the
    Bayes factor against the unconstrained model is the hypothesis's posterior probability over
    its prior probability. For linear equalities it is the ratio of the two densities.

    Parameters
    ----------
    hypothesis : tensor of bool, or list of these
        As for `constrain`, on a model that does not impose it.
    against : tensor of bool, list of these, "complement" or None
        Another hypothesis, all that fails the first, or by default the unconstrained model.
    model, likelihood, error, max_draws, random_seed, cores, progressbar
        As in `log_evidence`.

    Returns
    -------
    BayesFactor

    Raises
    ------
    InfeasibleError
        If either hypothesis is empty under the prior.
    ImproperPosteriorError
        If the prior has no finite mass.
    InputError
        If a free variable is discrete.

    Examples
    --------
    >>> with pm.Model():
    ...     p = pm.Uniform("p")
    ...     _ = pm.Binomial("heads", 2, p, observed=2)
    ...     odds = bayes_factor(p > 0.5, "complement", error=0.02, random_seed=1, progressbar=False)
    >>> round(odds.value)
    7
    """
    check_goal(error, max_draws)
    model = pm.modelcontext(model)
    hypotheses = [Hypothesis(_potential("hypothesis", hypothesis, model), "The hypothesis")]
    if against is not None:
        hypotheses.append(_rival(against, hypothesis, hypotheses[0].potential, model))
    prior = Prior(model, likelihood, [each.potential for each in hypotheses])
    prior.check_continuous()
    with working(random_seed, cores, progressbar) as work:
        balance = Balance(work, prior)
        first = balance.weigh(hypotheses[0])
        # All but nothing fails an equality.
        rest = (h for h in hypotheses[1:] if not (first.sharp and h.opposite is not None))
        rivals = list(map(balance.weigh, rest))

        def estimate() -> list[Average]:
            before, after = first.prior(), first.posterior()
            factor = after - before
            for rival in rivals:
                factor -= rival.posterior() - rival.prior()
            return [factor, before, after]

        factor, before, after = work.refine(estimate, error, max_draws)
    return BayesFactor(
        factor.log,
        factor.error,
        "Bayes factor",
        prior=_weight(before, first, "prior"),
        posterior=_weight(after, first, "posterior"),
    )

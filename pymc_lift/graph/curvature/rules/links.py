"""Distribution functions, known by their logarithms, and the gaps between their values."""

from typing import NamedTuple

import numpy as np

from pymc_lift.graph.curvature.atoms import apply, domain
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.patterns import close, distinct, multiple, single
from pymc_lift.graph.curvature.rules.groups import side_by_side
from pymc_lift.graph.tensors.nodes import Node


class Link(NamedTuple):
    """The probability ``exp(-loss(argument))``, for one of the kinds of atom as the loss."""

    loss: str
    argument: Form

    def log(self) -> Form:
        """Return the logarithm of the probability."""
        return -apply(self.loss, self.argument)

    def complement(self) -> "Link":
        """Return one less the probability."""
        if self.loss in ("exp", "cloglog"):
            return Link("cloglog" if self.loss == "exp" else "exp", self.argument)
        return Link(self.loss, -self.argument)


def as_link(log: Form) -> Link | None:
    """Match the logarithm of a logistic, a normal or an extreme-value probability."""
    affine = log.without(log.atoms)
    nonlinear = Form({atom: log.parts[atom] for atom in log.atoms}, np.zeros(log.shape))
    bare = not affine.uses().any() and (np.abs(affine.offset) < 1e-12).all()
    for loss in ("softplus", "probit", "cloglog", "exp"):
        if (found := single(nonlinear, loss)) is None:
            continue
        scale, argument, _ = found
        if bare and loss == "exp" and (scale < 0).all():
            return Link(loss, argument + np.log(-scale))
        if bare and close(scale, -1.0):
            return Link(loss, argument)
        if loss == "softplus" and close(scale, -1.0):
            factors = multiple(affine, argument)
            return Link(loss, -argument) if factors is not None and close(factors, 1.0) else None
    return None


def log_complement(gap: Form, origin: Node) -> Form:
    """Return ``log(1 - exp(-gap))`` for an affine gap, with one value for all equal entries."""
    first, owners = distinct(gap)
    gap = gap.take(first)
    return -apply("complement", gap, domain=domain(gap, 0.0, origin)).take(owners)


def log_difference(high: Form, low: Form, origin: Node) -> Form | None:
    """Return ``log(exp(high) - exp(low))`` for flat forms, if it is known to be concave."""
    if not (high.atoms or low.atoms):
        return high + log_complement(high - low, origin)
    upper, lower = as_link(high), as_link(low)
    if upper is None or lower is None or upper.loss != lower.loss:
        return None
    if upper.argument.atoms or lower.argument.atoms:
        return None
    gap = upper.argument - lower.argument
    if upper.loss == "softplus":
        return upper.log() + lower.complement().log() + log_complement(-gap, origin)
    if upper.loss == "probit":
        pairs, sizes, _ = side_by_side([lower.argument + gap * 0.5, gap])
        return -apply("interval", pairs, sizes, domain=domain(gap, 0.0, origin))
    if gap.uses().any() or (gap.offset * (1 if upper.loss == "exp" else -1) >= 0).any():
        return None
    # A time that is known to fall between two given ones.
    early = upper.argument if upper.loss == "exp" else lower.argument
    within = Link("cloglog", early + np.log(np.expm1(np.abs(gap.offset))))
    return Link("exp", early).log() + within.log()

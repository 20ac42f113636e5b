"""What ``joint=None`` means: the division of work of version 0.1.0, wherever that ran.

A program of that time may pass ``target_accept``, which PyMC refuses if NUTS has no variable.
So a rule that came later must not take the last one away from it. The lists here are of what that
version knew, and never grow.
"""

from collections.abc import Sequence

from pymc_lift.convex import functions
from pymc_lift.errors import NotLogConcaveError, quote
from pymc_lift.graph.assembly.choice import Choice, Chooser
from pymc_lift.graph.assembly.reading import Reading
from pymc_lift.graph.model.distributions import has_rule, parameters
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.tensors.nodes import kind, union
from pymc_lift.graph.terms.factor import FactorReading

_FIRST_LAWS = """
    AsymmetricLaplaceRV BernoulliRV BetaRV BinomialRV CategoricalRV CensoredRV DirichletRV
    ExponentialRV FlatRV GammaRV GumbelRV HalfFlatRV HalfNormalRV LaplaceRV LogNormalRV LogisticRV
    MultinomialRV MvNormalRV NegBinomialRV NormalRV PoissonRV RandomWalkRV TruncatedNormalRV
    TruncatedRV UniformRV WeibullBetaRV ZeroSumNormalRV"""
_FIRST_CENSORED = "NormalRV LogisticRV"
_FIRST_FUNCTIONS = """
    Exponential Hinge Huber L1Norm L2Norm LargestEigenvalue LogSumExp MaxNorm NegativeLog
    NuclearNorm Probit ProbitInterval Quadratic Softplus Total TruncatedQuadratic"""


def _needs_a_later_rule(reading: FactorReading) -> bool:
    used = (type(term.function) for term in reading.contribution.terms)
    ours = {cls.__name__ for cls in used if cls.__module__.startswith(functions.__name__)}
    if ours.difference(_FIRST_FUNCTIONS.split()):
        return True
    if (rv := reading.factor.rv) is None:
        return False
    if kind(rv) == "CensoredRV":
        return kind(parameters(rv)[0]) not in _FIRST_CENSORED.split()
    return has_rule(rv) and kind(rv) not in _FIRST_LAWS.split()


class _FirstChooser(Chooser):
    def obstacle(self, block: Sequence[FreeVariable]) -> NotLogConcaveError | None:
        if found := super().obstacle(block):
            return found
        for reading in filter(_needs_a_later_rule, self.readings(block)):
            return NotLogConcaveError(
                f"By default '{reading.factor.name}' stays with NUTS. Pass joint=True to lift it."
            )
        return None


def first_choice(chooser: Chooser, choice: Choice) -> Choice:
    """Return the part of a whole model that version 0.1.0 took, or all if it refused the model."""
    whole = not (choice.refusal or choice.obstacles)
    if whole and any(map(_needs_a_later_rule, chooser.readings(choice.block))):
        first = _FirstChooser(chooser.model, chooser.assumed).choose(choice.block)
        return choice if first.refusal else first
    return choice


def ran_at_first(reading: Reading) -> bool:
    """Tell whether version 0.1.0 sampled a block. It refused an exact equality beside a step."""
    return not (reading.exact_equalities and reading.left_out)


def recommendation(reading: Reading) -> str | None:
    """Say so if the default leaves NUTS a scale, or a variable that moves a wall."""
    if reading.is_joint:
        return None
    moving = union(each.mask for each in reading.division.tracker.readings if each.constrains)
    names = [variable.name for variable in reading.model.among(moving) if variable.continuous]
    if not (names := names + [scale.name for scale in reading.scales]):
        return None
    return (
        f"pymc-lift leaves {quote(names)} to another step. LiftedProximal(joint=True) "
        "samples everything together, and is usually faster."
    )

"""What the estimators return."""

import math
from dataclasses import dataclass


def _power(log: float) -> str:
    """Write ``exp(log)`` to three digits, even if no float can hold it."""
    if abs(log) < 700:
        return f"{math.exp(log):.3g}" if not 6.9 < log < 13.8 else f"{math.exp(log):,.0f}"
    exponent, rest = divmod(log / math.log(10), 1)
    return f"{10**rest:.3g}e{exponent:+.0f}"


@dataclass(frozen=True, repr=False)
class Estimate:
    """A Monte Carlo estimate of a positive number.

    Attributes
    ----------
    log : float
        Its natural logarithm.
    error : float
        The standard error of ``log``, which is also about the relative error of the number.
    name : str
        What the number is.
    """

    log: float
    error: float
    name: str = "estimate"

    @property
    def value(self) -> float:
        """The number itself, which is zero or infinite if no float can hold it."""
        return math.exp(self.log) if self.log < 709.78 else math.inf

    def __repr__(self) -> str:
        if not math.isfinite(self.log):
            return f"{self.name}: {math.exp(self.log):g}"
        digits = min(max(1 - math.floor(math.log10(self.error)), 0), 6) if self.error else 3
        log = f"{self.log:.{digits}f} ± {self.error:.{digits}f}"
        return f"{self.name}: {_power(self.log)} (log {log})"


@dataclass(frozen=True, repr=False, kw_only=True)
class BayesFactor(Estimate):
    """An `Estimate` of a Bayes factor, with the probabilities of its hypothesis.

    Attributes
    ----------
    prior, posterior : Estimate
        The probability of the hypothesis in the unconstrained model, before and after the
        data. If it has equalities, they are the density of ``left - right`` at zero, times the
        probability there of its inequalities.
    """

    prior: Estimate
    posterior: Estimate

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.prior}\n{self.posterior}"

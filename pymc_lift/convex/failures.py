"""What a function could not compute during a run, and how to tell the user."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto


class FailureKind(Enum):
    """What went wrong."""

    GRADIENT = auto()  # it was NaN or infinite where the value was finite
    NAN = auto()
    EXCEPTION = auto()
    # Overflow, underflow or a failed factorisation, as at the end of a diverging trajectory.
    PRECISION = auto()


@dataclass(frozen=True)
class Failure:
    """How often a term failed in one way.

    ``detail`` is an exception's text, or else the operation at fault. Both it and the ``term``
    were found at one of the points.
    """

    term: str
    kind: FailureKind
    count: int
    detail: str


# Floating point gives out once in each of some divergences, which have a warning of their own.
# Beyond this many times a draw, it is more likely their cause than their effect.
_ORDINARY_RATE = 0.2
_CUT_OFF = "Those were given zero density, so the draws may miss a part of the posterior."
_ADVICE = {
    FailureKind.GRADIENT: (
        "The gradient of '{term}' was NaN or infinite at {count:,} points where its value is "
        "finite ({detail}). Finite differences took its place, which is exact but can be slow. "
        "Keep the argument of a root or a logarithm off zero, also in the unused branch of a "
        "switch."
    ),
    FailureKind.NAN: (
        "'{term}' was NaN at {count:,} points ({detail}). " + _CUT_OFF + " If they are to be ruled "
        "out, say so with pymc_lift.constrain or a bounded prior. Otherwise, correct the formula."
    ),
    FailureKind.EXCEPTION: (
        "'{term}' raised an exception at {count:,} points ({detail}). " + _CUT_OFF + " Correct "
        "the Op, or keep its input valid with pymc_lift.constrain or a bounded prior."
    ),
    FailureKind.PRECISION: (
        "'{term}' could not be computed in floating point at {count:,} points ({detail}). "
        + _CUT_OFF
        + " Work with logarithms, rescale the data, or add to the diagonal of a matrix that is "
        "nearly singular."
    ),
}


def failure_warning(failures: Iterable[Failure], draws: int) -> str | None:
    """Return a warning if one is due, for the failures of all chains in so many draws."""
    totals: Counter[tuple[str, FailureKind]] = Counter()
    details: dict[tuple[str, FailureKind], str] = {}
    for failure in failures:
        totals[failure.term, failure.kind] += failure.count
        details.setdefault((failure.term, failure.kind), failure.detail)
    messages = [
        _ADVICE[kind].format(term=term, count=count, detail=details[term, kind])
        for (term, kind), count in totals.items()
        if kind is not FailureKind.PRECISION or count > _ORDINARY_RATE * draws
    ]
    return " ".join(messages) or None

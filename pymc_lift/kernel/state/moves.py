"""What a chain knows of a move, and what a move tells the adaptation."""

from pymc_lift.native.compiler import inlined
from pymc_lift.native.records import Record
from pymc_lift.native.routines import Routine

# What a transition returns. A proposal that is rejected leaves the chain where it was.
STAYED, MOVED = 0, 1


class Move(Record):
    """A ``transition`` of a ``part`` and a generator, which a draw applies ``repeats`` times.

    Each application leaves the posterior invariant, so any list of moves does.
    """

    transition: int
    part: Record
    repeats: int


def move(transition: Routine, part: Record, repeats: int = 1) -> Move:
    """Bind a transition to the record that it takes."""
    return Move(transition=transition.address, part=part, repeats=repeats)


class Setting(Record):
    """A positive number that a move reads and never changes, with the move's reports on it."""

    value: float
    successes: float
    trials: int


@inlined
def report(setting: Setting, success: float) -> None:
    """Note the chance that a trial with the setting succeeded."""
    setting.successes += success
    setting.trials += 1

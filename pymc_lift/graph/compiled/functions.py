"""Programs with their data, as the functions of a target."""

from collections.abc import Sequence

import numpy as np

from pymc_lift.convex.custom import Bridge
from pymc_lift.convex.oracle import Oracle
from pymc_lift.convex.smooth import SmoothFunction
from pymc_lift.graph.compiled.programs import Program


class ProgramFunction(SmoothFunction):
    """A `Program` with values for its blanks. ``names`` says whose each output is."""

    def __init__(self, program: Program, given: np.ndarray, names: Sequence[str]) -> None:
        super().__init__()
        self.program, self.given, self.names, self.work = program, given, names, given.size
        self.label = "curved wall" if program.of_gaps else "remainder"

    def with_setting(self, setting: float) -> "ProgramFunction":
        """Return the function with another value of the program's setting."""
        return ProgramFunction(self.program, np.append(setting, self.given[1:]), self.names)

    def shortfall(self, margin: float) -> SmoothFunction:
        """Return the sum of the squares of what each constraint lacks of a positive margin."""
        return self.with_setting(margin)

    def undefined(self, z: np.ndarray) -> dict[str, str]:
        """Say, by the name of each part that is at fault, what is not finite at ``z``."""
        faults = self.program.faults(z, self.given).items()
        return {self.names[k]: fault for k, fault in faults if k < len(self.names)}

    def table(self, size: int) -> np.ndarray:
        """Return the program's numbers, as one row."""
        return self.given[None]

    def attach(self, oracle: Oracle, prox: bool) -> None:
        """Point the oracle at the program."""
        oracle.hold(self.program)
        address = self.program.address
        oracle.evaluate = address or Bridge(oracle).address(self.program.answer)

    def failure(self, oracle: Oracle) -> BaseException:
        """Return what an Op raised."""
        return Bridge.failure(oracle)

"""Convex functions given as Python callables."""

import ctypes
import weakref
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.opaque import OpaqueFunction
from pymc_lift.convex.oracle import SLOPE, Oracle
from pymc_lift.convex.solvers import prox_by_bundle
from pymc_lift.errors import ImproperPosteriorError, InputError, OracleError

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Bridge:
    """Lets compiled code call Python. An exception waits here until the kernel returns."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = weakref.proxy(oracle)
        self.error: BaseException | None = None
        self.callbacks: list[Callable[[int], None]] = []
        oracle.__dict__["bridge"] = self

    @staticmethod
    def failure(oracle: Oracle) -> BaseException:
        """Return what an oracle's callback raised.

        Only Ctrl-C, arriving as the callback is entered, fails without leaving an error.
        """
        bridge = oracle.__dict__["bridge"]
        error = bridge.error
        bridge.error = None
        return error or KeyboardInterrupt()

    def address(self, answer: Callable[[Oracle], None]) -> int:
        """Return the address of a C function that calls ``answer``."""

        def callback(_: int) -> None:
            try:
                if self.error is None:
                    return answer(self.oracle)
            except BaseException as error:
                self.error = error
            self.oracle.value = np.nan
            self.oracle.out[:] = np.nan

        self.callbacks.append(pointer := _CALLBACK(callback))
        return ctypes.cast(pointer, ctypes.c_void_p).value or 0


class PythonFunction(OpaqueFunction):
    """A function whose oracles are the Python methods `answer` and `answer_prox`."""

    def answer(self, oracle: Oracle) -> None:
        """Set the oracle's value and slope."""
        raise NotImplementedError

    def answer_prox(self, oracle: Oracle) -> None:
        """Set the oracle's ``out``."""
        raise NotImplementedError

    def attach(self, oracle: Oracle, prox: bool) -> None:
        """Point the oracle at callbacks into this object."""
        bridge = Bridge(oracle)
        oracle.evaluate = bridge.address(self.answer)
        if prox:
            own = self.has_prox
            oracle.prox = bridge.address(self.answer_prox) if own else prox_by_bundle.address

    def failure(self, oracle: Oracle) -> BaseException:
        """Return what the callable raised."""
        return Bridge.failure(oracle)

    def checked(self, answer: object, shape: tuple[int, ...], oracle: str) -> np.ndarray:
        """Return a callable's answer as an array, refusing NaN and a wrong shape."""
        try:
            array = np.asarray(answer, dtype=np.float64)
        except (TypeError, ValueError):
            raise OracleError(
                f"The {oracle} oracle of '{self.label}' returned a {type(answer).__name__}. "
                f"It must return numbers, of shape {shape}."
            ) from None
        if array.size != np.prod(shape):
            raise OracleError(
                f"The {oracle} oracle of '{self.label}' returned shape {array.shape}. "
                f"It must return shape {shape}."
            )
        if np.isnan(array).any():
            raise OracleError(
                f"The {oracle} oracle of '{self.label}' returned NaN. Outside a function's "
                "domain, its value must be infinity."
            )
        return array.reshape(shape)


class CustomFunction(PythonFunction):
    """A convex function given by its value and by a subgradient or a prox.

    Parameters
    ----------
    value : callable
        ``value(x)`` returns a float, infinite outside the domain.
    subgradient : callable, optional
        ``subgradient(x)`` returns a vector.
    prox : callable, optional
        ``prox(x, step)`` returns the minimiser of ``step * value(y) + |y - x|**2 / 2``.
    name : str, default "custom function"
        What errors call it.
    """

    def __init__(
        self,
        value: Callable[[np.ndarray], float],
        subgradient: Callable[[np.ndarray], ArrayLike] | None = None,
        prox: Callable[[np.ndarray, float], ArrayLike] | None = None,
        name: str = "custom function",
    ) -> None:
        super().__init__()
        if not callable(value) or not (callable(subgradient) or callable(prox)):
            raise InputError(f"'{name}' needs a value callable, and a subgradient or a prox.")
        self.label = name
        self._value = value
        self.has_subgradient = bool(subgradient)
        self.has_prox = bool(prox)
        self._subgradient = subgradient or self._subgradient_from_prox
        self._prox = prox

    def answer(self, oracle: Oracle) -> None:
        """Call the user's value and subgradient."""
        z = oracle.z
        value = float(self.checked(self._value(z.copy()), (), "value"))
        if value == -np.inf:
            raise ImproperPosteriorError(f"'{self.label}' is minus infinity at {z}.")
        if oracle.wants & SLOPE and value < np.inf:
            oracle.slope[:] = self.checked(self._subgradient(z.copy()), z.shape, "subgradient")
        oracle.value = value

    def answer_prox(self, oracle: Oracle) -> None:
        """Call the user's prox."""
        oracle.out[:] = self._prox_point(oracle.z, oracle.step)

    def _prox_point(self, z: np.ndarray, step: float) -> np.ndarray:
        assert self._prox is not None
        return self.checked(self._prox(z.copy(), step), z.shape, "prox")

    def _subgradient_from_prox(self, z: np.ndarray) -> np.ndarray:
        """Return the slope at a prox point so near that half the digits of ``z`` stay."""
        step = 1e-8
        wanted = 1e-8 * (np.abs(z).max() or 1.0)
        for _ in range(4):
            shift = z - self._prox_point(z, step)
            slope, ratio = shift / step, np.abs(shift).max() / wanted
            if 0.1 < ratio < 10:
                break
            step /= max(ratio, 1e-6)
        return slope

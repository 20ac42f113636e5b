"""Convex functions given as Python callables."""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.convex.errors import ImproperPosteriorError, InputError, OracleError
from pymc_lift.convex.function import Function
from pymc_lift.convex.oracle import SLOPE, Oracle
from pymc_lift.convex.solvers import prox_by_bundle

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_DENSE_CURVATURE = 500


class OpaqueFunction(Function):
    """A function whose structure is unknown, so that its shape must be probed."""

    opaque, stackable = True, False

    def curvature(self, z: np.ndarray) -> Any:
        """Return secants of the subgradient, taken where each entry adds about one nat.

        For a short vector this is a whole matrix, and exact if the function is quadratic.
        """
        value, slope = self.value(z), self.subgradient(z)
        secants = (self._secant(z, i, value, slope) for i in range(z.size))
        if not 1 < z.size <= _DENSE_CURVATURE:
            return np.maximum([secant[i] for i, secant in enumerate(secants)], 0.0)
        columns = np.array(list(secants))
        diagonal = np.maximum(np.diag(columns), 0.0)
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        matrix = columns / scale / scale[:, None]
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        # Kinks make the secants disagree, and a negative eigenvalue shows by how much.
        root = scale[:, None] * vectors * np.sqrt(np.maximum(values, -min(values[0], 0.0)))
        return root @ root.T

    def _secant(self, z: np.ndarray, i: int, value: float, slope: np.ndarray) -> np.ndarray:
        width, last = max(1e-3 * abs(z[i]), 0.25), 0.0
        ends = np.array([z, z])
        for _ in range(60):
            ends[:, i] = z[i] - width, z[i] + width
            values, slopes = self.at_each(ends)
            rise = values.sum() - 2 * value
            if values.min() < rise == np.inf:
                # At the edge of the domain, only the open side can tell the scale.
                rise = abs(values.min() - value)
            factor = 4.0 if rise < 0.25 else 0.25 if rise > 4.0 else 1.0
            if factor == 1.0 or factor * last == 1.0:
                break
            width, last = width * factor, factor
        secant = np.zeros(z.size)
        for side, end_value, end_slope in zip((-1, 1), values, slopes, strict=True):
            if np.isfinite(end_value) and np.isfinite(end_slope).all():
                secant += side * (end_slope - slope) / (2 * width)
            else:
                secant[i] += 0.5 / width**2
        return np.nan_to_num(secant)


class _Bridge:
    """Lets compiled code call Python. An exception waits here until the kernel returns."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = weakref.proxy(oracle)
        self.error: BaseException | None = None
        self.callbacks: list[Any] = []
        oracle.hold(self)

    def address(self, answer: Callable[[Oracle], None]) -> int:
        def callback(_: int) -> None:
            try:
                if self.error is None:
                    return answer(self.oracle)
            except BaseException as error:
                self.error = error
            self.oracle.value = np.nan
            self.oracle.out[:] = np.nan

        self.callbacks.append(_CALLBACK(callback))
        return ctypes.cast(self.callbacks[-1], ctypes.c_void_p).value or 0


class PythonFunction(OpaqueFunction):
    """A function whose oracles are the Python methods `answer` and `answer_prox`."""

    has_prox = False

    def answer(self, oracle: Oracle) -> None:
        """Set the oracle's value and slope."""
        raise NotImplementedError

    def answer_prox(self, oracle: Oracle) -> None:
        """Set the oracle's ``out``."""
        raise NotImplementedError

    def attach(self, oracle: Oracle, prox: bool) -> None:
        """Point the oracle at callbacks into this object."""
        bridge = oracle.__dict__["bridge"] = _Bridge(oracle)
        oracle.evaluate = bridge.address(self.answer)
        if prox:
            own = self.has_prox
            oracle.prox = bridge.address(self.answer_prox) if own else prox_by_bundle.address

    def failure(self, oracle: Oracle) -> BaseException:
        """Return what the callable raised.

        Only Ctrl-C, arriving as the callback is entered, fails without leaving an error.
        """
        bridge = oracle.__dict__["bridge"]
        error, bridge.error = bridge.error, None
        return error or KeyboardInterrupt()

    def checked(self, answer: Any, shape: tuple[int, ...], oracle: str) -> np.ndarray:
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
        self._value, self.has_subgradient, self.has_prox = value, bool(subgradient), bool(prox)
        self._subgradient: Any = subgradient or self._subgradient_from_prox
        self._prox: Any = prox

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
        return self.checked(self._prox(z.copy(), step), z.shape, "prox")

    def _subgradient_from_prox(self, z: np.ndarray) -> np.ndarray:
        """Return the slope at a prox point so near that half the digits of ``z`` stay."""
        step, wanted = 1e-8, 1e-8 * (np.abs(z).max() or 1.0)
        for _ in range(4):
            shift = z - self._prox_point(z, step)
            slope, ratio = shift / step, np.abs(shift).max() / wanted
            if 0.1 < ratio < 10:
                break
            step /= max(ratio, 1e-6)
        return slope

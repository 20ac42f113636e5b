"""The logistic loss, with an exponential and a logarithm that vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable
from scipy.special import expit

from pymc_lift.convex.function import Function
from pymc_lift.convex.oracle import SLOPE, VALUE, Oracle, Routine

_LOG2 = math.log(2.0)
_EXP_SERIES = tuple(1.0 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(2.0 / power for power in range(29, 0, -2))
_inline = register_jitable(forceinline=True, fastmath={"contract"}, error_model="numpy")


@intrinsic
def _from_bits(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@_inline
def _decay(z: float) -> float:
    """Return ``exp(-abs(z))`` as a power of two times a short series."""
    size = min(abs(z), 700.0)
    halvings = np.int32(size * (1.0 / _LOG2) + 0.5)
    rest = halvings * _LOG2 - size
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    return total * _from_bits((1023 - halvings) << 52)  # type: ignore[call-arg]


@_inline
def _log1p(small: float) -> float:
    """Return ``log(1 + small)`` on [0, 1], from the series of atanh."""
    ratio = small / (2.0 + small)
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (ratio * ratio) + coefficient
    return total * ratio


@Routine
def _evaluate(oracle: Oracle) -> None:
    z, slope, weight, decay = oracle.z, oracle.slope, oracle.params[0], oracle.out
    for i in range(z.size):
        decay[i] = _decay(z[i])
    if oracle.wants & SLOPE:
        for i in range(z.size):
            small = decay[i]
            slope[i] = weight[i] * (1.0 if z[i] > 0.0 else small) / (1.0 + small)
    total = 0.0
    if oracle.wants & VALUE:
        for i in range(z.size):
            total += weight[i] * (max(z[i], 0.0) + _log1p(decay[i]))
    oracle.value = total


class Softplus(Function):
    """The logistic loss ``sum(weight * log(1 + exp(z)))``.

    Parameters
    ----------
    weight : array_like, default 1
        Non-negative multiplier of each entry.
    """

    label = "softplus"
    evaluate = _evaluate
    separable = smooth = True

    def stiffness(self) -> Any:
        """Return half the largest curvature."""
        return self.weight / 8

    def curvature(self, z: np.ndarray) -> Any:
        """Return the second derivative, kept from vanishing in the tails."""
        return self.weight * (expit(z) * expit(-z) + 1e-3 / (4.0 + z * z))

    def tails(self) -> tuple[Any, Any]:
        """Return the slopes of the asymptotes."""
        return 0.0, self.weight

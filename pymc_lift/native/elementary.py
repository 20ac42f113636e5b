"""Exponentials, logarithms and powers for compiled loops, which calls to libm would keep scalar.

Each is right to a few rounding errors, and gives NaN and infinity where NumPy does. The
series are written out, since LLVM does not vectorise a loop that holds another loop.
"""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types

from pymc_lift.native.compiler import Typed, inlined, operation
from pymc_lift.native.internals import BaseContext, Context, Signature

# The first part ends in enough zero bits that its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_LOG2, _PER_LOG2 = math.log(2.0), 1.0 / math.log(2.0)
_HALF_ROOT = int(np.float64(0.5**0.5).view(np.int64))
_SMALLEST_NORMAL, _BOOST = 2.0**-1022, 54
# Adding this rounds to an integer, and leaves it with its bias in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023.0
_E = tuple(1.0 / math.factorial(power) for power in range(13))
_A = tuple(2.0 / power for power in range(1, 21, 2))


@operation
def _power_of_two(_: Context, rounded: types.Type) -> Typed:
    """Return the power of two whose biased exponent is in the lowest bits of ``rounded``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        bits = builder.bitcast(args[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), args[0].type)

    return types.float64(types.float64), generate


@inlined
def _small_expm1(r: float) -> float:
    """Return ``exp(r) - 1`` for r within 0.35 of zero."""
    s = r * r
    even = _E[2] + s * (_E[4] + s * (_E[6] + s * (_E[8] + s * (_E[10] + s * _E[12]))))
    odd = _E[3] + s * (_E[5] + s * (_E[7] + s * (_E[9] + s * _E[11])))
    return r + s * (even + r * odd)


@inlined
def _twice_atanh(r: float) -> float:
    """Return ``log((1 + r) / (1 - r))`` for r within 0.18 of zero."""
    s = r * r
    q = s * s
    even = _A[0] + q * (_A[2] + q * (_A[4] + q * (_A[6] + q * _A[8])))
    odd = _A[1] + q * (_A[3] + q * (_A[5] + q * (_A[7] + q * _A[9])))
    return r * (even + s * odd)


@inlined
def exp(x: float) -> float:
    """Return ``exp(x)``, or 0 under -708, or infinity over 709."""
    rounded = x * _PER_LOG2 + _ROUNDER
    doublings = rounded - _ROUNDER
    r = (x - doublings * _LOG2_HIGH) - doublings * _LOG2_LOW
    result = (1.0 + _small_expm1(r)) * _power_of_two(rounded)
    result = 0.0 if x < -708.0 else result
    return np.inf if x > 709.0 else result


@inlined
def unit_log1p(x: float) -> float:
    """Return ``log(1 + x)`` for x in [0, 1], which takes half the work of `log1p`."""
    upper = x > 0.4142
    r = (x - 1.0 if upper else x) / (x + (3.0 if upper else 2.0))
    return _twice_atanh(r) + (_LOG2 if upper else 0.0)


@inlined
def log(x: float) -> float:
    """Return ``log(x)``, from the series of atanh for a mantissa about one."""
    tiny = x < _SMALLEST_NORMAL
    bits = np.float64(x * (2.0**_BOOST if tiny else 1.0)).view(np.int64)
    doublings = (bits - _HALF_ROOT) >> 52
    mantissa = np.int64(bits - (doublings << 52)).view(np.float64)
    r = (mantissa - 1.0) / (mantissa + 1.0)
    result: float = _twice_atanh(r) + _LOG2 * np.int32(doublings - (_BOOST if tiny else 0))
    result = result if x < np.inf else x
    return result if x > 0.0 else (-np.inf if x == 0.0 else np.nan)


@inlined
def log1p(x: float) -> float:
    """Return ``log(1 + x)``, putting back what rounding takes from the sum."""
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + (lost if abs(lost) < 1.0 else 0.0)


@inlined
def expm1(x: float) -> float:
    """Return ``exp(x) - 1``."""
    near, far = _small_expm1(x), exp(x) - 1.0
    return near if abs(x) < 0.3 else far


@inlined
def power(x: float, y: float) -> float:
    """Return ``x ** y``. Its relative error grows with the logarithm of the result."""
    size, half = exp(y * log(abs(x))), 0.5 * y
    sign = 1.0 if np.floor(half) == half else (-1.0 if np.floor(y) == y else np.nan)
    result = sign * size if x < 0.0 else size
    return 1.0 if (y == 0.0) | (x == 1.0) else result


@inlined
def sigmoid(x: float) -> float:
    """Return ``1 / (1 + exp(-x))``."""
    small = exp(-abs(x))
    return (1.0 if x >= 0.0 else small) / (1.0 + small)


@inlined
def softplus(x: float) -> float:
    """Return ``log(1 + exp(x))``."""
    return (x if x > 0.0 else 0.0) + unit_log1p(exp(-abs(x)))


@inlined
def log1mexp(x: float) -> float:
    """Return ``log(1 - exp(x))``."""
    small, far = exp(x), x < -_LOG2
    total = 1.0 - small if far else -expm1(x)
    return log(total) + ((1.0 - total - small) / total if far else 0.0)

"""Arrays that start on a cache line, a hint to load one early, and uncounted references."""

import ctypes
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types

from pymc_lift.native.compiler import Typed, operation
from pymc_lift.native.internals import BaseContext, Context, Signature, cgutils

LINE = 8  # entries in a cache line
WORD = 64  # entries that the bits of one integer can mark
_first_byte = ctypes.c_char.from_buffer


def address_of(array: np.ndarray) -> int:
    """Return where a contiguous array's entries start. NumPy's own way is slower."""
    try:
        return ctypes.addressof(_first_byte(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only, or empty
        return array.ctypes.data


def whole_lines(length: int) -> int:
    """Round a length up to whole cache lines."""
    return -(-length // LINE) * LINE


def aligned_table(rows: int, length: int) -> np.ndarray:
    """Return zeros in rows that are padded to whole cache lines, which vector loads favour."""
    width = whole_lines(length)
    memory = np.zeros(rows * width + LINE)
    skip = -(address_of(memory) // memory.itemsize) % LINE
    return memory[skip : skip + rows * width].reshape(rows, width)


def aligned_vectors(count: int, length: int) -> np.ndarray:
    """Return vectors of zeros, one a row, that each start on a cache line."""
    return aligned_table(count, length)[:, :length]


def aligned_copy(matrix: np.ndarray) -> np.ndarray:
    """Copy a matrix into padded rows."""
    table = aligned_table(*matrix.shape)
    table[:, : matrix.shape[1]] = matrix
    return table


@operation
def prefetch(_: Context, array: types.Type, index: types.Type) -> Typed:
    """Start loading ``array[index]`` into the cache. An index past the end does no harm."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        address = builder.bitcast(builder.gep(data, [args[1]]), pointer)
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@operation
def borrowed(_: Context, owner: types.Type) -> Typed:
    """Return a value whose references are not counted, for use while its ``owner`` lives.

    Numba counts with an atomic instruction, around every call that the value is passed to.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        value = context.make_helper(builder, owner, args[0])
        value.meminfo = cgutils.get_null_value(value.meminfo.type)
        return value._getvalue()

    return owner(owner), generate

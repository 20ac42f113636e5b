"""Functions that compiled code reaches by their address.

A caller is compiled once for all of them, and each is compiled only if some model needs it.
"""

import threading
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types

from pymc_lift.native.compiler import Typed, compile_callback, operation
from pymc_lift.native.internals import BaseContext, CFunc, Context, Signature

_lock = threading.RLock()  # a second copy would free the code that the first thread calls


class Routine:
    """Decorator for a C function of a record and at most one more argument, compiled on demand."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self._callback: CFunc | None = None

    def load(self) -> CFunc:
        """Return the machine code, which the first call compiles or reads from disk."""
        with _lock:
            self._callback = self._callback or compile_callback(self.function)
            return self._callback

    @property
    def address(self) -> int:
        """Where the machine code starts."""
        return self.load().address


def _caller(result: ir.Type) -> Callable[..., ir.Value]:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(result, [given.type for given in args[1:]])
        found = builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value() if result == ir.VoidType() else found

    return generate


@operation
def call(_: Context, address: types.Type, record: types.Type) -> Typed:
    """Call the routine at ``address`` on a record."""
    return types.void(types.int64, record), _caller(ir.VoidType())


@operation
def call_with(_: Context, address: types.Type, record: types.Type, argument: types.Type) -> Typed:
    """Call a routine of a record and an argument, and return the integer that it gives."""
    return types.int64(types.int64, record, argument), _caller(ir.IntType(64))

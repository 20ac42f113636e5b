"""PyTensor's Numba mode, with exponentials and logarithms that take a whole register at once.

Calls to the C library keep a loop scalar, and are most of the cost of a usual likelihood. Each
gets a loop of its own here, since LLVM does not vectorise the long body of a fused one. A matrix
times a vector goes straight to BLAS, which compiles seconds sooner than PyTensor's general product.
"""

import hashlib
import inspect
import math
import sys
from collections.abc import Callable
from functools import cache

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot

from pymc_lift.graph.tensors.nodes import Node, op_name
from pymc_lift.native import elementary

_FUNCTIONS: dict[str, Callable[..., float]] = {
    "Exp": elementary.exp,
    "Expm1": elementary.expm1,
    "Log": elementary.log,
    "Log1p": elementary.log1p,
    "Log1mexp": elementary.log1mexp,
    "Pow": elementary.power,
    "Sigmoid": elementary.sigmoid,
    "Softplus": elementary.softplus,
}
_LEAST_ENTRIES = 32  # a shorter loop gains less than its own array costs
_BEFORE_FUSION = 48.9  # a position among PyTensor's rewrites


class _Vectorised(Op):
    """One of the functions of arrays of one shape, or a matrix times a column, for Numba alone."""

    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.function = function

    def make_node(self, *inputs: Node) -> Apply:
        kind = inputs[0].type
        if self.function == "Dot":
            kind = kind.clone(shape=(kind.shape[0], 1))
        return Apply(self, list(inputs), [kind()])

    def perform(self, *_: object) -> None:
        raise NotImplementedError

    def do_constant_folding(self, *_: object) -> bool:
        return False


@cache
def _loop(name: str) -> tuple[Callable[..., np.ndarray], str]:
    """Return the compiled loop of a function, and its key in PyTensor's cache."""
    function = _FUNCTIONS.get(name, abs)

    def product(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.dot(matrix, column.ravel()).reshape((matrix.shape[0], 1))

    def of_one(x: np.ndarray) -> np.ndarray:
        result = np.empty(x.shape)
        xs, results = x.ravel(), result.ravel()
        for i in range(xs.size):
            results[i] = function(xs[i])
        return result

    def of_two(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        result = np.empty(x.shape)
        xs, ys, results = x.ravel(), y.ravel(), result.ravel()
        for i in range(xs.size):
            results[i] = function(xs[i], ys[i])
        return result

    modules = sys.modules[__name__], elementary
    # Cached code imports this module by its name, so the key must change if the file moves.
    source = __name__ + name + "".join(map(inspect.getsource, modules))
    flags = {"fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
    loop = numba.njit(no_cpython_wrapper=True, **flags)(
        {"Dot": product, "Pow": of_two}.get(name, of_one)
    )
    return loop, hashlib.sha256(source.encode()).hexdigest()


register_funcify_and_cache_key(_Vectorised)(lambda op, *_, **__: _loop(op.function))


@node_rewriter([Elemwise])
def _vectorise(_: FunctionGraph, apply: Apply) -> list[Node] | None:
    name, kind = op_name(apply.op), apply.outputs[0].type
    if name not in _FUNCTIONS or any(given.dtype != "float64" for given in apply.inputs):
        return None
    if None in kind.shape or math.prod(kind.shape) < _LEAST_ENTRIES:
        return None
    whole = (x if x.type == kind else pt.alloc(x, *kind.shape) for x in apply.inputs)
    return [_Vectorised(name)(*whole)]


@node_rewriter([Dot])
def _multiply(_: FunctionGraph, apply: Apply) -> list[Node] | None:
    left, right = apply.inputs
    if not all(x.dtype == "float64" and x.ndim == 2 and all(x.type.shape) for x in apply.inputs):
        return None
    if right.type.shape[1] == 1:
        return [_Vectorised("Dot")(left, right)]
    return [_Vectorised("Dot")(right.T, left.T).T] if left.type.shape[0] == 1 else None


def vectorised_mode() -> Mode:
    """Return the mode."""
    return get_mode("NUMBA").register((in2out(_vectorise, _multiply), _BEFORE_FUSION))

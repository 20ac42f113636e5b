"""Model expressions at many draws, with the values that `pymc.sample` would record.

NumPy evaluates all draws at once, after PyTensor's rewrites. What it cannot evaluate, or gets
wrong at a few trial draws, PyTensor compiles.
"""

import weakref
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_function
from pytensor.compile import optdb
from pytensor.graph import FunctionGraph, RewriteDatabaseQuery
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.type import RandomType

from pymc_lift.errors import InputError, quote
from pymc_lift.graph.model.batches import Stack, Value, at_draws
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import Graph, Node, ancestry, is_random, kind, operands

Draws = Mapping[str, np.ndarray]

_BATCH_ENTRIES = 1_000_000  # of all intermediate results, which bounds the memory
_REWRITES = RewriteDatabaseQuery(
    ["ShapeOpt", "canonicalize", "stabilize", "specialize"], exclude=["cxx_only", "inplace"]
)


class _Expressions:
    """Some expressions in a graph of their own, which keeps the reading free of their data."""

    def __init__(self, model: ModelGraph, expressions: Sequence[Node]) -> None:
        graph = self.graph = Graph(folds_zeros=False)  # PyTensor's rewrites decide that
        for variable in model.variables:
            graph.leaf(variable.node, variable.bit)
        graph.named = {name: graph.add(node) for name, node in model.graph.named.items()}
        self.outputs = [graph.add(expression) for expression in expressions]
        self.nodes = ancestry(self.outputs)
        fixed = pytensor.graph.Constant | pytensor.compile.SharedVariable
        self.inputs = [n for n in self.nodes if n.owner is None and not isinstance(n, fixed)]

    @cached_property
    def needs_compiling(self) -> bool:
        """Whether there are loops, lazy branches, tests that raise, or random numbers."""
        return any(
            is_random(node)
            or getattr(node.type, "dtype", "").startswith("complex")
            or (kind(node) in ("Scan", "IfElse", "CheckParameterValue"))
            or (kind(node) in ("Assert", "CheckAndRaise") and self.graph.mask(operands(node)[1:]))
            for node in self.nodes
        )

    @cached_property
    def rewritten(self) -> list[Node]:
        """The outputs after PyTensor's own algebra."""
        whole = FunctionGraph(None, self.outputs, copy_inputs=False, copy_orphans=False)
        with np.errstate(all="ignore"):
            optdb.query(_REWRITES).rewrite(whole)
        return [self.graph.add(output) for output in whole.outputs]

    @cached_property
    def compiled(self) -> tuple[Callable[..., list[np.ndarray]], list[Node]]:
        """The function that PyMC would record with, and its own random generators."""
        used = [n for n in self.nodes if n.owner is None and isinstance(n.type, RandomType)]
        own = [pytensor.shared(np.random.default_rng(0)) for _ in used]
        outputs = clone_replace(self.outputs, dict(zip(used, own, strict=True)))
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        return compile_function(self.inputs, outputs, **options), own


_known: weakref.WeakKeyDictionary[ModelGraph, dict[tuple[Node, ...], _Expressions]]
_known = weakref.WeakKeyDictionary()


def evaluate(model: ModelGraph, expressions: Sequence[Node], draws: Draws) -> list[np.ndarray]:
    """Evaluate expressions at each draw. Variables without draws keep their latest value.

    A call with two or three draws is a cheap way to find out, before sampling, whether the
    expressions can be recorded. What it rewrites or compiles is kept for later calls.

    Parameters
    ----------
    model : ModelGraph
    expressions : sequence of variables
    draws : dict
        Arrays with the draws first, by the name of a free variable or of any other input.

    Raises
    ------
    InputError
        If an expression fails at a draw, or its shape changes between draws.
    """
    count = len(next(iter(draws.values())))
    known = _known.setdefault(model, {})
    key = tuple(expressions)
    own = known[key] = known.get(key) or _Expressions(model, expressions)
    given = {n: _widened(n, draws[n.name]) for n in own.inputs if count and n.name in draws}
    fixed = Values(own.graph, model.values.leaves)
    if not own.needs_compiling:
        # An Op may raise anything. The compiled function has the last word on whether it should.
        with suppress(Exception):
            if (results := _in_batches(own.rewritten, fixed, given, count)) is not None:
                return results
    if len(expressions) == 1:
        return _compiled(own, expressions, fixed, given, count)
    hard = [e for e in expressions if _Expressions(model, [e]).needs_compiling]
    if 0 < len(hard) < len(expressions):
        groups = [hard, [expression for expression in expressions if expression not in hard]]
    else:
        with suppress(InputError):
            return _compiled(own, expressions, fixed, given, count)
        groups = [[expression] for expression in expressions]  # to name the one that fails
    found: dict[Node, np.ndarray] = {}
    for group in groups:
        found.update(zip(group, evaluate(model, group, draws), strict=True))
    return [found[expression] for expression in expressions]


def _widened(node: Node, rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows, float if node.dtype == "float32" else node.dtype)


def _in_batches(
    outputs: list[Node], fixed: Values, given: dict[Node, np.ndarray], count: int
) -> list[np.ndarray] | None:
    """Return each output at all draws, unless that disagrees with a few draws taken alone."""
    alone = lambda k: Values.beside(fixed, {node: rows[k, ...] for node, rows in given.items()})
    tried = {k: alone(k) for k in (0, count // 2, max(count - 1, 0))}
    results = [np.empty((count, *np.shape(tried[0][out])), out.dtype) for out in outputs]
    moving = (v for node, v in tried[0].known.items() if fixed.graph.masks[node])
    batch = max(_BATCH_ENTRIES // max(sum(map(np.size, moving)), 1), 8)
    for start in range(0, count, batch):
        some = {node: rows[start : start + batch] for node, rows in given.items()}
        for result, value in zip(results, at_draws(fixed, outputs, some), strict=True):
            rows = value.rows if isinstance(value, Stack) else np.asarray(value)[None]
            if not isinstance(rows, np.ndarray) or rows.shape[1:] != result.shape[1:]:
                return None
            result[start : start + batch] = rows
    pairs = zip(outputs, results, strict=True)
    checks = (_close(found[k], tried[k][out]) for out, found in pairs for k in tried if count)
    return results if all(checks) else None


def _close(found: np.ndarray, alone: Value) -> bool:
    alone = np.asarray(alone, found.dtype)
    if found.dtype.kind != "f":
        return np.array_equal(found, alone)
    tolerance = np.finfo(found.dtype).eps ** 0.6
    size = np.abs(alone).max(initial=1e-3, where=np.isfinite(alone))
    return np.allclose(found, alone, tolerance, tolerance * size, equal_nan=True)


def _compiled(
    own: _Expressions,
    expressions: Sequence[Node],
    fixed: Values,
    given: dict[Node, np.ndarray],
    count: int,
) -> list[np.ndarray]:
    """Call PyTensor's function at each draw."""
    names = quote(str(expression.name) for expression in expressions)
    remedy = "Change it, or leave it out of var_names."
    try:
        function, generators = own.compiled
        # Random expressions follow the seed through the draws.
        seed = [zlib.crc32(rows.tobytes()) for rows in given.values()] if generators else []
        for k, generator in enumerate(generators):
            generator.set_value(np.random.default_rng([k, *seed]))
        found: list[list[np.ndarray]] = []
        for k in range(max(count, 1)):
            point = (given[n][k, ...] if n in given else fixed[n] for n in own.inputs)
            found.append(function(*point))
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"{names} cannot be evaluated at a draw ({cause}). {remedy}") from error
    if not all(isinstance(value, np.ndarray | np.generic) for value in found[0]):
        raise InputError(f"{names} is not a dense array, so it cannot be recorded. {remedy}")
    if len({tuple(map(np.shape, values)) for values in found}) > 1:
        raise InputError(
            f"The shape of {names} changes between draws, so it cannot be recorded. Give it a "
            "fixed shape, as pt.where does in place of a mask, or leave it out of var_names."
        )
    columns = zip(zip(*found, strict=True), own.outputs, strict=True)
    return [np.array(column, output.dtype)[:count] for column, output in columns]

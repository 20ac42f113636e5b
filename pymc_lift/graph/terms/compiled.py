"""Convex expressions outside the catalogue, with value and subgradient from PyTensor."""

import math
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaError
from numpy.typing import ArrayLike
from pytensor.gradient import NullTypeGradError

from pymc_lift.convex.function import Function
from pymc_lift.convex.opaque import OpaqueFunction
from pymc_lift.convex.oracle import Oracle
from pymc_lift.convex.solvers import prox_by_bundle
from pymc_lift.errors import NotLogConcaveError, OracleError
from pymc_lift.graph.compiled.recipes import fingerprint
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.curvature.prover import Prover
from pymc_lift.graph.curvature.refusals import describe
from pymc_lift.graph.tensors.interpreter import Value
from pymc_lift.graph.tensors.lowering import in_double
from pymc_lift.graph.tensors.nodes import Graph, Node, ancestry, operands
from pymc_lift.native.compiler import compile_callback

_programs: weakref.WeakKeyDictionary[Graph, dict[Hashable, "Program"]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


@dataclass(eq=False)
class Program:
    """Machine code for a weighted sum of the entries of some expressions.

    Its argument joins the ``variables``. Its parameters are the argument's lower and upper
    bounds, the weights, and then the ``others``. The ``constants`` are part of the code.
    """

    bodies: Sequence[Node]
    variables: Sequence[Node]
    others: Sequence[Node]
    constants: dict[Node, Value]
    shapes: dict[Node, tuple[int, ...]]
    _callback: CFunc | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_callback": None}

    @property
    def address(self) -> int:
        """Where the machine code starts. The first use compiles it."""
        with _lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            try:
                self._callback = self._callback or self._compile()
            except (NotImplementedError, NullTypeGradError, NumbaError) as error:
                raise OracleError(
                    f"PyTensor cannot compile `{describe(self.bodies[0])}` and its gradient with "
                    "Numba. Give the term as a CustomFunction, through pymc_lift.add_term."
                ) from error
        return self._callback.address

    def _cut(self, vector: Node, nodes: Sequence[Node], start: int = 0) -> list[Node]:
        parts = []
        for node in nodes:
            shape = self.shapes[node]
            part = vector[start : start + math.prod(shape)]
            parts.append(pt.specify_shape(part.reshape(shape), shape))
            start += math.prod(shape)
        return parts

    def _compile(self) -> CFunc:
        z, given = pt.dvector(), pt.dvector()
        size = sum(math.prod(self.shapes[node]) for node in self.variables)
        parts = self._cut(given, [*self.bodies, *self.others], 2 * size)
        copies = dict(zip(self.variables, self._cut(z, self.variables), strict=True))
        for node, part in zip(self.others, parts[len(self.bodies) :], strict=True):
            copies[node] = part if node.dtype.startswith("float") else part.astype(node.dtype)
        for node, value in self.constants.items():
            if isinstance(node.type, pt.TensorType):
                wide = node.type.clone(dtype=value.dtype.name)
                copies[node] = wide.make_constant(value)
            else:
                copies[node] = node.type.make_constant(node.type.filter(value, allow_downcast=True))
        for node in ancestry(self.bodies, lambda node: node not in copies):
            # Rounding to single precision would look like a lack of convexity.
            dtypes = [getattr(inner, "dtype", None) for inner in operands(node)]
            inputs = [copies[inner] for inner in operands(node)]
            copies[node] = in_double(node.owner.op, inputs, dtypes)[node.index]
        pairs = zip(parts, self.bodies, strict=False)
        value = pt.add(0.0, *(pt.switch(pt.eq(w, 0), 0.0, w * copies[b]).sum() for w, b in pairs))
        slope = pytensor.grad(value, z, disconnected_inputs="ignore")
        function = pytensor.function([z, given], [value[None], slope], mode="NUMBA")
        return compile_callback(_evaluator(function.vm.jit_fn), Oracle._numba_type_, cached=False)


def _evaluator(function: Callable[..., tuple[np.ndarray, np.ndarray]]) -> Callable[[Oracle], None]:
    def evaluate(oracle: Oracle) -> None:
        z, given = oracle.z, oracle.params[0]
        for i in range(z.size):
            # Convexity was proved within the variables' bounds only.
            if z[i] < given[i] or z[i] > given[z.size + i]:
                oracle.value = np.inf
                return
        value, slope = function(z.copy(), given)
        if not value[0] < np.inf:
            oracle.value = np.inf
            return
        if not np.isfinite(slope.sum()):
            # The formula for a gradient fails at a kink, but holds just beside it.
            beside = z.copy()
            for i in range(z.size):
                beside[i] += (1e-14 * abs(z[i]) + 1e-100) * (2.0 + np.sin(i))
            slope = function(beside, given)[1]
        for i in range(z.size):
            oracle.slope[i] = slope[i]
        # A slope that is still NaN must raise an error: infinity would cut the support.
        oracle.value = value[0] + (0.0 if np.isfinite(slope.sum()) else np.abs(slope).sum())

    return evaluate


class CompiledFunction(OpaqueFunction):
    """A `Program` with values for its parameters."""

    def __init__(self, program: Program, given: np.ndarray, proved: bool) -> None:
        super().__init__()
        self.program, self.given, self.proved = program, given, proved
        self.label = "convex expression" if proved else "assumed convex"

    def table(self, size: int) -> np.ndarray:
        """Return the program's parameters, as one row."""
        return self.given[None].copy()

    def attach(self, oracle: Oracle, prox: bool) -> None:
        """Point the oracle at the program."""
        oracle.evaluate = self.program.address
        if prox:
            oracle.prox = prox_by_bundle.address
        oracle.hold(self.program)

    def matches(self, other: Function) -> bool:
        """Tell whether ``other`` is the same program with the same parameters."""
        if not isinstance(other, CompiledFunction) or other.program is not self.program:
            return False
        return np.array_equal(self.given, other.given)

    def accusation(self, name: str) -> Exception:
        """Return the error to raise after a tangent passed above the function."""
        if self.proved:
            return super().accusation(name)
        return NotLogConcaveError(
            f"'{name}' is listed in assume_convex, but it is not log-concave: one of its tangents "
            "crosses it. Remove it from assume_convex, and leave its variables to another sampler."
        )


def compile_sum(
    prover: Prover, bodies: Sequence[Node], weights: Sequence[ArrayLike], proved: bool
) -> tuple[Function, Form]:
    """Return ``sum(weights[k] * bodies[k])`` as a function of the block's variables in it."""
    values = prover.values
    fixed = lambda node: not prover.graph.masks[node]
    leaves = [node for node in ancestry(bodies, stop=fixed) if fixed(node) or not node.owner]
    inside = [prover.variables[node] for node in leaves if node in prover.variables]
    others, constants = [], {}
    for node in leaves:
        if node not in prover.variables:
            value = values[node]
            data = isinstance(value, np.ndarray) and value.dtype == float and value.size > 1
            if data or not fixed(node):
                others.append(node)
            else:
                constants[node] = value
    variables = [variable.node for variable in inside]
    shapes = {node: values.shape(node) for node in (*bodies, *variables, *others)}
    key = (tuple(bodies), tuple(variables), *shapes.items(), *map(fingerprint, constants.values()))
    program = Program(bodies, variables, others, constants, shapes)
    program = _programs.setdefault(prover.graph, {}).setdefault(key, program)
    sources = [variable.source for variable in inside]
    given = [
        *(np.broadcast_to(source.low, source.size) for source in sources),
        *(np.broadcast_to(source.high, source.size) for source in sources),
        *(np.broadcast_to(w, shapes[body]) for w, body in zip(weights, bodies, strict=True)),
        *(values[node] for node in others),
    ]
    function = CompiledFunction(program, np.concatenate(given, axis=None, dtype=float), proved)
    return function, Form.join([Form.whole(source) for source in sources])

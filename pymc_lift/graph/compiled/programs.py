"""Machine code for the value and the gradient of a recipe."""

import logging
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.ccallback import CFunc
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.utils import MethodNotDefined

from pymc_lift.convex.oracle import Oracle
from pymc_lift.graph.compiled.recipes import Blank, Recipe
from pymc_lift.graph.compiled.vectorised import vectorised_mode
from pymc_lift.graph.tensors.nodes import Node, untraced
from pymc_lift.native.compiler import compile_callback

# What PyTensor raises for an Op without a gradient depends on how the Op was made.
_NO_GRADIENT = NotImplementedError, NullTypeGradError, MethodNotDefined, AttributeError
_IN_PYTHON = "Numba will use object mode"
_log = logging.getLogger("pymc")
_lock = threading.RLock()

# From z and the given numbers to the value with its owner, and the gradient.
Kernel = Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]


def _joined(arrays: Sequence[Node]) -> Node:
    return pt.concatenate([array.ravel() for array in arrays])


def _gradient(
    cost: Node | None, inputs: Sequence[Node], known: dict[Node, Node] | None = None
) -> list[Node]:
    options = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
    return pytensor.grad(cost, list(inputs), known_grads=known, **options)


class Program:
    """The energy that a recipe's outputs sum to, or else the largest of their entries.

    The first given number is a setting. For an energy it multiplies the last output, which is
    the log-Jacobian. For gaps, a positive one is the margin of `SmoothFunction.shortfall`.
    """

    def __init__(self, recipe: Recipe, of_gaps: bool) -> None:
        self.recipe, self.of_gaps = recipe, of_gaps

    def __reduce__(self) -> tuple[Callable[[Recipe, bool], "Program"], tuple[Recipe, bool]]:
        return program_for, (self.recipe, self.of_gaps)

    @cached_property
    @untraced()
    def _graph(self) -> tuple[list[Node], list[Node]] | None:
        blanks, outputs = self.recipe.build()
        setting, inputs = pt.dscalar(), [n for n, blank in blanks.items() if blank.vector == "z"]
        try:
            if self.of_gaps:
                head, slopes = _largest(outputs, inputs, setting)
            else:
                *logs, jacobian = (output.sum() for output in outputs)
                energy = rewrite_pregrad(-pt.add(*logs, setting * jacobian))
                head, slopes = [energy, 0.0], _gradient(energy, inputs)
        except _NO_GRADIENT:
            return None
        blanks = {setting: Blank("given", (), "float64")} | blanks
        return _from_vectors(blanks, [pt.stack(head).astype("float64"), _joined(slopes)])

    @property
    def has_gradient(self) -> bool:
        """Whether PyTensor can differentiate it."""
        return self._graph is not None

    def without_gradient(self) -> list[tuple[int, int]]:
        """List the pairs of an output and an input between which there is no gradient."""
        (blanks, outputs), found = self.recipe.build(), []
        inputs = [node for node, blank in blanks.items() if blank.vector == "z"]
        for k, output in enumerate(outputs):
            for j, given in enumerate(inputs):
                try:
                    _gradient(output.sum().astype("float64"), [given])
                except _NO_GRADIENT:
                    found.append((k, j))
        return found

    def _compile(self, mode: Mode | str | None) -> Kernel:
        assert self._graph is not None
        return compile_function(*self._graph, mode=mode, on_unused_input="ignore")

    @cached_property
    def _code(self) -> CFunc | Kernel:
        with untraced(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", _IN_PYTHON)
            try:
                kernel = self._compile(vectorised_mode()).vm.jit_fn  # type: ignore[attr-defined]
                return compile_callback(_native(kernel), Oracle._numba_type_, False)
            except Exception:  # PyTensor and Numba decline an Op in many ways
                warnings.simplefilter("ignore")
                _log.info("Numba cannot compile an Op of this model, so it runs slowly in Python.")
                return self._compile(None)

    @property
    def address(self) -> int | None:
        """Where the machine code starts, unless an Op needs Python. The first use compiles."""
        with _lock:
            return self._code.address if isinstance(self._code, CFunc) else None

    def answer(self, oracle: Oracle) -> None:
        """Evaluate through Python."""
        try:
            with _lock, np.errstate(all="ignore"):
                head, slope = self._code(oracle.z.copy(), oracle.params[0])
        except (np.linalg.LinAlgError, ParameterValueError):
            oracle.value = np.inf
        else:
            oracle.value = np.inf if np.isnan(head[0]) else head[0]
            oracle.out[0], oracle.slope[:] = head[1], slope

    def faults(self, z: np.ndarray, given: np.ndarray) -> dict[int, str]:
        """Say of each output that is at fault what is not finite at ``z``."""
        blanks, outputs = self.recipe.build()
        found: dict[int, str] = {}
        inputs = [node for node, blank in blanks.items() if blank.vector == "z"]
        for k, output in enumerate(outputs):
            value = rewrite_pregrad(output.sum().astype("float64"))
            graph = _from_vectors(blanks, [value, _joined(_gradient(value, inputs))])
            function = compile_function(*graph, mode="FAST_COMPILE", on_unused_input="ignore")
            try:
                with np.errstate(all="ignore"):
                    parts = function(z, given[1:])
            except Exception:  # which the machine code counts as a density of zero
                parts = np.nan, np.nan
            for fault, part in zip(("log-probability", "gradient"), parts, strict=True):
                if not np.isfinite(part).all():
                    found.setdefault(k, fault)
        return found


def _largest(
    outputs: list[Node], inputs: list[Node], margin: Node
) -> tuple[list[Node], list[Node]]:
    """Return the largest gap with its output's number, or the shortfall, and the gradient."""
    gaps = rewrite_pregrad(_joined(outputs))
    levels = pt.switch(pt.isnan(gaps), np.inf, gaps)
    top, lack = pt.argmax(levels), pt.maximum(levels + margin, 0.0)
    value = pt.switch(margin > 0, pt.sum(lack**2), levels[top])
    weights = pt.switch(margin > 0, 2 * lack, pt.eq(pt.arange(gaps.size), top))
    owner = pt.sum(top >= pt.cumsum([output.size for output in outputs]))
    return [value, owner], _gradient(None, inputs, {gaps: weights})


def _from_vectors(blanks: dict[Node, Blank], outputs: list[Node]) -> tuple[list[Node], list[Node]]:
    """Cut the blanks from two vectors, and return those with the outputs in their terms."""
    sizes = dict.fromkeys(("z", "given"), 0)
    for blank in blanks.values():
        sizes[blank.vector] += math.prod(blank.shape)
    vectors = {name: pt.tensor(dtype="float64", shape=(size,)) for name, size in sizes.items()}
    starts, parts = dict.fromkeys(sizes, 0), {}
    for node, (name, shape, dtype) in blanks.items():
        start = starts[name]
        stop = starts[name] = start + math.prod(shape)
        part = vectors[name][start:stop].reshape(shape) if shape else vectors[name][start]
        parts[node] = node.type.filter_variable(part.astype(dtype))
    return list(vectors.values()), graph_replace(outputs, parts, strict=False)


def _native(kernel: Kernel) -> Callable[[Oracle], None]:
    def evaluate(oracle: Oracle) -> None:
        oracle.value = np.inf
        try:
            head, slope = kernel(oracle.z, oracle.params[0])
        except Exception:  # a factorisation that fails, say
            return
        if not np.isnan(head[0]):
            oracle.value, oracle.out[0] = head[0], head[1]
        for i in range(slope.size):
            oracle.slope[i] = slope[i]

    return evaluate


@lru_cache(maxsize=32)
def program_for(recipe: Recipe, of_gaps: bool) -> Program:
    """Return the program of a recipe, which an earlier model may have compiled."""
    return Program(recipe, of_gaps)

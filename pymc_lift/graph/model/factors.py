"""A model as free variables and the factors of its density."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lift.errors import InputError, LiftError
from pymc_lift.graph.model.distributions import Density, density, model_logp
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.tensors.dims import plain_type
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import RANDOM, Graph, Node, kind, operands, walk

# The level of made-up values, in PyMC's space. See `FreeVariable.example`.
USUAL_LEVEL = 0.7
# What PyMC, PyTensor or an Op of the user's raises at a graph that it cannot handle.
OP_ERRORS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    """Turn what goes wrong with a variable or a Potential into an error that names it."""
    try:
        yield
    except LiftError:
        raise
    except OP_ERRORS as error:
        raise InputError(
            f"'{name}' cannot be evaluated ({summary(error)}). Check the shapes and the values of "
            "its parameters and its data; `model.debug()` may tell more."
        ) from error


def summary(error: Exception) -> str:
    """Give an error in one line."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def impossible(name: str, log: float) -> InputError:
    """Return the error for a factor that rules out every value of the variables."""
    return InputError(
        f"The log-probability of '{name}' is {log} whatever the variables are. Look for NaN or "
        "infinity in its data, a parameter out of range, or an observation outside its support."
    )


class Factor:
    """A random variable's density, or a Potential.

    Attributes
    ----------
    role : str
        "f" for an observed variable, and otherwise "h".
    mask : int
        The free variables that it depends on.
    variable : FreeVariable or None
        The variable whose prior it is.
    """

    def __init__(self, graph: Graph, name: str, value: Node, rv: Node = None) -> None:
        self.graph, self.name, self.value, self.rv = graph, name, value, rv
        self.role = "h"
        self.variable: FreeVariable | None = None
        self.mask = graph.mask([value] if rv is None else [value, rv]) & ~RANDOM

    @property
    def is_potential(self) -> bool:
        """Whether the user wrote it by hand."""
        return self.rv is None

    @cached_property
    def reference(self) -> Node:
        """The log-density as PyMC derives it, which owes nothing to the rules of `density`."""
        if self.is_potential:
            return self.value
        with _blaming(self.name), self._having_a_density():
            return self.graph.add(model_logp(self.rv, self.value))

    @contextmanager
    def _having_a_density(self) -> Iterator[None]:
        try:
            yield
        except NotImplementedError as error:
            raise InputError(
                f"PyMC cannot derive the log-probability of '{self.name}', so it cannot be "
                "sampled. Give its distribution a logp, or choose another."
            ) from error

    @cached_property
    def density(self) -> Density:
        """The log-density in the form that is read."""
        with _blaming(self.name), self._having_a_density():
            found = Density([self.value]) if self.is_potential else density(self.rv, self.value)
            found = found.mapped(self.graph.add)
        if self.graph.mask(found.logs + found.support) & RANDOM:
            raise InputError(
                f"'{self.name}' depends on random numbers that are not variables of the model, "
                "such as a minibatch. Give it the whole data, and name every random variable."
            )
        return found


class ModelGraph:
    """What the sampler keeps of a PyMC model, which it leaves untouched.

    Attributes
    ----------
    variables : list of FreeVariable
        Parents come before their children.
    factors : list of Factor
    values : Values
        The graph's values at the latest point.
    """

    def __init__(self, model: pm.Model) -> None:
        self.graph = Graph()
        self.variables: list[FreeVariable] = []
        self.factors: list[Factor] = []
        free = set(model.free_RVs)
        for rv in _parents_first(model):
            if not isinstance(plain_type(rv), pt.TensorType):
                raise InputError(f"'{rv.name}' is not a dense tensor, as it must be.")
            with _blaming(rv.name):
                self.factors.append((self._prior if rv in free else self._likelihood)(model, rv))
        for term in model.potentials:
            with _blaming(term.name):
                self.factors.append(Factor(self.graph, term.name, self.graph.add(term)))
        self.values = Values(self.graph)
        self.measure()

    def _prior(self, model: pm.Model, rv: Node) -> Factor:
        graph = self.graph
        bit = RANDOM << len(self.variables) + 1
        variable = FreeVariable(
            graph, rv, model.rvs_to_values[rv], model.rvs_to_transforms[rv], bit
        )
        self.variables.append(variable)
        factor = Factor(graph, rv.name, variable.node, variable.rv)
        factor.variable = variable
        factor.mask = factor.mask | variable.reads
        graph.replace(rv, variable.node)
        return factor

    def _likelihood(self, model: pm.Model, rv: Node) -> Factor:
        graph, given = self.graph, model.rvs_to_values[rv]
        factor = Factor(graph, rv.name, *map(graph.add, _observation(rv, given)))
        factor.role = "f"
        graph.replace(rv, graph.add(given))
        return factor

    def measure(self) -> None:
        """Start afresh from the current data, at a made-up point."""
        self.values.forget()
        for factor in self.factors:
            with _blaming(factor.name):
                self._measure(factor)

    def _measure(self, factor: Factor) -> None:
        if variable := factor.variable:
            variable.measure(self.values)
            self.values.set(variable.node, variable.example(self.values, USUAL_LEVEL))
        elif not factor.mask and not self.graph.masks[factor.reference]:
            with np.errstate(invalid="ignore"):
                log = np.sum(self.values[factor.reference], dtype=float)
            if not log > -np.inf:
                raise impossible(factor.name, log)

    def with_parents(self, mask: int, strictly: bool = False) -> int:
        """Add to a mask all that its transforms read, or ``strictly`` return only that."""
        read = 0
        for variable in reversed(self.variables):
            if variable.bit & (mask | read):
                read |= variable.reads
        return read if strictly else mask | read

    def among(self, mask: int) -> list[FreeVariable]:
        """List the variables of a mask."""
        found = []
        mask = mask & ~RANDOM
        while mask:
            lowest = mask & -mask
            found.append(self.variables[lowest.bit_length() - 2])
            mask ^= lowest
        return found


def _missing(rv: Node) -> list[Node]:
    """Return the imputed part of some data, if PyMC gives the two parts one density."""
    return rv.owner.outputs[1:2] if kind(rv) == "PartialObservedRV" and not rv.index else []


def _observation(rv: Node, data: Node) -> tuple[Node, Node]:
    """Return the value of an observed variable, completed by imputation, and its distribution."""
    for imputed in _missing(rv):
        rv, mask = operands(rv)[:2]
        data = pt.zeros(rv.shape, rv.dtype)[~mask].set(data)[mask].set(imputed)
    return data, rv


def _parents_first(model: pm.Model) -> list[Node]:
    """List the model's random variables, keeping the order of the free ones where possible."""
    named = set(model.basic_RVs)
    seen: dict[Node, None] = {}

    def needs(node: Node) -> list[Node]:
        own = [model.rvs_to_values[node], *_missing(node)] if node in named else []
        return [*operands(node), *own]

    for node in walk(reversed(model.basic_RVs), seen.__contains__, needs):
        seen[node] = None
    return [node for node in seen if node in named]

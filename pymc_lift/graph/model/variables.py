"""The model's free variables."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Transform

from pymc_lift.graph.model.dims import plain_transform
from pymc_lift.graph.model.sources import Source
from pymc_lift.graph.model.transforms import Foreign, Link, read_transform
from pymc_lift.graph.tensors.dims import plain_type
from pymc_lift.graph.tensors.internals import default_transform
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import Graph, Node, ancestry, is_real, kind, operands

_UNBOUNDED = {"NormalRV", "LaplaceRV", "FlatRV", "CauchyRV", "StudentTRV", "LogisticRV"}


class FreeVariable:
    """A free variable, in its natural space.

    Attributes
    ----------
    node : Node
        The input that stands for it in the graph.
    rv : Node
        Its distribution, with its parents replaced.
    transform : Transform or None
        PyMC's, for plain tensors. It takes the operands of ``rv``.
    links : list of Link
        The same in NumPy.
    bit : int
        Its mask.
    reads : int
        The mask of the variables that its transform depends on.
    shape, source
        Set by `measure`.
    """

    def __init__(
        self, graph: Graph, rv: Node, value_var: Node, transform: Transform | None, bit: int
    ) -> None:
        self.name = str(rv.name)
        self.value_var, self.bit = value_var, bit
        self.continuous = rv.dtype.startswith("float")
        self.rv = graph.add(rv)
        self.node = graph.leaf(plain_type(rv)(name=self.name), bit)
        transform = self.transform = plain_transform(transform, rv, value_var)
        inputs = self.rv.owner.inputs
        self.links = read_transform(graph, transform, inputs, value_var)
        self.reads = graph.mask(node for link in self.links for node in link.parameters)
        # Without a transform, the one that PyMC would have chosen still tells the support.
        usual = transform or default_transform(self.rv)
        self._support = self.links or read_transform(graph, usual, inputs, value_var)
        self.shape: tuple[int, ...] = ()
        self.source = Source(0)

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.source.size

    def has_atoms(self, values: Values) -> bool:
        """Tell whether its prior has both a density and single values with a mass of their own."""

        def is_lumpy(node: Node) -> bool:
            if kind(node) == "CensoredRV":
                return any(np.isfinite(values[bound]).any() for bound in operands(node)[-2:])
            return kind(node) == "DiracDeltaRV" and node is not self.rv

        return any(is_lumpy(node) and is_real(node) for node in ancestry([self.rv]))

    def measure(self, values: Values) -> None:
        """Find the shape and the bounds, which may depend on data."""
        self.shape = values.shape(self.rv)
        low, high = self.links[0].span(values) if self.links else (-np.inf, np.inf)
        bounds = (np.broadcast_to(b, self.shape).ravel() if np.ndim(b) else b for b in (low, high))
        self.source = Source(math.prod(self.shape), *bounds)

    def span(self, values: Values) -> tuple[float, float]:
        """Return bounds on all entries, wherever the prior is positive."""
        low, high = self._support[0].span(values) if self._support else (-np.inf, np.inf)
        return float(np.min(low, initial=np.inf)), float(np.max(high, initial=-np.inf))

    def natural(self, value: ArrayLike, values: Values) -> np.ndarray:
        """Map a value from PyMC's space."""
        return _backward(self.links, np.asarray(value, float if self.continuous else None), values)

    def transformed(self, x: np.ndarray, values: Values) -> np.ndarray:
        """Map a value to PyMC's space."""
        for link in self.links:
            x = link.forward(x, values)
        return np.array(x, self.value_var.dtype)

    def typical(self, values: Values) -> np.ndarray:
        """Return the value that PyMC would start from, given the parents' values."""
        try:
            return values[values.graph.add(support_point(self.rv))]
        except NotImplementedError:
            return np.zeros(self.shape, self.node.dtype)

    def example(self, values: Values, level: float) -> np.ndarray:
        """Make up a value in the support, with entries near ``level`` in PyMC's space.

        No entry is a round number, at which a coefficient might vanish by accident.
        """
        name, links = kind(self.rv), self._support
        if name == "BernoulliRV":
            return np.full(self.shape, int(level > 0))
        if not self.continuous or any(isinstance(link, Foreign) for link in links):
            return np.broadcast_to(self.typical(values), self.shape)
        y = np.ones(self.shape)
        with np.errstate(all="ignore"):
            for link in links:
                y = link.forward(y, values)
        y = level * (1 + 0.1 * np.sin(self.bit.bit_length() + np.arange(y.size))).reshape(y.shape)
        if not links and name not in _UNBOUNDED:
            y = y + np.nan_to_num(self.typical(values))
        return _backward(links, y, values)


def mask_of(variables: Iterable[FreeVariable]) -> int:
    """Return the mask of some distinct variables."""
    return sum(variable.bit for variable in variables)


def _backward(links: Sequence[Link], y: np.ndarray, values: Values) -> np.ndarray:
    for link in reversed(links):
        y = link.backward(y, values)
    return np.asarray(y)

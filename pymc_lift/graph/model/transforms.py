"""PyMC's transforms in NumPy, with the sets that they confine a variable to."""

# The methods of each link are documented once, on `Link`.
# ruff: noqa: D102

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from scipy.special import expit, softmax

from pymc_lift.graph.tensors.dims import plain_type
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import Graph, Node

_TINY = 1e-300  # about the least positive float

Bounds: TypeAlias = tuple[float | np.ndarray, float | np.ndarray]


def _log(gap: np.ndarray) -> np.ndarray:
    """Take a logarithm that stays finite when rounding has closed the gap."""
    return np.log(np.maximum(gap, _TINY))


class Link:
    """One transform. ``parameters`` are the nodes that it reads."""

    parameters: Sequence[Node] = ()

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        """Map from the natural space to PyMC's."""
        raise NotImplementedError

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        """Map from PyMC's space to the natural one."""
        raise NotImplementedError

    def conditions(self, x: Node) -> list[Node] | None:
        """Return the tests that define the image of `backward`, if they are known."""
        return None

    def ranking(self, x: Node, values: Values) -> Node | None:
        """Return an affine function of ``x`` whose last axis is ordered as `forward` is."""
        return None

    def span(self, values: Values) -> Bounds:
        """Return fixed bounds on each entry of the image of `backward`."""
        return -np.inf, np.inf

    def log_jacobian(self, x: np.ndarray, values: Values) -> np.ndarray:
        """Return entries that sum to PyMC's log-determinant of `backward`, at its result."""
        return np.zeros(x.shape)


class Positive(Link):
    """The logarithm."""

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        return _log(x)

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        return np.exp(y)

    def conditions(self, x: Node) -> list[Node]:
        return [x >= 0]

    def ranking(self, x: Node, values: Values) -> Node:
        return x

    def span(self, values: Values) -> Bounds:
        return 0.0, np.inf

    def log_jacobian(self, x: np.ndarray, values: Values) -> np.ndarray:
        return _log(x)


class SoftPositive(Positive):
    """The inverse of the softplus."""

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        return x + _log(-np.expm1(-x))

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        return np.logaddexp(0.0, y)

    def log_jacobian(self, x: np.ndarray, values: Values) -> np.ndarray:
        return _log(-np.expm1(-x))


class Between(Link):
    """The interval and log-odds transforms. Bounds may be infinite, entry by entry."""

    def __init__(self, graph: Graph, low: Node | None, high: Node | None) -> None:
        bounds = (-np.inf if low is None else low, np.inf if high is None else high)
        self.parameters = [graph.add(pt.as_tensor(bound)) for bound in bounds]

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        low, high = (values[bound] for bound in self.parameters)
        below, above = low > -np.inf, high < np.inf
        rise, fall = _log(x - low), _log(high - x)
        return np.where(below, rise - np.where(above, fall, 0.0), np.where(above, fall, x))

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        low, high = (values[bound] for bound in self.parameters)
        below, above = low > -np.inf, high < np.inf
        with np.errstate(all="ignore"):
            raised = np.where(above, expit(y) * high + expit(-y) * low, low + np.exp(y))
            return np.where(below, raised, np.where(above, high - np.exp(y), y))

    def conditions(self, x: Node) -> list[Node]:
        return [x >= self.parameters[0], x <= self.parameters[1]]

    def ranking(self, x: Node, values: Values) -> Node | None:
        low, high = bounds = [np.atleast_1d(values[bound]) for bound in self.parameters]
        for node, bound in zip(self.parameters, bounds, strict=True):
            if bound.shape[-1] > 1 and (
                values.graph.masks[node] or (bound != bound[..., :1]).any()
            ):
                return None
        # With an upper bound alone, the transform is a falling function.
        return x * np.where((low == -np.inf) & (high < np.inf), -1.0, 1.0)

    def span(self, values: Values) -> Bounds:
        low, high = (None if values.graph.masks[b] else values[b] * 1.0 for b in self.parameters)
        return -np.inf if low is None else low, np.inf if high is None else high

    def log_jacobian(self, x: np.ndarray, values: Values) -> np.ndarray:
        low, high = (values[bound] for bound in self.parameters)
        with np.errstate(invalid="ignore"):
            logs = _log(x - low), _log(high - x), -_log(high - low)
        return sum((np.where(np.isfinite(log), log, 0.0) for log in logs), np.zeros(x.shape))


class Ordered(Link):
    """Logarithms of the steps along the last axis."""

    def __init__(self, positive: bool, ascending: bool) -> None:
        self.positive = positive
        self.step = 1 if ascending else -1

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        x = x[..., :: self.step]
        y = np.empty(x.shape)
        y[..., 0] = _log(x[..., 0]) if self.positive else x[..., 0]
        y[..., 1:] = _log(x[..., 1:] - x[..., :-1])
        return y

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        first = np.exp(y[..., :1]) if self.positive else y[..., :1]
        return np.concatenate([first, np.exp(y[..., 1:])], -1).cumsum(-1)[..., :: self.step]

    def conditions(self, x: Node) -> list[Node]:
        x = x[..., :: self.step]
        return [x[..., 1:] >= x[..., :-1], *([x[..., 0] >= 0] if self.positive else [])]

    def span(self, values: Values) -> Bounds:
        return 0.0 if self.positive else -np.inf, np.inf

    def log_jacobian(self, x: np.ndarray, values: Values) -> np.ndarray:
        return self.forward(x, values)[..., 0 if self.positive else 1 :]


class SumToOne(Link):
    """All entries of the last axis but the final one."""

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        return x[..., :-1]

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        return np.concatenate([y, 1 - y.sum(-1, keepdims=True)], -1)

    def conditions(self, x: Node) -> list[Node]:
        return [pt.eq(x.sum(-1), 1)]

    def ranking(self, x: Node, values: Values) -> Node:
        return x[..., :-1]


class Simplex(SumToOne):
    """Centred logarithms, without the final one."""

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        logs = _log(x)
        return logs[..., :-1] - logs.sum(-1, keepdims=True) / x.shape[-1]

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        return softmax(np.concatenate([y, -y.sum(-1, keepdims=True)], -1), axis=-1)

    def conditions(self, x: Node) -> list[Node]:
        return [x >= 0, *super().conditions(x)]

    def span(self, values: Values) -> Bounds:
        return 0.0, 1.0

    def log_jacobian(self, x: np.ndarray, values: Values) -> np.ndarray:
        return _log(x) + np.log(x.shape[-1]) / x.shape[-1]


class ZeroSum(Link):
    """A reflection that moves the sum along each axis into a final entry, which is dropped."""

    def __init__(self, axes: Sequence[int]) -> None:
        self.axes = tuple(axes)

    def forward(self, x: np.ndarray, values: Values) -> np.ndarray:
        for axis in self.axes:
            x = x.swapaxes(axis, -1)
            x = (x[..., :-1] - x[..., -1:] / (1 + x.shape[-1] ** 0.5)).swapaxes(axis, -1)
        return x

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        for axis in self.axes:
            root = (y.shape[axis] + 1) ** 0.5
            last = -y.sum(axis, keepdims=True) / root
            y = np.concatenate([y + last / (1 + root), last], axis)
        return y

    def conditions(self, x: Node) -> list[Node]:
        return [pt.eq(x.sum(axis % x.ndim - x.ndim), 0) for axis in self.axes]

    def ranking(self, x: Node, values: Values) -> Node | None:
        return x[..., :-1] if self.axes in ((-1,), (x.ndim - 1,)) else None


class Foreign(Link):
    """Any other transform. Only a variable outside the block can have one."""

    def __init__(
        self, graph: Graph, transform: Transform, inputs: Sequence[Node], value: Node
    ) -> None:
        self.value = graph.leaf(plain_type(value)(), 0)
        self.parameters = [graph.add(transform.backward(self.value, *inputs))]

    def backward(self, y: np.ndarray, values: Values) -> np.ndarray:
        return Values(values.graph, {**values.leaves, self.value: y})[self.parameters[0]]


_LINKS: dict[str, Callable[..., Link]] = {
    "LogTransform": lambda *_: Positive(),
    "LogExpM1": lambda *_: SoftPositive(),
    "LogOddsTransform": lambda graph, *_: Between(graph, 0, 1),
    "Interval": lambda graph, given, inputs: Between(graph, *given.args_fn(*inputs)),
    "IntervalTransform": lambda graph, given, inputs: Between(graph, *given.args_fn(*inputs)),
    "Ordered": lambda _, given, __: Ordered(given.positive, given.ascending),
    "SumTo1": lambda *_: SumToOne(),
    "SimplexTransform": lambda *_: Simplex(),
    "ZeroSumTransform": lambda _, given, __: ZeroSum(given.zerosum_axes),
}


def read_transform(
    graph: Graph, transform: Transform | None, inputs: Sequence[Node], value: Node
) -> list[Link]:
    """Return the links of a transform, starting from the natural space."""
    links = []
    pending = [] if transform is None else [transform]
    while pending:
        given = pending.pop(0)
        name = type(given).__name__ if type(given).__module__.startswith("pymc.") else ""
        if name in ("Chain", "ChainedTransform"):
            pending[:0] = given.transform_list
        elif name in _LINKS:
            links.append(_LINKS[name](graph, given, inputs))
        else:
            return [Foreign(graph, transform, inputs, value)]
    return links


def image(links: Sequence[Link], x: Node, values: Values) -> list[Node] | None:
    """Return the linear tests that a chain of links implies, or None if they are not known."""
    tests: list[Node] = []
    exact = True  # whether x is the link's very input, or only ordered like it
    for link in links:
        only_orders = isinstance(link, Ordered) and not link.positive
        own = link.conditions(x) if x is not None and (exact or only_orders) else None
        if own is None:
            return None
        tests += own
        x = link.ranking(x, values)
        exact = exact and type(link) is SumToOne
    return tests

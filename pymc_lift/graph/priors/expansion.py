"""Expressions as polynomials in learnt scalars, by algebra that holds at all their values."""

import enum
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_lift.convex import functions
from pymc_lift.convex.function import Function
from pymc_lift.convex.sets import ConvexSet
from pymc_lift.graph.curvature.rules.linear import MOVES
from pymc_lift.graph.model.factors import ModelGraph
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.interpreter import kernel
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, is_real, kind, operands, walk
from pymc_lift.graph.terms.monomials import ONE, Extractor, Monomial, multiply


class Opaque(enum.Enum):
    """A coefficient that is not followed. It does not depend on the variables in question."""

    ARRAY = enum.auto()


Coefficient: TypeAlias = np.ndarray | Opaque
# A sum of monomials times arrays. An empty one is zero.
Polynomial: TypeAlias = dict[Monomial, Coefficient]

# The degrees of homogeneity of ready-made functions.
DEGREES: dict[type[Function], int] = {
    functions.L1Norm: 1,
    functions.L2Norm: 1,
    functions.MaxNorm: 1,
    functions.NuclearNorm: 1,
    functions.Quadratic: 2,
}
# Linear operations, with how many of their leading operands hold data. None stands for all.
_LINEAR: dict[str, int | None] = {
    **dict.fromkeys((*MOVES, "Sum", "Cast", "CumOp"), 1),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), 2),
    **dict.fromkeys(("Join", "MakeVector")),
}
_POWERS = {"Abs": 1.0, "Max": 1.0, "Min": 1.0, "Sqr": 2.0, "Sqrt": 0.5, "Reciprocal": -1.0}
COMPARISONS = ("LT", "LE", "GT", "GE", "EQ", "NEQ")
# A sum that is this small beside its summands has cancelled.
_CANCELLED = 1e-13


def summed(terms: Iterable[tuple[Monomial, Coefficient]], shape: Sequence[int] = ()) -> Polynomial:
    """Add terms up, broadcast to a shape, and leave out those that cancel."""
    groups: dict[Monomial, list[Coefficient]] = {}
    for monomial, coefficient in terms:
        groups.setdefault(monomial, []).append(coefficient)
    found: Polynomial = {}
    for monomial, group in groups.items():
        arrays = [each for each in group if each is not Opaque.ARRAY]
        if len(arrays) < len(group):
            found[monomial] = Opaque.ARRAY
        elif not np.all(np.abs(sum(arrays)) / _CANCELLED <= _finite_size(arrays)):
            found[monomial] = np.asarray(sum(arrays, np.zeros(shape)))
    return found


def _finite_size(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.nan_to_num(sum(np.abs(each) for each in arrays), posinf=0.0)


class Expander:
    """Writes nodes as polynomials, whose atoms are scalar functions of the learnt variables.

    Parameters
    ----------
    model : ModelGraph
    subjects : int
        The mask of the variables that are not learnt. Unless `define` says otherwise, each is
        an opaque array.
    moving : int
        The mask of the learnt variables in question.

    Attributes
    ----------
    levels : list
        The monomial that multiplies each equality met so far.
    """

    def __init__(self, model: ModelGraph, subjects: int, moving: int) -> None:
        self._graph, self._values, self._subjects = model.graph, model.values, subjects
        self._extractor = Extractor(Prover(model.values, model.among(subjects)), model.variables)
        self._moving = moving
        self._found: dict[Node, Polynomial | None] = {}
        self._signed: set[Node] = set()
        self.levels: list[Monomial] = []

    @staticmethod
    def unknown(model: ModelGraph, mask: int) -> Node:
        """Return a new positive atom, which depends on some variables."""
        return model.graph.leaf(pt.dscalar(), mask)

    def define(self, leaf: Node, polynomial: Polynomial) -> None:
        """Say what a subject stands for, before anything that reads it is expanded."""
        self._found[leaf] = polynomial

    def logarithm(self, monomial: Monomial, times: np.ndarray) -> Polynomial:
        """Return a multiple of a monomial's logarithm."""
        terms: list[tuple[Monomial, Coefficient]] = []
        for atom, power in monomial:
            log = self.expand(operands(atom)[0]) if kind(atom) == "Exp" else None
            if log is None:
                self._signed.add(node := self._graph.add(pt.log(abs(atom))))
                log = {frozenset([(node, 1.0)]): np.ones(())}
            terms += product(_totals(log), {ONE: power * times}).items()
        return summed(terms)

    def total(self, root: Node) -> Polynomial | None:
        """Expand the sum of a node's entries."""
        return None if (found := self.expand(root)) is None else _totals(found)

    def moves(self, monomial: Monomial) -> bool:
        """Tell whether a monomial depends on the variables in question."""
        return bool(self._graph.mask(atom for atom, _ in monomial) & self._moving)

    def is_settled(self, polynomial: Polynomial | None) -> bool:
        """Tell whether a polynomial is known to be free of the variables in question."""
        return polynomial is not None and not any(map(self.moves, polynomial))

    def factor_of(self, polynomial: Polynomial | None) -> Monomial | None:
        """Return the positive monomial that is all of a polynomial's dependence, if it has one."""
        if polynomial is not None and len(polynomial) == 1:
            (monomial,) = polynomial
            if not any(atom in self._signed for atom, _ in monomial):
                return monomial
        return ONE if self.is_settled(polynomial) else None

    def expand(self, root: Node) -> Polynomial | None:
        """Return a node as a polynomial, or None if the rules do not reach it."""
        masks = self._graph.masks
        needs = lambda node: operands(node) if masks[node] and node.name != ROUNDING else ()
        with np.errstate(all="ignore"):
            for node in walk([root], self._found.__contains__, needs):
                self._found[node] = self._expand(node)
        return self._found[root]

    def _expand(self, node: Node) -> Polynomial | None:
        mask, real = self._graph.masks[node], is_real(node) and isinstance(node.type, pt.TensorType)
        if not mask:
            number = isinstance(node.type, pt.TensorType)
            return summed([(ONE, self._values[node] * 1.0 if number else Opaque.ARRAY)])
        if node.name == ROUNDING or (node.owner is None and mask & self._subjects):
            return {ONE: Opaque.ARRAY}
        learnt = real and not mask & self._subjects
        if learnt:
            weight, body = self._extractor.factor(node)
            if not self._graph.masks[body]:
                return summed([(weight, self._values[body])])
        parts = [self._found[given] for given in operands(node)]
        known = [part for part in parts if part is not None]
        if parts and len(known) == len(parts) and (found := self._by_rule(node, known)) is not None:
            return found
        if learnt and self._values[node].size == 1:
            self._signed.add(node)
            return {frozenset([(node, 1.0)]): np.ones(self._values.shape(node))}
        settled = all(map(self.is_settled, parts)) if parts else not mask & self._moving
        return {ONE: Opaque.ARRAY} if settled else None

    def _by_rule(self, node: Node, parts: list[Polynomial]) -> Polynomial | None:
        name = kind(node)
        if name in COMPARISONS:
            return self._compared(name, summed([*parts[0].items(), *_negated(parts[1]).items()]))
        if name == "Supplied":
            return self._supplied(node, parts[0])
        if not is_real(node):
            return None
        if name in ("Add", "Sub", "Neg"):
            parts = parts if name == "Add" else [*parts[:-1], _negated(parts[-1])]
            return summed((t for part in parts for t in part.items()), self._values.shape(node))
        if name in _LINEAR and getattr(node.owner.op, "mode", "add") != "mul":
            return self._linear(node, parts)
        if name == "CheckParameterValue":
            return parts[0] if all(map(self.is_settled, parts[1:])) else None
        if name in ("Mul", "Dot", "Matmul"):
            pairs = np.multiply if name == "Mul" else np.matmul
            return reduce(lambda first, second: product(first, second, pairs), parts)
        return self._homogeneous(node, parts)

    def _homogeneous(self, node: Node, parts: list[Polynomial]) -> Polynomial | None:
        """Take a positive factor out of a power, a norm or a logarithm."""
        name, inputs = kind(node), operands(node)
        if name == "TrueDiv":
            inverse = self._power(parts[1], -1.0, np.reciprocal)
            return None if inverse is None else product(parts[0], inverse)
        if name in ("Maximum", "Minimum"):
            return self._power(_hidden(*parts), 1.0)
        if name == "Log" and (monomial := self.factor_of(parts[0])):
            log = self.logarithm(monomial, np.ones(self._values.shape(node)))
            return log | {ONE: Opaque.ARRAY}
        if name == "Pow" and not self._graph.masks[inputs[1]] and self._values[inputs[1]].size == 1:
            return self._power(parts[0], float(self._values[inputs[1]].item()))
        if name == "SVD" and node.ndim < inputs[0].ndim:
            return self._power(parts[0], 1.0)
        return self._power(parts[0], _POWERS[name]) if name in _POWERS else None

    def _linear(self, node: Node, parts: list[Polynomial]) -> Polynomial | None:
        """Apply a linear operation to each coefficient. Its other operands must be fixed."""
        inputs, apply = operands(node), kernel(node)
        data = set(range(len(inputs))[: _LINEAR[kind(node)]])
        if kind(node) == "Join":
            data = {k for k in data if inputs[k].ndim}  # its axis may be an operand
        if self._graph.mask(given for k, given in enumerate(inputs) if k not in data):
            return None
        found: list[tuple[Monomial, Coefficient]] = []
        for monomial in {monomial for k in data for monomial in parts[k]}:
            own = {k: parts[k].get(monomial, np.zeros(())) for k in data}
            if any(each is Opaque.ARRAY for each in own.values()):
                found.append((monomial, Opaque.ARRAY))
                continue
            given = [
                np.full(self._values.shape(n), own[k]) if k in data else self._values[n]
                for k, n in enumerate(inputs)
            ]
            found.append((monomial, np.asarray(apply(*given))))
        return summed(found)

    def _power(
        self, base: Polynomial, degree: float, known: np.ufunc | None = None
    ) -> Polynomial | None:
        """Apply a homogeneous function. If it is ``known``, a fixed coefficient is followed."""
        if (monomial := self.factor_of(base)) is None:
            return None
        inner = base.get(monomial, Opaque.ARRAY) if len(base) == 1 else Opaque.ARRAY
        outer = Opaque.ARRAY if known is None or inner is Opaque.ARRAY else known(inner)
        return {multiply((monomial, degree)): outer}

    def _compared(self, name: str, gap: Polynomial) -> Polynomial | None:
        """Compare a gap with zero, whose sign a positive factor leaves alone."""
        if (monomial := self.factor_of(gap)) is None:
            return None
        if name == "EQ":
            self.levels.append(monomial)
        return {ONE: Opaque.ARRAY}

    def _supplied(self, node: Node, x: Polynomial) -> Polynomial | None:
        """Expand a ready-made set of flat walls, or a sum of norms."""
        op = node.owner.op
        target = op.target(self._values[operands(node)[0]].size)
        if len(target.equalities) or target.regions:
            return None
        if isinstance(op.piece, ConvexSet):
            walls = product({ONE: target.walls.matrix}, x, lambda matrix, v: matrix @ v)
            return self._compared("LE", summed([*walls.items(), (ONE, target.walls.offset)]))
        degrees = {DEGREES.get(type(term.function)) for term in target.terms}
        shifted = any(term.offset.any() for term in target.terms)
        if len(degrees) != 1 or len(target.walls) or shifted:
            return None
        degree = degrees.pop()
        return None if degree is None else self._power(x, degree)


def _hidden(*parts: Polynomial) -> Polynomial:
    return {monomial: Opaque.ARRAY for part in parts for monomial in part}


def _negated(polynomial: Polynomial) -> Polynomial:
    return product(polynomial, {ONE: np.array(-1.0)})


def _totals(polynomial: Polynomial) -> Polynomial:
    return {k: c if c is Opaque.ARRAY else np.asarray(c.sum()) for k, c in polynomial.items()}


def product(
    first: Polynomial,
    second: Polynomial,
    times: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.multiply,
) -> Polynomial:
    """Multiply two polynomials, given how their coefficients multiply."""
    return summed(
        (
            multiply((one, 1.0), (other, 1.0)),
            Opaque.ARRAY if left is Opaque.ARRAY or right is Opaque.ARRAY else times(left, right),
        )
        for one, left in first.items()
        for other, right in second.items()
    )

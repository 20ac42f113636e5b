"""One pass over a graph, which turns each node that depends on the block into a form."""

from collections.abc import Sequence

import numpy as np

from pymc_lift.graph.curvature.atoms import flawed
from pymc_lift.graph.curvature.conditions import Condition, Operand, as_form
from pymc_lift.graph.curvature.forms import Atom, Form
from pymc_lift.graph.curvature.rules.dispatch import apply_rules
from pymc_lift.graph.curvature.rules.reductions import settle_spectra
from pymc_lift.graph.model.variables import FreeVariable
from pymc_lift.graph.proof.domains import tested, undefined
from pymc_lift.graph.tensors.cache import Cache
from pymc_lift.graph.tensors.idioms import respelt
from pymc_lift.graph.tensors.interpreter import Values
from pymc_lift.graph.tensors.nodes import ROUNDING, Node, operands, walk


class Prover(Cache[Form | Condition]):
    """The forms and conditions of a graph's nodes, for one choice of block.

    Attributes
    ----------
    block : int
        The mask of the block's variables.
    """

    def __init__(self, values: Values, variables: Sequence[FreeVariable]) -> None:
        super().__init__(values.graph)
        self.values = values
        self.variables = {variable.node: variable for variable in variables}
        self.block = self.graph.mask(self.variables)
        self._undefined: dict[Node, Form | None] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_undefined": {}}

    def varies(self, node: Node) -> bool:
        """Tell whether a node depends on the block."""
        return bool(self.graph.masks[node] & self.block)

    def outside(self, *nodes: Node) -> int:
        """Return the mask of the other free variables that some nodes depend on."""
        return self.graph.mask(nodes) & ~self.block

    def __getitem__(self, root: Node) -> Operand:
        if not self.varies(root):
            return self.values[root]
        known = self.known
        with np.errstate(all="ignore"):
            for node in walk([root], lambda n: n in known or self._skipped(n)):
                self.store(node, self._read(node))
        return known[root]

    def form(self, node: Node) -> Form:
        """Return a node's value as a form."""
        return as_form(self[node])

    def undefined(self, node: Node) -> Form:
        """Return barriers that are infinite where any entry of a node is NaN."""
        self[node]
        return (self._undefined.get(node) or Form.of(0.0)).sum()

    def operand(self, node: Node) -> Operand:
        """Return what a rule receives for an operand."""
        if node.name == ROUNDING:
            return None
        return self.known[node] if node in self.known else self.values[node]

    def _skipped(self, node: Node) -> bool:
        return not self.varies(node) or node.name == ROUNDING

    def _read(self, node: Node) -> Operand:
        if node in self.variables:
            variable = self.variables[node]
            return Form.whole(variable.source, variable.shape)
        if (plain := respelt(node)) is not None:
            result = self[plain := self.graph.add(plain)]
            self._undefined[node] = self._undefined.get(plain)
            return result
        inputs = [self.operand(given) for given in operands(node)]
        behind = [self._undefined.get(given) for given in operands(node)]
        result = apply_rules(node, inputs)
        if result is None:
            forms = [value for value in inputs if isinstance(value, Form)]
            result = flawed(self.values.shape(node), "has no known curvature", *forms)
        if isinstance(result, Condition):
            result = tested(node, result, behind)
            self._undefined[node] = None
            _sign([result.holds, result.fails], node)
            return result
        nan = self._undefined[node] = undefined(node, result, inputs, behind)
        result = settle_spectra(result)
        _sign([result, nan] if nan else [result], node)
        return result


def _sign(forms: list[Form], node: Node) -> None:
    """Record where new atoms come from, for messages."""
    while forms:
        for atom in forms.pop().parts:
            if isinstance(atom, Atom) and atom.origin is None:
                atom.origin = node
                forms.append(atom.argument)

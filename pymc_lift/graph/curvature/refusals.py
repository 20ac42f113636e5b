"""Messages that say why a term cannot be sampled."""

from pytensor.graph.basic import Constant

from pymc_lift.errors import InputError, NotLogConcaveError
from pymc_lift.graph.curvature.forms import CONVEX, Atom
from pymc_lift.graph.tensors.nodes import Node, kind, operands

_INFIX = {
    **{"Add": "+", "Sub": "-", "Mul": "*", "TrueDiv": "/", "Pow": "**", "Dot": "@"},
    **{"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "AND": "&", "OR": "|"},
}
_SILENT = ("DimShuffle", "Cast", "Reshape", "JoinDims", "Alloc", "Real", "CheckParameterValue")
_DEPTH, _OPERANDS = 5, 3  # as much of an expression as fits a message
_REMEDY = " Rewrite the term, or "


class Refusal(Exception):
    """A term's obstacle, before the term's name is known."""

    def __init__(self, obstacle: str, vouchable: bool = True) -> None:
        super().__init__(obstacle)
        self.vouchable = vouchable

    def error(self, term: str, variables: str) -> NotLogConcaveError:
        """Return the error for the user."""
        vouch = f" If you know that the term is log-concave, pass assume_convex=[{term!r}]."
        return NotLogConcaveError(
            f"'{term}' cannot be proved log-concave in {variables}: {self}.{_REMEDY}leave a "
            f"variable to another sampler by listing the rest in `vars`."
            + (vouch if self.vouchable else "")
        )


def reason(error: Exception) -> str:
    """Return a refusal without its remedy, for a variable that is merely left out."""
    return str(error).partition(_REMEDY)[0]


def not_finite(term: str) -> InputError:
    """Return the error for bad numbers in a term."""
    return InputError(
        f"'{term}' contains NaN or infinity. Remove or replace those values in its data, and "
        "check that its parameters are in range."
    )


def describe(node: Node, depth: int = _DEPTH) -> str:
    """Write the top of an expression much as the user did."""
    while kind(node) in _SILENT:
        node = operands(node)[0]
    name, inputs = kind(node), operands(node)
    if isinstance(node, Constant):
        return f"{node.data.item():g}" if getattr(node.data, "size", 0) == 1 else "data"
    if not inputs or depth == 0:
        return node.name or "..."
    if "Subtensor" in name and "Inc" not in name:
        return f"{describe(inputs[0], depth)}[...]"
    shown = [describe(given, depth - 1) for given in inputs[:_OPERANDS]]
    if len(inputs) > _OPERANDS:
        shown.append("...")
    if name in _INFIX:
        text = f" {_INFIX[name]} ".join(shown)
        return text if depth == _DEPTH else f"({text})"
    if len(inputs) == 1 and shown[0].startswith("(") and kind(inputs[0]) in _INFIX:
        shown = [shown[0][1:-1]]
    return f"{name.lower()}({', '.join(shown)})"


def blame(atom: Atom, constraint: bool = False) -> Refusal:
    """Name the smallest subexpression that keeps an atom from serving."""
    while atom.cause is not None:
        atom = atom.cause
    text = "an expression" if atom.origin is None else f"`{describe(atom.origin)}`"
    if atom.flaw:
        return Refusal(f"{text} {atom.flaw}")
    if atom.kind == "barrier":
        return Refusal(f"{text} leads to an infinity other than a log-density of minus infinity")
    if constraint:
        return Refusal(
            f"{text} is bounded from the wrong side, so the set is not convex (a constraint must "
            "read convex <= concave)"
        )
    concave = atom.curvature != CONVEX or atom.kind == "neglog"
    sign = "negative" if concave else "positive"
    return Refusal(f"{text} curves the log-density upwards, as its coefficient can be {sign}")

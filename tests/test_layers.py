"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import pymc_lift

ROOT = Path(pymc_lift.__file__).parent
ALLOWED = {
    "convex": {"convex"},
    "geometry": {"convex", "geometry"},
    "kernel": {"convex", "geometry", "kernel"},
    "graph": {"convex", "graph", "pymc", "pytensor"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_those_below_it(layer):
    names = [name.split(".") for path in (ROOT / layer).rglob("*.py") for name in imports(path)]
    used = {name[1] for name in names if name[0] == "pymc_lift"}
    used |= {name[0] for name in names} & {"pymc", "pytensor", "arviz"}
    assert layer in used and used <= ALLOWED[layer]

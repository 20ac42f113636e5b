"""No module of the graph's reader imports itself by way of others, even for types alone."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_lift.graph

FOLDER = Path(pymc_lift.graph.__file__).parent


def test_there_is_no_circle():
    imports = {}
    for path in FOLDER.rglob("*.py"):
        name = ".".join(path.relative_to(FOLDER.parents[1]).with_suffix("").parts)
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        imports[name] = {node.module for node in nodes}
        imports[name] |= {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
    assert imports
    TopologicalSorter(imports).prepare()  # raises CycleError

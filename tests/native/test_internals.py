"""Numba's undocumented names are used through one module."""

import importlib
import re
import sys
from pathlib import Path

import pytest

import pymc_lift

UNDOCUMENTED = re.compile(r"^\s*(from|import) numba\.(core|cpython|np|misc)\b", re.MULTILINE)


def test_only_one_module_imports_them():
    sources = Path(pymc_lift.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if UNDOCUMENTED.search(path.read_text())] == [
        "internals.py"
    ]


def test_a_name_that_is_gone_stops_the_import(monkeypatch):
    monkeypatch.delattr("numba.np.arrayobj.populate_array")
    monkeypatch.delitem(sys.modules, "pymc_lift.native.internals")
    with pytest.raises(ImportError, match="does not work with this version of Numba"):
        importlib.import_module("pymc_lift.native.internals")

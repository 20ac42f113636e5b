"""The compiler's settings."""

import re
from pathlib import Path

import numpy as np
import pytest
from numba.core.codegen import CPUCodeLibrary

import pymc_lift
from pymc_lift.native import compiler, linkage
from pymc_lift.native.compiler import as_callback
from pymc_lift.native.linear import Operator, add_adjoint, add_image


def round_trip(operator: Operator):
    add_image(operator, operator.values, operator.values)
    add_adjoint(operator, 1.0, operator.values, operator.values)


@pytest.mark.skipif(not compiler._PIPELINE, reason="this Numba is compiled for plainly")
def test_machine_code_shares_no_callee():
    """A shared callee would make a seed's draws depend on what the process had loaded."""
    (callback := as_callback(round_trip)).compile()
    code = callback.inspect_llvm()
    linkages = re.findall(r"^define (\w+) .*@_ZN9pymc_lift", code, re.MULTILINE)
    assert set(linkages) == {"internal"}


def test_machine_code_is_cached_outside_the_package():
    pymc_lift.convex.L1Norm().value([1.0])
    cache, package = Path(compiler._cache_directory()), Path(pymc_lift.__file__).parent
    assert list(cache.rglob("*.nbi")) and package not in cache.parents
    assert not list(package.rglob("*.nbi"))


@pytest.mark.parametrize("change", ["rewritten", "removed"])
def test_an_unknown_numba_gets_a_plain_compile(monkeypatch, change):
    with monkeypatch.context() as patch:
        if change == "removed":
            patch.delattr(CPUCodeLibrary, "_get_module_for_linking")
        else:
            patch.setattr(CPUCodeLibrary, "_finalize_final_module", lambda self: self.link())
        options = linkage.pipeline_options()
    assert options == {}
    monkeypatch.setattr(compiler, "_PIPELINE", options)
    monkeypatch.setattr(compiler, "_enable_caching", lambda _: None)
    assert compiler.compiled(lambda x: x[0] + x[1])(np.array([1.0, 2.0])) == 3

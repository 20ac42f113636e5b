"""The private names of PyMC and PyTensor still do what the package takes them to do."""

import ast
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.backends.base import MultiTrace
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pymc.step_methods.compound import BlockedStep
from pytensor.graph import Apply, Op

import pymc_lift
from pymc_lift.graph.tensors import internals
from pymc_lift.graph.tensors.nodes import ancestry, kind


def test_no_other_module_imports_one():
    users = set()
    for path in Path(pymc_lift.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                top, *names = *node.module.split("."), *(alias.name for alias in node.names)
                if top in ("pymc", "pytensor") and any(name.startswith("_") for name in names):
                    users.add(path)
    assert users == {Path(internals.__file__)}


def test_the_default_transform():
    assert internals.default_transform(pm.HalfNormal.dist()).name == "log"
    assert internals.default_transform(pm.Normal.dist()) is None


def test_pymc_uses_what_is_registered():
    class Law(MeasurableOp, Op):
        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, *_):
            raise NotImplementedError

    internals.register_logp(Law)(lambda op, values, x, **_: x)
    internals.register_support_point(Law)(lambda op, rv, x: x)
    x = pt.dscalar()
    assert pm.logp(Law()(x), 0.0) is x and support_point(Law()(x)) is x


def test_numba_can_call_a_compiled_function():
    x = pt.dscalar()
    inner = internals.numba_function(pytensor.function([x], [x + 1], mode="NUMBA"))
    assert numba.njit(lambda x: inner(x)[0])(np.array(2.0)) == 3


def test_a_loop_can_be_interpreted():
    sums = pytensor.scan(pt.add, pt.dvector(), pt.zeros(()), return_updates=False)
    op = next(node.owner.op for node in ancestry([sums]) if kind(node) == "Scan")
    op._fn = compiled = object()
    assert op.fn is compiled
    assert internals.interpreted_scan(op).fn is not compiled and op.fn is compiled


def test_a_trace_can_be_told_its_lengths():
    trace = MultiTrace([])
    internals.set_lengths(trace, tune=3, draws=5)
    assert (trace.report.n_tune, trace.report.n_draws) == (3, 5)


def test_the_step_overrides_hooks_that_exist():
    hooks = "_state_class", "_progressbar_config", "_make_progressbar_update_functions"
    assert all(hasattr(BlockedStep, hook) for hook in hooks)

"""Parts of a PyMC model, which share its graph and leave it untouched."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.compile import Function
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.type import RandomType

from pymc_lift.graph.tensors.dims import named_like
from pymc_lift.graph.tensors.nodes import Node, ancestry

# For simulators, where compiling would take longer than the draws.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def submodel(
    model: pm.Model,
    free: Iterable[Node],
    potentials: Iterable[Node],
    observed: Iterable[Node] = (),
    held: Mapping[Node, np.ndarray] | None = None,
) -> pm.Model:
    """Return a model of some factors, in which the ``held`` variables count as observed."""
    part = object.__new__(type(model))
    part.__dict__.update(model.__dict__)
    data = {rv: named_like(pt.constant(x, dtype=rv.dtype), rv) for rv, x in (held or {}).items()}
    part.free_RVs, part.observed_RVs = list(free), [*observed, *data]
    part.potentials, part.deterministics = list(potentials), []
    part.rvs_to_values = {**model.rvs_to_values, **data}
    part.rvs_to_initial_values = {rv: model.rvs_to_initial_values[rv] for rv in part.free_RVs}
    return part


def simulator(
    outputs: Sequence[Node], given: Sequence[Node], rng: np.random.Generator, **options: object
) -> Function:
    """Return a function from some variables to a draw of some expressions, without Potentials.

    It has generators of its own, so that functions of one model do not disturb one another.
    """
    behind = ancestry(outputs, stop=set(given).__contains__)
    shared = [node for node in behind if node.owner is None and isinstance(node.type, RandomType)]
    inputs = [node.type() for node in given]
    swaps = {node: pytensor.shared(np.random.default_rng()) for node in shared}
    copies = clone_replace(list(outputs), swaps | dict(zip(given, inputs, strict=True)))
    options = {"on_unused_input": "ignore", "allow_input_downcast": True} | options
    return compile_function(inputs, copies, random_seed=int(rng.integers(2**31)), **options)

"""Convex expressions outside the catalogue, with value and subgradient from PyTensor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pymc_lift.graph.compiled.functions import ConvexProgram
from pymc_lift.graph.compiled.programs import program_for, weighted_sum
from pymc_lift.graph.compiled.recipes import Writer
from pymc_lift.graph.curvature.forms import Form
from pymc_lift.graph.proof.prover import Prover
from pymc_lift.graph.tensors.nodes import Node


def compile_sum(
    prover: Prover, name: str, bodies: Sequence[Node], weights: Sequence[ArrayLike], proved: bool
) -> tuple[ConvexProgram, Form]:
    """Return ``sum(weights[k] * bodies[k])`` as a function of the block's variables in it."""
    writer = Writer(prover.values, bodies, list(prover.variables), {})
    sources = [prover.variables[node].source for node in writer.used]
    shapes = map(prover.values.shape, bodies)
    parts = [
        *(np.broadcast_to(source.low, source.size) for source in sources),
        *(np.broadcast_to(source.high, source.size) for source in sources),
        *map(np.broadcast_to, weights, shapes),
    ]
    settings = np.concatenate(parts, axis=None, dtype=float)
    program = program_for(writer.recipe, weighted_sum, settings.size)
    function = ConvexProgram(program, np.append(settings, writer.numbers()), name, proved)
    return function, Form.join([Form.whole(source) for source in sources])

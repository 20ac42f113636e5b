"""The remainder to second order, about the mode of x given some hyperparameters.

A hyperparameter is an entry of x on which the curvature of the others depends. The expansion is a
function of those entries alone, so a metric or a map that is made from it keeps a chain exact,
however poorly it fits.
"""

import numpy as np

from pymc_lift.convex.lifting.sparse import (
    HESSIAN_PART,
    SparseRoot,
    add_product,
    follow_weights,
    solve_uncorrected,
    solve_uncorrected_transpose,
)
from pymc_lift.kernel.state.remainder import Remainder, measure_remainder
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add, add_rows, clear, copy, dot
from pymc_lift.native.records import Indices, Record, Table, Vector
from pymc_lift.native.routines import Routine

# The precision of a hyperparameter in the metric. No velocity can then change one of its digits.
_HELD = 1e200
_STEP = 1e-5  # in y, where neither rounding nor bending spoils a difference
_MOST_ROUNDS, _MOST_HALVINGS = 6, 12  # of Newton's method, which starts near the mode
_CLOSE = 0.3  # nats, by which the expansion may miss the energy that a step of Newton's saves
ON_DIAGONAL = -1


class Differences(Record):
    """How to read a Hessian from gradients. Colour c moves ``moved[moves[c]:moves[c + 1]]``.

    It shows the entries ``k`` from ``reads[c]`` to ``reads[c + 1]``. The change in ``rows[k]`` goes
    to the factor's entry ``places[k]``, unless it is `ON_DIAGONAL`, times ``shares[k]``.
    """

    moves: Indices
    moved: Indices
    reads: Indices
    rows: Indices
    places: Indices
    shares: Vector


class Expansion(Record):
    """The remainder's part of ``root``, and its ``force`` at y = 0, for the ``held`` entries of y.

    Those have the ``values`` given. The search for the ``mode`` starts at ``base + values @
    slopes``. It takes the other terms at their reference weights, where they have ``other_force``.
    ``failures`` counts the searches that did not end at a minimum.
    """

    root: SparseRoot
    remainder: Remainder
    differences: Differences
    held: Indices
    values: Vector
    base: Vector
    slopes: Table
    other_force: Vector
    references: Vector
    force: Vector
    mode: Vector
    trial: Vector
    gradient: Vector
    step: Vector
    spare: Table
    failures: int


@compiled
def _energy(expansion: Expansion, y: Vector) -> float:
    """Return the energy at ``y``, and leave the remainder's gradient there in its record."""
    if not measure_remainder(expansion.remainder, y):
        return np.inf
    root, product = expansion.root, expansion.force
    clear(product)
    for part in range(root.slots.size):
        if part != HESSIAN_PART:
            add_product(root, part, 0.5, y, product)
    return expansion.remainder.value + dot(product, y) + dot(expansion.other_force, y)


@compiled
def _take_differences(expansion: Expansion) -> None:
    """Write the Hessian at the mode. An entry that cannot be computed is left at zero."""
    own, remainder, y = expansion.differences, expansion.remainder, expansion.trial
    entries, diagonal = expansion.root.entries[HESSIAN_PART], expansion.root.diagonals[HESSIAN_PART]
    clear(entries)
    clear(diagonal)
    for colour in range(own.moves.size - 1):
        copy(expansion.mode, y)
        for j in own.moved[own.moves[colour] : own.moves[colour + 1]]:
            y[j] += _STEP
        if not measure_remainder(remainder, y):
            continue
        for k in range(own.reads[colour], own.reads[colour + 1]):
            i = own.rows[k]
            bend = (remainder.gradient[i] - expansion.gradient[i]) / _STEP
            if own.places[k] == ON_DIAGONAL:
                diagonal[i] = bend
            else:
                entries[own.places[k]] += own.shares[k] * bend
    for j in expansion.held:
        diagonal[j] = _HELD


@compiled
def _set_force(expansion: Expansion, y: Vector, gradient: Vector) -> None:
    """Give the expansion this gradient at ``y``."""
    copy(gradient, expansion.force)
    add_product(expansion.root, HESSIAN_PART, -1.0, y, expansion.force)
    for j in expansion.held:
        expansion.force[j] = 0.0


@compiled
def _newton_step(expansion: Expansion) -> float:
    """Write the step from the mode so far, and return the energy that it should save."""
    root, step = expansion.root, expansion.step
    root.multipliers[HESSIAN_PART] = 0.0  # so that it is factorised again
    follow_weights(root, expansion.references)
    for i in range(step.size):
        root.diagonals[HESSIAN_PART, i] += root.shift
    copy(expansion.gradient, step)
    add(1.0, expansion.other_force, step)
    for part in range(root.slots.size):
        if part != HESSIAN_PART:
            add_product(root, part, 1.0, expansion.mode, step)
    solve_uncorrected(root, step)
    saving = 0.5 * dot(step, step)
    solve_uncorrected_transpose(root, step)
    return saving


@compiled
def _energy_along(expansion: Expansion, length: float) -> float:
    copy(expansion.mode, expansion.trial)
    add(-length, expansion.step, expansion.trial)
    for k, j in enumerate(expansion.held):
        expansion.trial[j] = expansion.values[k]
    return _energy(expansion, expansion.trial)


@compiled
def _start(expansion: Expansion) -> float:
    """Put the first guess in ``trial``, or else the centre, and return the energy there."""
    clear(expansion.step)
    copy(expansion.base, expansion.mode)
    add_rows(expansion.slopes, expansion.values, expansion.mode)
    energy = _energy_along(expansion, 0.0)
    if energy < np.inf:
        return energy
    clear(expansion.mode)
    return _energy_along(expansion, 0.0)


@Routine
def expand(expansion: Expansion) -> None:
    """Find the expansion for the ``values``, by Newton's method with backtracking."""
    energy = _start(expansion)
    if not energy < np.inf:
        clear(expansion.remainder.gradient)
    is_found = False
    for _ in range(_MOST_ROUNDS):
        copy(expansion.trial, expansion.mode)
        copy(expansion.remainder.gradient, expansion.gradient)
        _take_differences(expansion)
        saving = _newton_step(expansion)
        length, lower = 1.0, _energy_along(expansion, 1.0)
        if abs(energy - lower - saving) < _CLOSE:
            copy(expansion.trial, expansion.mode)
            copy(expansion.remainder.gradient, expansion.gradient)
            is_found = expansion.root.shift == 0.0
            break
        while not lower < energy and length > 0.5**_MOST_HALVINGS:
            length *= 0.5
            lower = _energy_along(expansion, length)
        if not lower < energy:
            break
        energy = lower
    if not is_found:
        expansion.failures += 1
    _set_force(expansion, expansion.mode, expansion.gradient)


@compiled
def save_expansion(expansion: Expansion) -> None:
    """Keep a copy, to go back to if a proposal fails."""
    root, spare = expansion.root, expansion.spare
    copy(root.entries[HESSIAN_PART], spare[0, : root.entries.shape[1]])
    copy(root.diagonals[HESSIAN_PART], spare[1, : expansion.force.size])
    copy(expansion.force, spare[2, : expansion.force.size])


@compiled
def restore_expansion(expansion: Expansion) -> None:
    """Go back to the copy."""
    root, spare = expansion.root, expansion.spare
    copy(spare[0], root.entries[HESSIAN_PART])
    copy(spare[1], root.diagonals[HESSIAN_PART])
    copy(spare[2], expansion.force)
    root.multipliers[HESSIAN_PART] = 0.0

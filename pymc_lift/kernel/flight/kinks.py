"""When a ball meets a face whose curved terms are piecewise linear, with kinks at zero.

Few kinks lie between two bounces. One pass lists them, and the search then reads that list.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from pymc_lift.convex.lifting.packed import CURVED, Face
from pymc_lift.native.compiler import compiled
from pymc_lift.native.memory import LINE, WORD, aligned_vectors
from pymc_lift.native.records import Indices, Record, Vector
from pymc_lift.native.simd import by_sign, load, mark_greater, store, total, zeros


class Kinks(Record):
    """The slopes ``below`` and ``above`` zero, and the present ``slopes``, laid out like a state.

    Along the path, the face's curved terms start at ``value`` and rise at ``tilt``. For j under
    ``count``, entry ``entries[j]`` crosses zero at ``times[j]``. That adds ``gains[j]`` to the
    tilt, and changes its slope to ``others[j]``.
    """

    below: Vector
    above: Vector
    slopes: Vector
    value: float
    tilt: float
    count: int
    entries: Indices
    times: Vector
    gains: Vector
    others: Vector


def kinks(faces: list[Face], size: int) -> Kinks:
    """Allocate the record. The kinked terms' oracles then keep their slopes in it."""
    below, above, slopes, times, gains, others = aligned_vectors(6, size)
    for term in (term for face in faces if face.kinked for term in face.terms):
        if term.shape == CURVED:
            rows = slice(term.start, term.stop)
            (below[rows], above[rows]), term.oracle.slope = term.sides, slopes[rows]
    return Kinks(
        below=below,
        above=above,
        slopes=slopes,
        entries=np.zeros(size, dtype=np.int64),
        times=times,
        gains=gains,
        others=others,
    )


@compiled
def list_kinks(ahead: Kinks, face: Face, state: Vector, velocity: Vector, horizon: float) -> None:
    """Take the slopes at a state, and list the kinks that are crossed before ``horizon``."""
    below, above, slopes, entries = ahead.below, ahead.above, ahead.slopes, ahead.entries
    times, gains, others = ahead.times, ahead.gains, ahead.others
    ahead.value, ahead.tilt, count = 0.0, 0.0, np.uint64(0)
    for term in face.terms:
        if term.shape != CURVED:
            continue
        start, stop, weight, value, tilt = term.start, term.stop, term.weight, zeros(), zeros()
        # Where all entries have the same slopes, there are two vectors less to read.
        alike = term.sides.shape[1] == 1
        for first in range(start, stop, WORD):
            marks = 0
            for i in range(first, min(first + WORD, stop), LINE):
                rows, speeds, j = load(state, i), load(velocity, i), start if alike else i
                slope = by_sign(rows, load(above, j), load(below, j))
                store(slopes, i, slope)
                value += slope * rows
                tilt += slope * speeds
                later = mark_greater(rows + horizon * speeds, zeros())
                marks |= (mark_greater(rows, zeros()) ^ later) << i - first
            while marks:
                entry, marks = np.uint64(first + trailing_zeros(marks)), marks & (marks - 1)
                side, speed = np.uint64(start) if alike else entry, velocity[entry]
                low, high = below[side], above[side]
                entries[count], times[count] = entry, -state[entry] / speed
                gains[count] = weight * (high - low) * abs(speed)
                others[count] = high if speed > 0.0 else low
                count += np.uint64(1)
        ahead.value += weight * total(value)
        ahead.tilt += weight * total(tilt)
    ahead.count = int(count)


@compiled
def tangent_at(ahead: Kinks, time: float) -> tuple[float, float]:
    """Return the present value and the tilt of the linear piece that holds just before ``time``."""
    times, gains, value, tilt = ahead.times[: ahead.count], ahead.gains, ahead.value, ahead.tilt
    for j in range(times.size):
        gain = gains[j] * (times[j] < time)
        value -= gain * times[j]
        tilt += gain
    return value, tilt


@compiled
def cross_kinks(ahead: Kinks, time: float) -> None:
    """Change the slopes to those that hold just before ``time``."""
    for j in range(ahead.count):
        i = np.uint64(ahead.entries[j])
        now, other = ahead.slopes[i], ahead.others[j]
        ahead.slopes[i] = other if ahead.times[j] < time else now

"""When a ball meets a face that is piecewise linear but for quadratics, with kinks at zero.

Few kinks lie between two bounces. One pass lists them, and the search then reads that list.
Which side of its kink each row is on takes one bit, so that a large state stays in the cache.
"""

import numpy as np

from pymc_lift.convex.lifting.packed import KINKED, UNKEPT, Face, PackedTerm
from pymc_lift.native.compiler import compiled, inlined
from pymc_lift.native.internals import trailing_zeros
from pymc_lift.native.memory import LINE, WORD, aligned_vectors
from pymc_lift.native.records import Indices, Record, Vector
from pymc_lift.native.simd import by_sign, load, mark_greater, store, total, zeros

_ONE = np.uint64(1)


class Kinks(Record):
    """The slopes ``below`` and ``above`` zero, laid out like a state, and the kinks ahead.

    ``signs`` has a bit for each row that is above zero, and ``written`` has those that the
    oracles' slopes stand for. A term's bits begin in the word ``start // LINE``.

    Along the path, the face's kinked terms start at ``value`` and rise at ``tilt``. For j under
    ``count``, the row of bit ``entries[j]`` crosses zero at ``times[j]`` and adds ``gains[j]`` to
    the tilt.
    """

    below: Vector
    above: Vector
    signs: Indices
    written: Indices
    value: float
    tilt: float
    count: int
    entries: Indices
    times: Vector
    gains: Vector


def kinks(faces: list[Face], size: int) -> Kinks:
    """Allocate the record."""
    below, above, times, gains = aligned_vectors(4, size)
    signs, written = np.zeros((2, size // LINE + 1), dtype=np.int64)
    for term in (term for face in faces if face.shape == KINKED for term in face.terms):
        if term.shape == KINKED:
            below[term.start : term.stop], above[term.start : term.stop] = term.sides
    entries = np.zeros(size, dtype=np.int64)
    return Kinks(
        below=below,
        above=above,
        signs=signs,
        written=written,
        entries=entries,
        times=times,
        gains=gains,
    )


@inlined
def _word(term: PackedTerm, row: int) -> int:
    """Return the word that holds the bit of one of a term's own rows."""
    return term.start // LINE + row // WORD


@compiled
def reset_slopes(ahead: Kinks, term: PackedTerm) -> None:
    """Give a term's oracle the slopes that its response starts from, or else the lower ones."""
    slope, below = term.oracle.slope, ahead.below[term.start :]
    usual = term.response.usual_slope if term.response.storage != UNKEPT else below
    for first in range(0, slope.size, WORD):
        marks = 0
        for i in range(first, min(first + WORD, slope.size), LINE):
            marks |= mark_greater(load(usual, i), load(below, i)) << i - first
            store(slope, i, load(usual, i))
        ahead.written[_word(term, first)] = marks


@compiled
def list_kinks(ahead: Kinks, face: Face, state: Vector, velocity: Vector, horizon: float) -> None:
    """Take the signs at a state, and list the kinks that are crossed before ``horizon``."""
    below, above, signs = ahead.below, ahead.above, ahead.signs
    entries, times, gains = ahead.entries, ahead.times, ahead.gains
    ahead.value = ahead.tilt = 0.0
    count = np.uint64(0)
    for term in face.terms:
        if term.shape != KINKED:
            continue
        start, stop, weight = term.start, term.stop, term.weight
        value, tilt = zeros(), zeros()
        # Where all entries have the same slopes, there are two vectors less to read.
        alike = term.sides.shape[1] == 1
        word = _word(term, 0)
        for first in range(start, stop, WORD):
            now, later = 0, 0
            for i in range(first, min(first + WORD, stop), LINE):
                rows, speeds = load(state, i), load(velocity, i)
                j = start if alike else i
                slopes = by_sign(rows, load(above, j), load(below, j))
                value += slopes * rows
                tilt += slopes * speeds
                now |= mark_greater(rows, zeros()) << i - first
                later |= mark_greater(rows + horizon * speeds, zeros()) << i - first
            signs[np.uint64(word)] = now
            marks = now ^ later
            while marks:
                bit, marks = trailing_zeros(marks), marks & (marks - 1)
                row = np.uint64(first + bit)
                side = np.uint64(start) if alike else row
                speed = velocity[row]
                entries[count], times[count] = WORD * word + bit, -state[row] / speed
                gains[count] = weight * (above[side] - below[side]) * abs(speed)
                count += _ONE
            word += 1
        ahead.value += weight * total(value)
        ahead.tilt += weight * total(tilt)
    ahead.count = int(count)


@compiled
def tangent_at(ahead: Kinks, time: float) -> tuple[float, float]:
    """Return the present value and the tilt of the linear piece that holds just before ``time``."""
    times, gains = ahead.times[: ahead.count], ahead.gains
    value, tilt = ahead.value, ahead.tilt
    for j in range(times.size):
        gain = gains[j]
        gain = gain if times[j] < time else 0.0
        value -= gain * times[j]
        tilt += gain
    return value, tilt


@compiled
def cross_kinks(ahead: Kinks, time: float) -> None:
    """Change the signs to those that hold just before ``time``."""
    signs, entries, times = ahead.signs, ahead.entries, ahead.times
    for j in range(ahead.count):
        signs[np.uint64(entries[j] // WORD)] ^= np.int64(times[j] < time) << entries[j] % WORD


@compiled
def write_slopes(ahead: Kinks, term: PackedTerm) -> int:
    """Make a term's slopes follow the signs. List the rows that change, and return their number."""
    slope, start = term.oracle.slope, term.start
    alike = term.sides.shape[1] == 1
    below, above, entries = ahead.below, ahead.above, ahead.entries
    count = np.uint64(0)
    for first in range(0, slope.size, WORD):
        word = np.uint64(_word(term, first))
        signs = ahead.signs[word]
        marks = signs ^ ahead.written[word]
        ahead.written[word] = signs
        while marks:
            bit, marks = trailing_zeros(marks), marks & (marks - 1)
            row = np.uint64(first + bit)
            side = np.uint64(start if alike else start + first + bit)
            low, high = below[side], above[side]
            slope[row] = high if signs >> bit & 1 else low
            entries[count] = row
            count += _ONE
    return int(count)

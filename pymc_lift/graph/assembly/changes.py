"""How much a target changed between two points."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from pymc_lift.convex.target import Region, Target, Term
from pymc_lift.native import matrices


class Change(IntEnum):
    """What moved, from least to most. Each level includes those below it."""

    NONE = 0
    WEIGHTS = 1  # the weights of moving terms
    OFFSETS = 2  # the offsets of terms, walls and regions
    MATRICES = 3  # anything else that outside variables determine
    DATA = 4  # the model's data, and so perhaps even the shapes


def _alike(old: Term, new: Term) -> bool:
    labels = (old.role, old.names, old.slot) == (new.role, new.names, new.slot)
    weights = new.slot is not None or old.weight == new.weight
    return labels and weights and old.function.matches(new.function)


def reconcile(old: Target, new: Target) -> tuple[Target, Change]:
    """Compare two targets, and return the new one with the old objects where they are equal."""
    change = Change.NONE

    def merge(before: tuple[Term, ...], after: tuple[Term, ...]) -> tuple[Term, ...]:
        nonlocal change
        if len(before) != len(after):
            change = Change.MATRICES
            return after
        kept = []
        for was, now in zip(before, after, strict=True):
            if not matrices.same(was.matrix, now.matrix):
                change = Change.MATRICES
            elif not _alike(was, now):
                change = Change.MATRICES
                now = replace(now, matrix=was.matrix)
            else:
                now = replace(now, function=was.function, matrix=was.matrix)
                if not np.array_equal(was.offset, now.offset):
                    change = max(change, Change.OFFSETS)
            kept.append(now)
        return tuple(kept)

    terms = merge(old.terms, new.terms)
    regions, walls = new.regions, new.walls
    if len(old.regions) == len(regions):
        pairs = zip(old.regions, regions, strict=True)
        regions = tuple(Region(merge(was.terms, now.terms), now.name) for was, now in pairs)
    else:
        change = Change.MATRICES
    if matrices.same(old.walls.matrix, walls.matrix) and (old.walls.names == walls.names).all():
        walls = replace(old.walls, offset=walls.offset)
        if not np.array_equal(old.walls.offset, walls.offset):
            change = max(change, Change.OFFSETS)
    else:
        change = Change.MATRICES
    return (Target(new.dim, terms, walls, old.equalities, regions) if change else old), change

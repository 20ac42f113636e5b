"""Rewriting the inequalities that are linear in disguise."""

import numpy as np

from pymc_lift.graph.curvature.forms import Atom, Form
from pymc_lift.graph.curvature.quadratic import complete_squares
from pymc_lift.graph.curvature.rules.reductions import largest_of_spectrum
from pymc_lift.graph.proof.monotone import undisguised
from pymc_lift.native import matrices

_MAX_REWRITES = 10_000  # nested maxima multiply, and the rest stays a convex region
_MOST_CANDIDATES = 8  # of each of two maxima in a sum, whose walls number their product


def _is_maximum(atom: Atom, gap: Form) -> bool:
    if atom.kind not in ("abs", "hinge", "max", "maxnorm"):
        return False
    plain = all(inner.catalogued or inner.kind == "max" for inner in atom.argument.atoms)
    return plain and bool((matrices.entries(gap.parts[atom]) >= 0).all())


def _unfolded(gap: Form) -> list[Form] | None:
    """Replace a bound on a maximum, in one of its guises, by a bound on each candidate."""
    atoms = gap.atoms
    most = gap.uses(gap.atoms).max()
    wide = any(atom.groups is not None and atom.groups.max() > _MOST_CANDIDATES for atom in atoms)
    if most > (1 if wide else 2) or not all(_is_maximum(atom, gap) for atom in atoms):
        return None
    atom = atoms[0]
    rows, values = gap.parts[atom].nonzero()
    rows, first = np.unique(rows, return_index=True)
    values = values[first]
    scale = np.asarray(gap.parts[atom][rows, values]).ravel()
    sizes = 1 if atom.groups is None else atom.groups[values]
    rest = gap.take(rows) - atom.form().take(values) * scale
    rest = rest.take(np.repeat(np.arange(rows.size), sizes))
    inner = atom.argument.take(atom.rows(values)) * np.repeat(scale, sizes)
    found = [gap.take(np.setdiff1d(np.arange(gap.size), rows)), rest + inner]
    return found if atom.kind == "max" else [*found, rest if atom.kind == "hinge" else rest - inner]


def simplified(gap: Form) -> list[Form]:
    """Return flat forms that are all at most zero just where ``gap`` is."""
    pending = [largest_of_spectrum(gap) or gap.reshape(-1)]
    simple = []
    rewrites = 0
    while pending:
        gap = pending.pop()
        rewrites = rewrites + 1
        nonlinear = (gap.uses(gap.atoms) > 0) & (gap.offset != -np.inf)
        if nonlinear.any() and not nonlinear.all():
            pending += [gap.take(np.flatnonzero(rows)) for rows in (nonlinear, ~nonlinear)]
        elif (
            nonlinear.any()
            and rewrites < _MAX_REWRITES
            and (new := _unfolded(gap) or undisguised(gap))
        ):
            pending += new
        elif gap.size:
            simple.append(complete_squares(gap.take(np.flatnonzero(gap.offset != -np.inf))))
    return simple


def as_written(gap: Form) -> Form:
    """Return a form that shows the curvature of ``gap`` itself, which `simplified` may change."""
    return complete_squares(largest_of_spectrum(gap) or gap)

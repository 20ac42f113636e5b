"""The paper's restricted Gaussian oracle (Algorithms 2 and 5).

Find a point within delta of the projection of q on the lifted set, propose from the radial
law about it, and accept against the envelope. The search starts from the previous point, so
the envelope depends on that point. The draw is exact all the same because it runs until it
accepts: giving up and staying would bias it.
"""

import numpy as np

from pymc_lift.convex.lifting.lifted_set import LiftedSet, contains
from pymc_lift.convex.lifting.packed import BAD_ENVELOPE, STUCK, Problem
from pymc_lift.kernel.proximal.certificate import audit_cuts
from pymc_lift.kernel.proximal.radial import Radial, allocate_radial, draw_about, set_radial
from pymc_lift.kernel.proximal.vaidya import (
    Search,
    allocate_search,
    distance_between,
    gap,
    is_certified,
    project,
)
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add, copy, dot
from pymc_lift.native.records import Record, Vector
from pymc_lift.native.routines import call

_ROUNDING = 1e-5  # allowed in the logarithm of an acceptance ratio
_BETWEEN_AUDITS = 10_000  # proposals, far more than a draw usually takes


class CuttingPlane(Record):
    """The oracle's work space, with the envelope about ``anchor`` of the latest draw.

    ``previous`` is the zero step. ``separations`` counts calls to the separation oracle until the
    caller resets it.
    """

    separations: int
    max_proposals: int
    project: int
    search: Search
    radial: Radial
    anchor: Vector
    previous: Vector
    delta: float


def cutting_plane(lifted: LiftedSet) -> CuttingPlane:
    """Allocate the cutting-plane oracle of a lifted set, and compile its search."""
    return CuttingPlane(
        max_proposals=50_000_000,
        project=project.address,
        search=allocate_search(lifted),
        radial=allocate_radial(),
        anchor=np.zeros(lifted.normal.size),
        previous=np.zeros(lifted.normal.size),
    )


@compiled
def place_envelope(solver: CuttingPlane, centre: Vector, eta: float) -> None:
    """Set the anchor and delta, from the search for the projection of ``centre``."""
    search = solver.search
    copy(centre, search.q)
    search.eta = eta
    call(solver.project, search)
    if is_certified(search):
        # Theta is strongly convex, which turns the gap into a distance.
        copy(search.best, solver.anchor)
        solver.delta = np.sqrt(2.0 * eta * gap(search))
    else:
        # The search ran out of cuts, as where a function jumps to infinity. The exact
        # projection on the certificate's half-space anchors an envelope just as well.
        mixed, distance = search.certificate.mixed, search.certificate.distance
        copy(centre, solver.anchor)
        if distance > 0.0:
            add(-distance / np.sqrt(dot(mixed, mixed)), mixed, solver.anchor)
        solver.delta = 0.0
    solver.separations += search.queries


@compiled
def envelope(solver: CuttingPlane, radius: float) -> float:
    """Return the lower bound on Theta at this distance from the anchor (equation 24)."""
    delta, reach = solver.delta, distance_between(solver.anchor, solver.search.q)
    squares = 0.5 * (radius * radius + reach * reach)
    return (squares - delta * (radius + reach) - delta * delta) / solver.search.eta


@compiled
def _report_bad_envelope(problem: Problem) -> None:
    problem.status = BAD_ENVELOPE
    for face in problem.faces:
        if face.untrusted:
            problem.culprit = face.terms[0].index


@compiled
def draw_by_cutting_plane(
    solver: CuttingPlane,
    lifted: LiftedSet,
    centre: Vector,
    eta: float,
    rng: np.random.Generator,
    out: Vector,
) -> int:
    """Draw from ``N(centre, eta I)`` on the lifted set, and return the number of proposals.

    The zero step must be in the set. Unless ``problem.status`` reports trouble, ``out``
    holds the draw, and the lifted set's state and values are complete at it.
    """
    problem, proposals = lifted.problem, 0
    place_envelope(solver, centre, eta)
    set_radial(solver.radial, out.size, solver.delta, eta)
    while not problem.status:
        radius = draw_about(solver.radial, solver.anchor, rng, out)
        if proposals == solver.max_proposals or np.isnan(radius):
            problem.status = STUCK
            break
        proposals += 1
        if proposals % _BETWEEN_AUDITS == 0:
            # A false cut can put the anchor where no proposal is ever accepted.
            audit_cuts(solver.search.certificate, problem, centre, solver.previous)
            # So can a value that has changed since the previous point was measured.
            if not (contains(lifted, solver.previous) or problem.status):
                problem.status = STUCK
        distance = distance_between(out, centre)
        log_ratio = envelope(solver, radius) - distance * distance / (2.0 * eta)
        # The coin goes first, since it spares the oracle most of the rejections.
        if np.log1p(-rng.random()) <= log_ratio and contains(lifted, out):
            audit_cuts(solver.search.certificate, problem, centre, out)
            if log_ratio > _ROUNDING and not problem.status:
                _report_bad_envelope(problem)
            break
    return proposals

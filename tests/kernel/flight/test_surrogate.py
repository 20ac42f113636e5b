"""The quadratic that is fitted to f."""

import numpy as np
import pytest

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.kernel.flight.surrogate import fit_quadratic


def test_a_quadratic_is_its_own_fit():
    rng = np.random.default_rng(0)
    f = cx.Term(cx.Quadratic(), rng.normal(0, 0.2, (20, 5)), rng.normal(size=20), 0.7)
    centre, root = rng.normal(size=5), rng.normal(0, 0.4, (5, 5))
    target = assemble(5, f, cx.L1Norm(), None)
    fit = fit_quadratic(target, centre, root)
    points, own = rng.normal(size=(8, 5)), next(t for t in target.terms if t.role == "f")
    left = [own.value(centre + root @ fit.axes @ y) - fit.term.value(y) for y in points]
    assert np.ptp(left) < 1e-10 and fit.misfit < 1e-10


@pytest.mark.parametrize(("centre", "found"), [(1.0, True), (1e-6, False)])
def test_the_points_keep_inside_the_domain(centre, found):
    target = assemble(4, cx.NegativeLog(), None, None)
    fit = fit_quadratic(target, np.full(4, centre), np.eye(4))
    assert (fit is not None) == found
    assert not found or (np.isfinite(fit.term.offset).all() and fit.misfit > 0.3)

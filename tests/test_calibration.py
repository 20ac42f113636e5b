"""A small simulation-based calibration, and proof that a kept Jacobian would be noticed."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lift as pl
from benchmarks.calibration import KEPT, STUDIES, histograms, p_value, ranks
from pymc_lift.convex import NegativeLog, Term
from pymc_lift.convex.target import Target
from pymc_lift.graph import Reading
from pymc_lift.graph.terms.contribution import Contribution
from tests.models import QUIET
from tests.montecarlo import FALSE_ALARM, assert_follows, flat


# The later studies each compile for longer than these five run.
@pytest.mark.parametrize("name", list(STUDIES)[:5])
def test_ranks_are_uniform(name):
    counts = zip(STUDIES[name].samplers, (50, 3), strict=False)
    found = np.vstack([ranks(name, sampler, count, seed=1) for sampler, count in counts])
    assert p_value(histograms(found)) > FALSE_ALARM
    scores = (found.mean(axis=0) - KEPT / 2) / stats.randint(0, KEPT + 1).std() * len(found) ** 0.5
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / scores.size)


def test_a_kept_jacobian_is_caught(monkeypatch):
    honest = Contribution.target

    def with_jacobian(*args):
        jacobian = Target.build(1, [Term(NegativeLog()).resolved(1)])
        return Target.join(1, [honest(*args), jacobian])

    def sample():
        with pm.Model():
            pm.HalfNormal("x")
            return flat(pl.sample(2000, random_seed=0, **QUIET), "x")

    assert_follows(sample(), stats.halfnorm())
    monkeypatch.setattr(Contribution, "target", with_jacobian)
    with pytest.raises(pl.ModelMismatchError, match="'x'"), pm.Model():
        pm.HalfNormal("x")
        pl.LiftedProximal(joint=False)
    monkeypatch.setattr(Reading, "verify", lambda *_: None)
    with pytest.raises(AssertionError, match="errors"):
        assert_follows(sample(), stats.halfnorm())

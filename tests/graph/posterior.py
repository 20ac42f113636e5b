"""Draws from a model, and independent references to compare them with."""

import numpy as np

import pymc_lift
from tests.models import QUIET
from tests.montecarlo import flat


def result_of(model, draws=4000, **options):
    """Sample a model with no start values and no tuning arguments."""
    return pymc_lift.sample(draws, 500, 2, 1, 1, model=model, **QUIET, **options)


def draws_of(model, *names, **options):
    """Return the draws of some variables side by side, one row a draw."""
    result = result_of(model, **options)
    return np.hstack([flat(result, name) for name in names])


def rejection(proposals, log_acceptance):
    """Keep each proposal with a probability, given by its logarithm or as true or false."""
    if log_acceptance.dtype == bool:
        kept = proposals[log_acceptance]
    else:
        noise = np.random.default_rng(99).exponential(size=len(proposals))
        kept = proposals[log_acceptance + noise > 0]
    assert len(kept) > 4000, f"too few reference draws: {len(kept)}"
    return kept

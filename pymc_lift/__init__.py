"""Exact PyMC sampling under hard convex constraints and non-smooth priors."""

from pymc_lift import convex
from pymc_lift.arrays import sample_target
from pymc_lift.convex.errors import (
    ImproperPosteriorError,
    InfeasibleError,
    InputError,
    LiftError,
    ModelMismatchError,
    NotLogConcaveError,
    OracleError,
    TooLargeError,
)
from pymc_lift.sampling import sample
from pymc_lift.step import LiftedProximal

__all__ = [
    "ImproperPosteriorError",
    "InfeasibleError",
    "InputError",
    "LiftError",
    "LiftedProximal",
    "ModelMismatchError",
    "NotLogConcaveError",
    "OracleError",
    "TooLargeError",
    "convex",
    "sample",
    "sample_target",
]

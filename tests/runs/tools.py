"""What the tests of runs share."""

from contextlib import contextmanager

from tests.models import QUIET

RUN = {"draws": 30, "tune": 30, "chains": 2, "cores": 1, "random_seed": 0, **QUIET}


@contextmanager
def overlapping(first, second):
    """Run the body after the first context has been entered and left across the second's start."""
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        yield

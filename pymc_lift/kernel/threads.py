"""Holding BLAS to one thread, so that draws do not depend on the number of cores."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> Any:
    """Return a context in which BLAS uses one thread."""
    return _controller().limit(limits=1)

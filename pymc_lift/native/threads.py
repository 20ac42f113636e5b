"""Holding BLAS to one thread, so that draws do not depend on the number of cores."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_thread = threading.local()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _limited() -> Iterator[None]:
    with _controller().limit(limits=1):
        _thread.is_limited = True
        try:
            yield
        finally:
            _thread.is_limited = False


def one_blas_thread(entries: float = float("inf")) -> AbstractContextManager[object]:
    """Return a context in which BLAS uses one thread, as it does anyway on so few entries."""
    needed = entries > 4096 and not getattr(_thread, "is_limited", False)
    return _limited() if needed else nullcontext()

"""Holding BLAS to one thread, so that draws do not depend on the number of cores."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from pymc_lift.native.settings import SharedSetting

_SERIAL_ENTRIES = 4096  # BLAS uses one thread anyway on so few


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_limit = SharedSetting(lambda: _controller().limit(limits=1))


def one_blas_thread(entries: float = math.inf) -> AbstractContextManager[object]:
    """Return a context in which BLAS uses one thread for arrays of so many entries."""
    return _limit.held() if entries > _SERIAL_ENTRIES else nullcontext()

"""Running chains on the calling thread, without losing their draws to Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import Context
from types import FrameType
from typing import TypeVar

from pymc_lift.kernel.draws import Draws

_Found = TypeVar("_Found")


@contextmanager
def interrupt_deferred(stop: Callable[[], None]) -> Iterator[None]:
    """Answer Ctrl-C by calling ``stop``, and raise it on leaving. A second one does not wait."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    heard: list[KeyboardInterrupt] = []

    def answer(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt as interrupt:
            if heard:
                raise
            heard.append(interrupt)
            stop()

    signal.signal(signal.SIGINT, answer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if heard:
        raise heard[0]


def apart(run: Callable[[], _Found]) -> _Found:
    """Call a function as a new thread would, where the caller's `numpy.errstate` does not apply."""
    return Context().run(run)


def run_in_place(run: Callable[[], Draws | None]) -> Future:
    """Run a chain now."""
    future: Future = Future()
    future.set_result(apart(run))
    return future

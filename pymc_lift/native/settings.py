"""Changing a setting of the whole process for a while, from calls that may overlap."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Literal

_OURS = "(?#pymc-lift)"  # matches nothing, but keeps a filter from replacing the user's equal one


class SharedSetting:
    """A change that the first caller makes, and that the last to leave undoes.

    If each caller saved and restored the setting, one could save the other's change and then
    restore that for good.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change = change
        self._forget()
        if hasattr(os, "register_at_fork"):  # a child has none of its parent's other threads
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._holders: set[object] = set()
        self._undo = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the change in force for the enclosed calls."""
        holder = object()
        try:
            with self._lock:
                if not self._holders:
                    self._undo.enter_context(self._change())
                self._holders.add(holder)
            yield
        finally:
            with self._lock:
                self._holders.discard(holder)
                if not self._holders:
                    self._undo.close()


@contextmanager
def warning_filter(action: Literal["ignore", "error"], message: str = "") -> Iterator[None]:
    """Add a filter for the enclosed calls, and then take out just that one.

    `warnings.catch_warnings` swaps the whole list, which another thread may save and put back.
    """
    filters: list = warnings.filters  # type: ignore[assignment]  # a list, though typed as less
    warnings.filterwarnings(action, _OURS + message)
    added = filters[0]
    try:
        yield
    finally:
        with suppress(ValueError):  # the user has reset the filters
            filters.remove(added)

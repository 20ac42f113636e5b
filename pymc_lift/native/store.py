"""Machine code on disk, under keys that say all that it depends on.

An entry is a checksum and then Numba's own serialisation. It appears whole or not at all, so any
number of processes may share the folder.
"""

import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import llvmlite
import numba

from pymc_lift.native import internals
from pymc_lift.native.compiler import as_callback, keeps_callees_private

MOST_BYTES = 500_000_000  # a thousand usual models. The least recently used go first.
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class MachineCode:
    """A C function, whose ``address`` holds for as long as this object lives."""

    def __init__(self, result: internals.compiler.CompileResult) -> None:
        self._result = result
        self.address = internals.entry_address(result)


def load(key: str | None) -> MachineCode | None:
    """Return the code that was kept under a key, if any."""
    parts = _read(name) if (name := _name(key)) else None
    return MachineCode(internals.rebuilt(parts)) if parts else None


def compile_and_keep(function: Callable[..., object], key: str | None) -> MachineCode:
    """Compile a function, and keep it for later processes unless it has no key."""
    if name := _name(key):
        # Numba numbers its symbols within a process, so those of two processes could clash.
        function.__qualname__ = f"{function.__name__}_{name}"
    result = internals.compile_with_result(as_callback(function))
    if name:
        with suppress(pickle.PicklingError, TypeError):
            if content := internals.pickled(result):
                _write(name, content)
    return MachineCode(result)


def _name(key: str | None) -> str | None:
    """Add to a key what Numba's code depends on."""
    if key is None or not keeps_callees_private():
        return None
    options = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    parts = key, numba.__version__, llvmlite.__version__, internals.processor(), options
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _folder() -> Path:
    return Path(internals.cache_root(), "pymc-lift-models")


def _checksum(key: str, content: bytes) -> bytes:
    """Cover the key too, so that an entry under another's name is taken for damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _read(key: str) -> tuple | None:
    """Return an entry, unless it is missing or damaged."""
    path = _folder() / key
    try:
        data = path.read_bytes()
    except OSError:
        return None
    if data[:_CHECKSUM_BYTES] != _checksum(key, data[_CHECKSUM_BYTES:]):
        return None
    with suppress(OSError):
        path.touch()
    # It can name a module that PyTensor generated, and has since cleared away.
    with suppress(ImportError, AttributeError):
        return pickle.loads(data[_CHECKSUM_BYTES:])
    return None


def _write(key: str, content: bytes) -> None:
    """Keep a pickle, if the folder can be written."""
    with suppress(OSError):
        (folder := _folder()).mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(_checksum(key, content) + content)
        os.replace(file.name, folder / key)
        _prune(folder)


def _prune(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.iterdir()]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)

"""The model's data, as they were when it was read."""

import zlib
from collections.abc import Iterable

import numpy as np

from pymc_lift.graph.tensors.nodes import Node


def _checksum(value: object) -> int:
    stored = getattr(value, "data", None) if not isinstance(value, np.ndarray) else value
    return zlib.crc32(np.asarray(stored).tobytes())


class SeenData:
    """Tells whether any of some shared variables has changed since this was made."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self.held = [(node, node.get_value(borrow=True)) for node in nodes]
        self._checksums = [_checksum(value) for _, value in self.held]

    def replaced(self) -> bool:
        """Tell whether one has a new array, as after `pymc.set_data`. That takes no time."""
        return any(node.get_value(borrow=True) is not seen for node, seen in self.held)

    def edited(self) -> bool:
        """Tell whether an array was changed in place. That reads them all."""
        return self._checksums != [_checksum(value) for _, value in self.held]

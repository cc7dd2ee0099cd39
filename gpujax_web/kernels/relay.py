"""What a card and the CPU's threads share in a run: the cells to begin, and those handed over."""

from __future__ import annotations

import collections
import threading
from collections.abc import Callable

import numpy as np

_BACKLOG = 4  # handed cells that wait for each lane of the CPU, to last it through a launch


class Relay:
    """``advance(address, count)`` adds to a counter atomically, and returns its old value."""

    def __init__(self, inputs: np.ndarray, lanes: int, advance: Callable[[int, int], int]) -> None:
        self.inputs = np.ascontiguousarray(inputs, float)
        self.lanes = lanes  # of the CPU, in all its threads
        self.cursor = np.zeros(1, np.int64)  # the next cell to begin
        self.open = True  # whether more cells may be handed over
        self._advance = advance
        self._handed = collections.deque[tuple[int, np.ndarray]]()
        self._changed = threading.Condition()

    def claim(self, count: int) -> np.ndarray:
        """Up to ``count`` cells that nobody else will begin."""
        first = self._advance(self.cursor.ctypes.data, max(count, 0))
        return np.arange(first, min(first + count, len(self.inputs)))

    def wanted(self) -> int:
        """How many more cells in mid-flight the CPU could use."""
        return max(0, _BACKLOG * self.lanes - len(self._handed))

    def hand(self, cells: np.ndarray, states: np.ndarray) -> None:
        with self._changed:
            self._handed.extend(zip(cells.tolist(), states, strict=True))
            self._changed.notify_all()

    def take(self, count: int) -> list[tuple[int, np.ndarray]]:
        with self._changed:
            return [self._handed.popleft() for _ in range(min(count, len(self._handed)))]

    @property
    def backlog(self) -> bool:
        return bool(self._handed)

    def close(self) -> None:
        with self._changed:
            self.open = False
            self._changed.notify_all()

    def wait(self) -> bool:
        """Whether there are cells to take, once that is known."""
        with self._changed:
            self._changed.wait_for(lambda: self._handed or not self.open)
            return bool(self._handed)

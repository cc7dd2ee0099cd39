"""What a GPU and the CPU's threads share in a run: the cells to begin, and those handed over."""

from __future__ import annotations

import threading
from collections.abc import Callable

import numpy as np

# Of the cursor: the next cell to begin, and the next row, the rows and the address of those handed over.
_BEGUN, _RESUMED, _HANDED, _TABLE = range(4)


class Relay:
    """The CPU's threads take both kinds of cell without coming back to Python.

    ``advance(address, count)`` adds to a counter atomically, and returns its old value. Threads that
    do come back to Python, as XLA's do, need none: they call ``begin`` and ``resume``.
    """

    def __init__(
        self,
        inputs: np.ndarray,
        threads: int,
        width: int,
        advance: Callable[[int, int], int] | None = None,
    ) -> None:
        self.inputs = np.ascontiguousarray(inputs, float)
        self.threads, self.lanes = threads, threads * width  # of the CPU
        self.cursor = np.zeros(4, np.int64)
        self.table = np.empty((0, 2), np.int64)  # each row has a cell, and its state's words
        self._open, self._advance, self._claimed = True, advance, 0
        self._seconds, self._rounds = 0.0, 0
        self._changed = threading.Condition()

    def _add(self, which: int, count: int) -> int:
        if self._advance:
            return self._advance(self.cursor[which:].ctypes.data, count)
        with self._changed:
            self.cursor[which] += count
            return int(self.cursor[which]) - count

    @property
    def fresh(self) -> int:
        """Cells that nobody has begun or claimed."""
        return max(0, len(self.inputs) - int(self.cursor[_BEGUN]))

    @property
    def supply(self) -> int:
        """Cells that the CPU could take now."""
        return self.fresh + int(self.cursor[_HANDED] - self.cursor[_RESUMED])

    @property
    def taken(self) -> int:
        """By the CPU, so far."""
        return len(self.inputs) - self._claimed + int(self.cursor[_HANDED]) - self.supply

    def spent(self, seconds: float, rounds: int) -> None:
        with self._changed:
            self._seconds, self._rounds = self._seconds + seconds, self._rounds + rounds

    def worth(self, rounds: int) -> float:
        """The seconds that one of the CPU's threads would need for so many rounds of single cells."""
        return rounds * self._seconds / max(self._rounds, 1)

    @property
    def rounds_per_second(self) -> float:
        """Of single cells, on all the CPU's threads. It is 0 until one of them has reported."""
        return self.threads * self._rounds / self._seconds if self._seconds else 0.0

    def begin(self, count: int) -> np.ndarray:
        """Take up to ``count`` cells that nobody else will begin."""
        first = self._add(_BEGUN, max(count, 0))
        return np.arange(first, min(first + count, len(self.inputs)))

    def claim(self, count: int) -> np.ndarray:
        """As ``begin``, for the GPU."""
        cells = self.begin(count)
        self._claimed += len(cells)
        return cells

    def resume(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Take up to ``count`` cells that were handed over, with their states' words."""
        with self._changed:
            count = min(count, int(self.cursor[_HANDED] - self.cursor[_RESUMED]))
            rows = self.table[self._add(_RESUMED, count) :][:count]
        return rows[:, :1].ravel(), rows[:, 1:].view(float)

    @property
    def exhausted(self) -> bool:
        """Whether the CPU will get no more cells."""
        return not self._open and not self.supply

    def hand(self, cells: np.ndarray, words: np.ndarray) -> None:
        """Each cell at most once."""
        if not self.table.size:  # its pages are paid for as they are used
            self.table = np.empty((len(self.inputs), 1 + words.shape[1]), np.int64)
            self.cursor[_TABLE] = self.table.ctypes.data
        rows = self.table[self.cursor[_HANDED] :][: len(cells)]
        rows[:, 0], rows[:, 1:] = cells, words.view(np.int64)
        with self._changed:
            self._add(_HANDED, len(cells))
            self._changed.notify_all()

    def close(self) -> None:
        """No more cells will be handed over."""
        with self._changed:
            self._open = False
            self._changed.notify_all()

    def wait(self) -> bool:
        """Whether there are cells to take, once that is known."""
        with self._changed:
            self._changed.wait_for(lambda: self.supply or not self._open)
            return bool(self.supply)

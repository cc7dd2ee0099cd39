"""What running kernels share with their caller: progress, counts and the order to stop."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")


class Stopped(Exception):
    """Another thread failed, or the user interrupted."""


class Monitor:
    """Kernels report here after each launch."""

    def __init__(self, on_cells: Callable[[int], object] | None = None) -> None:
        self.stop = threading.Event()
        self.lane_steps: list[int] = []  # by launch: the steps of all lanes, busy or idle
        self._on_cells = on_cells
        self._lock = threading.Lock()

    def uncounted(self) -> Monitor:
        """For cells that run a second time, and must not advance the progress bar again."""
        other = copy.copy(self)
        other._on_cells = None
        return other

    def launched(self, cells: int, lane_steps: int) -> None:
        with self._lock:
            self.lane_steps.append(lane_steps)
            if self._on_cells and cells:
                self._on_cells(cells)
        if self.stop.is_set():
            raise Stopped


def in_threads(work: Callable[[int], T], threads: int, monitor: Monitor) -> list[T]:
    """``work(0)``, ``work(1)``, ... at once. An error or Ctrl-C stops all of them."""
    if threads <= 1:
        return [work(0)]
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(work, index) for index in range(threads)]
            while True:
                done, pending = wait(futures, 0.2, FIRST_EXCEPTION)  # Windows needs the timeout
                if not pending or any(future.exception() for future in done):
                    break
        except BaseException:
            monitor.stop.set()
            raise
        if pending:
            monitor.stop.set()
    # The cause comes before the threads that it stopped.
    for future in sorted(futures, key=lambda future: isinstance(future.exception(), Stopped)):
        future.result()
    return [future.result() for future in futures]

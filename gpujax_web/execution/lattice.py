"""Runs an analysis other than a sweep over a lattice, in blocks on all of this machine's devices."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gpujax_web.backends import dispatch
from gpujax_web.backends.monitor import Monitor
from gpujax_web.execution import blocks
from gpujax_web.execution.grid import Grid, Values
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import Setup
from gpujax_web.results import reporting
from gpujax_web.shapes import Attributes

T = TypeVar("T")

_GPU_WORDS = 2**26  # numbers that a card's block may report: half a GiB


class Lattice:
    def __init__(self, setup: Setup, cells: Grid, backend: dispatch.Backend | None = None) -> None:
        self.setup, self.cells = setup, cells
        self.backends = [backend] if backend else dispatch.local_backends()
        self.monitor = Monitor(None, reporting.warner(), dispatch.describe(self.backends))

    def map(
        self,
        work: Callable[[Runner, Values], T],
        size: int,
        words: int,
        cells: np.ndarray | None = None,
    ) -> list[T]:
        """Each block's result, in order. A CPU takes ``size`` cells, which report ``words`` each."""
        chosen = np.arange(self.cells.count) if cells is None else cells
        count, results = len(chosen), dict[int, T]()
        if self.backends[0].wide:
            size = max(size, min(blocks.GPU_BLOCK, _GPU_WORDS // words))
        size = min(size, -(-count // len(self.backends)))

        def compute(first: int, backend: dispatch.Backend) -> None:
            values = self.cells.values(chosen[first : first + size])
            results[first] = work(Runner(self.setup, backend, self.monitor), values)

        Runner(self.setup).check_angles()  # which also traces the field, once for all threads
        blocks.share(compute, list(range(0, count, size)), self.backends, self.monitor)
        return [results[first] for first in sorted(results)]

    def describe(self, kind: str) -> Attributes:
        device = self.monitor.device
        return self.setup.describe(kind, self.cells.coords, device, self.monitor.kernels)

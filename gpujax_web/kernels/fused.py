"""The fused kernel: a cell in each thread of a card, with the CPU's cores working alongside."""

from __future__ import annotations

import functools
import threading
from typing import TYPE_CHECKING

import numpy as np

from gpujax_web.compiler.graph import F32, LIBM, Unsupported
from gpujax_web.compiler.program import Rows
from gpujax_web.kernels.launcher import Lanes, Launcher
from gpujax_web.kernels.monitor import Monitor, in_threads
from gpujax_web.kernels.simd import SimdKernel

if TYPE_CHECKING:
    from warp import Kernel

_CHECKED_CELLS, _CHECKED_ROUNDS = 4, 3
_NARROWEST = 32  # threads: one warp
_GAVE_UP = (
    "The GPU's kernel is not used, because {}. The CPU does its work, with the same results. "
    "Run `gpujax-web check`, and report what it prints; JAX_PLATFORMS=cpu silences this warning."
)
_NO_MEMORY = (
    "The GPU has too little free memory, so the CPU does its work, with the same results. Close "
    "other programs that use it, or set XLA_PYTHON_CLIENT_PREALLOCATE=false before importing JAX."
)


def _out_of_memory(error: Exception) -> bool:
    return any(words in str(error).lower() for words in ("failed to allocate", "out of memory"))


class FusedKernel:
    """``device`` is Warp's name for a card, or ``"cpu"``.

    If ``forced``, every cell begins on the device, however few there are.
    """

    def __init__(self, simd: SimdKernel, device: str, forced: bool) -> None:
        from gpujax_web.kernels import card  # an optional extra

        self.simd, self.device, self.forced, self._card = simd, device, forced, card
        self.program = simd.program
        self.size = card.size(device, simd.layout)
        self.notice = ""  # why the device is not used, once that is known
        self._checked = False
        self._lock = threading.Lock()

    @functools.cached_property
    def _code(self) -> Kernel:
        code = self._card.define(self.simd.lowered)
        self._card.load(code, self.device)
        return code

    def _lanes(self, width: int) -> Lanes:
        return self._card.WarpLanes(self._code, self.simd.lowered, self.device, width)

    def run(self, inputs: np.ndarray, threads: int, monitor: Monitor) -> Rows:
        if self.notice or len(inputs) < (1 if self.forced else self.size.filled):
            monitor.notice(self.notice)
            return self.simd.run(inputs, threads, monitor)
        relay = self.simd.relay(inputs, threads)
        launcher = Launcher(relay, self.program.steps, monitor)

        def work(index: int) -> list[np.ndarray]:
            if index:
                return self.simd.work(relay, monitor, begin=not self.forced)
            try:
                self._drive(launcher)
            finally:
                relay.close()
            return launcher.tables  # before the CPU's, which hold the same cells' later rows

        tables = [table for part in in_threads(work, threads + 1, monitor) for table in part]
        left = np.append(launcher.waiting, relay.claim(len(inputs)))
        if len(left):  # the card gave up
            for table in self.simd.tables(inputs[left], threads, monitor):
                table[:, 0] = left[table[:, 0].astype(int)]
                tables.append(table)
        return self.program.rows(tables)

    def _drive(self, launcher: Launcher) -> None:
        """After an out-of-memory error, the card's cells start again in half as many threads."""
        width = min(self.size.width, len(launcher.relay.inputs))
        while not self.notice:
            try:
                if self._trusted(launcher.relay.inputs):
                    return launcher.run(self._lanes(width))
            except (RuntimeError, Unsupported) as error:
                launcher.restart()
                if not _out_of_memory(error):
                    self.notice = _GAVE_UP.format(f"it failed ({error})")
                elif width <= _NARROWEST:  # memory may be free again for the next run
                    return launcher.monitor.notice(_NO_MEMORY)
                width //= 2
        launcher.monitor.notice(self.notice)

    def _trusted(self, inputs: np.ndarray) -> bool:
        """At first use, compare a few cells' first rounds with the CPU's."""
        with self._lock:
            if not self._checked:
                cells = np.arange(_CHECKED_CELLS)
                few = inputs[cells * (len(inputs) - 1) // (_CHECKED_CELLS - 1)]
                if not all(self._agrees(row) for row in few):
                    self.notice = _GAVE_UP.format("its first steps differ from the CPU's")
                self._checked = True
        return not self.notice

    def _agrees(self, inputs: np.ndarray) -> bool:
        lanes = self._lanes(1)
        done = lanes.launch(np.full(1, -1), np.append(0, inputs)[None], _CHECKED_ROUNDS)
        found = np.append(lanes.states(np.zeros(1, int)), done.rows)
        expected = np.append(*self.simd.first_rounds(inputs, done.rounds))
        if found.shape != expected.shape:
            return False
        program = self.simd.lowered
        if any(node.op in LIBM for graph in program.graphs.values() for node in graph.nodes):
            # The two C libraries round differently, and the choice of steps magnifies that.
            return bool(np.isclose(found, expected, 0.05, 1e-6, equal_nan=True).mean() > 0.8)
        # All else is the same arithmetic, but only the CPU flushes subnormal numbers to zero.
        rtol, atol = (1e-4, 1e-18) if F32 in program.state else (1e-10, 1e-200)
        return np.allclose(found, expected, rtol, atol, equal_nan=True)

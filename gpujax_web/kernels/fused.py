"""The fused kernel: a cell in each thread of a card, with the CPU's cores working alongside."""

from __future__ import annotations

import contextlib
import threading
import time
from typing import TYPE_CHECKING

import numpy as np

from gpujax_web.compiler.graph import F32
from gpujax_web.compiler.links import NO_LISTS
from gpujax_web.compiler.program import Rows
from gpujax_web.kernels.launcher import Lanes, Launcher
from gpujax_web.kernels.monitor import Card, Monitor, in_threads
from gpujax_web.kernels.relay import Relay
from gpujax_web.kernels.simd import SimdKernel

if TYPE_CHECKING:
    from gpujax_web.kernels.building import Build
    from gpujax_web.kernels.modules import Code

# The check at first use. Its lanes span three warps and two blocks, and neighbours hold unlike cells.
_CHECKED_CELLS, _CHECKED_LANES, _CHECKED_ROUNDS = 7, 70, 3
_MAGNIFIED, _MOSTLY = 100, 0.9  # where rounding differs: the slack, and the share that must agree
_NARROWEST = 32  # lanes
_GLANCE = 0.002  # seconds between looks at the CPU's progress, at first
_FIRST_COST = 0.01  # seconds that a run on the card costs the host, until that is measured
_WORTH_COMPILING = 0.1  # seconds that the CPU has spent on a program, with cells to spare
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
    """If ``forced``, every cell begins on the device, however few there are."""

    def __init__(self, simd: SimdKernel, build: Build, card: Card, forced: bool) -> None:
        self.simd, self.build, self.card, self.forced = simd, build, card, forced
        self.program = simd.program
        self.notice = ""  # why the device is not used, once that is known
        self._cost = _FIRST_COST  # a run that the CPU would end sooner than this is left to it
        self._alone = 0.0  # seconds that the CPU has run the program without the card
        self._checked = False
        self._lock = threading.Lock()

    def run(
        self, inputs: np.ndarray, threads: int, monitor: Monitor, lists: np.ndarray = NO_LISTS
    ) -> Rows:
        if self.notice or len(inputs) <= (0 if self.forced else 2 * threads * self.simd.lanes):
            monitor.notice(self.notice)
            return self.simd.run(inputs, threads, monitor)
        relay, spent = self.simd.relay(inputs, threads), list[float]()
        launcher = Launcher(relay, self.program.steps, monitor)
        launcher.waiting = relay.claim(len(inputs) * self.forced)

        def work(index: int) -> list[np.ndarray]:
            if index:
                return self.simd.work(relay, monitor)
            try:
                if code := self._once_it_pays(relay, monitor):
                    spent.append(self._drive(code, launcher, lists))
            finally:
                relay.close()
            monitor.notice(self.notice)
            return launcher.tables  # before the CPU's, which hold the same cells' later rows

        tables = [table for part in in_threads(work, threads + 1, monitor) for table in part]
        if len(left := launcher.waiting):  # the card gave up
            for table in self.simd.tables(inputs[left], threads, monitor):
                table[:, 0] = left[table[:, 0].astype(int)]
                tables.append(table)
        elif launcher.work:
            saved = relay.worth(launcher.work)
            self._cost = max(self._cost, saved) if saved < spent[0] else min(self._cost, spent[0])
        return self.program.rows(tables)

    def _once_it_pays(self, relay: Relay, monitor: Monitor) -> Code | None:
        """Watches the CPU until the code is there and the card is worth starting, or nothing is left."""
        began, before = time.perf_counter(), self._alone
        while relay.fresh or self.forced:
            time.sleep(max(_GLANCE, min(time.perf_counter() - began, 1) / 20))
            monitor.advance(0, {})
            waited = time.perf_counter() - began
            # The first cells only fill the lanes, and say nothing of the pace.
            left = waited * relay.fresh / max(relay.taken - 2 * relay.lanes, 1)
            self._alone = before + waited
            if self.forced or left > 2 * self._cost:
                wanted = self.forced or self._alone > _WORTH_COMPILING
                try:
                    with contextlib.suppress(TimeoutError):
                        if code := self.build.on(self.card.alias, wanted).result(_GLANCE):
                            return code
                except RuntimeError as error:
                    self._fail(error, monitor)
                    break
        return None

    def _fail(self, error: Exception, monitor: Monitor) -> None:
        """Memory may be free again for the next run."""
        if _out_of_memory(error):
            monitor.notice(_NO_MEMORY)
        else:
            self.notice = _GAVE_UP.format(f"it failed ({error})")

    def _drive(self, code: Code, launcher: Launcher, lists: np.ndarray) -> float:
        """Returns the host's seconds. Out of memory, the card's cells start again in half as many threads."""
        from gpujax_web.kernels import card  # an optional extra

        def lanes(width: int) -> Lanes:
            return card.WarpLanes(code, self.simd.layout, self.card, width, lists)

        inputs, width = launcher.relay.inputs, 0
        while True:
            try:
                with self._lock:
                    if not self._checked and not self._agrees(code, lanes(_CHECKED_LANES), inputs):
                        self.notice = _GAVE_UP.format("its first steps differ from the CPU's")
                    self._checked = True
                if self.notice:
                    return 0
                # The driver has by now set aside what it wants for the threads' stacks.
                width = width or min(
                    card.width(self.card.alias, code, self.simd.layout), len(inputs)
                )
                began = time.thread_time()
                launcher.run(lanes(width))
                return time.thread_time() - began
            except RuntimeError as error:
                launcher.restart()
                if not _out_of_memory(error) or width <= _NARROWEST:
                    self._fail(error, launcher.monitor)
                    return np.inf
                width //= 2

    def _agrees(self, code: Code, lanes: Lanes, inputs: np.ndarray) -> bool:
        """Whether a few cells' first rounds are as on the CPU, and the same in every lane."""
        few = inputs[np.arange(_CHECKED_CELLS) * (len(inputs) - 1) // (_CHECKED_CELLS - 1)]
        numbers, layout = np.arange(lanes.width), self.simd.layout
        cells, queue = np.full(lanes.width, -1), np.c_[numbers, few[numbers % _CHECKED_CELLS]]
        found = [list[np.ndarray]() for _ in numbers]
        for _ in range(_CHECKED_ROUNDS):  # singly, so that no thread takes a second cell
            done = lanes.launch(cells, queue, 1)
            cells, queue = done.cells, queue[:0]
            for row in done.rows:
                found[int(row[0])].append(row[1:])
            if not (cells >= 0).any():
                break
        for lane, words in zip(numbers[cells >= 0], lanes.states(numbers)[cells >= 0], strict=True):
            found[cells[lane]].append(layout.values(words[:, None], 0))
        every = [np.concatenate([np.empty(0), *parts]) for parts in found]
        if not all(np.array_equal(it, every[k % len(few)], True) for k, it in enumerate(every)):
            return False
        return all(self._close(*pair, code.traits.exact) for pair in zip(every, few, strict=False))

    @np.errstate(invalid="ignore")
    def _close(self, found: np.ndarray, inputs: np.ndarray, exact: bool) -> bool:
        """Only the CPU flushes subnormal numbers to zero."""
        expected = self.simd.first_rounds(inputs, _CHECKED_ROUNDS)
        rtol, atol = (1e-4, 1e-18) if F32 in self.simd.layout.state else (1e-10, 1e-200)
        if exact:
            return found.shape == expected.shape and np.allclose(found, expected, rtol, atol, True)
        # The two C libraries differ in the last bit. The CPU shows what a like change can grow to.
        jolted = np.where(inputs % 1 > 0, inputs * (1 + rtol / 100), inputs)
        if (other := self.simd.first_rounds(jolted, _CHECKED_ROUNDS)).shape != expected.shape:
            return True
        slack = atol + _MAGNIFIED * np.nan_to_num(np.abs(other - expected))
        return found.shape == expected.shape and bool(
            np.isclose(found, expected, _MAGNIFIED * rtol, slack, True).mean() > _MOSTLY
        )

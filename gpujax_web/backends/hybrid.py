"""Runs a program on the CPU's threads and a GPU at once.

The CPU begins at once, and the GPU joins when its code is ready and the cells that are left repay
starting it. If the GPU fails, its cells begin again on the CPU, so no result is lost.
"""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import math
import threading
import time
from concurrent.futures import Future
from typing import Protocol

import numpy as np

from gpujax_web.backends import background, notices
from gpujax_web.backends.device import GpuError, OutOfGpuMemory
from gpujax_web.backends.inputs import Inputs
from gpujax_web.backends.launcher import Lanes, Launcher
from gpujax_web.backends.monitor import Monitor, in_threads
from gpujax_web.backends.relay import Relay
from gpujax_web.compiler.links import NO_LISTS
from gpujax_web.compiler.program import Program, Rows

_NARROWEST = 32  # lanes, below which a GPU with little memory is given up
_POLL = 0.002  # seconds between looks at the CPU's progress, at first
FIRST_COST = 0.01  # seconds that a run on the GPU costs the host, until that is measured


class CpuKernel(Protocol):
    """A kernel whose threads can share a run with a GPU."""

    program: Program

    @property
    def lanes(self) -> int:
        """The number of lanes that one thread has."""

    def run(self, inputs: Inputs, threads: int, monitor: Monitor) -> Rows:
        """Run all cells on the CPU alone, and return their rows in order."""

    def relay(self, inputs: Inputs, threads: int) -> Relay:
        """Make the queue of a run."""

    def work(self, relay: Relay, monitor: Monitor) -> list[np.ndarray]:
        """Take cells from the queue on this thread until none are left, and return their rows."""

    def tables(self, inputs: Inputs, threads: int, monitor: Monitor) -> list[np.ndarray]:
        """Run all cells on the CPU alone, and return their rows."""


class Accelerator(abc.ABC):
    """One way to run one program on one GPU, and what earlier runs have shown about it."""

    def __init__(self) -> None:
        self.notice = ""  # why it cannot be used, once that is known
        self.cost = FIRST_COST  # a run that the CPU would end sooner than this is left to it
        self.cpu_seconds = 0.0  # for which the CPU has run the program without it
        self._loading: Future[bool] | None = None
        self._loading_lock = threading.Lock()

    @abc.abstractmethod
    def load(self, compiling: bool) -> bool:
        """Make the code ready, and return whether it is. Without ``compiling``, only from the cache."""

    @abc.abstractmethod
    def worth_compiling(self, seconds_left: float) -> bool:
        """Return whether to compile, given ``cpu_seconds`` and the CPU's time to the run's end."""

    @abc.abstractmethod
    def usable(self, lists: np.ndarray) -> bool:
        """Return whether it can run cells that point to these lists of links."""

    @abc.abstractmethod
    def capacity(self) -> int:
        """Return the number of lanes that fills the GPU."""

    @abc.abstractmethod
    def admit(self, relay: Relay, monitor: Monitor, lists: np.ndarray, forced: bool) -> int:
        """Try the loaded code on a run's cells. Return the lanes to use, or 0 to leave it to the CPU."""

    @abc.abstractmethod
    def lanes(self, width: int, lists: np.ndarray) -> contextlib.AbstractContextManager[Lanes]:
        """Allocate lanes on the GPU."""

    def loading(self, compiling: bool) -> Future[bool]:
        """Start ``load`` in the background, unless that is done. After a failure, the next call retries."""
        with self._loading_lock:
            future = self._loading
            if future and future.done() and future.exception():
                self._loading = None
                return future
            if not future or (compiling and future.done() and not future.result()):
                future = self._loading = background.start(lambda: self.load(compiling))
            return future

    def give_up(self, error: GpuError) -> str:
        """Record a failure, and return the warning for it. Memory may be free again for the next run."""
        if isinstance(error, OutOfGpuMemory):
            return notices.NO_MEMORY
        self.notice = notices.failed(str(error))
        return self.notice


@dataclasses.dataclass(frozen=True)
class HybridKernel:
    """A CPU's kernel, helped by the first of ``accelerators`` that can be used."""

    cpu: CpuKernel
    accelerators: tuple[Accelerator, ...]
    forced_from: float = math.inf  # cells, from which a run waits for the GPU and begins there

    @property
    def program(self) -> Program:
        return self.cpu.program

    def run(
        self, inputs: Inputs, threads: int, monitor: Monitor, lists: np.ndarray = NO_LISTS
    ) -> Rows:
        usable = [accelerator for accelerator in self.accelerators if accelerator.usable(lists)]
        for accelerator in self.accelerators:
            monitor.notice(accelerator.notice)
        forced = len(inputs) >= self.forced_from
        if (
            not usable
            or not len(inputs)
            or not (forced or len(inputs) > 2 * threads * self.cpu.lanes)
        ):
            return self.cpu.run(inputs, threads, monitor)
        relay = self.cpu.relay(inputs, threads)
        gpu = _GpuShare(usable[0], Launcher(relay, self.program.steps, monitor), lists, forced)

        def work(index: int) -> list[np.ndarray]:
            return self.cpu.work(relay, monitor) if index else gpu.work()

        # The GPU's rows come first, since the CPU's hold the same cells' later rows.
        tables = [table for part in in_threads(work, threads + 1, monitor) for table in part]
        abandoned = gpu.launcher.waiting
        if len(abandoned):
            for table in self.cpu.tables(Inputs(inputs[abandoned]), threads, monitor):
                table[:, 0] = abandoned[table[:, 0].astype(int)]
                tables.append(table)
        else:
            gpu.update_cost()
        return self.program.rows(tables)


class _GpuShare:
    """The GPU's part in one run."""

    def __init__(
        self, accelerator: Accelerator, launcher: Launcher, lists: np.ndarray, forced: bool
    ) -> None:
        self.accelerator, self.launcher = accelerator, launcher
        self.relay, self.monitor = launcher.relay, launcher.monitor
        self.lists, self.forced = lists, forced
        self.host_seconds = math.inf  # that the launches cost this thread
        if forced:
            launcher.waiting = self.relay.claim(len(self.relay.inputs))

    def work(self) -> list[np.ndarray]:
        """Take part in the run if that pays, and return the rows that the GPU reported."""
        try:
            if self._wait_until_worthwhile():
                self._launch_all()
        except GpuError as error:
            self.monitor.notice(self.accelerator.give_up(error))
        finally:
            self.relay.close()
        return self.launcher.tables

    def _wait_until_worthwhile(self) -> bool:
        """Watch the CPU until the code is ready and the GPU is worth starting, or no cell is left."""
        accelerator, relay = self.accelerator, self.relay
        began, before = time.perf_counter(), accelerator.cpu_seconds
        while relay.fresh or self.forced:
            time.sleep(max(_POLL, min(time.perf_counter() - began, 1) / 20))
            self.monitor.advance(0, {})
            waited = time.perf_counter() - began
            # The first cells only fill the lanes, and say nothing of the pace.
            left = waited * relay.fresh / max(relay.taken - 2 * relay.lanes, 1)
            accelerator.cpu_seconds = before + waited
            if self.forced or left > 2 * accelerator.cost:
                compiling = self.forced or accelerator.worth_compiling(left)
                with contextlib.suppress(TimeoutError):
                    if accelerator.loading(compiling).result(_POLL):
                        return True
        return False

    def _launch_all(self) -> None:
        """Launch until no cell is left. Out of memory, the GPU's cells begin again in half the lanes."""
        width = self.accelerator.admit(self.relay, self.monitor, self.lists, self.forced)
        while width:
            began = time.thread_time()
            try:
                with self.accelerator.lanes(width, self.lists) as lanes:
                    self.launcher.run(lanes)
            except GpuError as error:
                self.launcher.restart()
                if not isinstance(error, OutOfGpuMemory) or width <= _NARROWEST:
                    raise
                width //= 2
            else:
                self.host_seconds = time.thread_time() - began
                return

    def update_cost(self) -> None:
        """Leave runs of this size to the CPU if the GPU saved less time than it cost the host."""
        if not self.launcher.work:
            return
        saved, cost = self.relay.thread_seconds(self.launcher.work), self.accelerator.cost
        paid = saved >= self.host_seconds
        self.accelerator.cost = min(cost, self.host_seconds) if paid else max(cost, saved)

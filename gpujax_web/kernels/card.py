"""The fused kernel's memory and launches on one device, through NVIDIA Warp.

The same calls drive a card and Warp's CPU device.
"""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import warp as wp

from gpujax_web.compiler.slots import Lowered
from gpujax_web.kernels.launcher import QUEUE, Launch
from gpujax_web.kernels.modules import BLOCK, Code, quietly
from gpujax_web.kernels.monitor import Card

if TYPE_CHECKING:
    Buffer = wp.array[wp.float64 | wp.int32 | wp.int64]

_CPU_WIDTH = 64  # Warp's CPU device runs its threads one after another
_ROOM = 4  # rows for each thread that a launch may report
_COUNTS = 5  # as in thread.c
_LONGEST = 2**31 - 1  # words in one of Warp's arrays
_SHORTEST_NAP, _NAP = 2e-4, 1 / 8  # seconds; and the share of the wait so far
_OVERDUE = 2  # seconds. A stream with a fault never says that it is done, so it is then waited for

_in_use = threading.Lock()  # Warp's current device and stream are the same for all threads


@functools.cache
def cards() -> dict[Card, bool]:
    """Each that Warp sees, and whether it can compile for it."""
    with quietly():
        oldest = min(wp.get_cuda_supported_archs(), default=np.inf)
        return {Card(it.alias, it.name): it.arch >= oldest for it in wp.get_cuda_devices()}


def driver_is_old() -> bool:
    with quietly():
        driver, toolkit = wp.get_cuda_driver_version(), wp.get_cuda_toolkit_version()
    return bool(driver and toolkit and driver[0] < toolkit[0])


def _reported(program: Lowered) -> int:
    """Words for each thread, which also hold its state on the way to the CPU."""
    return max((_ROOM + 1) * (program.row + 1), len(program.state))


def width(device: str, code: Code, program: Lowered) -> int:
    """As many cells as the device runs at once, within half of the memory that is free now."""
    it = wp.get_device(device)
    if it.is_cpu:
        return _CPU_WIDTH
    words = code.traits.words + QUEUE * (program.inputs + 1) + _reported(program)
    fit = min(it.free_memory // 16, _LONGEST) // words // BLOCK * BLOCK
    return max(BLOCK, min(code.traits.resident // code.traits.team * it.sm_count, fit))


class WarpLanes:
    """``width`` cells on a device. They have a stream of their own, so others' launches overlap."""

    def __init__(
        self, code: Code, program: Lowered, card: Card, width: int, lists: np.ndarray
    ) -> None:
        self.code, self.program, self.card, self.width = code, program, card, width
        self._device = wp.get_device(card.alias)
        words, team, _ = code.traits
        tile = code.traits.tile
        self._team = team if self._device.is_cuda else 1
        with _in_use:
            self._stream = wp.Stream(self._device) if self._device.is_cuda else None
        with self._turn():
            self._memory = self._empty(-(-width // tile) * tile * words, wp.float64)
            self._queue = self._empty(QUEUE * width * (program.inputs + 1), wp.float64)
            self._rows = self._empty(width * _reported(program), wp.float64)
            self._numbers = self._empty(_COUNTS + width, wp.int32)
            self._places = self._empty(width, wp.int32)
            self._lists = self._empty(len(lists) + 1, wp.int64)
            self._send(lists, self._lists)
        self._shift = self._lists.ptr - lists.ctypes.data

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        with _in_use, wp.ScopedStream(self._stream, sync_enter=False):
            yield

    def _empty(self, count: int, dtype: type) -> Buffer:
        return wp.empty(count, dtype=dtype, device=self._device)

    def _send(self, values: np.ndarray, target: Buffer) -> None:
        """A copy from the host's ordinary memory has been read by the time that it returns."""
        if values.size:
            host = wp.array(values.ravel(), dtype=target.dtype, device="cpu", copy=False)
            wp.copy(target, host, count=values.size)

    def _fetched(self, source: Buffer, values: np.ndarray) -> np.ndarray:
        if values.size:
            host = wp.array(values.ravel(), dtype=source.dtype, device="cpu", copy=False)
            with self._turn():
                wp.copy(host, source, count=values.size)
                wp.synchronize_stream(self._stream or "cpu")
        return values

    def _run(
        self, kernel: wp.Kernel, threads: int, numbers: np.ndarray, *args: Buffer | int
    ) -> None:
        """CUDA's own way to wait would keep a core spinning."""
        with self._turn():
            self._send(numbers.astype(np.int32), self._numbers)
            wp.launch(kernel, threads, [*args], device=self._device, block_dim=BLOCK)
        began = time.perf_counter()
        while self._stream and not self._stream.is_complete:
            if (waited := time.perf_counter() - began) > _OVERDUE:
                return wp.synchronize_stream(self._stream)
            time.sleep(max(_SHORTEST_NAP, _NAP * waited))

    def launch(self, cells: np.ndarray, queue: np.ndarray, rounds: int) -> Launch:
        with self._turn():
            self._send(queue, self._queue)
        numbers, arrays = np.r_[[0] * _COUNTS, cells], (self._memory, self._numbers, self._queue)
        sizes = len(queue), _ROOM * self.width, rounds, self._shift
        self._run(self.code.follow, self._team * len(cells), numbers, *arrays, self._rows, *sizes)
        numbers = self._fetched(self._numbers, np.zeros(len(numbers), np.int32)).astype(int)
        taken, written, finished, rounds, work = numbers[:_COUNTS].tolist()
        if not rounds:
            raise RuntimeError("the kernel did not run")
        rows = self._fetched(self._rows, np.empty((written, self.program.row + 1)))
        return Launch(numbers[_COUNTS:], rows, min(taken, len(queue)), finished, rounds, work)

    def _state_of(self, lanes: np.ndarray) -> np.ndarray:
        """Where it begins in the memory."""
        words, tile = self.code.traits.words, self.code.traits.tile
        return (lanes // tile * words + self.program.state_at) * tile + lanes % tile

    def _copy(self, lanes: np.ndarray, target: Buffer, starts: np.ndarray, stride: int) -> None:
        with self._turn():
            self._send(starts.astype(np.int32), self._places)
        arrays = self._memory, target, self._numbers, self._places
        sizes = self.code.traits.tile, stride, len(self.program.state)
        self._run(self.code.copy, len(lanes), self._state_of(lanes), *arrays, *sizes)

    def move(self, old: np.ndarray, new: np.ndarray) -> None:
        self._copy(old, self._memory, self._state_of(new), self.code.traits.tile)

    def states(self, lanes: np.ndarray) -> np.ndarray:
        words = len(self.program.state)
        self._copy(lanes, self._rows, words * np.arange(len(lanes)), 1)
        return self._fetched(self._rows, np.empty((len(lanes), words)))

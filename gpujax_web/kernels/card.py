"""The fused kernel's code and memory on one device, through NVIDIA Warp.

The same calls drive a card and Warp's CPU device. Warp reads the annotations here while the module
runs, so they are not postponed.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np
import warp as wp

from gpujax_web.compiler import c, slots
from gpujax_web.compiler.c import TILE
from gpujax_web.compiler.slots import Lowered
from gpujax_web.kernels.launcher import Launch, Size

if TYPE_CHECKING:
    Buffer = wp.array[wp.float64 | wp.int32]

BLOCK = 64  # threads; small blocks spread a narrow launch over all multiprocessors
_RESIDENT = 256  # threads that fit a multiprocessor's 65,536 registers, at 255 each
_FILLED = 128  # threads that give each of a multiprocessor's four schedulers a warp
_CPU_WIDTH = 64  # Warp's CPU device runs its threads one after another
_ROOM = 4  # rows for each thread that a launch may report

_Reals: Any = wp.array(dtype=wp.float64)
_Integers: Any = wp.array(dtype=wp.int32)
_compiling = threading.RLock()  # Warp's compiler and its settings are shared by all threads
_in_use = collections.defaultdict[str, threading.Lock](threading.Lock)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without Warp's greeting and progress lines. What goes wrong is raised instead."""
    name, silent = ("log_level", 40) if hasattr(wp.config, "log_level") else ("quiet", True)
    with _compiling:
        usual = getattr(wp.config, name)
        setattr(wp.config, name, silent)
        try:
            wp.init()
            yield
        finally:
            setattr(wp.config, name, usual)


@functools.cache
def cards() -> dict[str, str]:
    """Warp's name for each card that it can drive, and the maker's."""
    with quietly():
        return {device.alias: device.name for device in wp.get_cuda_devices()}


def driver_is_old() -> bool:
    with quietly():
        driver, toolkit = wp.get_cuda_driver_version(), wp.get_cuda_toolkit_version()
    return bool(driver and toolkit and driver[0] < toolkit[0])


def size(device: str, program: Lowered) -> Size:
    """As many threads as the device runs at once, within half of its free memory."""
    with quietly():
        it = wp.get_device(device)
    if it.is_cpu:
        return Size(_CPU_WIDTH, 0)
    words = 2 * program.slots + 2 * (program.inputs + 1) + (_ROOM + 1) * (program.row + 1)
    fit = it.free_memory // (16 * words) // BLOCK * BLOCK
    width = max(BLOCK, min(_RESIDENT * it.sm_count, fit))
    return Size(width, min(width, _FILLED * it.sm_count))


def define(program: Lowered) -> wp.Kernel:
    """The Warp kernel, not yet compiled for any device."""
    layout = {name: getattr(program, name) for name in ("slots", "inputs", "row", "row_at")}
    flags = {
        name.lower(): getattr(slots, name) for name in ("FRESH", "REPORT", "DONE", "INPUTS_AT")
    }
    body = Template((files(__package__) / "thread.c").read_text()).substitute(
        layout | flags, functions=c.source(program), tile=TILE
    )

    def thread(
        lane: int, memory: _Reals, cells: _Integers, queue: _Reals, rows: _Reals,
        counts: _Integers, queued: int, room: int, rounds: int,
    ) -> None: ...  # fmt: skip

    with quietly():
        native = wp.func_native(body)(thread)

        def follow(
            memory: _Reals, cells: _Integers, queue: _Reals, rows: _Reals,
            counts: _Integers, queued: int, room: int, rounds: int,
        ) -> None:  # fmt: skip
            native(wp.tid(), memory, cells, queue, rows, counts, queued, room, rounds)

        return _kernel(follow)


def _kernel(function: Callable[..., None]) -> wp.Kernel:
    knows_the_flag = tuple(map(int, wp.__version__.split(".")[:2])) >= (1, 20)
    options = {
        "enable_backward": False,
        "fuse_fp": False,  # the graph has made its own choice, for the CPU too
        "block_dim": BLOCK,
        "cpu_compiler_flags": "-march=native" + " -fno-slp-vectorize" * knows_the_flag,
    }
    return wp.kernel(function, module="unique", module_options=options)


@functools.cache
def mover() -> wp.Kernel:
    """A kernel that copies cells between lanes, in one memory or between two."""

    def move(source: _Reals, old: _Integers, target: _Reals, to: _Integers, words: int) -> None:
        i = wp.tid()
        start = old[i] // TILE * TILE * words + old[i] % TILE
        end = to[i] // TILE * TILE * words + to[i] % TILE
        for slot in range(words):
            target[end + slot * TILE] = source[start + slot * TILE]

    with quietly():
        return _kernel(move)


def load(kernel: wp.Kernel, device: str) -> None:
    """Compile for the device, or find that done in Warp's cache on disk."""
    with quietly():
        for each in (kernel, mover()):
            try:
                wp.load_module(each.module, device=device, block_dim=BLOCK)
            except Exception as error:  # Warp's compilers raise the base class
                raise RuntimeError(f"Warp could not compile it: {error}") from error


class WarpLanes:
    """``width`` threads' cells on a device."""

    def __init__(self, kernel: wp.Kernel, program: Lowered, device: str, width: int) -> None:
        self.kernel, self.program, self.device, self.width = kernel, program, device, width
        with _in_use[device]:
            self.memory = self._tiles(width)
            self.rows = wp.empty(
                (_ROOM + 1) * width * (program.row + 1), dtype=wp.float64, device=device
            )

    def _tiles(self, lanes: int) -> "Buffer":
        words = -(-lanes // TILE) * TILE * self.program.slots
        return wp.zeros(words, dtype=wp.float64, device=self.device)

    def _send(self, values: np.ndarray, dtype: type = wp.int32) -> "Buffer":
        return wp.array(np.ravel(values), dtype=dtype, device=self.device)

    def _run(self, kernel: wp.Kernel, threads: int, *args: "Buffer | int") -> None:
        wp.launch(kernel, dim=threads, inputs=list(args), device=self.device, block_dim=BLOCK)

    def launch(self, cells: np.ndarray, queue: np.ndarray, rounds: int) -> Launch:
        stride = self.program.row + 1
        with _in_use[self.device]:
            held, counts = self._send(cells), self._send(np.zeros(4))
            arrays = self.memory, held, self._send(queue, wp.float64), self.rows, counts
            self._run(self.kernel, len(cells), *arrays, len(queue), _ROOM * self.width, rounds)
            taken, written, finished, rounds = counts.numpy().tolist()
            if not rounds:
                raise RuntimeError("the kernel did not run")
            rows = self.rows[: written * stride].numpy().copy() if written else np.empty(0)
            cells = held.numpy().astype(int)
        return Launch(cells, rows.reshape(-1, stride), min(taken, len(queue)), finished, rounds)

    def move(self, old: np.ndarray, new: np.ndarray) -> None:
        with _in_use[self.device]:
            self._copy(old, self.memory, new)

    def _copy(self, old: np.ndarray, target: "Buffer", new: np.ndarray) -> None:
        args = self.memory, self._send(old), target, self._send(new), self.program.slots
        self._run(mover(), len(old), *args)
        wp.synchronize_device(self.device)

    def states(self, lanes: np.ndarray) -> np.ndarray:
        with _in_use[self.device]:
            tiles = self._tiles(len(lanes))
            self._copy(lanes, tiles, np.arange(len(lanes)))
            words = self.program.slots
            table = tiles.numpy().reshape(-1, words, TILE).swapaxes(1, 2).reshape(-1, words)
            return table[: len(lanes), self.program.state_at :].copy()

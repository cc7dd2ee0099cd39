"""Hands a sweep's blocks to this machine's devices."""

from __future__ import annotations

import collections
import threading
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import xarray as xr

from gpujax_web.backends.dispatch import Backend
from gpujax_web.backends.monitor import Monitor, in_threads
from gpujax_web.machine import free_memory
from gpujax_web.shapes import Table

Block = TypeVar("Block")  # a sink's name for some cells
Inputs = TypeVar("Inputs")  # what the work needs to know about them
Work = Callable[[Inputs, Backend, Monitor], Table]

# Cells in a block. A GPU needs several for each of its many lanes.
_THREAD_BLOCK, GPU_BLOCK = 2**12, 2**18
_BLOCK_WORDS = 200  # numbers for each cell, beyond which a block has fewer cells
_COPIES, _MEMORY_SHARE = 8, 0.4  # of a cell's numbers at the peak; and of the free memory


class Sink(Protocol[Block]):
    """Where results go. It decides what a block is."""

    counts: np.ndarray  # cells written, by status

    def dataset(self) -> xr.Dataset: ...

    def blocks(self, size: int, at_least: int) -> list[Block]:
        """What is left to do, in blocks of up to ``size`` cells. A device needs ``at_least``."""

    def cells(self, block: Block) -> np.ndarray: ...

    def write(self, block: Block, table: Table, monitor: Monitor) -> None:
        """``monitor`` names what has worked on this run so far."""


class Footprint(NamedTuple):
    """About how many numbers a cell takes on the host."""

    lasting: int
    passing: int  # in matrices, which a card's block goes through in parts


def block_size(limit: int, words: Footprint) -> int:
    """For a CPU."""
    return max(64, limit * _BLOCK_WORDS // max(sum(words), _BLOCK_WORDS))


def block_for_a_gpu(words: Footprint, at_once: int) -> int:
    """As large as the host's memory allows, with so many blocks in it."""
    room = _MEMORY_SHARE * free_memory() / at_once
    return int(np.clip(room / (8 * _COPIES * words.lasting), _THREAD_BLOCK // 4, GPU_BLOCK))


def run_here(
    work: Work[Inputs],
    values: Callable[[np.ndarray], Inputs],
    sink: Sink[Block],
    backends: list[Backend],
    monitor: Monitor,
    *,
    count: int,
    words: Footprint,
) -> None:
    """Each device takes blocks of its own."""
    gpu = backends[0].wide
    size = block_size(_THREAD_BLOCK * min(backends[0].threads, 8), words)
    size = block_for_a_gpu(words, 2 * len(backends)) if gpu else size
    size = min(size, -(-count // len(backends)))
    lock = threading.Lock()

    def compute(block: Block, backend: Backend) -> None:
        table = work(values(sink.cells(block)), backend, monitor)
        monitor.advance(0, {})  # after Ctrl-C, the sink may be another's
        with lock:
            sink.write(block, table, monitor)

    share(compute, sink.blocks(size, size if gpu else 1), backends, monitor)


def share(
    compute: Callable[[Block, Backend], None],
    blocks: list[Block],
    backends: list[Backend],
    monitor: Monitor,
) -> None:
    """Compute every block once, at whichever backend is free."""
    # Two blocks at once: one's last slow cells and its labelling overlap the other.
    slots = backends if backends[0].compiler == "xla" else backends * 2
    waiting = collections.deque(blocks[len(slots) :])

    def drain(slot: int) -> None:
        block = blocks[slot]
        while True:
            compute(block, slots[slot])
            try:
                block = waiting.popleft()
            except IndexError:
                return

    if blocks:
        in_threads(drain, min(len(slots), len(blocks)), monitor)

"""Hands a sweep's blocks to this machine's devices, or to Dask workers."""

from __future__ import annotations

import collections
import functools
import threading
import uuid
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from gpujax_web.execution.monitor import Monitor, in_threads
from gpujax_web.execution.places import Place, local_places

Table = Mapping[str, np.ndarray]
Work = Callable[[Any, Place, Monitor], Table]

# Cells in a block. A GPU needs several for each of its many lanes.
_THREAD_BLOCK, _WORKER_BLOCK, _GPU_BLOCK = 2**12, 2**14, 2**18
_BLOCK_WORDS = 200  # numbers for each cell, beyond which a block has fewer cells


class Sink(Protocol):
    """Where results go. It decides what a block is."""

    def blocks(self, size: int, at_least: int) -> list[Any]:
        """What is left to do, in blocks of up to ``size`` cells. A device needs ``at_least``."""

    def cells(self, block: Any) -> np.ndarray: ...

    def write(self, block: Any, table: Table) -> None: ...


def block_size(limit: int, words: int) -> int:
    return max(64, limit * _BLOCK_WORDS // max(words, _BLOCK_WORDS))


def run_here(
    work: Work,
    values: Callable[[np.ndarray], Any],
    sink: Sink,
    places: list[Place],
    monitor: Monitor,
    *,
    count: int,
    words: int,
) -> None:
    """Each device takes blocks of its own. ``words`` is about the size of a cell's data."""
    gpu = places[0].device.platform != "cpu"
    limit = _GPU_BLOCK if gpu else _THREAD_BLOCK * min(places[0].threads, 8)
    size = min(block_size(limit, words), -(-count // len(places)))
    waiting = collections.deque(sink.blocks(size, size if gpu else 1))
    # Two blocks at once on a CPU: one's last slow cells and its labelling overlap the other.
    slots = places * 2 if places[0].native else places
    lock = threading.Lock()

    def drain(slot: int) -> None:
        while True:
            with lock:
                if not waiting:
                    return
                block = waiting.popleft()
            table = work(values(sink.cells(block)), slots[slot], monitor)
            with lock:
                sink.write(block, table)

    in_threads(drain, min(len(slots), len(waiting)), monitor)


@functools.lru_cache(maxsize=1)
def _unpickled(pickled: bytes, run: uuid.UUID) -> Work:
    """So that a worker traces the model once in a run. A later run may mean a reloaded field."""
    import cloudpickle

    return cloudpickle.loads(pickled)


def _on_worker(work: tuple[bytes, uuid.UUID], values: Any) -> Table:
    return _unpickled(*work)(values, local_places(threads=1)[0], Monitor())


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")


def run_on_dask(
    work: Work,
    values: Callable[[np.ndarray], Any],
    sink: Sink,
    client: Any,
    monitor: Monitor,
    *,
    count: int,
    words: int,
) -> None:
    """Dask runs a dead worker's blocks again. Only this process writes results."""
    import cloudpickle
    from distributed import as_completed

    def threads() -> int:
        return max(1, sum(client.nthreads().values()))

    size = min(block_size(_WORKER_BLOCK, words), max(256, -(-count // (3 * threads()))))
    waiting, sent = collections.deque(sink.blocks(size, 1)), (cloudpickle.dumps(work), uuid.uuid4())
    running: dict[Any, Any] = {}
    finished = as_completed(loop=client.loop)
    try:
        while waiting or running:
            for _ in range(min(len(waiting), 2 * threads() - len(running))):
                block = waiting.popleft()
                future = client.submit(_on_worker, sent, values(sink.cells(block)), pure=False)
                running[future] = block
                finished.add(future)
            future = next(finished)
            table = future.result()
            sink.write(running.pop(future), table)
            monitor.launched(len(table["regime"]), 0)
    finally:
        client.cancel(list(running))

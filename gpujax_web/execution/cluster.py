"""Hands a sweep's blocks to Dask workers."""

from __future__ import annotations

import collections
import functools
import os
import threading
import uuid
import zlib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import numpy as np

from gpujax_web.backends.dispatch import Backend, local_backends
from gpujax_web.backends.monitor import Monitor
from gpujax_web.execution.blocks import (
    Block,
    Footprint,
    Inputs,
    Sink,
    Work,
    block_for_a_gpu,
    block_size,
)
from gpujax_web.shapes import Table

if TYPE_CHECKING:
    from distributed import Client, Future

Report = tuple[Table, dict[str, int], list[str]]  # results, steps by kernel, and notices

_WORKER_BLOCK = 2**14  # cells, for one of a CPU's threads
_threads: dict[int, int] = {}  # on a worker: the number of each thread that has had a block


def check_client(client: object) -> None:
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")


def seats(workers: Iterable[tuple[str, int]]) -> dict[str, int]:
    """From addresses and counts of threads: how many threads on its host come before each worker."""
    before, found = collections.Counter[str | None](), {}
    for address, threads in sorted(workers):
        found[address] = before[urlsplit(address).hostname]
        before[urlsplit(address).hostname] += threads
    return found


def _backends() -> list[Backend]:
    # Workers can share a card, of which JAX would give three quarters to the first that used it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return local_backends(threads=1)


def _block_for_a_gpu(words: Footprint, seated: int) -> int:
    """0 on a worker that has none."""
    return block_for_a_gpu(words, seated) if _backends()[0].wide else 0


def backend_of(address: str, seated: dict[str, int]) -> Backend:
    """A host's threads take its cards in turn. A worker that joins later takes any."""
    first = seated.get(address, zlib.crc32(address.encode()))
    here = _backends()
    return here[(first + _threads.setdefault(threading.get_ident(), len(_threads))) % len(here)]


@functools.lru_cache(maxsize=1)
def _unpickled(pickled: bytes, run: uuid.UUID) -> Work[object]:
    """So that a worker traces the model once in a run. A later run may mean a reloaded field."""
    import cloudpickle

    return cloudpickle.loads(pickled)


def _on_worker(work: tuple[bytes, uuid.UUID], seated: dict[str, int], values: object) -> Report:
    from distributed import get_worker

    backend, monitor = backend_of(get_worker().address, seated), Monitor()
    return _unpickled(*work)(values, backend, monitor), monitor.lane_steps, monitor.notices


def run_on_dask(
    work: Work[Inputs],
    values: Callable[[np.ndarray], Inputs],
    sink: Sink[Block],
    client: Client,
    monitor: Monitor,
    *,
    count: int,
    words: Footprint,
) -> None:
    """Dask runs a dead worker's blocks again. Only this process writes results."""
    import cloudpickle
    from distributed import as_completed

    def threads() -> int:
        return max(1, sum(client.nthreads().values()))

    seated = seats(client.nthreads().items())
    crowd = max((seated.get(address, 0) + n for address, n in client.nthreads().items()), default=1)
    if sizes := [size for size in client.run(_block_for_a_gpu, words, crowd).values() if size]:
        size = at_least = min(*sizes, -(-count // threads()))
    else:
        size = min(block_size(_WORKER_BLOCK, words), max(256, -(-count // (3 * threads()))))
        at_least = 1
    waiting = collections.deque(sink.blocks(size, at_least))
    sent = (cloudpickle.dumps(work), uuid.uuid4()), seated
    running: dict[Future[Report], Block] = {}
    finished = as_completed(loop=client.loop)
    try:
        while waiting or running:
            for _ in range(min(len(waiting), 2 * threads() - len(running))):
                block = waiting.popleft()
                future = client.submit(_on_worker, *sent, values(sink.cells(block)), pure=False)
                running[future] = block
                finished.add(future)
            future = next(finished)
            table, lane_steps, notices = future.result()
            monitor.advance(0, lane_steps)
            sink.write(running.pop(future), table, monitor)
            for text in notices:
                monitor.notice(text)
            monitor.advance(len(table["status"]), {})
    finally:
        client.cancel(list(running))

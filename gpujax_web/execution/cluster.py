"""Hands blocks of cells to Dask workers."""

from __future__ import annotations

import collections
import contextlib
import functools
import os
import threading
import time
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

from gpujax_web.backends.dispatch import Backend, local_backends
from gpujax_web.backends.monitor import Gpu, Monitor
from gpujax_web.execution import identity
from gpujax_web.execution.analysis import Analysis, Footprint
from gpujax_web.execution.grid import Grid, Values
from gpujax_web.execution.scheduler import Block, Sink, Work, block_for_a_cpu, block_for_a_gpu
from gpujax_web.results import provenance
from gpujax_web.shapes import Attributes, Table

if TYPE_CHECKING:
    from distributed import Client, Future

_WORKER_BLOCK = 2**14  # cells, for one of a CPU's threads
_POLL = 0.005  # seconds between looks at the blocks under way. Each worker has a second one waiting
_CLOSED = ("closing", "closed")  # of a client's status
_RESUME = (
    "Repeat the call with an open client, or with none. If it has store=, it resumes from the "
    "finished blocks."
)
_threads: dict[int, int] = {}  # on a worker: the number of each thread that has had a block


class _Job(NamedTuple):
    """What a worker is sent with each block of one run."""

    work: Work
    equations: Attributes  # as the caller has them
    varied: tuple[str, ...]
    uses_gpu: bool


class _Report(NamedTuple):
    """What a worker sends back."""

    table: Table
    lane_steps: dict[str, int]
    notices: list[str]
    gpus: list[Gpu]


def seats(workers: Iterable[tuple[str, int]]) -> dict[str, int]:
    """Return for each worker, given by address and threads, how many threads on its host precede it."""
    before, found = collections.Counter[str | None](), {}
    for address, threads in sorted(workers):
        found[address] = before[urlsplit(address).hostname]
        before[urlsplit(address).hostname] += threads
    return found


def _backends() -> list[Backend]:
    # Workers can share a GPU, of which JAX would give three quarters to the first that used it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return local_backends(threads=1)


def _block_for_a_gpu(footprint: Footprint, seated: int) -> int:
    """Return the cells in a block of this worker's GPU, or 0 if it has none."""
    return block_for_a_gpu(footprint, seated) if _backends()[0].wide else 0


def backend_of(address: str, seated: dict[str, int]) -> Backend:
    """Return this thread's backend. A host's threads take its GPUs in turn; a later worker takes any."""
    first = seated.get(address, zlib.crc32(address.encode()))
    here = _backends()
    return here[(first + _threads.setdefault(threading.get_ident(), len(_threads))) % len(here)]


@functools.lru_cache(maxsize=1)
def _unpickled(pickled: bytes, run: uuid.UUID) -> _Job:
    """Unpickle and check a job once in each run, so that a worker traces the model once.

    A worker imports a field by its name, and so may hold an older one than the caller.
    """
    import cloudpickle

    job = cloudpickle.loads(pickled)
    if not provenance.same_equations(job.equations, identity.equations(job.work.setup, job.varied)):
        raise RuntimeError(
            "A Dask worker has other equations for this model than you have: its module was edited "
            "after the worker imported it. Call client.restart(), and sweep again."
        )
    return job


def _on_worker(pickled: bytes, run: uuid.UUID, seated: dict[str, int], values: Values) -> _Report:
    from distributed import get_worker

    address, monitor = get_worker().address, Monitor()
    backend = backend_of(address, seated)  # before JAX is first used
    job = _unpickled(pickled, run)
    table = job.work(values, backend if job.uses_gpu else backend.on_cpu(), monitor)
    host = urlsplit(address).hostname
    gpus = [gpu._replace(alias=f"{host} {gpu.alias}") for gpu in monitor.gpus]
    return _Report(table, monitor.lane_steps, monitor.notices, gpus)


class DaskScheduler:
    """Gives each worker thread one block at a time. Only the calling process writes results.

    Dask runs a dead worker's blocks again.
    """

    def __init__(self, client: Client, analysis: Analysis, grid: Grid) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
        if client.status in _CLOSED:
            raise RuntimeError("The Dask client is closed. Pass an open one.")
        self._client, self._uses_gpu, self._varied = client, analysis.uses_gpu, tuple(grid.coords)
        self._equations = identity.equations(analysis.setup, self._varied)
        self.device = f"dask ({len(self._workers())} workers)"

    def _workers(self) -> dict[str, int]:
        """Return the threads of each worker, by its address."""
        with self._explaining():
            return self._client.nthreads()

    def _threads(self) -> int:
        return max(1, sum(self._workers().values()))

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Give the cause and the remedy if a call on the client fails because the cluster has."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise RuntimeError(
                "One block has killed several Dask workers, as happens when they run out of memory. "
                f"Give each more memory or fewer threads. {_RESUME}"
            ) from error
        except Exception as error:  # a closed client raises errors of many types
            lost = isinstance(error, CancelledError | CommClosedError)
            if self._client.status == "running" and not lost:
                raise
            raise RuntimeError(
                "The Dask client was closed or restarted, or lost its scheduler, before the work "
                f"was done. {_RESUME}"
            ) from error

    def _next_finished(self, futures: Collection[Future[_Report]]) -> Future[_Report]:
        """Wait for a block. Dask's own waiting never ends once a closed client's event loop has stopped."""
        while True:
            if self._client.status != "running":
                raise CancelledError
            for future in futures:
                if future.done():
                    return future
            time.sleep(_POLL)

    def block_size(self, footprint: Footprint, count: int) -> tuple[int, int]:
        workers, threads = self._workers(), self._threads()
        seated = seats(workers.items())
        on_one_host = max((seated[address] + n for address, n in workers.items()), default=1)
        with self._explaining():  # a worker that has just died is left out
            answers = self._client.run(_block_for_a_gpu, footprint, on_one_host, on_error="ignore")
        on_gpus = answers.values()
        if self._uses_gpu and any(on_gpus):
            size = min(*filter(None, on_gpus), -(-count // threads))
            return size, size
        three_each = max(256, -(-count // (3 * threads)))
        return min(block_for_a_cpu(_WORKER_BLOCK, footprint), three_each), 1

    def run(
        self, work: Work, grid: Grid, blocks: Sequence[Block], sink: Sink[Block], monitor: Monitor
    ) -> None:
        import cloudpickle

        client, waiting = self._client, collections.deque(blocks)
        job = _Job(work, self._equations, self._varied, self._uses_gpu)
        sent = cloudpickle.dumps(job), uuid.uuid4(), seats(self._workers().items())
        running: dict[Future[_Report], Block] = {}
        try:
            while waiting or running:
                for _ in range(min(len(waiting), 2 * self._threads() - len(running))):
                    block = waiting.popleft()
                    values = work.values(grid, sink.cells(block))
                    with self._explaining():
                        running[client.submit(_on_worker, *sent, values, pure=False)] = block
                with self._explaining():
                    future = self._next_finished(running)
                    report, block = future.result(), running.pop(future)
                monitor.gpus.update(report.gpus)
                monitor.advance(0, report.lane_steps)
                sink.write(block, report.table, monitor)
                for text in report.notices:
                    monitor.notice(text)
                monitor.advance(work.units * len(sink.cells(block)), {})
        finally:
            if running and client.status == "running":
                with contextlib.suppress(Exception):  # which would hide the first error
                    client.cancel(list(running))

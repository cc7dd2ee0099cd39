"""Threads and processes that compile for a GPU while the CPU goes on with the sweep."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from tempfile import TemporaryFile
from typing import TypeVar

from gpujax_web.backends.device import GpuError

T = TypeVar("T")

_POLL = 0.05  # seconds between a waiting thread's chances to be stopped
_compiling = threading.Lock()
threads = set[threading.Thread]()  # those that are still running


def start(work: Callable[[], T]) -> Future[T]:
    """Run ``work`` on a thread of its own. Any error becomes a ``GpuError``, which spoils no sweep."""
    future = Future[T]()

    def run() -> None:
        try:
            future.set_result(work())
        except GpuError as error:
            future.set_exception(error)
        except Exception as error:
            future.set_exception(GpuError(f"{type(error).__name__}: {error}"))
        finally:
            threads.discard(thread)

    thread = threading.Thread(target=run, name="gpujax-web compiler", daemon=True)
    threads.add(thread)
    thread.start()
    return future


@atexit.register
def _stop() -> None:
    """Stop the threads at their next line of Python. One left inside JAX would abort the process."""
    running = [*threads]
    for thread in running:
        number = ctypes.c_ulong(thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(number, ctypes.py_object(SystemExit))
    for thread in running:
        thread.join()


@contextlib.contextmanager
def one_at_a_time() -> Iterator[None]:
    """Wait for other threads' compiling, so that it takes only one core from the sweep."""
    while not _compiling.acquire(timeout=_POLL):
        pass
    try:
        yield
    finally:
        _compiling.release()


def run_process(
    command: list[str],
    given: bytes,
    environment: Mapping[str, str] | None = None,
    outlive: bool = False,
) -> bytes:
    """Run a compiler on ``given``, and return its output. Raise ``GpuError`` with its last complaint.

    With ``outlive``, it goes on if Python ends first. So it uses files, which unlike pipes stay open.
    """
    with TemporaryFile() as stdin, TemporaryFile() as stdout, TemporaryFile() as stderr:
        stdin.write(given)
        stdin.seek(0)
        try:
            process = subprocess.Popen(
                command,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise GpuError(f"{command[0]} cannot be run: {error.strerror}") from error
        try:
            while process.returncode is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL)
        except BaseException:
            if not outlive:
                process.kill()
            process.returncode = 0  # so that Python does not warn of leaving it
            raise
        stdout.seek(0)
        stderr.seek(0)
        if process.returncode:
            lines = stderr.read().decode(errors="replace").strip().splitlines()
            raise GpuError(lines[-1] if lines else f"the compiler ended with {process.returncode}")
        return stdout.read()

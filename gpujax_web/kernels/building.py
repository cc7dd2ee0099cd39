"""Gets a program's code onto a card while the CPU works.

NVIDIA's compiler cannot be interrupted, so it runs in a process of its own. If the user's process ends
first, that one still finishes, and leaves the code in the cache for the next.
"""

from __future__ import annotations

import atexit
import ctypes
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from tempfile import TemporaryFile
from typing import TypeVar

import jax
import warp as wp

from gpujax_web.compiler.program import precision
from gpujax_web.compiler.slots import Lowered, lowered
from gpujax_web.kernels import cache, modules
from gpujax_web.kernels.modules import Architecture, Code
from gpujax_web.kernels.simd import SimdKernel

T = TypeVar("T")

_LOOK = 0.05  # seconds between a waiting thread's chances to be stopped
_one_at_a_time = threading.Lock()  # so that compiling takes one core from the sweep, and no more
_building = set[threading.Thread]()


def _in_the_background(work: Callable[[], T]) -> Future[T]:
    future = Future[T]()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:  # Warp raises the base class
            future.set_exception(RuntimeError(str(error)))
        finally:
            _building.discard(thread)

    _building.add(thread := threading.Thread(target=run, name="gpujax-web compiler", daemon=True))
    thread.start()
    return future


@atexit.register
def _stop() -> None:
    """A thread that is inside JAX when Python ends would abort the process."""
    for thread in (threads := [*_building]):
        number = ctypes.c_ulong(thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(number, ctypes.py_object(SystemExit))
    for thread in threads:
        thread.join(20 * _LOOK)


def _elsewhere(request: bytes) -> bytes:
    """By way of files, which unlike pipes outlast this process."""
    environment = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, "-P", "-c", f"import {__name__} as it; it.serve()"]
    with TemporaryFile() as asked, TemporaryFile() as answer, TemporaryFile() as complaint:
        asked.write(request)
        asked.seek(0)
        process = subprocess.Popen(
            command, stdin=asked, stdout=answer, stderr=complaint,
            env=os.environ | environment, start_new_session=True,
        )  # fmt: skip
        try:
            while process.poll() is None:
                time.sleep(_LOOK)
        except SystemExit:
            if not cache.is_on():
                process.kill()
            process.returncode = 0  # so that Python does not warn of leaving it
            raise
        for file in answer, complaint:
            file.seek(0)
        if process.returncode:
            lines = [
                str(process.returncode),
                *complaint.read().decode(errors="replace").splitlines(),
            ]
            raise RuntimeError(f"Warp could not compile it: {lines[-1]}")
        return answer.read()


def serve() -> None:
    """The compiler's process."""
    key, program, target = pickle.load(sys.stdin.buffer)
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # what the compiler prints is no part of the answer
        body = modules.body(program)
        built = pickle.dumps((body, modules.compiled(body, target)))
        cache.save(key, built)
        answer.write(built)


class Build:
    """One program's code, for all devices."""

    def __init__(self, simd: SimdKernel, cpu: jax.Device | None) -> None:
        self._simd, self._cpu, self._lock = simd, cpu, threading.Lock()
        self._loaded, self._built = dict[str, Future[Code | None]](), dict[Architecture, bytes]()

    def on(self, device: str, compiling: bool) -> Future[Code | None]:
        """Begins the work. Without ``compiling``, that gives ``None`` unless the code is stored.

        A failure is told once, and the next call tries again.
        """
        with self._lock:
            it = self._loaded.get(device)
            if it and it.done() and it.exception():
                return self._loaded.pop(device)
            if not it or (compiling and it.done() and not it.result()):
                self._loaded[device] = _in_the_background(lambda: self._load(device, compiling))
            return self._loaded[device]

    def _load(self, device: str, compiling: bool) -> Code | None:
        if device == "cpu":
            return modules.for_the_cpu(modules.body(self._lowered()))
        target = modules.architecture(device)
        key = f"{self._simd.key} Warp {wp.__version__} {target}"
        while not (built := self._built.get(target) or cache.load(key)):
            if not compiling:
                return None
            if _one_at_a_time.acquire(timeout=_LOOK):
                try:
                    if target not in self._built:
                        request = pickle.dumps((key, self._lowered(), target))
                        self._built[target] = _elsewhere(request)
                finally:
                    _one_at_a_time.release()
        body, files = pickle.loads(built)
        modules.load(code := modules.define(body), device, target, files)
        return code

    def _lowered(self) -> Lowered:
        with precision(), jax.default_device(self._cpu):
            return lowered(self._simd.program, self._simd.target)

"""Runs the fused kernel on the CPU, one thread after another, as the system's C compiler builds it.

``GPUJAX_WEB_COMPILER=fused`` uses this on a machine with no GPU, to test the kernel's source.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import platform
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpujax_web.backends import background, cache
from gpujax_web.backends.device import ENTRY_POINTS
from gpujax_web.backends.monitor import Gpu
from gpujax_web.backends.source import Traits

_LANES = 64  # enough to exercise the launcher; more would only fill the CPU's caches
_FLAGS = [
    "-O1",
    "-w",
    "-shared",
    "-fPIC",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-strict-aliasing",
]
if platform.machine().lower() in ("x86_64", "amd64"):
    _FLAGS.append("-march=native")  # or `fma` would be a call


class HostDevice:
    gpu = Gpu("cpu", "")
    target = "the C compiler"
    fault = ""

    def compile(self, source: str, key: str, header: bytes) -> bytes:
        compiler = shlex.split(os.environ.get("CC") or "cc")
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "fused.so")
            command = [*compiler, *_FLAGS, "-x", "c", "-", "-o", str(library), "-lm"]
            background.run_process(command, source.encode())
            built = header + library.read_bytes()
        cache.save(key, built)
        return built

    def load(self, image: bytes) -> _Module:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder, "fused.so")
            path.write_bytes(image)
            return _Module(ctypes.CDLL(str(path)))

    def capacity(self, traits: Traits, lane_bytes: int) -> int:
        return _LANES

    @contextlib.contextmanager
    def workspace(self, size: int) -> Iterator[_Workspace]:
        memory = np.empty(size, np.uint8)
        yield _Workspace(memory.ctypes.data)


class _Module:
    def __init__(self, library: ctypes.CDLL) -> None:
        self.functions = {
            name: ctypes.cast(library[name], ctypes.c_void_p).value or 0 for name in ENTRY_POINTS
        }


class _Workspace:
    def __init__(self, address: int) -> None:
        self.address = address

    def upload(self, values: np.ndarray, address: int) -> None:
        values = np.ascontiguousarray(values)
        ctypes.memmove(address, values.ctypes.data, values.nbytes)

    def download(self, address: int, values: np.ndarray) -> np.ndarray:
        ctypes.memmove(values.ctypes.data, address, values.nbytes)
        return values

    def launch(self, function: int, threads: int, *arguments: int) -> None:
        ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(arguments))(function)(*arguments)

"""Runs the fused kernel on an NVIDIA GPU, through the CUDA driver API.

All work is in the device's primary context, which JAX and other libraries share. A context is
current on one thread at a time, so each use pushes it and pops it again. Each run has a
non-blocking stream of its own, so that the launches of two blocks of cells can overlap.
"""

from __future__ import annotations

import contextlib
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from cuda.bindings import driver as cuda

from gpujax_web.backends.device import ENTRY_POINTS, GpuError, OutOfGpuMemory
from gpujax_web.backends.monitor import Gpu
from gpujax_web.backends.nvrtc import Nvrtc
from gpujax_web.backends.source import BLOCK, Traits

_MEMORY_SHARE = 0.5  # of what is free: another block of cells, or JAX, may want the rest
# A waiting thread sleeps for this share of its wait so far, and for at least so many seconds.
_SLEEP_SHARE, _SHORTEST_SLEEP = 1 / 8, 2e-4
# The tags of cuLaunchKernel's `extra`: CU_LAUNCH_PARAM_END, _BUFFER_POINTER and _BUFFER_SIZE.
_END, _BUFFER_POINTER, _BUFFER_SIZE = range(3)
# The errors after which every later call in the context fails, until the process ends.
_PERMANENT = {
    "ASSERT",
    "CONTAINED",
    "ECC_UNCORRECTABLE",
    "HARDWARE_STACK_ERROR",
    "EXTERNAL_DEVICE",
    "ILLEGAL_ADDRESS",
    "ILLEGAL_INSTRUCTION",
    "INVALID_ADDRESS_SPACE",
    "INVALID_PC",
    "LAUNCH_FAILED",
    "LAUNCH_TIMEOUT",
    "MISALIGNED_ADDRESS",
    "MPS_CLIENT_TERMINATED",
}


def _call(function: Callable[..., tuple[Any, ...]], *arguments: object) -> Any:
    """Call a function of the driver, and return its output or raise its error."""
    status, *outputs = function(*arguments)
    _check(status)
    return outputs[0] if outputs else None


def _check(status: cuda.CUresult) -> None:
    if status == cuda.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
        raise OutOfGpuMemory(status.name)
    if status != cuda.CUresult.CUDA_SUCCESS:
        raise GpuError(status.name)


def version() -> tuple[int, int]:
    """Return the newest CUDA that the driver supports, such as ``(13, 0)``."""
    major, rest = divmod(_call(cuda.cuDriverGetVersion), 1000)
    return major, rest // 10


def devices() -> list[CudaDevice]:
    """Start the driver, and list its GPUs. This makes no context, and so takes none of their memory."""
    _call(cuda.cuInit, 0)
    return [CudaDevice(ordinal) for ordinal in range(_call(cuda.cuDeviceGetCount))]


class CudaDevice:
    """One GPU. It can compile once it has been given an ``nvrtc``."""

    nvrtc: Nvrtc

    def __init__(self, ordinal: int) -> None:
        self.ordinal, self._handle = ordinal, _call(cuda.cuDeviceGet, ordinal)
        name = _call(cuda.cuDeviceGetName, 256, self._handle).partition(b"\0")[0]
        self.gpu = Gpu(f"cuda:{ordinal}", name.decode(errors="replace"))
        major = self._attribute("COMPUTE_CAPABILITY_MAJOR")
        self.architecture = 10 * major + self._attribute("COMPUTE_CAPABILITY_MINOR")
        self.multiprocessors = self._attribute("MULTIPROCESSOR_COUNT")
        self.float32_speedup = self._attribute("SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO")
        self.fault = ""
        self._context: cuda.CUcontext | None = None
        self._lock = threading.RLock()

    def _attribute(self, name: str) -> int:
        attribute = getattr(cuda.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return _call(cuda.cuDeviceGetAttribute, attribute, self._handle)

    @property
    def target(self) -> str:
        return f"NVRTC {self.nvrtc.version} {self.nvrtc.target(self.architecture)}"

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Make the primary context current on this thread. It is retained until the process ends."""
        with contextlib.ExitStack() as cleanup:
            try:
                with self._lock:
                    if self._context is None:
                        self._context = _call(cuda.cuDevicePrimaryCtxRetain, self._handle)
                _call(cuda.cuCtxPushCurrent, self._context)
                cleanup.callback(cuda.cuCtxPopCurrent)
                yield
            except GpuError as error:
                if str(error).removeprefix("CUDA_ERROR_") in _PERMANENT:
                    self.fault = str(error)
                raise

    def compile(self, source: str, key: str, header: bytes) -> bytes:
        return self.nvrtc.compile(source, self.architecture, key, header)

    def load(self, image: bytes) -> _Module:
        with self._current():
            handle = _call(cuda.cuModuleLoadData, image)
            module = _Module()
            weakref.finalize(module, self._unload, handle).atexit = False
            for name in ENTRY_POINTS:
                module.functions[name] = int(_call(cuda.cuModuleGetFunction, handle, name.encode()))
        return module

    def _unload(self, handle: cuda.CUmodule) -> None:
        with contextlib.suppress(GpuError), self._current():
            cuda.cuModuleUnload(handle)

    def capacity(self, traits: Traits, lane_bytes: int) -> int:
        with self._current():
            free = _call(cuda.cuMemGetInfo)
        fitting = int(_MEMORY_SHARE * free) // lane_bytes // BLOCK * BLOCK
        return max(BLOCK, min(traits.resident // traits.team * self.multiprocessors, fitting))

    @contextlib.contextmanager
    def workspace(self, size: int) -> Iterator[_Workspace]:
        # Errors in freeing are ignored: after a fault, every call repeats the first error.
        with self._current(), contextlib.ExitStack() as cleanup:
            stream = _call(cuda.cuStreamCreate, int(cuda.CUstream_flags.CU_STREAM_NON_BLOCKING))
            cleanup.callback(cuda.cuStreamDestroy, stream)
            address = _call(cuda.cuMemAlloc, size)
            cleanup.callback(cuda.cuMemFree, address)
            workspace = _Workspace(stream, int(address))
            try:
                yield workspace
            finally:
                with contextlib.suppress(GpuError):
                    workspace.wait()


class _Module:
    def __init__(self) -> None:
        self.functions = dict[str, int]()


class _Workspace:
    def __init__(self, stream: cuda.CUstream, address: int) -> None:
        self._stream, self.address = stream, address
        self._uploading = list[np.ndarray]()  # the driver may read these until the stream is idle

    def upload(self, values: np.ndarray, address: int) -> None:
        if values.size:
            values = np.ascontiguousarray(values)
            self._uploading.append(values)
            _call(cuda.cuMemcpyHtoDAsync, address, values.ctypes.data, values.nbytes, self._stream)

    def download(self, address: int, values: np.ndarray) -> np.ndarray:
        if values.size:
            _call(cuda.cuMemcpyDtoHAsync, values.ctypes.data, address, values.nbytes, self._stream)
            self.wait()
        return values

    def launch(self, function: int, threads: int, *arguments: int) -> None:
        """The arguments go as one buffer, whose size the driver checks against the kernel's."""
        buffer = np.array(arguments, np.int64)
        size = np.array([buffer.nbytes], np.uint64)
        tags = _BUFFER_POINTER, buffer.ctypes.data, _BUFFER_SIZE, size.ctypes.data, _END
        extra = np.array(tags, np.uint64)
        shape = -(-threads // BLOCK), 1, 1, BLOCK, 1, 1  # of the grid, then of a block
        kernel = cuda.CUfunction(function)
        _call(cuda.cuLaunchKernel, kernel, *shape, 0, self._stream, 0, extra.ctypes.data)
        self.wait()

    def wait(self) -> None:
        """Wait until the stream is idle. ``cuStreamSynchronize`` would keep a core spinning."""
        began = time.perf_counter()
        while (status := cuda.cuStreamQuery(self._stream)[0]) == cuda.CUresult.CUDA_ERROR_NOT_READY:
            time.sleep(max(_SHORTEST_SLEEP, _SLEEP_SHARE * (time.perf_counter() - began)))
        self._uploading.clear()
        _check(status)

"""What the fused kernel needs of the hardware. ``driver`` provides it on a GPU, ``host`` on a CPU."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol, TypeAlias

import numpy as np

from gpujax_web.backends.monitor import Gpu
from gpujax_web.backends.source import Traits

Functions: TypeAlias = dict[str, int]  # a loaded kernel's entry points, by name
ENTRY_POINTS = ("advance", "copy")  # as in fused.c


class GpuError(RuntimeError):
    """A GPU's kernel could not be compiled, loaded or run. The CPU can still do the work."""


class OutOfGpuMemory(GpuError):
    """Unlike other failures, this one may pass."""


class LoadedModule(Protocol):
    """Loaded machine code. It stays loaded while this object lives."""

    functions: Functions


class Workspace(Protocol):
    """One allocation of a device's memory, and a stream that orders the work on it."""

    address: int

    def upload(self, values: np.ndarray, address: int) -> None:
        """Copy an array to the device, before any later launch."""

    def download(self, address: int, values: np.ndarray) -> np.ndarray:
        """Fill a contiguous array from the device, and return it."""

    def launch(self, function: int, threads: int, *arguments: int) -> None:
        """Run a kernel on so many threads, and wait for its end."""


class Device(Protocol):
    """Compiles, loads and runs the fused kernel."""

    gpu: Gpu
    fault: str  # the error that has made the device unusable in this process, if any

    @property
    def target(self) -> str:
        """Names the compiler and the instruction set, for the cache."""

    def __hash__(self) -> int: ...

    def compile(self, source: str, key: str, header: bytes) -> bytes:
        """Return ``header`` followed by the machine code, and save that in the cache under ``key``."""

    def load(self, image: bytes) -> LoadedModule:
        """Load the machine code that ``compile`` made."""

    def capacity(self, traits: Traits, lane_bytes: int) -> int:
        """Return the number of cells to run at once, if each takes ``lane_bytes`` of memory."""

    def workspace(self, size: int) -> AbstractContextManager[Workspace]:
        """Allocate ``size`` bytes, for use by this thread within the context."""

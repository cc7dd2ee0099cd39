"""The places where cells can run, and the kernels already compiled for them."""

from __future__ import annotations

import contextlib
import logging
import os
import shutil
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from gpujax_web.engine.program import Program, Rows, pack, precision
from gpujax_web.execution.monitor import Monitor
from gpujax_web.execution.xla import XlaKernel
from gpujax_web.native.graph import Unsupported
from gpujax_web.native.kernel import NativeKernel

IDLE_GPU = (
    "This machine seems to have an NVIDIA GPU, but JAX is running on the CPU. Install JAX's GPU "
    "build (the 'cuda' extra of gpujax-web) and restart Python, or set JAX_PLATFORMS=cpu to stay "
    "on the CPU without this warning."
)
_KEPT = 64  # compiled kernels
_kernels: OrderedDict[Hashable, NativeKernel | XlaKernel] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True)
class Place:
    """A JAX device, and how many threads drive it."""

    device: Any
    threads: int
    native: bool

    def kernel(self, build: Callable[..., Program], *key: Hashable) -> NativeKernel | XlaKernel:
        """The compiled form of ``build(*key)``. Systems in the key compare by their equations."""
        full_key = (build, key, self.device, self.native)
        with _lock, precision():
            if full_key not in _kernels:
                _kernels[full_key] = self._compile(build(*key))
                if len(_kernels) > _KEPT:
                    _kernels.popitem(last=False)
            _kernels.move_to_end(full_key)
            return _kernels[full_key]

    def run(
        self,
        build: Callable[..., Program],
        key: tuple[Hashable, ...],
        inputs: Any,
        monitor: Monitor,
    ) -> Rows:
        """Run the program ``build(*key)`` on each cell of ``inputs``."""
        return self.kernel(build, *key).run(pack(inputs), self.threads, monitor)

    def _compile(self, program: Program) -> NativeKernel | XlaKernel:
        if self.native:
            try:
                return NativeKernel(program)
            except Unsupported as reason:
                logging.getLogger("gpujax_web").info("XLA compiles this model: it has %s.", reason)
        return XlaKernel(program, self.device)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_places(threads: int | None = None) -> list[Place]:
    """Every accelerator that JAX has, or else the CPU."""
    compiler = os.environ.get("GPUJAX_WEB_COMPILER", "auto")
    if compiler not in ("auto", "xla"):
        raise ValueError(f"GPUJAX_WEB_COMPILER is {compiler!r}. Set it to 'auto' or 'xla'.")
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return [Place(device, 1, native=False) for device in devices]
    threads = threads or cores()
    if compiler == "xla":
        return [Place(device, max(1, threads // len(devices)), native=False) for device in devices]
    return [Place(devices[0], threads, native=True)]


def for_one_cell() -> Place:
    """The CPU where JAX has it: one cell runs far faster there than in a GPU's wide block."""
    place = local_places()[0]
    if place.device.platform != "cpu":
        with contextlib.suppress(RuntimeError):
            return Place(jax.local_devices(backend="cpu")[0], cores(), native=True)
    return place


def describe(places: list[Place]) -> str:
    """Such as ``cpu (8 threads)`` or ``gpu (2 x Tesla T4)``."""
    device = places[0].device
    if device.platform == "cpu":
        threads = sum(place.threads for place in places)
        return f"cpu ({threads} thread{'s' * (threads > 1)})"
    return f"{device.platform} ({len(places)} x {device.device_kind})"


def nvidia_card_present() -> bool:
    return any(Path("/dev").glob("nvidia[0-9]*")) or shutil.which("nvidia-smi") is not None


def gpu_is_idle(places: list[Place]) -> bool:
    """Whether a card goes unused though the user did not ask for the CPU."""
    asked = os.environ.get("JAX_PLATFORMS", "").lower() == "cpu"
    return places[0].device.platform == "cpu" and not asked and nvidia_card_present()

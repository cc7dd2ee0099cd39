"""The fused kernel: each cell's whole program in one thread, or one warp, of an NVIDIA GPU."""

from __future__ import annotations

import json
import threading
from contextlib import AbstractContextManager

import jax
import numpy as np

from gpujax_web.backends import agreement, background, cache, lanes, notices
from gpujax_web.backends.device import Device, GpuError
from gpujax_web.backends.hybrid import Accelerator
from gpujax_web.backends.launcher import Lanes
from gpujax_web.backends.monitor import Monitor
from gpujax_web.backends.relay import Relay
from gpujax_web.backends.simd import SimdKernel
from gpujax_web.backends.source import Traits, kernel_source
from gpujax_web.compiler.program import precision
from gpujax_web.compiler.slots import lowered

_WORTH_COMPILING = 0.1  # seconds that the CPU has spent on a program, with cells to spare


class Fused(Accelerator):
    """The fused form of a SIMD kernel's program, on one device.

    ``built`` holds the compiled code by target, for all devices. ``cpu`` is JAX's device for constants.
    """

    code: lanes.Code  # once it is loaded

    def __init__(
        self, simd: SimdKernel, device: Device, built: dict[str, bytes], cpu: jax.Device | None
    ) -> None:
        super().__init__()
        self.simd, self.device, self._built, self._cpu = simd, device, built, cpu
        self._agrees: bool | None = None
        self._checking = threading.Lock()

    def usable(self, lists: np.ndarray) -> bool:
        return not self.notice and not self.device.fault

    def worth_compiling(self, seconds_left: float) -> bool:
        return self.cpu_seconds > _WORTH_COMPILING

    def load(self, compiling: bool) -> bool:
        key = f"{self.simd.key} {self.device.target}"
        built = self._built.get(key) or cache.load(key)
        if not built and not compiling:
            return False
        if not built:
            with background.one_at_a_time():
                built = self._built[key] = self._built.get(key) or self._compile(key)
        header, _, image = built.partition(b"\n")
        self.code = lanes.Code(self.device.load(image), Traits(*json.loads(header)))
        return True

    def _compile(self, key: str) -> bytes:
        """Return a line that holds the kernel's traits, followed by its machine code."""
        with precision(), jax.default_device(self._cpu):
            program = lowered(self.simd.program, self.simd.target)
        source, traits = kernel_source(program)
        return self.device.compile(source, key, json.dumps(traits).encode() + b"\n")

    def admit(self, relay: Relay, monitor: Monitor, lists: np.ndarray, forced: bool) -> int:
        with self._checking:
            if self._agrees is None:
                with self.lanes(agreement.LANES, lists) as trial:
                    exact = self.code.traits.exact
                    self._agrees = agreement.agrees(trial, self.simd, relay.inputs, exact)
        if not self._agrees:
            raise GpuError("its first steps differ from the CPU's")
        # By now the driver has set aside what it wants for the threads' stacks.
        return min(self.capacity(), len(relay.inputs))

    def capacity(self) -> int:
        return lanes.capacity(self.device, self.code, self.simd.layout)

    def lanes(self, width: int, lists: np.ndarray) -> AbstractContextManager[Lanes]:
        return lanes.allocated(self.device, self.code, self.simd.layout, width, lists)

    def give_up(self, error: GpuError) -> str:
        if self.device.fault:
            return notices.faulted(self.device.fault)
        if not self.device.gpu.name:
            self.notice = notices.no_c_compiler(str(error))
            return self.notice
        return super().give_up(error)

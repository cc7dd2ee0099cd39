"""One kernel's trial: the reference lattice of the food chain, and the time of a step."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpujax_web.analyses.regimes.follow import follow
from gpujax_web.analyses.regimes.sweep import sweep
from gpujax_web.backends import dispatch, gpus
from gpujax_web.backends.dispatch import Backend
from gpujax_web.backends.hybrid import HybridKernel
from gpujax_web.backends.inputs import Inputs
from gpujax_web.backends.launcher import seconds_per_round
from gpujax_web.backends.monitor import Monitor, in_threads
from gpujax_web.backends.simd import SimdKernel
from gpujax_web.check.accuracy import Score, at_rows, score
from gpujax_web.check.timings import mortalities
from gpujax_web.compiler.links import NO_LISTS
from gpujax_web.compiler.program import Program, Rows
from gpujax_web.models import tritrophic_chain

REFERENCE = Path(__file__).with_name("chain.csv")
_AXES = {name: values[1::4] for name, values in mortalities(200).items()}  # the reference's cells
# Cells from which a run is vmapped. Of this lattice's programs only the integration has so many,
# and XLA would take as long again to compile the others.
_VMAPPED_FROM = 1000


class Integration(NamedTuple):
    """A sweep's main run: the key of its program ``follow``, and its cells' inputs."""

    key: tuple[Hashable, ...]
    inputs: Inputs


@dataclasses.dataclass(frozen=True)
class _Recording(Backend):
    """A backend that keeps the integrations that it is given."""

    runs: list[Integration] = dataclasses.field(default_factory=list)

    def run(
        self,
        build: Callable[..., Program],
        key: tuple[Hashable, ...],
        inputs: object,
        monitor: Monitor,
        lists: np.ndarray = NO_LISTS,
    ) -> Rows:
        if build is follow and len(cells := Inputs(inputs)):
            self.runs.append(Integration(key, cells))
        return super().run(build, key, inputs, monitor, lists)


class Result(NamedTuple):
    device: str
    kernels: str  # those that did the work
    first: float  # seconds, with compiling
    score: Score
    integration: Integration


class Trial(NamedTuple):
    kernel: str  # "simd", "fused" or "xla"
    dtype: str
    backends: list[Backend]

    def sweep(self) -> Result:
        """Sweep the reference's cells, and score their labels."""
        first = _Recording(**vars(self.backends[0]))
        began = time.perf_counter()
        with dispatch.using([first, *self.backends[1:]]):
            ds = sweep(tritrophic_chain(), _AXES, dtype=self.dtype, progress=False)
        seconds, rows = time.perf_counter() - began, pd.read_csv(REFERENCE)
        found = score(rows, at_rows(ds, rows))
        return Result(ds.attrs["device"], ds.attrs["kernel"], seconds, found, first.runs[0])

    def begin_compiling(self, integration: Integration) -> None:
        """Compile the GPU's form of an integration in the background."""
        kernel = self.backends[0].kernel(follow, *integration.key)
        assert isinstance(kernel, HybridKernel)
        kernel.accelerators[0].loading(compiling=True)

    def step_seconds(self, integration: Integration) -> float:
        """Return the time of one step of one cell, on a device whose lanes are all busy."""
        backend, monitor = self.backends[0], Monitor()
        kernel = backend.kernel(follow, *integration.key)
        if isinstance(kernel, HybridKernel):
            accelerator = kernel.accelerators[0]
            with accelerator.lanes(accelerator.capacity(), NO_LISTS) as lanes:
                return seconds_per_round(lanes, integration.inputs) / kernel.program.steps
        assert isinstance(kernel, SimdKernel)
        relay = kernel.relay(integration.inputs, backend.threads)
        relay.close()
        in_threads(lambda _: kernel.work(relay, monitor), backend.threads, monitor)
        return 1 / relay.rounds_per_second / kernel.program.steps


def trials() -> list[Trial]:
    """List this machine's trials: the CPU's first, and the vmapped program's last.

    If JAX has no GPU, the vmapped program runs on its CPU device.
    """
    cpu = dispatch.cpu_alone()
    found = [Trial("simd", "float64", [cpu])]
    if gpus.nvidia_gpus().usable:
        forced = dispatch.local_backends(compiler="fused")
        found += [Trial("fused", dtype, forced) for dtype in ("float64", "float32")]
    device = (gpus.jax_gpus() or [cpu.device])[0]
    vmapped = dataclasses.replace(cpu, jax_gpu=device, forced_from=_VMAPPED_FROM)
    return [*found, Trial("xla", "float64", [vmapped])]

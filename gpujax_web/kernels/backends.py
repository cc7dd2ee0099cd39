"""The one interface of the three kernels, the hardware that runs them, and the choice among them."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import logging
import os
import shutil
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np

from gpujax_web.compiler.graph import Unsupported
from gpujax_web.compiler.links import NO_LISTS
from gpujax_web.compiler.program import Program, Rows, concatenated, pack, precision, size, take
from gpujax_web.kernels.fused import FusedKernel
from gpujax_web.kernels.monitor import Card, Monitor
from gpujax_web.kernels.simd import SimdKernel
from gpujax_web.kernels.xla import XlaKernel
from gpujax_web.machine import cores

_STAY = "or set JAX_PLATFORMS=cpu to stay on the CPU without this warning."
_NO_WARP = (
    "The fused kernel, which runs sweeps on a GPU, needs NVIDIA Warp, so the CPU does the work. "
    f"Install the 'fused' extra of gpujax-web and restart Python, {_STAY}"
)
_OLD_DRIVER = (
    "The NVIDIA driver is too old for this release of Warp, so the CPU does the work. Update the "
    f"driver to 580 or later, or install 'warp-lang==1.17.*', which is built on CUDA 12; {_STAY}"
)
_UNSEEN = (
    "This machine seems to have an NVIDIA GPU, but JAX is running on the CPU, and Warp sees no card. "
    f"Check that nvidia-smi works and that CUDA_VISIBLE_DEVICES does not hide the card, {_STAY}"
)
_OLD_CARD = (
    "This release of Warp cannot compile for the {}, so the CPU does the work. Install "
    f"'warp-lang==1.17.*', which is built on CUDA 12 and can, {_STAY}"
)
_UNWRITABLE = (
    "Warp cannot write its cache ({}), so the CPU does the work. Set WARP_CACHE_PATH to a folder "
    f"that you can write, and restart Python, {_STAY}"
)
_PACKED = 2**25  # numbers in the inputs of one run, where each cell needs a copy of a matrix
_KEPT = 64  # compiled kernels
_kernels: OrderedDict[Hashable, Kernel] = OrderedDict()
_lock = threading.RLock()


class Kernel(Protocol):
    """A program compiled for one backend."""

    program: Program

    def run(
        self, inputs: np.ndarray, threads: int, monitor: Monitor, lists: np.ndarray = NO_LISTS
    ) -> Rows:
        """Follow each row of ``inputs`` to its end, with this many of the CPU's threads.

        The inputs may hold addresses within ``lists``.
        """


@dataclasses.dataclass(frozen=True)
class Backend:
    """Some of the CPU's threads, and perhaps a card."""

    compiler: str  # "auto", "fused" or "xla"
    device: jax.Device  # JAX's, for what XLA compiles
    threads: int
    card: Card | None = None  # for the fused kernel
    notice: str = ""  # why a card goes unused

    @property
    def wide(self) -> bool:
        """Whether it takes a large block of cells to keep this backend busy."""
        return bool(self.card and self.card.name) or (
            self.compiler == "xla" and self.device.platform != "cpu"
        )

    def on_cpu(self) -> Backend:
        """For work that is too little to send to a card."""
        compiler = "xla" if self.compiler == "xla" and not self.wide else "auto"
        return Backend(compiler, _cpu() or self.device, self.threads)

    def with_xla(self) -> Backend:
        return Backend("xla", self.device, self.threads if self.device.platform == "cpu" else 1)

    def run(
        self,
        build: Callable[..., Program],
        key: tuple[Hashable, ...],
        inputs: Any,
        monitor: Monitor,
        lists: np.ndarray = NO_LISTS,
    ) -> Rows:
        """Run the program ``build(*key)`` on each cell of ``inputs``, which may point to ``lists``."""
        monitor.notice(self.notice)
        kernel, parts = self.kernel(build, *key), []
        most = max(1, _PACKED // size(kernel.program.inputs))
        for first in range(0, max(len(jax.tree.leaves(inputs)[0]), 1), most):
            table = pack(take(inputs, slice(first, first + most)))
            # This keeps the lists for any thread that outlives Ctrl-C.
            weakref.finalize(table, len, lists)
            rows = kernel.run(table, self.threads, monitor, lists)
            parts.append(rows._replace(cell=first + rows.cell))
        return concatenated(parts) if parts[1:] else parts[0]

    def has_addresses(self, build: Callable[..., Program], *key: Hashable) -> bool:
        """Whether the program runs on a kernel that can use memory outside its cells."""
        return self.compiler != "xla" and not isinstance(self.kernel(build, *key), XlaKernel)

    def kernel(self, build: Callable[..., Program], *key: Hashable) -> Kernel:
        """The compiled form of ``build(*key)``. Systems in the key compare by their equations."""
        kernel = self._cached(
            (build, key, self.compiler == "xla" and self.device), lambda: self._compile(build(*key))
        )
        if isinstance(kernel, SimdKernel) and self.card:
            return self._fused(kernel, self.card)
        if isinstance(kernel, XlaKernel) and kernel.device != self.device:
            return self._cached((kernel, self.device), lambda: self._xla(kernel.program))
        return kernel

    def _cached(self, key: Hashable, make: Callable[[], Kernel]) -> Kernel:
        # JAX would take three quarters of a card's memory for the first constant that it made there.
        with _lock, precision(), jax.default_device(_cpu()):
            if key not in _kernels:
                with _without_collecting():
                    _kernels[key] = make()
                if len(_kernels) > _KEPT:
                    _kernels.popitem(last=False)
            _kernels.move_to_end(key)
            return _kernels[key]

    def _compile(self, program: Program) -> Kernel:
        if self.compiler != "xla":
            try:
                return SimdKernel(program)
            except Unsupported as reason:
                logging.getLogger("gpujax_web").info("XLA compiles this model: it has %s.", reason)
        return self._xla(program)

    def _fused(self, simd: SimdKernel, card: Card) -> Kernel:
        from gpujax_web.kernels.building import Build  # it needs an optional extra

        forced = self.compiler == "fused"
        with _lock:
            build = vars(simd).setdefault("build", Build(simd, _cpu()))  # cards share it
            return self._cached(
                (simd, card, forced), lambda: FusedKernel(simd, build, card, forced)
            )

    def _xla(self, program: Program) -> XlaKernel:
        return XlaKernel(program, self.device, _cpu())


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of objects and few cycles, so looking for those only takes time."""
    usual = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if usual:
            gc.enable()


def _cpu() -> jax.Device | None:
    """JAX's CPU device, unless JAX_PLATFORMS leaves it out."""
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[0]
    return None


def _devices() -> list[jax.Device]:
    """JAX's GPUs, or else its CPUs. Metal has no float64, and a TPU no hardware for it."""
    if gpus := [device for device in jax.local_devices() if device.platform == "gpu"]:
        return gpus
    if _cpu() is None:
        raise RuntimeError(
            f"JAX has only {jax.default_backend()} devices, which cannot compute in float64. "
            "Add cpu to JAX_PLATFORMS, or unset it."
        )
    return jax.local_devices(backend="cpu")


def nvidia_card_present() -> bool:
    return any(Path("/dev").glob("nvidia[0-9]*")) or shutil.which("nvidia-smi") is not None


def _cards(forced: bool) -> tuple[list[Card], str]:
    """The devices for the fused kernel, or else why there are none."""
    allowed = (os.environ.get("JAX_PLATFORMS") or jax.config.jax_platforms or "").lower() != "cpu"
    present = allowed and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1")
    present = present and nvidia_card_present()
    if not present and not forced:
        return [], ""
    try:
        from gpujax_web.kernels import card
    except (ImportError, RuntimeError, OSError):
        return [], _NO_WARP
    try:
        seen = card.cards() if present else {}
    except OSError as error:
        return [], _UNWRITABLE.format(error)
    except RuntimeError:
        return [], _NO_WARP
    if (found := [it for it, usable in seen.items() if usable]) or forced:
        return found or [Card("cpu", "")], ""
    if seen:
        return [], _OLD_CARD.format(next(iter(seen)).name)
    return [], _OLD_DRIVER if card.driver_is_old() else _UNSEEN


def local_backends(threads: int | None = None, compiler: str | None = None) -> list[Backend]:
    """One for each card, which share the CPU's threads, or else one for the CPU."""
    compiler = compiler or os.environ.get("GPUJAX_WEB_COMPILER", "auto")
    if compiler not in ("auto", "fused", "xla"):
        raise ValueError(
            f"GPUJAX_WEB_COMPILER is {compiler!r}. Set it to 'auto', 'fused' or 'xla'."
        )
    devices, threads = _devices(), threads or cores()
    if compiler == "xla":
        each = max(1, threads // len(devices)) if devices[0].platform == "cpu" else 1
        return [Backend(compiler, device, each) for device in devices]
    cards, notice = _cards(forced=compiler == "fused")
    if not cards:
        return [Backend(compiler, devices[0], threads, notice=notice)]
    # On a CPU, each of JAX's devices stands for a card.
    cards *= len(devices) if cards[0].alias == "cpu" else 1
    return [
        Backend(compiler, devices[number % len(devices)], max(1, threads // len(cards)), card)
        for number, card in enumerate(cards)
    ]


def for_one_cell() -> Backend:
    """The CPU: one cell runs far faster there than on a card."""
    xla = os.environ.get("GPUJAX_WEB_COMPILER") == "xla"
    return Backend("xla" if xla else "auto", _devices()[0], cores()).on_cpu()


def describe(backends: list[Backend]) -> str:
    """The CPU's part, such as ``cpu (8 threads)``. A card is named once it has worked."""
    threads = min(sum(backend.threads for backend in backends), max(cores(), backends[0].threads))
    return f"cpu ({threads} thread{'s' * (threads > 1)})"

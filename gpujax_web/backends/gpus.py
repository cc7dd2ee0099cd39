"""Finds this machine's GPUs, and for each NVIDIA GPU an NVRTC that suits it and its driver."""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import shutil
import sys
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax

from gpujax_web.backends import notices, nvrtc
from gpujax_web.backends.device import GpuError

if TYPE_CHECKING:
    from gpujax_web.backends.driver import CudaDevice

_OLDEST_CUDA = 12  # whose drivers have cuGetProcAddress_v2, by which cuda-bindings finds the rest
_OLDEST_ARCHITECTURE = 50  # Maxwell, for which NVRTC 12 still compiles
_searching = threading.Lock()


class NvidiaGpus(NamedTuple):
    """What the search found."""

    seen: tuple[CudaDevice, ...] = ()
    usable: tuple[CudaDevice, ...] = ()  # by the fused kernel
    notice: str = ""  # why some GPU is not usable
    driver: tuple[int, int] | None = None  # the newest CUDA that it supports


def turned_off() -> bool:
    """Return whether the user has asked for the CPU alone."""
    return (os.environ.get("JAX_PLATFORMS") or jax.config.jax_platforms or "").lower() == "cpu"


def jax_gpus() -> list[jax.Device]:
    """Return JAX's GPUs, of any maker. Metal has no float64, and a TPU no hardware for it."""
    if turned_off():
        return []
    return [device for device in jax.local_devices() if device.platform == "gpu"]


def _hidden() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")


def nvidia_hardware() -> bool:
    """Return whether the system shows signs of an NVIDIA GPU that this process may use."""
    return not _hidden() and (
        any(Path("/dev").glob("nvidia[0-9]*")) or shutil.which("nvidia-smi") is not None
    )


def nvidia_gpus() -> NvidiaGpus:
    """Return the NVIDIA GPUs. The search is made once, but one that has had a fault is left out."""
    if turned_off() or _hidden():
        return NvidiaGpus()
    with _searching:
        found = search()
    faults = [device.fault for device in found.usable if device.fault]
    if not faults:
        return found
    sound = tuple(device for device in found.usable if not device.fault)
    return found._replace(usable=sound, notice=notices.faulted(faults[0]))


def _driver_library() -> ctypes.CDLL | None:
    """Load the driver. Without one this is far quicker than importing cuda-bindings."""
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None


@functools.cache
def search() -> NvidiaGpus:
    """Ask the driver for its GPUs. A machine that shows no sign of one gets no notice."""

    def none(notice: str) -> NvidiaGpus:
        return NvidiaGpus(notice=notice if nvidia_hardware() else "")

    library = _driver_library()
    if library is None:
        return none(notices.NO_DRIVER)
    if not hasattr(library, "cuGetProcAddress_v2"):
        return none(notices.OLD_DRIVER)
    try:
        from gpujax_web.backends import driver
    except ImportError:
        return none(notices.NO_BINDINGS)
    try:
        version = driver.version()
        if version[0] < _OLDEST_CUDA:
            return none(notices.OLD_DRIVER)
        devices = driver.devices()
    except (
        GpuError,
        RuntimeError,
    ) as error:  # cuda-bindings raises the second for a missing symbol
        return none(notices.driver_failed(str(error)))
    # Finding each NVRTC takes a process, so the devices share one lazy list of them.
    candidates = itertools.tee(nvrtc.installed(), len(devices))
    problems = [_assign_nvrtc(*pair, version[0]) for pair in zip(devices, candidates, strict=True)]
    usable = tuple(device for device, problem in zip(devices, problems, strict=True) if not problem)
    return NvidiaGpus(tuple(devices), usable, next(filter(None, problems), ""), version)


def _assign_nvrtc(device: CudaDevice, candidates: Iterable[nvrtc.Nvrtc], driver: int) -> str:
    """Give the device the first NVRTC that suits it. If there is none, return the warning.

    A driver loads the cubins of any NVRTC whose major version is no higher than its own.
    """
    if device.architecture < _OLDEST_ARCHITECTURE:
        return notices.gpu_too_old(device.gpu.name)
    problem = notices.NO_NVRTC
    for candidate in candidates:
        major = candidate.version[0]
        if major > driver:
            problem = notices.nvrtc_too_new_for_driver(major, driver)
        elif not candidate.supports(device.architecture):
            problem = notices.nvrtc_too_new_for_gpu(major, device.gpu.name)
        else:
            device.nvrtc = candidate
            return ""
    return problem

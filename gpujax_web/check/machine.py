"""Describes the software and the hardware, for the head of a bug report."""

from __future__ import annotations

import importlib.metadata
import os
import platform
from collections.abc import Iterator

import jax

from gpujax_web._version import __version__
from gpujax_web.backends import gpus, simd_code
from gpujax_web.machine import cores

_PACKAGES = ("jax", "jaxlib", "diffrax", "llvmlite", "cuda-bindings", "numpy")
_SETTINGS = ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES", "GPUJAX_WEB_COMPILER", "GPUJAX_WEB_THREADS")


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _dotted(version: tuple[int, int]) -> str:
    return "{}.{}".format(*version)


def description() -> Iterator[str]:
    """Yield the lines of a Markdown list."""
    yield f"- gpujax-web {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield "- " + ", ".join(f"{package} {_version(package)}" for package in _PACKAGES)
    yield f"- CPU: {cores()} cores ({simd_code.cpu_name()})"
    yield "- JAX's devices: " + ", ".join(device.device_kind for device in jax.local_devices())
    nvidia = gpus.nvidia_gpus()
    if nvidia.driver:
        yield f"- NVIDIA driver: for CUDA {_dotted(nvidia.driver)}"
    for device in nvidia.seen:
        compiler = "our kernel cannot run on it"
        if device in nvidia.usable:
            target = device.nvrtc.target(device.architecture)
            compiler = f"NVRTC {_dotted(device.nvrtc.version)} compiles for {target}"
        yield (
            f"- GPU {device.ordinal}: {device.gpu.name}, {device.multiprocessors} multiprocessors, "
            f"compute capability {device.architecture / 10}; {compiler}"
        )
    if settings := [f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ]:
        yield f"- {', '.join(settings)}"
    if nvidia.notice:
        yield f"- {nvidia.notice}"

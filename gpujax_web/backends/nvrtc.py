"""Finds an NVRTC, NVIDIA's run-time compiler, and compiles with it.

NVRTC runs in a process of its own (``nvrtc_process.py``), because it cannot be interrupted, and
because a process can load only one version of it through cuda-bindings. If the user's process ends
first, that one still finishes, and leaves the code in the cache for the next.
"""

from __future__ import annotations

import contextlib
import importlib.metadata
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gpujax_web.backends import background, cache
from gpujax_web.backends.device import GpuError

_WHEELS = ("nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12")  # for CUDA 13 and 12
_LIBRARY = re.compile(r"libnvrtc\.so\.\d+|nvrtc64_\d+_0\.dll")
# The graph has already chosen which products to fuse into sums, alike for the CPU and the GPU.
_OPTIONS = ["--fmad=false", "--std=c++17"]


class Nvrtc(NamedTuple):
    """One installed NVRTC."""

    library: str  # its path. If this is empty, cuda-bindings searches conda and the CUDA toolkit
    version: tuple[int, int]
    architectures: tuple[int, ...]  # compute capabilities, such as 75 for a T4

    def supports(self, architecture: int) -> bool:
        return min(self.architectures) <= architecture

    def target(self, architecture: int) -> str:
        """Name the instruction set for a GPU: its own, or PTX if it is newer than this NVRTC.

        The driver translates PTX in the user's process, which takes seconds.
        """
        nearest = max(known for known in self.architectures if known <= architecture)
        return f"sm_{nearest}" if nearest == architecture else f"compute_{nearest}"

    def compile(self, source: str, architecture: int, key: str = "", header: bytes = b"") -> bytes:
        """Return ``header`` and then a cubin or PTX. Given a ``key``, also save that in the cache."""
        target = self.target(architecture)
        options = [*_OPTIONS, f"--gpu-architecture={target}"]
        is_cubin = target.startswith("sm_")
        if is_cubin:  # it then holds its own PTX, for NVIDIA's debugging tools
            options.append("--generate-line-info")
        request = {"source": source, "options": options, "cubin": is_cubin}
        return _ask(self.library, request | {"key": key, "header": header.decode()})


def _ask(library: str, request: dict[str, object]) -> bytes:
    """Run ``nvrtc_process.py`` on a request, and return its output."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    if library:  # NVRTC looks for its library of built-in functions by name
        name = "PATH" if sys.platform == "win32" else "LD_LIBRARY_PATH"
        folders = str(Path(library).parent), environment.get(name, "")
        environment[name] = os.pathsep.join(filter(None, folders))
    script = Path(__file__).with_name("nvrtc_process.py")
    return background.run_process(
        [sys.executable, "-P", str(script), library],
        json.dumps(request).encode(),
        environment,
        outlive=bool(request.get("key")) and cache.is_on(),
    )


def _libraries() -> Iterator[str]:
    for wheel in _WHEELS:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            for file in importlib.metadata.files(wheel) or []:
                if _LIBRARY.fullmatch(file.name):
                    yield str(file.locate())
    yield ""


def installed() -> Iterator[Nvrtc]:
    """Yield each NVRTC that loads: those from wheels, newest first, and then the system's."""
    for library in _libraries():
        with contextlib.suppress(GpuError):
            version, architectures = json.loads(_ask(library, {}))
            yield Nvrtc(library, tuple(version), tuple(architectures))

"""Keeps machine code on disk between processes. Whatever goes wrong here, the code is compiled anew.

NVRTC's process runs this file alone, so it imports nothing from the package.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

_MOST_BYTES = 2**28  # a thousand small models' kernels; those unused for longest go first
_SUFFIXES = (".kernel", ".part")
_BUILDERS = ("backends/source.py", "backends/nvrtc*.py", "backends/host.py")  # of the fused kernel


def _folder() -> Path | None:
    """Return the cache's folder, or ``None`` if it is turned off or other users could put code there."""
    chosen = os.environ.get("GPUJAX_WEB_CACHE")
    if chosen == "off":
        return None
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, "~/.cache")
    folder = Path(chosen or Path(base, "gpujax-web")).expanduser() / "kernels"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.stat()
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def is_on() -> bool:
    """Return whether the cache has a folder that it may use."""
    with contextlib.suppress(OSError, RuntimeError):
        return _folder() is not None
    return False


@functools.cache
def _software() -> bytes:
    """Return a hash of the compiler's own source, and of the versions of its dependencies."""
    package = Path(__file__).parents[1]
    patterns = "compiler/*.py", "backends/simd*.*", "backends/*.c", *_BUILDERS
    sources = sorted(path for pattern in patterns for path in package.glob(pattern))
    versions = [sys.platform, *map(version, ("jax", "jaxlib", "llvmlite", "numpy"))]
    return hashlib.sha256(
        b"".join([*map(Path.read_bytes, sources), repr(versions).encode()])
    ).digest()


def _name(key: str) -> str:
    return hashlib.sha256(_software() + key.encode()).hexdigest() + _SUFFIXES[0]


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


def load(key: str) -> bytes | None:
    """Return the code saved under ``key``, or ``None`` if it is missing or fails its checksum."""
    with contextlib.suppress(OSError, RuntimeError):
        if folder := _folder():
            path = folder / _name(key)
            content = path.read_bytes()
            checksum, data = content[:32], content[32:]
            if checksum == _checksum(path.name, data):
                with contextlib.suppress(OSError):
                    os.utime(path)  # marks it as recently used
                return data
    return None


def save(key: str, data: bytes) -> None:
    """Save code under ``key``. The file appears atomically, so no reader sees a part of it."""
    with contextlib.suppress(OSError, RuntimeError):
        if folder := _folder():
            with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIXES[1], delete=False) as file:
                file.write(_checksum(_name(key), data) + data)
            os.replace(file.name, folder / _name(key))
            _trim(folder)


def _trim(folder: Path) -> None:
    """Delete the least recently used files, until the others fit in ``_MOST_BYTES``."""
    files = {path: path.stat() for path in folder.iterdir() if path.suffix in _SUFFIXES}
    total = 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime):
        total += files[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)

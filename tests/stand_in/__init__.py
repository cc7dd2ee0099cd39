"""A ``libcuda.so.1`` that runs NVRTC's code on the CPU, and holds its caller to the driver's rules.

``install`` loads it into this process. ``python -m tests.stand_in T4 COMMAND...`` runs a command with it.
"""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def folder():
    """Where the stand-in keeps what it has compiled."""
    chosen = os.environ.get("GPUJAX_WEB_CACHE", "off")
    path = _temporary() if chosen == "off" else Path(chosen, "stand-in")
    path.mkdir(parents=True, exist_ok=True)
    return path


@functools.cache
def _temporary():
    return Path(tempfile.mkdtemp(prefix="stand-in-"))


def shared_library(source, flags, name):
    """Compile C once for all processes, and return the library's path."""
    path = folder() / hashlib.sha256((source + flags).encode()).hexdigest()[:24] / name
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as own:
            command = f"cc {flags} -shared -fPIC -x c - -o {name} -lm".split()
            subprocess.run(command, input=source.encode(), cwd=own, check=True)
            os.replace(Path(own, name), path)
    return path


def library(flags=""):
    source = Path(__file__).with_name("libcuda.c").read_text()
    return shared_library(source, f"{flags} -Wl,-soname,libcuda.so.1", "libcuda.so.1")


def install():
    """Load the stand-in, and return True; or False if the machine has a real driver."""
    try:
        loaded = ctypes.CDLL("libcuda.so.1")
    except OSError:
        loaded = ctypes.CDLL(str(library()))
    return hasattr(loaded, "stand_in_connect")


def environment(machine, flags=""):
    """The environment of a process that finds the stand-in as it would find a driver."""
    found = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    for name, first in ("LD_LIBRARY_PATH", library(flags).parent), ("PYTHONPATH", ROOT):
        found[name] = os.pathsep.join(filter(None, [str(first), found.get(name)]))
    return found | {"STAND_IN": machine}

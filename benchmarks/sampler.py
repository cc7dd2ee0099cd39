"""Measures the CPU time that a call spends outside generated code, by sampling the instruction pointer.

Generated code lies in executable memory that no file backs. All else is Python, NumPy, LAPACK or XLA.
"""

from __future__ import annotations

import ctypes
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np


def _is_generated(addresses: np.ndarray) -> np.ndarray:
    regions = [line.split() for line in Path("/proc/self/maps").read_text().splitlines()]
    anonymous = [region[0] for region in regions if len(region) == 5 and "x" in region[1]]
    edges = np.array([int(edge, 16) for span in anonymous for edge in span.split("-")], np.uint64)
    return np.searchsorted(edges, addresses, side="right") % 2 == 1


def seconds_outside(call: Callable[[], object], least_seconds: float = 4) -> float:
    """Return the CPU seconds of one call outside generated code, from repeating it for so long."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("sampler.c"), Path(folder, "sampler.so")
        subprocess.run(["cc", "-shared", "-fPIC", source, "-o", built], check=True)
        sampler = ctypes.CDLL(str(built))
    addresses, calls, began = np.zeros(2**20, np.uint64), 0, time.process_time()
    sampler.start(ctypes.c_void_p(addresses.ctypes.data), ctypes.c_long(len(addresses)))
    while time.process_time() - began < least_seconds:
        call()
        calls += 1
    ticks, seconds = sampler.stop(), time.process_time() - began
    return seconds / calls * (1 - _is_generated(addresses[:ticks]).mean())

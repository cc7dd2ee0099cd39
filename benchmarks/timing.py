"""Clocks and meters. A machine's speed drifts, so things that are compared run in turns."""

from __future__ import annotations

import os
import resource
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import gpujax_web as gw
from gpujax_web.backends import simd_code
from gpujax_web.backends.monitor import Monitor
from gpujax_web.machine import cores

GPU = jax.default_backend() == "gpu"
if "BENCHMARK_AVX2" in os.environ:
    _WITHOUT = simd_code.features().replace("+avx512", "-avx512")
    simd_code.features = lambda: _WITHOUT


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def in_turns(turns: int, *works: Callable[[], Any]) -> np.ndarray:
    """Seconds, with a row for each work and a column for each turn."""
    return np.array([[timed(work)[0] for work in works] for _ in range(turns)]).T


def spread(values: np.ndarray) -> list[float]:
    """The median, the least and the greatest."""
    return np.quantile(values, [0.5, 0, 1]).tolist()


def peak_mib() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def sweep(model: gw.Model, axes: dict[str, Any], **settings: Any) -> Any:
    return gw.sweep(model, axes, progress=False, **settings)


def warm_up(
    model: gw.Model, axes: dict[str, Any], side: int = 20, **settings: Any
) -> dict[str, float]:
    """The first call on a coarse lattice, and by how much it outlasts the second."""
    coarse = {k: v[np.linspace(0, len(v) - 1, side).astype(int)] for k, v in axes.items()}
    first, again = in_turns(2, lambda: sweep(model, coarse, **settings))[0]
    return {"first": first, "compile": first - again}


def metered(model: gw.Model, axes: dict[str, Any], **settings: Any) -> tuple[Any, dict[str, float]]:
    """A sweep, and where its time went."""
    monitors = []

    def kept(*args: Any) -> Monitor:
        monitors.append(Monitor(*args))
        return monitors[-1]

    with mock.patch("gpujax_web.execution.progress.Monitor", kept):
        seconds, ds = timed(lambda: sweep(model, axes, **settings))
    steps = float(ds.steps.sum())
    return ds, {
        "seconds": seconds,
        "steps": steps / ds.steps.size,
        "step_ns": 1e9 * seconds * (1 if GPU else cores()) / steps,
        "useful": steps / monitors[0].lane_steps.total(),
    }

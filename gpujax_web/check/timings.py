"""The sweeps whose times with and without a GPU stand in the manual."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes.sweep import sweep
from gpujax_web.backends import dispatch
from gpujax_web.model.model import Model
from gpujax_web.models import tritrophic_chain
from gpujax_web.webs.foodweb import FoodWeb

_SMALLEST, _GROWTH = 6, 2  # a lattice's side, and its factor from one try to the next


class TimedSweep(NamedTuple):
    model: Callable[[], Model]
    axes: Callable[[int], dict[str, np.ndarray]]
    side: int
    dtypes: tuple[str, ...] = ("float64", "float32")


def mortalities(side: int) -> dict[str, np.ndarray]:
    centres = (np.arange(side) + 0.5) / side
    return {"m_C": 1.25 * centres, "m_P": 0.5 * centres}


JOBS = {
    "The chain, 200 x 200": TimedSweep(tritrophic_chain, mortalities, 200),
    "The chain, 1000 x 1000": TimedSweep(tritrophic_chain, mortalities, 1000),
    "A web of 50 species, 200 x 200": TimedSweep(
        lambda: FoodWeb.niche(50, 0.15, 0).bioenergetic(),
        lambda side: {"Z": np.geomspace(1, 100, side), "hill": np.linspace(1, 2, side)},
        200,
        ("float64",),
    ),
}


class Timing(NamedTuple):
    """A job's time on one set of backends."""

    seconds: float  # scaled to the job's own lattice
    scaled_from: int | None  # the side of the lattice that was run, if it was a coarser one
    device: str
    regimes: dict[int, np.ndarray]  # of each lattice that was run, by its side

    def __str__(self) -> str:
        side = self.scaled_from
        return f"{self.seconds:.1f}" + (f" (scaled from {side} x {side})" if side else "")


class Comparison(NamedTuple):
    cpu: Timing
    gpu: Timing  # with the CPU alongside, as a user gets it
    same: float  # the share of equal labels, on the finest lattice that both ran
    compiling: float  # seconds of a first call that waits for the GPU's code


def _timed(job: TimedSweep, dtype: str, patience: float) -> Timing:
    """Sweep ever finer lattices, up to the job's own or until the next would outlast ``patience``."""
    model, side, regimes = job.model(), _SMALLEST, {}
    while True:
        began = time.perf_counter()
        ds = sweep(model, job.axes(side), dtype=dtype, progress=False)
        seconds, finer = time.perf_counter() - began, min(_GROWTH * side, job.side)
        regimes[side] = ds["regime"].values
        if side == job.side:
            return Timing(seconds, None, ds.attrs["device"], regimes)
        if side > _SMALLEST and seconds * (finer / side) ** 2 > patience:
            return Timing(seconds * (job.side / side) ** 2, side, ds.attrs["device"], regimes)
        side = finer


def compared(job: TimedSweep, dtype: str, patience: float) -> Comparison:
    """Time a job on the CPU alone, and with the GPU once that has its code."""
    with dispatch.using(dispatch.local_backends(compiler="fused")):
        began = time.perf_counter()
        sweep(job.model(), job.axes(_SMALLEST), dtype=dtype, progress=False)
        compiling = time.perf_counter() - began
    with dispatch.using([dispatch.cpu_alone()]):
        cpu = _timed(job, dtype, patience)
    with dispatch.using(dispatch.local_backends(compiler="auto")):
        gpu = _timed(job, dtype, patience)
    side = max(cpu.regimes.keys() & gpu.regimes.keys())
    return Comparison(cpu, gpu, float(np.mean(cpu.regimes[side] == gpu.regimes[side])), compiling)

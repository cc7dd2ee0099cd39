"""The sweeps whose times on a card the manual can only estimate."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpujax_web.analysis.sweep import sweep
from gpujax_web.model.model import Model
from gpujax_web.models import tritrophic_chain
from gpujax_web.webs.foodweb import FoodWeb

_SMALLEST, _GROWTH = 6, 2  # a lattice's side, and its factor from one try to the next


class Job(NamedTuple):
    model: Callable[[], Model]
    axes: Callable[[int], dict[str, np.ndarray]]
    side: int
    dtypes: tuple[str, ...] = ("float64", "float32")


def mortalities(side: int) -> dict[str, np.ndarray]:
    centres = (np.arange(side) + 0.5) / side
    return {"m_C": 1.25 * centres, "m_P": 0.5 * centres}


JOBS = {
    "The chain, 200 x 200": Job(tritrophic_chain, mortalities, 200),
    "The chain, 1000 x 1000": Job(tritrophic_chain, mortalities, 1000),
    "A web of 50 species, 200 x 200": Job(
        lambda: FoodWeb.niche(50, 0.15, 0).bioenergetic(),
        lambda side: {"Z": np.geomspace(1, 100, side), "hill": np.linspace(1, 2, side)},
        200,
        ("float64",),
    ),
}


class Timing(NamedTuple):
    seconds: float  # scaled to the job's own lattice
    side: int
    ds: xr.Dataset


def timed(job: Job, dtype: str, patience: float) -> Timing:
    """Ever finer lattices, until the job's own, or one after which the next would outlast ``patience``."""
    model, side = job.model(), _SMALLEST
    while True:
        began = time.perf_counter()
        ds = sweep(model, job.axes(side), dtype=dtype, progress=False)
        seconds, finer = time.perf_counter() - began, min(_GROWTH * side, job.side)
        if side == job.side or (side > _SMALLEST and seconds * (finer / side) ** 2 > patience):
            return Timing(seconds * (job.side / side) ** 2, side, ds)
        side = finer

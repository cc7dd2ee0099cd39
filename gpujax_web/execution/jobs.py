"""What a study computes in each cell: a label, or what many noisy paths come to."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from gpujax_web.kernels.backends import Backend
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.paths.replicates import STEP, replicated
from gpujax_web.regimes import advice
from gpujax_web.regimes.classify import classify
from gpujax_web.results import layout, trouble
from gpujax_web.running.cells import Cells, Values
from gpujax_web.running.runner import Runner
from gpujax_web.running.setup import Setup
from gpujax_web.shapes import Table

Compute: TypeAlias = Callable[[Setup, Values, Backend, Monitor], Table]


class Job(NamedTuple):
    compute: Compute  # one block
    variables: Callable[[Setup], dict[str, layout.Variable]]
    warn: Callable[[Setup, Cells, xr.Dataset, np.ndarray], None]  # given each status's count
    labels: bool  # its cells have regimes, and so the field must be constant in time or periodic
    inputs: tuple[str, ...] = ()  # values that its cells may have, other than the model's


def _of_labels(setup: Setup) -> dict[str, layout.Variable]:
    forced = setup.model.forcing_period is not None
    usual = layout.variables(
        forced=forced, starts=setup.starts is not None, survivors=setup.survivors
    )
    return layout.with_measures(usual, setup.measures or ())


def _warn_of_labels(setup: Setup, cells: Cells, ds: xr.Dataset, counts: np.ndarray) -> None:
    drifting = counts[layout.Status.STILL_DRIFTING]
    times = advice.for_drifting(setup, ds, cells.coords) if drifting else ""
    further = (
        advice.about_angles(Runner(setup), ds),
        advice.about_survivors(ds),
        advice.about_measures(ds, setup.measures or ()),
    )
    trouble.warn_of(counts, times, " ".join(filter(None, further)))


def _of_paths(setup: Setup) -> dict[str, layout.Variable]:
    return layout.of_paths(setup.measures or ())


def _warn_of_paths(setup: Setup, cells: Cells, ds: xr.Dataset, counts: np.ndarray) -> None:
    further = advice.about_measures(ds, setup.measures or ())
    trouble.warn_of_paths(counts, int(ds["biased"].sum()), further)


def job_of(setup: Setup) -> Job:
    if setup.paths:
        return Job(replicated, _of_paths, _warn_of_paths, labels=False, inputs=(STEP,))
    return Job(classify, _of_labels, _warn_of_labels, labels=True)

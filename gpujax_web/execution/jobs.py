"""What a study computes in each cell: a label, or what many noisy paths come to."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from gpujax_web.analyses.noise.replicates import replicated
from gpujax_web.analyses.regimes import advice
from gpujax_web.analyses.regimes.classify import classify
from gpujax_web.backends.dispatch import Backend
from gpujax_web.backends.monitor import Monitor
from gpujax_web.execution.grid import Grid, Values
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import Setup
from gpujax_web.results import layout, reporting
from gpujax_web.shapes import Table

Compute: TypeAlias = Callable[[Setup, Values, Backend, Monitor], Table]


class Job(NamedTuple):
    compute: Compute  # one block
    variables: Callable[[Setup], dict[str, layout.Variable]]
    warn: Callable[[Setup, Grid, xr.Dataset, np.ndarray], None]  # given each status's count
    labels: bool  # its cells have regimes, and so the field must be constant in time or periodic
    inputs: tuple[str, ...] = ()  # values that its cells may have, other than the model's


def _of_labels(setup: Setup) -> dict[str, layout.Variable]:
    forced = setup.model.forcing_period is not None
    usual = layout.variables(
        forced=forced, starts=setup.starts is not None, survivors=setup.survivors
    )
    return layout.with_measures(usual, setup.measures or ())


def _warn_of_labels(setup: Setup, cells: Grid, ds: xr.Dataset, counts: np.ndarray) -> None:
    drifting = counts[layout.Status.STILL_DRIFTING]
    times = advice.for_drifting(setup, ds, cells.coords) if drifting else ""
    further = (
        advice.about_angles(Runner(setup), ds),
        advice.about_survivors(ds),
        advice.about_measures(ds, setup.measures or ()),
    )
    reporting.warn_of(counts, times, " ".join(filter(None, further)))


def _of_paths(setup: Setup) -> dict[str, layout.Variable]:
    return layout.of_paths(setup.measures or ())


def _warn_of_paths(setup: Setup, cells: Grid, ds: xr.Dataset, counts: np.ndarray) -> None:
    further = advice.about_measures(ds, setup.measures or ())
    reporting.warn_of_paths(counts, int(ds["biased"].sum()), further)


STEP = "/step"


def _replicated(setup: Setup, values: Values, backend: Backend, monitor: Monitor) -> Table:
    columns = dict(values.columns)
    given = columns.pop(STEP, None)
    return replicated(Runner(setup, backend, monitor), Values(values.count, columns), given)


def job_of(setup: Setup) -> Job:
    if setup.paths:
        return Job(_replicated, _of_paths, _warn_of_paths, labels=False, inputs=(STEP,))
    return Job(classify, _of_labels, _warn_of_labels, labels=True)

"""Hands each cell's last state to the next along an axis, for an analysis that gives no labels."""

from __future__ import annotations

import dataclasses

import numpy as np

from gpujax_web.compiler.program import concatenated, take
from gpujax_web.execution.grid import Carried, Grid, Values, start_axes
from gpujax_web.execution.runner import Runner
from gpujax_web.trajectories.sampling import sample_trajectory
from gpujax_web.trajectories.starts import apart, readmitted

_ON_THE_WAY = 64  # states of a window, below all of which a species counts as lost if it is rare


def handed_on(runner: Runner, cells: Grid, axis: str) -> Values:
    """Every cell, with the state that the one before it had at the end of its window."""
    numbers = np.moveaxis(
        np.arange(cells.count).reshape(cells.shape), list(cells.sizes).index(axis), 0
    )
    lines, n = numbers.reshape(len(numbers), -1), runner.system.n
    y = np.full((lines.shape[1], n), np.nan)
    past = np.zeros((lines.shape[1], len(runner.system.past_owners)))
    handed = [Carried(y, past, np.zeros(y.shape, bool))]
    for some in lines[:-1]:
        values = cells.values(some)
        start = apart(runner, dataclasses.replace(values, carried=handed[-1]))
        gap = start.window / _ON_THE_WAY
        seen = sample_trajectory(
            runner, start, first=start.transient, gap=gap, count=_ON_THE_WAY, uneven=True
        )
        y = seen.y[..., :n]
        rare = y.max(axis=1) < readmitted(
            runner.system.from_states(values.table(start_axes(runner.model))), start.log_threshold
        )
        handed.append(Carried(y[:, -1], seen.past, rare & runner.system.densities))
    return dataclasses.replace(
        cells.values(), carried=take(concatenated(handed), np.argsort(lines.ravel()))
    )

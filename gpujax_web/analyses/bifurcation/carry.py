"""Hands each cell's last state to the next along an axis, for an analysis that gives no labels."""

from __future__ import annotations

import dataclasses

import numpy as np

from gpujax_web.compiler.program import concatenated, take
from gpujax_web.execution.grid import Carried, Values, start_axes
from gpujax_web.execution.runner import Runner
from gpujax_web.trajectories.sampling import sample_trajectory
from gpujax_web.trajectories.starts import readmitted, start_off_symmetry

_SAMPLES = 64  # states of a window. A species counts as lost if it is rare in all of them


def with_carried_states(runner: Runner, values: Values) -> Values:
    """Return the cells, each with the state that the one before it had at the end of its window."""
    system, lines = runner.system, values.by_place()
    unset = np.full((lines.shape[1], system.n), np.nan)
    past = np.zeros((len(unset), len(system.history.owners)))
    carried = [Carried(unset, past, np.zeros(unset.shape, bool))]
    for cells in lines[:-1]:
        some = values.take(cells)
        start = start_off_symmetry(runner, dataclasses.replace(some, carried=carried[-1]))
        gap = start.window / _SAMPLES
        seen = sample_trajectory(
            runner, start, first=start.transient, gap=gap, count=_SAMPLES, uneven=True
        )
        y, y0 = seen.y[..., : system.n], system.from_states(some.table(start_axes(runner.model)))
        rare = y.max(axis=1) < readmitted(y0, start.log_threshold)
        carried.append(Carried(y[:, -1], seen.past, rare & system.densities))
    in_order = take(concatenated(carried), np.argsort(lines.ravel()))
    return dataclasses.replace(values, carried=in_order)

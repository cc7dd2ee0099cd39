"""A state on each cell's attractor, from which it can be measured, compared or carried on.

It is kept among the cell's variables, under names that no result has.
"""

from __future__ import annotations

import numpy as np

from gpujax_web.execution.grid import Carried, Values
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.integrate.state import Start
from gpujax_web.results.layout import Regime
from gpujax_web.shapes import Column, Table
from gpujax_web.trajectories import starts
from gpujax_web.trajectories.sampling import sample_trajectory

TIME, STATE, PAST = "footing time", "footing state", "footing past"
PERIOD = "footing period"  # 0 at rest, and NaN if the orbit does not close
LOST = "footing lost"  # the species that decline for good
NAMES = TIME, STATE, PAST, PERIOD, LOST


def without(table: Table) -> Table:
    return {name: column for name, column in table.items() if name not in NAMES}


def initial_state_on_attractor(
    runner: Runner, values: Values, table: Table, cells: np.ndarray
) -> tuple[Start[np.ndarray], Column]:
    """Some cells on their attractors, without the species that they lose; and their times."""
    y = np.where(table[LOST], ABSENT, table[STATE])[cells]
    start = starts.exact(runner, values.take(cells))._replace(y=y, past=table[PAST][cells])
    return start, table[TIME][cells]


def carried(runner: Runner, values: Values, table: Table, readmitted: bool = True) -> Carried:
    """Each cell's state at the start of a forcing period. NaN, for ``x0``, where a cell has failed."""
    y, past = table[STATE].copy(), table[PAST].copy()
    y[failed := table["regime"] == Regime.FAILED] = np.nan
    phased = runner.system.reads_time or runner.system.stops
    if phased and len(cells := np.flatnonzero(~failed)):
        start, t = initial_state_on_attractor(runner, values, table, cells)
        there = sample_trajectory(
            runner.uncounted(), start._replace(y=y[cells]), t=t, first=t, gap=0, count=1
        )
        y[cells], past[cells] = there.y[:, 0, : y.shape[1]], there.past
    return Carried(y, past, table[LOST] & readmitted)

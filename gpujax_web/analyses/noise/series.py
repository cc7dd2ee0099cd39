"""Simulates single paths of a stochastic model, at given times."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from gpujax_web.analyses.noise import steps as stepping
from gpujax_web.analyses.noise.path import Paths
from gpujax_web.compiler.program import concatenated, take
from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.health import StatusCode, status_of
from gpujax_web.integrate.state import Start
from gpujax_web.shapes import Column
from gpujax_web.systems.stochastic import Mode, as_stochastic
from gpujax_web.trajectories.intervals import Interval, integrate_interval

_FINER = 4  # times as many steps as the drift needs, since no coarse copy checks their bias
_NUMBERS = 2**22  # the most that the stored steps of one run may hold


def _steps(paths: Paths, times: np.ndarray) -> tuple[Column, np.ndarray]:
    """Return each cell's step and status code. Evenly spaced times get a whole number of steps each."""
    steps, status_code = stepping.steps_for_drift(paths)
    if not as_stochastic(paths.runner.system).noise.order:
        return steps, status_code
    gap = np.median(np.diff(np.unique([0, *times]))) if times.any() else 1
    least = times.max() / paths.start.max_steps * 2
    return np.maximum(gap / np.ceil(_FINER * gap / steps), np.minimum(least, steps)), status_code


def _first_paths(
    times: np.ndarray, seeds: Sequence[int], runner: Runner, values: Values
) -> tuple[Start[np.ndarray], Column, np.ndarray]:
    """Return the inputs of path 0, by seed and then cell; and each cell's step and status code."""
    # The step is chosen for these times, and alike for every seed.
    model = runner.model.replace(transient=0, window=times.max() or 1)
    setup = dataclasses.replace(runner.setup, model=model, seed=0)
    paths = Paths(dataclasses.replace(runner, setup=setup), values)
    steps, status_code = _steps(paths, times)
    cells = np.arange(values.count)
    starts = [paths.starts(cells, np.zeros(1, int), steps, Mode.USUAL, seed) for seed in seeds]
    return concatenated(starts), steps, status_code


def _interpolated(times: np.ndarray, t: np.ndarray, y: np.ndarray, complete: bool) -> np.ndarray:
    """Interpolate a path linearly at ``times``. It is NaN after its end, unless it is ``complete``."""
    t = t * (1 - 1e-12)  # a step that ends at a wanted time counts as before it, despite rounding
    return np.transpose(
        [np.interp(times, t, state, right=state[-1] if complete else np.nan) for state in y.T]
    )


def _integrate(
    runner: Runner, start: Start[np.ndarray], times: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, Column]:
    """Return each path's states at ``times``, its status code, and the time that it reached."""
    each = np.ones(len(start.y))
    interval = Interval(start, t0=0 * each, t1=times.max() * each, every=each)
    rows = runner.run(integrate_interval, interval, runner.stepper(interval))
    steps, last = rows.values, rows.last
    first = np.r_[0, last[:-1] + 1]
    broken = np.isnan(steps.y).any(axis=1)
    status_code = np.where(broken[last], StatusCode.NOT_FINITE, steps.status_code[last])
    reached = np.maximum.reduceat(steps.t * ~broken, first)
    x = [
        _interpolated(times, np.r_[0, steps.t[a:b]], np.vstack([y0, steps.y[a:b]]), code == 0)
        for y0, a, b, code in zip(start.y, first, last + 1, status_code, strict=True)
    ]
    return x, status_code, reached


@np.errstate(all="ignore")
def series(
    times: np.ndarray, seeds: Sequence[int], runner: Runner, values: Values
) -> tuple[np.ndarray, np.ndarray, Column]:
    """Return one path for each cell and seed: its states, its status, and the time that it reached.

    The first axis runs over cells and, within each, over seeds. States are then by time and species.
    """
    n = runner.system.n
    start, steps, status_code = _first_paths(times, seeds, runner, values)
    rows = np.arange(len(start.y)).reshape(len(seeds), -1).T.ravel()  # by cell, and then seed
    x = np.full((len(rows), len(times), n), np.nan)
    status_code = status_code.repeat(len(seeds))
    reached = np.zeros(len(rows))
    size = max(int(_NUMBERS * steps.min() / (times.max() + steps.min()) / (n + 4)), 1)
    wanted = np.flatnonzero(status_code != StatusCode.OUT_OF_STEPS)
    for first in range(0, len(wanted), size):
        part = wanted[first : first + size]
        x[part], status_code[part], reached[part] = _integrate(
            runner, take(start, rows[part]), times
        )
    return x, status_of(status_code), reached

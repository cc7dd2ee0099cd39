"""Single noisy paths, at given times."""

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
from gpujax_web.integrate.random_numbers import Mode
from gpujax_web.shapes import Column
from gpujax_web.trajectories.intervals import Interval, integrate_interval

_FINER = 4  # times as many steps as the drift needs, since no twin checks them
_NUMBERS = 2**22  # of the steps that are kept at one time


def _steps(paths: Paths, times: np.ndarray) -> tuple[Column, np.ndarray]:
    """Evenly spaced times get a whole number of steps each."""
    assert paths.runner.system.noise
    steps, status_code = stepping.paced(paths)
    if not paths.runner.system.noise.order:
        return steps, status_code
    gap = np.median(np.diff(np.unique([0, *times]))) if times.any() else 1
    least = times.max() / paths.start.max_steps * 2
    return np.maximum(gap / np.ceil(_FINER * gap / steps), np.minimum(least, steps)), status_code


@np.errstate(all="ignore")
def series(
    times: np.ndarray, seeds: Sequence[int], runner: Runner, values: Values
) -> tuple[np.ndarray, np.ndarray, Column]:
    """By cell and seed, time and state; and each path's status, and the time that it reached."""
    setup, end, cells = runner.setup, times.max(), np.arange(values.count)
    # The step is chosen for these times, and alike for every seed.
    setup = dataclasses.replace(
        setup, model=setup.model.replace(transient=0, window=end or 1), seed=0
    )
    paths = Paths(dataclasses.replace(runner, setup=setup), values)
    steps, hopeless = _steps(paths, times)
    start = concatenated(
        [paths.starts(cells, np.zeros(1, int), steps, Mode.USUAL, seed) for seed in seeds]
    )
    rows = np.arange(len(start.y)).reshape(len(seeds), -1).T.ravel()
    x = np.full((len(rows), len(times), runner.system.n), np.nan)
    status_code = hopeless.repeat(len(seeds))
    reached = np.zeros(len(rows))
    size = max(int(_NUMBERS * steps.min() / (end + steps.min()) / (runner.system.n + 4)), 1)
    wanted = np.flatnonzero(status_code != StatusCode.OUT_OF_STEPS)
    for part in filter(len, np.split(wanted, range(size, len(wanted), size))):
        interval = Interval(
            take(start, rows[part]), *(np.full(len(part), it) for it in (0, end, 1.0))
        )
        found = runner.run(integrate_interval, interval, runner.stepper(interval))
        path, last = found.values, found.last
        broken = np.isnan(path.y).any(axis=1)
        status_code[part] = np.where(broken[last], StatusCode.NOT_FINITE, path.status_code[last])
        reached[part] = np.maximum.reduceat(path.t * ~broken, np.r_[0, last[:-1] + 1])
        for row, y0, a, b in zip(
            part, interval.start.y, np.r_[0, last + 1], last + 1, strict=False
        ):
            t, y = np.r_[0, path.t[a:b]], np.vstack([y0, path.y[a:b]])
            x[row] = np.transpose(
                [
                    np.interp(
                        times,
                        t * (1 - 1e-12),
                        it,
                        right=it[-1] if status_code[row] == 0 else np.nan,
                    )
                    for it in y.T
                ]
            )
    return x, status_of(status_code), reached

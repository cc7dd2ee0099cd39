"""``simulate``: time series."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gpujax_web.analyses.noise.series import series as noisy_series
from gpujax_web.backends import dispatch, interrupts
from gpujax_web.compiler.program import concatenated, take
from gpujax_web.execution.grid import Grid, Values, lattice, numbers_of, start_axes
from gpujax_web.execution.lattice import Lattice
from gpujax_web.execution.memory import check_memory
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import MAX_STEPS, Setup
from gpujax_web.integrate import history_buffer, solvers
from gpujax_web.integrate.health import status_of
from gpujax_web.integrate.solvers import Solver
from gpujax_web.model import checks, limits
from gpujax_web.model.model import Model
from gpujax_web.results import provenance, reporting
from gpujax_web.shapes import Axes, Column, Initial
from gpujax_web.trajectories import starts
from gpujax_web.trajectories.intervals import Interval, integrate_interval

_BLOCK, _AT_ONCE = 32, 2**23  # cells, each of whose steps are all kept; and numbers


def _series(
    times: np.ndarray, runner: Runner, values: Values
) -> tuple[np.ndarray, np.ndarray, Column]:
    """By cell, time and state. Also returns each cell's status, and the time that it reached."""
    if runner.system.angles.any():
        runner = runner.using(runner.system.formed(raw=True))
    system, end = runner.system, np.full(values.count, times.max())
    start = starts.exact(runner, values)._replace(transient=0 * end, window=end + (end == 0))
    if system.reads_time and not system.jump:  # short steps, so as not to jump over an event
        start = start._replace(period=np.minimum(start.period, start.window / 64))
    rows = runner.integrate(integrate_interval, Interval(start, 0 * end, end, 1 + 0 * end))
    path, last, x = rows.values, rows.last, np.full((values.count, len(times), system.n), np.nan)

    # For each time that was reached, the row of the step that it lies in.
    firsts = np.r_[0, last[:-1] + 1]
    cells, when = np.nonzero(reached := (times > 0) & (times <= path.t[last, None]))
    steps = (
        a + np.searchsorted(path.t[a : b + 1], times[it])
        for a, b, it in zip(firsts, last, reached, strict=True)
    )
    step = np.concatenate([*steps])
    began = np.where(step == firsts[cells], 0, path.t[step - 1])
    if path.curve.size:  # which the tolerance holds for, since later steps read it
        u = (times[when] - path.t[step]) / (path.t[step] - began)
        x[cells, when] = system.to_states(
            history_buffer.value(path.curve[step].swapaxes(0, 1), u[:, None])
        )
    else:  # each time is reached by steps of its own, which are as accurate as the solver
        y = np.where((step == firsts[cells])[:, None], start.y[cells], path.y[step - 1])
        intervals = Interval(take(start, cells)._replace(y=y), began, times[when], 0 * began)
        for implicit in np.unique(path.implicit[step]):
            stepper, some = runner.stepper(intervals), path.implicit[step] == implicit
            if implicit and not stepper.method.implicit:
                stepper = dataclasses.replace(stepper, method=solvers.Method(solvers.STIFF))
            ends = runner.integrate(integrate_interval, take(intervals, some), by=stepper).values
            x[cells[some], when[some]] = np.where(
                ends.status_code[:, None] > 0, np.nan, system.to_states(ends.y)
            )
    x[:, times == 0] = values.table(start_axes(runner.model))[:, None]
    return x, status_of(path.status_code[last]), path.t[last]


@interrupts.heard()
def simulate(
    model: Model,
    times: ArrayLike,
    *,
    axes: Axes | None = None,
    params: Mapping[str, float] | None = None,
    x0: Initial | None = None,
    rtol: float = 1e-9,
    solver: Solver | None = None,
    max_steps: int = MAX_STEPS,
    seed: int | Sequence[int] = 0,
) -> xr.DataArray:
    """The states at the given times, from ``x0`` at time 0.

    Parameters
    ----------
    model
        The system. Its field may depend on time in any way.
    times
        When to report, from 0 on. To leave out a transient, start them later.
    axes, params, x0, rtol, solver, max_steps
        As for ``sweep``.
    seed
        Of a noisy model's path. A list, such as ``range(100)``, adds a dimension ``seed``.

    Returns
    -------
    xarray.DataArray
        Over any axes, ``time`` and ``species``. If the solution fails there is a warning, and NaN from
        then on.

    Examples
    --------
    >>> x = gw.simulate(gw.models.tritrophic_chain(), [0, 3000], params={"K": 0.6})
    >>> x.sel(species="C").round(4).values.tolist()
    [0.5, 0.125]
    """
    setup = Setup.of(
        model, params=params, x0=x0, rtol=rtol, solver=solver, max_steps=max_steps, noisy=True
    )
    times = checks.vector("times", limits.not_too_long("times", times)).astype(float)
    if times.min() < 0:
        raise ValueError("times must not be negative: the simulation starts from x0 at time 0.")
    cells = lattice(setup.model, {} if axes is None else axes, params, ("time", "species", "seed"))
    seeds = [*map(checks.seed, np.ravel(limits.not_too_long("seeds", seed)))]
    if np.ndim(seed) and not (seeds and setup.system.noise):
        raise ValueError("A list of seeds needs a model with noise, and at least one seed.")
    if (setup.system.instants(times) != times).any():
        raise ValueError("A map's times are whole generations. Use np.arange or range.")
    words = len(numbers_of(setup.model)) + 10 * len(setup.model.species)
    check_memory(len(times), 40 * words, "Use fewer times.")
    check_memory(
        cells.count * len(seeds),
        20 * len(times) * len(setup.model.species),
        "Use fewer cells or times.",
    )
    job = Lattice(dataclasses.replace(setup, seed=seeds[0]), cells, dispatch.for_one_cell())
    size = int(np.clip(_AT_ONCE // (len(times) * words), 1, _BLOCK))
    work = (
        functools.partial(noisy_series, times, seeds)
        if setup.system.noise
        else functools.partial(_series, times)
    )
    x, status, end = concatenated(job.map(work, size, words))
    attrs = job.describe("simulate")
    if np.ndim(seed):
        cells = Grid(
            cells.sizes | {"seed": len(seeds)}, cells.coords | {"seed": ("seed", np.array(seeds))}
        )
        del attrs["seed"]
    if cells.sizes:
        reporting.warn_of(reporting.count_statuses(status))
    elif status[0]:
        reporting.warn(f"The simulation stopped at time {end[0]:g}: {reporting.advice(status[0])}.")
    dims, x = cells.shaped(x, "time", "species")
    series = xr.DataArray(
        x,
        dims=dims,
        coords={**cells.coords, "time": times, "species": list(setup.model.species)},
        name="density" if setup.model.positive else "state",
        attrs=attrs,
    )
    return series.assign_coords(provenance.named(series.coords.to_dataset(), setup.model).coords)

"""``simulate``: one cell's time series."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gpujax_web.compiler.program import take
from gpujax_web.engine import past, solvers
from gpujax_web.engine.health import status_of
from gpujax_web.engine.solvers import Solver
from gpujax_web.execution.memory import check_memory
from gpujax_web.kernels import backends, interrupts
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.model import checks, limits
from gpujax_web.model.model import Model
from gpujax_web.results import trouble
from gpujax_web.running import starts
from gpujax_web.running.cells import Values, numbers_of
from gpujax_web.running.runner import Runner
from gpujax_web.running.setup import MAX_STEPS, Setup
from gpujax_web.running.travel import Leg, travel
from gpujax_web.shapes import Initial, States


def _series(runner: Runner, times: np.ndarray) -> tuple[States, int, float]:
    """Also returns the status, and the time that was reached."""
    if runner.system.angles.any():
        runner = runner.using(runner.system.formed(raw=True))
    setup, system = runner.setup, runner.system
    end = np.array([times.max()])
    start = starts.exact(runner, Values(1, {}))._replace(transient=0 * end, window=end + (end == 0))
    if system.reads_time and not system.jump:  # short steps, so as not to jump over an event
        start = start._replace(period=np.minimum(start.period, start.window / 64))
    path = runner.integrate(travel, Leg(start, 0 * end, end, np.ones(1))).values

    reached = (times > 0) & (times <= path.t[-1])
    t, y = np.append(0, path.t), np.vstack([start.y, path.y])
    before, x = np.searchsorted(t, times[reached]) - 1, np.full((len(times), system.n), np.nan)
    if path.curve.size:  # which the tolerance holds for, since later steps read it
        u = (times[reached] - t[before + 1]) / (t[before + 1] - t[before])
        x[reached] = system.to_states(past.value(path.curve[before].swapaxes(0, 1), u[:, None]))
    else:  # each time is reached by steps of its own, which are as accurate as the solver
        legs = take(start, 0 * before)._replace(y=y[before])
        stepper = runner.stepper(legs)
        if path.implicit[-1] and not stepper.method.implicit:
            stepper = dataclasses.replace(stepper, method=solvers.Method(solvers.STIFF))
        ends = runner.integrate(
            travel, Leg(legs, t[before], times[reached], 0 * before), by=stepper
        ).values
        x[reached] = np.where(ends.trouble[:, None] > 0, np.nan, system.to_states(ends.y))
    x[times == 0] = setup.model.x0
    return x, status_of(path.trouble)[-1], path.t[-1]


@interrupts.heard()
def simulate(
    model: Model,
    times: ArrayLike,
    *,
    params: Mapping[str, float] | None = None,
    x0: Initial | None = None,
    rtol: float = 1e-9,
    solver: Solver | None = None,
    max_steps: int = MAX_STEPS,
) -> xr.DataArray:
    """The states at the given times, from ``x0`` at time 0.

    Parameters
    ----------
    model
        The system. Its field may depend on time in any way.
    times
        When to report, from 0 on. To leave out a transient, start them later.
    params, x0, rtol, solver, max_steps
        As for ``sweep``.

    Returns
    -------
    xarray.DataArray
        Over ``time`` and ``species``. If the solution fails there is a warning, and NaN from then on.

    Examples
    --------
    >>> x = gw.simulate(gw.models.tritrophic_chain(), [0, 3000], params={"K": 0.6})
    >>> x.sel(species="C").round(4).values.tolist()
    [0.5, 0.125]
    """
    setup = Setup.of(model, params=params, x0=x0, rtol=rtol, solver=solver, max_steps=max_steps)
    times = checks.vector("times", limits.not_too_long("times", times)).astype(float)
    if times.min() < 0:
        raise ValueError("times must not be negative: the simulation starts from x0 at time 0.")
    runner = Runner(setup, monitor=Monitor(on_notice=trouble.warner()))
    runner.check_angles()
    if (setup.system.instants(times) != times).any():
        raise ValueError("A map's times are whole generations. Use np.arange or range.")
    words = len(numbers_of(setup.model)) + 10 * len(setup.model.species)
    check_memory(len(times), 40 * words, "Use fewer times.")
    x, status, end = _series(runner, times)
    if status:
        trouble.warn(f"The simulation stopped at time {end:g}: {trouble.advice(status)}.")
    return xr.DataArray(
        x,
        coords={"time": times, "species": list(setup.model.species)},
        name="density" if setup.model.positive else "state",
        attrs=setup.describe(
            "simulate", (), backends.describe([runner.backend]), runner.monitor.kernels
        ),
    )

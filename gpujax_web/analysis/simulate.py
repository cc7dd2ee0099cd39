"""``simulate``: one cell's time series."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from gpujax_web.compiler.program import Program, Review, take
from gpujax_web.engine import solvers
from gpujax_web.engine.health import status_of
from gpujax_web.engine.stepping import Start, Stepper, shape
from gpujax_web.engine.trajectory import Trajectory
from gpujax_web.execution.memory import check_memory
from gpujax_web.kernels import backends
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.model import checks, limits
from gpujax_web.model.model import Model
from gpujax_web.results import trouble
from gpujax_web.running import lags
from gpujax_web.running.cells import Values, numbers_of
from gpujax_web.running.runner import Runner
from gpujax_web.running.setup import MAX_STEPS, Setup

_LEAST_HISTORY = 32  # points: a series shows the first delays too, where the history has a corner


class _Leg(NamedTuple):
    start: Start
    t0: Any
    t1: Any
    every: Any  # steps between reports; 0 for one only at the end


class _Position(NamedTuple):
    trouble: Any
    t: Any
    y: Any
    implicit: Any


def _travel(stepper: Stepper) -> Program:
    stepper = dataclasses.replace(stepper, exact_tangents=False)

    def begin(leg: _Leg) -> Any:
        return Trajectory.begin(stepper, leg.start, leg.t1, t=leg.t0), leg.every

    def review(state: tuple[Trajectory, Any]) -> Review:
        before, every = state
        v, problem, _ = before.review(stepper)
        row = _Position(problem, v.m.t, v.m.y, stepper.method.implicit)
        due = v.health.steps == every * jnp.floor(v.health.steps / every + 0.5)
        report = due & (every > 0) & (v.m.t > before.m.t)
        return Review((v.towards(stepper, v.until), every), row, report, v.arrived | (problem > 0))

    inputs = _Leg(stepper.inputs, shape(), shape(), shape())
    return Program(inputs, begin, lambda state: (state[0].step(stepper), state[1]), review, 1)


def waypoints(runner: Runner, start: Start, count: int) -> np.ndarray:
    """By cell: ``count`` states spread along as much of its orbit as ``max_steps`` allows."""
    zero = 0 * start.window
    leg = _Leg(start, zero, start.transient + start.window, zero + start.max_steps // (2 * count))
    rows = runner.run(_travel, leg, runner.stepper(leg))
    reported = np.bincount(rows.cell)[:, None]
    return rows.values.y[rows.last[:, None] - reported * np.arange(count)[::-1] // count]


def _series(runner: Runner, times: np.ndarray) -> dict[str, np.ndarray]:
    setup = runner.setup
    end = np.array([times.max()])
    start = runner.starts(Values(1, {}))._replace(transient=0 * end, window=end + (end == 0))
    if setup.system.reads_time and not (
        setup.model.pulse or setup.model.discrete
    ):  # short steps, so as not to jump over an event
        start = start._replace(period=np.minimum(start.period, start.window / 64))
    path = runner.integrate(_travel, _Leg(start, 0 * end, end, np.ones(1))).values

    # Each time is reached by steps of its own from the step before it. That is as accurate as the
    # solver, which interpolation is not.
    reached = (times > 0) & (times <= path.t[-1])
    t, y = np.append(0, path.t), np.vstack([start.y, path.y])
    before = np.searchsorted(t, times[reached]) - 1
    legs = take(start, 0 * before)._replace(y=y[before])
    finisher = Runner(setup.varied(solver=solvers.STIFF)) if path.implicit[-1] else runner
    ends = finisher.integrate(_travel, _Leg(legs, t[before], times[reached], 0 * before)).values
    x = np.full((len(times), y.shape[1]), np.nan)
    x[reached] = np.where(ends.trouble[:, None] > 0, np.nan, setup.system.to_states(ends.y))
    x = x[:, : setup.system.visible]
    x[times == 0] = setup.model.x0
    return {"x": x[None], "status": status_of(path.trouble[-1:]), "end": path.t[-1:]}


def simulate(
    model: Model,
    times: Any,
    *,
    params: Mapping[str, float] | None = None,
    x0: Any = None,
    rtol: float = 1e-9,
    solver: Any = None,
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
    if setup.model.discrete and (times % 1).any():
        raise ValueError("A map's times are whole generations. Use np.arange or range.")
    check_memory(
        len(times),
        40 * (len(numbers_of(setup.model)) + 10 * len(setup.model.species)),
        "Use fewer times.",
    )
    found = lags.resolved(
        runner, Values(1, {}), lambda each, _: _series(each, times), _LEAST_HISTORY
    )
    x, status = found["x"][0], found["status"][0]
    if status:
        trouble.warn(
            f"The simulation stopped at time {found['end'][0]:g}: {trouble.advice(status)}."
        )
    return xr.DataArray(
        x,
        coords={"time": times, "species": list(setup.model.species)},
        name="density" if setup.model.positive else "state",
        attrs=setup.describe(
            "simulate", (), backends.describe([runner.backend]), runner.monitor.kernels
        ),
    )

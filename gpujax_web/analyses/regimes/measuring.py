"""The user's measures, over time on each cell's attractor."""

from __future__ import annotations

import dataclasses
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gpujax_web.analyses.regimes import attractor_state
from gpujax_web.compiler.program import Program, Review
from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate import running_statistics
from gpujax_web.integrate.running_statistics import RunningStatistics
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.model.measures import STATISTICS, Measures
from gpujax_web.results.layout import Regime
from gpujax_web.shapes import Leaf, Scalar, Table

# Steps for each peak of a cycle, at least; and where a measure has a threshold of its own.
_PARTS = 128, 4096
_TIGHTER = 100  # times, on a cycle, where one period costs little


class _Stay(NamedTuple, Generic[Leaf]):
    start: Start[Leaf]
    t: Float[Leaf, ""]
    duration: Float[Leaf, ""]
    longest: Float[Leaf, ""]  # step


class _Row(NamedTuple):
    status_code: Scalar
    statistics: RunningStatistics


def _measure(stepper: Stepper, measures: Measures) -> Program:
    system, stepper = stepper.system, dataclasses.replace(stepper, exact_tangents=False)

    def now(v: Trajectory) -> jnp.ndarray:
        return measures(v.m.t, v.m.state.x, v.m.args.p)

    def begin(stay: _Stay) -> tuple[Trajectory, RunningStatistics]:
        v = Trajectory.begin(stepper, stay.start, stay.t + stay.duration, t=stay.t)
        control = v.m.control._replace(h_max=jnp.minimum(v.m.control.h_max, stay.longest))
        tangent = v.m.tangent._replace(idle=jnp.asarray(not stepper.method.implicit))
        return v._replace(m=v.m._replace(control=control, tangent=tangent)), RunningStatistics.at(
            now(v)
        )

    def step(state: tuple[Trajectory, RunningStatistics]) -> tuple[Trajectory, RunningStatistics]:
        v, (m, h) = state[0], stepper.step(state[0].m)
        return v._replace(m=m), running_statistics.with_step(state[1], measures, system, v.m, m, h)

    def review(state: tuple[Trajectory, RunningStatistics]) -> Review:
        v, status_code, _ = state[0].review(stepper)
        so_far = running_statistics.with_instant(state[1], now(v)) if system.stops else state[1]
        return Review(
            (v.towards(stepper, v.until), so_far),
            _Row(status_code, so_far),
            False,
            v.arrived | (status_code > 0),
        )

    light = None if stepper.method.implicit else lambda state: state[0].m.tangent.idle
    return Program(_Stay(stepper.inputs, shape(), shape(), shape()), begin, step, review, 16, light)


def measured(runner: Runner, values: Values, table: Table) -> Table:
    """Over one period of a cycle or of the forcing, and otherwise over one more window."""
    if not (measures := runner.setup.traced_measures):
        return {}
    found = {key: np.full((values.count, len(measures.names)), np.nan) for key in STATISTICS}
    if len(cells := np.flatnonzero(table["regime"] != Regime.FAILED)):
        start, t = attractor_state.initial_state_on_attractor(runner, values, table, cells)
        period, season = table[attractor_state.PERIOD][cells], np.nan_to_num(start.period, posinf=0)
        whole = (
            season * np.ceil(start.window / start.period) if runner.system.forced else start.window
        )
        # At rest, a short stay keeps clear of a stiff model's many steps.
        duration = np.where(
            period > 0,
            period,
            np.where(period == 0, season + 1e-9 * start.window * (season == 0), whole),
        )
        closed = (period > 0) | ((period == 0) & (season > 0))
        longest = np.where(
            closed, duration / _PARTS[measures.leaps] / table["peaks"][cells].clip(1), np.inf
        )
        start = start._replace(
            rtol=np.where(closed, (start.rtol / _TIGHTER).clip(1e-13), start.rtol)
        )
        rows = (
            runner.uncounted()
            .integrate(_measure, _Stay(start, t, duration, longest), measures)
            .values
        )
        for key, array in running_statistics.summarise(rows.statistics).items():
            found[key][cells] = np.where(rows.status_code[:, None] > 0, np.nan, array)
    return {
        f"{name}_{key}": found[key][:, k] for k, name in enumerate(measures.names) for key in found
    }

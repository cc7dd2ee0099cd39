"""The user's measures, over time on each cell's attractor."""

from __future__ import annotations

import dataclasses
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gpujax_web.compiler.program import Program, Review
from gpujax_web.engine import tally
from gpujax_web.engine.motion import Start
from gpujax_web.engine.stepping import Stepper, shape
from gpujax_web.engine.tally import Tally
from gpujax_web.engine.trajectory import Trajectory
from gpujax_web.model.measures import STATISTICS, Measures
from gpujax_web.regimes import footing
from gpujax_web.results.layout import Regime
from gpujax_web.running.cells import Values
from gpujax_web.running.runner import Runner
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
    trouble: Scalar
    tally: Tally


def _measure(stepper: Stepper, measures: Measures) -> Program:
    system, stepper = stepper.system, dataclasses.replace(stepper, exact_tangents=False)

    def now(v: Trajectory) -> jnp.ndarray:
        return measures(v.m.t, v.m.state.x, v.m.args.p)

    def begin(stay: _Stay) -> tuple[Trajectory, Tally]:
        v = Trajectory.begin(stepper, stay.start, stay.t + stay.duration, t=stay.t)
        control = v.m.control._replace(h_max=jnp.minimum(v.m.control.h_max, stay.longest))
        tangent = v.m.tangent._replace(idle=jnp.asarray(not stepper.method.implicit))
        return v._replace(m=v.m._replace(control=control, tangent=tangent)), Tally.at(now(v))

    def step(state: tuple[Trajectory, Tally]) -> tuple[Trajectory, Tally]:
        v, (m, h) = state[0], stepper.step(state[0].m)
        return v._replace(m=m), tally.with_step(state[1], measures, system, v.m, m, h)

    def review(state: tuple[Trajectory, Tally]) -> Review:
        v, trouble, _ = state[0].review(stepper)
        so_far = tally.with_instant(state[1], now(v)) if system.stops else state[1]
        return Review(
            (v.towards(stepper, v.until), so_far),
            _Row(trouble, so_far),
            False,
            v.arrived | (trouble > 0),
        )

    light = None if stepper.method.implicit else lambda state: state[0].m.tangent.idle
    return Program(_Stay(stepper.inputs, shape(), shape(), shape()), begin, step, review, 16, light)


def measured(runner: Runner, values: Values, table: Table) -> Table:
    """Over one period of a cycle or of the forcing, and otherwise over one more window."""
    if not (measures := runner.setup.traced_measures):
        return {}
    found = {key: np.full((values.count, len(measures.names)), np.nan) for key in STATISTICS}
    if len(cells := np.flatnonzero(table["regime"] != Regime.FAILED)):
        start, t = footing.start_of(runner, values, table, cells)
        period, season = table[footing.PERIOD][cells], np.nan_to_num(start.period, posinf=0)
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
        for key, array in tally.statistics(rows.tally).items():
            found[key][cells] = np.where(rows.trouble[:, None] > 0, np.nan, array)
    return {
        f"{name}_{key}": found[key][:, k] for k, name in enumerate(measures.names) for key in found
    }

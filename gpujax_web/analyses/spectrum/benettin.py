"""Lyapunov exponents by the method of Benettin and others (1980).

``k`` tangents follow the variational equation ``dV/dt = J(x(t)) V``, and are orthonormalised after
each round of steps, ``V = QR``. Exponent ``i`` is the slope over time of the summed ``log R[i, i]``.
"""

from __future__ import annotations

import math
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from gpujax_web.analyses.regimes.section_returns import at_the_floor
from gpujax_web.analyses.regimes.thresholds import RETURNING
from gpujax_web.analyses.regimes.windows import trend
from gpujax_web.compiler.program import Program, Review, choose, take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import is_absent
from gpujax_web.integrate.health import status_of
from gpujax_web.integrate.state import BATCHES, Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import System
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.results.layout import Status
from gpujax_web.shapes import Leaf, Scalar, Vector
from gpujax_web.trajectories import conserved

# A tangent's growth in one round, in e-folds, that costs it half its digits; and all of them.
_FLATTENING, _FLAT = math.log(1e-8), math.log(1e-14)


class _Batch(NamedTuple, Generic[Leaf]):
    status_code: Float[Leaf, ""]
    level: Float[Leaf, " tangent"]  # each tangent's log length, averaged over the batch
    collapsed: Bool[Leaf, " tangent"]  # each tangent, by sliding
    least: Float[Leaf, " tangent"]  # each one's lowest growth in a round
    low: Float[Leaf, " state"]
    high: Float[Leaf, " state"]


class _Cell(NamedTuple):
    v: Trajectory
    number: Scalar  # of the batch
    total: Float[Array, " tangent"]  # each tangent's log length
    batch: _Batch


def batches_program(stepper: Stepper, k: int) -> Program:
    """Build the program that reports a row for the transient, and then one for each batch."""
    n = stepper.system.visible

    def fresh(v: Trajectory) -> _Batch:
        return _Batch(
            jnp.zeros(()), jnp.zeros(k), jnp.zeros(k, bool), jnp.zeros(k), v.m.y[:n], v.m.y[:n]
        )

    def begin(inputs: tuple[Start, Vector]) -> _Cell:
        start, plain = inputs
        v = Trajectory.begin(stepper, start, start.transient, k=k, plain=plain > 0)
        return _Cell(v, jnp.zeros(()), jnp.zeros(k), fresh(v))

    def review(state: _Cell) -> Review:
        before, number, total, batch = state
        v, problem, growth = before.review(stepper)
        share = (v.m.t - before.m.t) * BATCHES / v.start.window
        level = batch.level + (total + growth / 2) * share
        batch = _Batch(
            status_code=problem,
            level=level,
            collapsed=batch.collapsed
            | (v.m.tangent.slide.collapsing if v.m.tangent.slide else False),
            least=jnp.minimum(batch.least, growth - jnp.maximum(growth.max(), 0)),
            low=jnp.minimum(batch.low, v.m.y[:n]),
            high=jnp.maximum(batch.high, v.m.y[:n]),
        )
        number += v.arrived
        onward = v.towards(stepper, v.start.transient + v.start.window * number / BATCHES)
        state = _Cell(
            onward,
            number,
            jnp.where(v.arrived & (number == 1), 0, total + growth),
            choose(v.arrived, fresh(v), batch),
        )
        return Review(state, batch, v.arrived, (number > BATCHES) | (problem > 0))

    inputs, steps = (stepper.inputs, shape(n)), stepper.system.independent_steps
    return Program(inputs, begin, lambda c: c._replace(v=c.v.step(stepper)), review, steps)


def _unsettled(system: System, batches: _Batch[np.ndarray]) -> np.ndarray:
    """Return the species that are absent, or that fall or rise through every quarter of the window."""
    quarters = (4, BATCHES // 4, *batches.low.shape[1:])
    low = batches.low.reshape(quarters).min(axis=1)
    high = batches.high.reshape(quarters).max(axis=1)
    changes = np.vstack([np.diff(low, axis=0), np.diff(high, axis=0)])
    one_way = (changes < 0).all(axis=0) | (changes > 0).all(axis=0)
    steeply = np.abs(high[0] - high[3]) > 0.01 + (high - low).mean(axis=0) / 2
    emptying = (np.diff(low, axis=0) < 0).all(axis=0) & (low[3] < high[3] - RETURNING)
    stalled = emptying | is_absent(low[3]) | at_the_floor(system, low[3], high[3])
    return ((one_way & steeply) | stalled) & system.densities


def measure(
    runner: Runner, start: Start[np.ndarray], k: int, plain: np.ndarray | None = None
) -> list[np.ndarray]:
    """Return each cell's ``k`` exponents, their standard errors, and its status.

    A density's tangent is δx/x, or δx where ``plain`` is set.
    """
    # Linear invariants are left out only where that leaves enough exponents.
    room = conserved.number(start.invariants) <= runner.system.modes - k
    invariants = start.invariants * room[:, None, None]
    start = start._replace(invariants=invariants[:, : conserved.number(invariants).max()])
    stepper = runner.stepper(start, runner.system.stepped(k))
    rows = runner.integrate(
        batches_program, (start, 0 * start.y if plain is None else plain), k, by=stepper
    )
    status = status_of(rows.values.status_code[rows.last])
    batches = take(rows.values, np.maximum(rows.last + np.arange(1 - BATCHES, 1)[:, None], 0))
    with np.errstate(invalid="ignore"):
        growth, error = np.where(status[:, None] == Status.OK, trend(batches.level), np.nan)
        lost = _unsettled(runner.system, batches)
    # As δx/x, a pulse into an all but empty stock looks flat too. As δx, only what is flat does.
    flattened = batches.least.min(axis=0) < _FLATTENING
    lost |= flattened.any(axis=1, keepdims=True) & runner.system.densities
    collapsed = batches.collapsed.any(axis=0) | (batches.least.min(axis=0) < _FLAT)
    collapsed &= status[:, None] == Status.OK
    growth[collapsed], error[collapsed] = -np.inf, 0
    again = lost.any(axis=1) & (status == Status.OK)
    status[np.isnan(growth).any(axis=1) & (status == Status.OK)] = Status.NOT_FINITE
    results = [growth / start.window[:, None], error / start.window[:, None], status]
    # Measured as δx/x, such a species would have the exponent 0 instead of its rate of change.
    if plain is None and again.any():
        for result, redone in zip(
            results, measure(runner, take(start, again), k, lost[again]), strict=True
        ):
            result[again] = redone
    return results


def in_whole_periods(start: Start[np.ndarray]) -> Start[np.ndarray]:
    """Round the times up to batches of whole forcing periods, so that swings within a period cancel."""
    forced = np.isfinite(start.period)
    unit = np.where(forced, start.period, 1)
    transient = np.ceil(start.transient / unit)
    window = BATCHES * np.ceil(start.window / BATCHES / unit)
    return start._replace(
        transient=np.where(forced, transient * unit, start.transient),
        window=np.where(forced, window * unit, start.window),
    )

"""Takes cells from one time to another, and notes states on the way."""

from __future__ import annotations

import dataclasses
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.program import Program, Review
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.shapes import Leaf, Scalar, Vector


class Interval(NamedTuple, Generic[Leaf]):
    start: Start[Leaf]
    t0: Float[Leaf, ""]
    t1: Float[Leaf, ""]
    every: Float[Leaf, ""]  # steps between reports; 0 for one only at the end


class _Position(NamedTuple):
    status_code: Scalar
    t: Scalar
    y: Vector
    implicit: bool
    curve: Float[Array, "5 state"]  # of the last step, if steps are stored


def integrate_interval(stepper: Stepper) -> Program:
    stepper = dataclasses.replace(stepper, exact_tangents=False)

    def begin(interval: Interval) -> tuple[Trajectory, Scalar]:
        return Trajectory.begin(stepper, interval.start, interval.t1, t=interval.t0), interval.every

    def review(state: tuple[Trajectory, Scalar]) -> Review:
        before, every = state
        v, problem, _ = before.review(stepper)
        y = v.m.y[: stepper.system.visible]
        curve = v.m.past.latest if v.m.past else jnp.zeros((0, 0))
        row = _Position(problem, v.m.t, y, stepper.method.implicit, curve)
        due = v.health.steps == every * jnp.floor(v.health.steps / every + 0.5)
        report = due & (every > 0) & (v.m.t > before.m.t)
        return Review((v.towards(stepper, v.until), every), row, report, v.arrived | (problem > 0))

    inputs = Interval(stepper.inputs, shape(), shape(), shape())
    return Program(inputs, begin, lambda state: (state[0].step(stepper), state[1]), review, 1)


def waypoints(runner: Runner, start: Start[np.ndarray], count: int) -> np.ndarray:
    """By cell: ``count`` states spread along as much of its orbit as ``max_steps`` allows."""
    zero = 0 * start.window
    interval = Interval(
        start, zero, start.transient + start.window, zero + start.max_steps // (2 * count)
    )
    rows = runner.run(integrate_interval, interval, runner.stepper(interval))
    reported = np.bincount(rows.cell)[:, None]
    return rows.values.y[rows.last[:, None] - reported * np.arange(count)[::-1] // count]

"""Integrates cells from one time to another, and reports states on the way."""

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
    """The inputs of one integration from ``t0`` to ``t1``."""

    start: Start[Leaf]
    t0: Float[Leaf, ""]
    t1: Float[Leaf, ""]
    every: Float[Leaf, ""]  # steps between reports; 0 for one only at the end


class _Report(NamedTuple):
    status_code: Scalar
    t: Scalar
    y: Vector
    implicit: bool  # whether the solver is
    curve: Float[Array, "5 state"]  # the last step's polynomial, if steps are stored


def integrate_interval(stepper: Stepper) -> Program:
    """Return the program that integrates an ``Interval``, with one step in each round.

    It reports at the end, and at each multiple of ``every`` steps unless that step was rejected.
    """
    stepper = dataclasses.replace(stepper, exact_tangents=False)

    def begin(interval: Interval) -> tuple[Trajectory, Scalar]:
        return Trajectory.begin(stepper, interval.start, interval.t1, t=interval.t0), interval.every

    def review(state: tuple[Trajectory, Scalar]) -> Review:
        before, every = state
        trajectory, status_code, _ = before.review(stepper)
        y = trajectory.m.y[: stepper.system.visible]
        curve = trajectory.m.past.latest if trajectory.m.past else jnp.zeros((0, 0))
        row = _Report(status_code, trajectory.m.t, y, stepper.method.implicit, curve)
        steps = trajectory.health.steps
        due = steps == every * jnp.floor(steps / every + 0.5)
        report = due & (every > 0) & (trajectory.m.t > before.m.t)
        onward = trajectory.towards(stepper, trajectory.until)
        return Review((onward, every), row, report, trajectory.arrived | (status_code > 0))

    inputs = Interval(stepper.inputs, shape(), shape(), shape())
    return Program(inputs, begin, lambda state: (state[0].step(stepper), state[1]), review, 1)


def waypoints(runner: Runner, start: Start[np.ndarray], count: int) -> np.ndarray:
    """Return ``count`` states of each cell, spread along as much of its orbit as ``max_steps`` allows."""
    zero = 0 * start.window
    every = zero + start.max_steps // (2 * count)
    interval = Interval(start, t0=zero, t1=start.transient + start.window, every=every)
    rows = runner.run(integrate_interval, interval, runner.stepper(interval))
    reported = np.bincount(rows.cell)[:, None]
    return rows.values.y[rows.last[:, None] - reported * np.arange(count)[::-1] // count]

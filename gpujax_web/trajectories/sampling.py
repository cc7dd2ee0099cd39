"""Takes cells some way, and then notes their states at intervals."""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gpujax_web.compiler.program import Program, Review
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.shapes import Column, Leaf, Scalar

_STEPS = 8  # in a round. A note ends one early
_GOLDEN = (5**0.5 - 1) / 2


class SamplingPlan(NamedTuple, Generic[Leaf]):
    """Under forcing, notes are taken only as a period begins."""

    start: Start[Leaf]
    t: Float[Leaf, ""]  # of the start
    first: Float[Leaf, ""]
    gap: Float[Leaf, ""]
    notes: Float[Leaf, ""]
    uneven: Float[Leaf, ""]  # whether gaps vary, so that no oscillation keeps step with them
    tangent: Float[Leaf, ""]  # whether one is carried from the first note on


class SampledTrajectory(NamedTuple, Generic[Leaf]):
    """On the host, ``y`` runs over a cell's notes, and repeats the last. The rest is of the last."""

    status_code: Float[Leaf, ""]
    y: Float[Leaf, " state"]  # with any echoes
    growth: Float[Leaf, ""]  # of the tangent, in e-folds
    past: Float[Leaf, " sample"]


class _Watch(NamedTuple):
    v: Trajectory
    plan: SamplingPlan
    taken: Scalar
    growth: Scalar


def _sampling_program(stepper: Stepper) -> Program:
    system = stepper.system

    def on_time(t: Scalar, period: Scalar, least: Scalar) -> Scalar:
        if not system.forced:
            return t
        return period * jnp.maximum(jnp.floor(t / period + 0.5), jnp.ceil(least / period - 1e-9))

    def aimed(w: _Watch, until: Scalar) -> _Watch:
        v, idle = w.v.towards(stepper, until), (w.taken == 0) | (w.plan.tangent == 0)
        tangent = v.m.tangent._replace(idle=idle & (not stepper.method.implicit))
        return w._replace(v=v._replace(m=v.m._replace(tangent=tangent)))

    def begin(plan: SamplingPlan) -> _Watch:
        until, zero = on_time(plan.first, plan.start.period, plan.t), jnp.zeros(())
        v = Trajectory.begin(stepper, plan.start, until, t=plan.t)
        return aimed(_Watch(v, plan._replace(start=v.start), zero, zero), until)

    def review(w: _Watch) -> Review:
        (v, status_code, gain), plan, period = w.v.review(stepper), w.plan, w.plan.start.period
        taken, growth = w.taken + v.arrived, w.growth + jnp.where(w.taken > 0, gain[0], 0)
        done, random_state = (taken >= plan.notes) | (status_code > 0), taken * taken * _GOLDEN
        gap = plan.gap * (1 + 1.5 * plan.uneven * (random_state - jnp.floor(random_state) - 0.5))
        until = jnp.where(v.arrived, on_time(v.until + gap, period, v.until + period), v.until)
        m, (past,) = system.closed(v.m, done, whole=False)
        row = SampledTrajectory(status_code, m.y, growth, past - m.y[system.past_owners])
        return Review(
            aimed(_Watch(v._replace(m=m), plan, taken, growth), until), row, v.arrived, done
        )

    def step(w: _Watch) -> _Watch:
        return w._replace(v=w.v.step(stepper))

    light = None if stepper.method.implicit else lambda w: w.v.m.tangent.idle
    return Program(SamplingPlan(stepper.inputs, *[shape()] * 6), begin, step, review, _STEPS, light)


def sample_trajectory(
    runner: Runner,
    start: Start[np.ndarray],
    *,
    t: Column | float = 0,
    first: Column | float,
    gap: Column | float,
    count: np.ndarray | int,
    uneven: np.ndarray | bool = False,
    tangent: bool = False,
) -> SampledTrajectory[np.ndarray]:
    each = np.ones(len(start.y))
    plan = SamplingPlan(start, *(each * it for it in (t, first, gap, count, uneven, tangent)))
    rows = runner.integrate(_sampling_program, plan)
    last, ends = rows.last, jax.tree.map(lambda a: a[rows.last], rows.values)
    notes = np.r_[0, last[:-1] + 1][:, None] + np.arange(int(plan.notes.max()))
    y = rows.values.y[np.minimum(notes, last[:, None])]
    return ends._replace(y=np.where(ends.status_code[:, None, None] > 0, np.nan, y))

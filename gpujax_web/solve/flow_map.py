"""The return map of any kind of model, and its derivative along one direction.

A *shot* follows a state and one tangent from one time to another. Where the model is not forced, the
tangent's part along the flow is taken out as it arises and reported as a lead in time. What is left
can shrink by any factor, without being lost beside the flow's own multiplier of 1.

With delays, a direction and a landing also have the samples of their past, after the states.
"""

from __future__ import annotations

import dataclasses
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gpujax_web.compiler.program import Program, Review, take
from gpujax_web.integrate import health
from gpujax_web.integrate.observers import across_a_jump
from gpujax_web.integrate.state import Extent, IntegratorState, Start, joined
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import System
from gpujax_web.integrate.tangents import rescaled, unit
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.shapes import Leaf, Mask, Scalar, Vector

# E-folds of contraction in one implicit step, beyond which it no longer follows them.
_UNRESOLVED = 1
_MOSTLY = 0.3  # the share of such time that shows every direction to be that fast


class Shot(NamedTuple, Generic[Leaf]):
    start: Start[Leaf]
    t: Float[Leaf, ""]
    duration: Float[Leaf, ""]
    rtol: Float[Leaf, ""]
    sizes: Float[Leaf, " state"]  # the units of ``direction``, and of the tangent that is reported
    direction: Float[Leaf, " state"]


class Stretch(NamedTuple, Generic[Leaf]):
    """What has become of the tangent's length."""

    growth: Float[Leaf, ""]  # in e-folds
    lead: Float[Leaf, ""]
    rate: Float[Leaf, ""]  # of growth, when the round began
    integral: Float[Leaf, ""]  # of that rate, which needs no steps as short as its inverse
    unresolved: Float[Leaf, ""]  # time


class FlowMapResult(NamedTuple, Generic[Leaf]):
    status_code: Float[Leaf, ""]
    y: Float[Leaf, " state"]
    g: Float[Leaf, " state"]
    extent: Extent[Leaf]
    tangent: Float[Leaf, " state"]  # of length 1, or 0
    growth: Float[Leaf, ""]
    lead: Float[Leaf, ""]


class _Flight(NamedTuple):
    v: Trajectory
    sizes: Vector
    duration: Scalar
    rising: Mask  # at the start
    extent: Extent
    stretch: Stretch


def _split(system: System, m: IntegratorState, sizes: Vector) -> tuple[Vector, Scalar, Scalar]:
    """The tangent's direction across the flow, the length of that part, and the lead."""
    present = ~system.absent(m.y)
    tangent, lead = jnp.where(present, m.tangents[0] / sizes, 0), jnp.zeros(())
    if not system.forced:
        flow, speed = unit(jnp.where(present, m.g / sizes, 0))
        along = (tangent * flow).sum()
        tangent, lead = tangent - along * flow, along / speed
    return *unit(tangent), lead


def _rate(m: IntegratorState, sizes: Vector) -> Scalar:
    tangent = m.tangents[0] / sizes
    return (tangent * m.tangent.rates[0] / sizes).sum() / (tangent * tangent).sum()


def shoot(stepper: Stepper) -> Program:
    system, implicit = stepper.system, stepper.method.implicit
    stepper = dataclasses.replace(stepper, exact_tangents=not implicit)
    n = system.visible
    owners = np.r_[np.arange(n), system.past_owners]

    def begin(shot: Shot) -> _Flight:
        direction, until = shot.direction * shot.sizes, shot.t + shot.duration
        v = Trajectory.begin(stepper, shot.start, until, t=shot.t, direction=direction)
        m = v.m._replace(control=v.m.control._replace(rtol=shot.rtol))
        v, stretch = v._replace(m=m).towards(stepper, v.until), Stretch(*jnp.zeros(5))
        return _Flight(
            v, system.filled(shot.sizes), shot.duration, m.g > 0, Extent.at(m.y), stretch
        )

    def step(f: _Flight) -> _Flight:
        m, h = stepper.step(f.v.m)
        extent = joined(f.extent, system.swept(f.v.m.state, m.state, h))
        return f._replace(v=f.v._replace(m=m), extent=extent)

    def review(f: _Flight) -> Review:
        before, old, slide = f.v.m, f.stretch, f.v.m.tangent.slide
        m = stepper.arrive(f.v.start, before)
        well, status_code = health.review(stepper, f.v.start, m, f.v.health, low=m.y)
        extent = across_a_jump(f.extent, before, m) if system.stops else f.extent
        tangent, length, lead = _split(system, m, f.sizes)
        if slide:  # what points off a switch that the orbit slides along is gone at once
            length = jnp.where(slide.collapsing[0], 0, length)
        tangents, gain = jnp.where(length > 0, tangent * f.sizes, 0)[None], jnp.log(length)
        m = system.turned(m, tangents, rescaled(gain, lead, ~system.absent(m.y), m.t > before.t))
        m, lead = stepper.with_tangents(m, tangents), jnp.exp(old.growth) * lead
        new = old._replace(growth=old.growth + gain, lead=old.lead + lead)
        growth = new.growth
        if implicit:
            h, rate = m.t - before.t, _rate(m, f.sizes)
            folds = h * old.rate, h * rate
            fast = jnp.maximum(*folds) < -_UNRESOLVED
            new = new._replace(
                rate=rate,
                integral=old.integral + jnp.where(fast, (folds[0] + folds[1]) / 2, gain),
                unresolved=old.unresolved + fast * h,
            )
            growth = jnp.where(new.unresolved > _MOSTLY * f.duration, new.integral, growth)
        v = f.v._replace(m=m, health=well)
        # A peak may lie at the very end.
        closed = extent._replace(peaks=extent.peaks + ((m.g > 0) & ~f.rising))
        done = v.arrived | (status_code > 0)
        m, past = system.closed(m, done, whole=True)
        past = past.at[2].divide(f.sizes[system.past_owners])
        y, g, tangent = jnp.hstack([jnp.stack([m.y, m.g, tangent])[:, :n], past])
        row = FlowMapResult(status_code, y, g, take(closed, owners[:n]), tangent, growth, new.lead)
        v = v._replace(m=m)
        onward = f._replace(v=v.towards(stepper, v.until), extent=extent, stretch=new)
        return Review(onward, row, False, done)

    inputs = Shot(stepper.inputs, shape(), shape(), shape(), shape(len(owners)), shape(len(owners)))
    # A past keeps a tangent from flattening, and is dear to review.
    steps = (6 if len(owners) > n else 2) * system.independent_steps
    return Program(inputs, begin, step, review, 1 if implicit else steps)

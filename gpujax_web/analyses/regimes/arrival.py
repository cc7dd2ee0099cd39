"""Decides whether a cell is on, or on its way to, the cycle or equilibrium that Newton's method found."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import Observation
from gpujax_web.analyses.regimes.tree import Verdict, is_among
from gpujax_web.analyses.regimes.windows import FIRST_TO_LAST_QUARTER
from gpujax_web.integrate.coordinates import PhaseSpace
from gpujax_web.shapes import Flag, Scalar, Vector
from gpujax_web.solve.equilibrium import Root
from gpujax_web.solve.newton import Stability
from gpujax_web.solve.orbit_search import Orbit, exponent_of


class Cycle(NamedTuple):
    """The periodic orbit near a cell, and what it means for the cell."""

    orbit: Orbit
    reached: Flag  # the cell is on, or on its way to, this cycle
    repelling: Flag  # it sits on this unstable one
    doubling: Flag  # it may be slowly leaving this one for another cycle


class Equilibrium(NamedTuple):
    """The equilibrium near a cell, and what it means for the cell."""

    x: Vector
    exponent: Scalar  # the largest Lyapunov exponent there
    reached: Flag  # the cell is at, or on its way to, this stable equilibrium
    repelling: Flag  # the cell is at this unstable one


def at_a_cycle(space: PhaseSpace, observed: Observation, orbit: Orbit) -> Cycle:
    """Decide whether the cell has reached a cycle.

    It has if the orbit does not repel, and the cell is on it or approaches it at the rate of its leading
    Floquet multiplier.
    """
    verdict, window = observed.verdict, observed.window
    closed, exponent = orbit.solved & ~orbit.flat, exponent_of(orbit)
    # A family of cycles can attract as a whole, as when two species are alike.
    not_attracted = orbit.neutral & ((verdict != Verdict.ORBIT) | space.forced)
    on_it = orbit.distance < jnp.where(not_attracted, limit.ON_A_NEUTRAL_CYCLE, limit.ON_A_CYCLE)
    # From further off, the tangent must shrink as it would in the cycle's linear neighbourhood.
    expected = jnp.minimum(limit.SPIRAL_RATE[0] * exponent * window.length, -limit.LEAST_SHRINKING)
    nearing = (window.growth < expected) & (window.tangent_dropped == 0)
    nearing &= (verdict != Verdict.ORBIT) & (orbit.distance < limit.REACH)
    reached = closed & (exponent <= 0) & (on_it | nearing) & (verdict != Verdict.CHAOS)
    real = jnp.abs(orbit.leading.sine) < limit.REAL_MULTIPLIER
    near = orbit.solved & (orbit.distance < limit.DOUBLING)
    return Cycle(
        orbit,
        reached=reached,
        repelling=closed & (exponent > 0) & (orbit.distance < limit.ON_A_NEUTRAL_CYCLE),
        doubling=near & ~reached & ~orbit.neutral & real,
    )


def at_an_equilibrium(
    space: PhaseSpace, observed: Observation, orbit: Orbit, root: Root
) -> Equilibrium:
    """Decide whether the cell has reached an equilibrium: the ``root``, or under forcing a flat ``orbit``."""
    free, stationary = ~observed.losses.lost, observed.verdict == Verdict.EQUILIBRIUM
    if space.forced:
        turning = (jnp.abs(orbit.leading.sine) > limit.REAL_MULTIPLIER) | (orbit.leading.cosine < 0)
        stability = Stability(exponent_of(orbit), jnp.zeros(()), orbit.neutral & turning)
        root = Root(space.to_states(orbit.y), orbit.solved, orbit.solved & orbit.flat, stability)
        stationary |= is_among(observed.verdict, Verdict.ORBIT, Verdict.CYCLE)
    exponent, neutral, centre = root.stability
    here = jnp.where(free, space.to_states(observed.end.y), 0)
    sizes = jnp.where(free, space.by_kind(root.x, space.sizes(observed.end.top)), 1)
    distance = jnp.abs(space.wrapped(root.x - here) / sizes).max()
    near = distance < jnp.where(centre, limit.AT_A_CENTRE, limit.NEAR_EQUILIBRIUM)
    at = root.converged & stationary & near
    nearing = root.converged & _spirals_in(space, observed, root.x, root.stability)
    return Equilibrium(
        root.x,
        exponent,
        reached=(at | nearing) & (exponent <= neutral),
        repelling=at & (exponent > neutral),
    )


def _spirals_in(space: PhaseSpace, observed: Observation, x: Vector, point: Stability) -> Flag:
    """Return whether the orbit shrinks as fast as the eigenvalue says, and so will end at the equilibrium.

    Its amplitude should go as exp(t Re λ). Exactly at a Hopf point the eigenvalue says nothing, and
    such an orbit shrinks as 1/√t.
    """
    window = observed.window
    duration = FIRST_TO_LAST_QUARTER * window.length
    neutral = jnp.abs(point.exponent) <= point.neutral
    at_hopf = jnp.log(1 + duration / (window.end - window.length)) / 2
    if_neutral = jnp.where(point.centre, at_hopf, jnp.inf)
    rate = window.shrinkage / jnp.where(neutral, if_neutral, -point.exponent * duration)
    slowest, fastest = limit.SPIRAL_RATE
    low, high = space.to_states(observed.found.low), space.to_states(observed.found.high)
    surrounds = ((low <= x) & (x <= high)).all()
    shrinks = (observed.verdict == Verdict.UNSURE) & (window.shrinkage > limit.SPIRAL_SHRINKS)
    return shrinks & (rate > slowest) & ((surrounds & ~neutral) | (rate < fastest))

"""Events that are detected at every step: returns to a Poincaré section, and extrema at a jump."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from gpujax_web.compiler.program import seldom, smaller
from gpujax_web.integrate.state import Extent, IntegratorState, joined
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Mask, Scalar, Vector

_JUMP = 1e-9  # a smaller relative change is rounding


class Section(NamedTuple):
    """A Poincaré section: a plane through an earlier point, normal to the flow there.

    Under forcing it is a phase of the forcing instead.
    """

    anchor: Vector  # the earlier point
    weight: Vector  # scales differences to shares of the amplitude; 0 for species left out
    normal: Vector  # a unit vector, in scaled coordinates; 0 under forcing
    slowness: Scalar  # time per scaled distance along the flow
    season: Scalar  # under forcing: when in this round the time of year recurs
    period: Scalar  # of the forcing
    returned: Scalar  # when in this round the orbit first came back, or infinity

    @classmethod
    def through(cls, y: Vector) -> Section:
        """Return a section through ``y`` that has no normal yet, and so is never crossed."""
        zero = jnp.zeros((), y.dtype)
        return cls(
            anchor=y,
            weight=0 * y,
            normal=0 * y,
            slowness=zero,
            season=zero,
            period=zero,
            returned=zero + jnp.inf,
        )

    def offset(self, system: System, y: Vector) -> tuple[Scalar, Scalar]:
        """Return the squared distance of ``y`` from the anchor's orbit, and the time by which it leads."""
        delta = self.weight * system.wrapped(y - self.anchor)
        along = (delta * self.normal).sum()
        across = delta - along * self.normal
        return (across * across).sum(), along * self.slowness


def watch(
    system: System,
    section: Section,
    before: IntegratorState,
    after: IntegratorState,
    h: Scalar,
    near: float,
) -> Section:
    """Record the first crossing of the section that comes ``near`` its anchor.

    The crossing is located by linear interpolation within the step. Its time is then corrected by the
    distance that remains along the flow.
    """
    if system.forced:
        side0, side1 = before.clock.elapsed - section.season, after.clock.elapsed - section.season
    else:
        across = section.weight * section.normal
        side0, side1 = (
            (across * system.wrapped(m.y - section.anchor)).sum() for m in (before, after)
        )
    crossed = (side0 < 0) & (side1 >= 0)
    share = side0 / (side0 - side1)
    crossing = system.between(before.state, after.state, h, share)
    squared, time_past = section.offset(system, crossing)
    time = jnp.where(squared < near**2, before.clock.elapsed + share * h - time_past, jnp.inf)
    returned = seldom(crossed, smaller(time, section.returned), section.returned)
    section = section._replace(returned=returned)
    if system.forced:
        return section._replace(season=section.season + jnp.where(crossed, section.period, 0))
    return section


def across_a_jump(extent: Extent, before: IntegratorState, after: IntegratorState) -> Extent:
    """Extend an extent over an instant at which the state or its rate jumps."""
    peak, _ = turns_at_a_jump(before, after)
    return joined(extent, Extent.at(after.y)._replace(peaks=peak.astype(after.y.dtype)))


def turns_at_a_jump(before: IntegratorState, after: IntegratorState) -> tuple[Mask, Mask]:
    """Tell which states have a peak at a jump, and which a trough."""
    rising, risen, rise = before.g > 0, after.g > 0, after.y - before.y
    up, down = rise > _JUMP * jnp.abs(before.y), rise < -_JUMP * jnp.abs(before.y)
    return (rising | up) & (down | ~risen), (~rising | down) & (up | risen)

"""What is noted at every step: extremes, integrals, peaks, and returns to an earlier point."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from gpujax_web.compiler.program import larger, seldom, smaller
from gpujax_web.engine.stepping import Motion
from gpujax_web.engine.system import System

_JUMP = 1e-9  # a smaller relative change is rounding


def interpolate(before: Motion, after: Motion, h: Any, share: Any) -> Any:
    """The state part of the way through a step, by a cubic Hermite polynomial."""
    rise, first, last = after.y - before.y, h * before.g, h * after.g
    cubic = first + last - 2 * rise
    return before.y + share * (first + share * (rise - first - cubic + share * cubic))


def turning_point(before: Motion, after: Motion, h: Any) -> Any:
    """Each state's extreme within a step, for those whose derivative changes sign in it."""
    return interpolate(before, after, h, before.g / (before.g - after.g))


class Extent(NamedTuple):
    """Each species over a stretch of time. The bounds are in the engine's coordinates."""

    low: Any
    high: Any
    area: Any  # the integral of the user's state over time
    peaks: Any

    @classmethod
    def at(cls, y: Any) -> Extent:
        return cls(y, y, jnp.zeros_like(y), jnp.zeros_like(y))

    def join(self, other: Extent) -> Extent:
        low, high = smaller(other.low, self.low), larger(other.high, self.high)
        return Extent(low, high, self.area + other.area, self.peaks + other.peaks)


class Section(NamedTuple):
    """A Poincaré section: a plane through an earlier point, across the flow. Under forcing, a
    time of year."""

    anchor: Any
    weight: Any  # scales differences to shares of the amplitude; 0 for species left out
    normal: Any  # a unit vector, in scaled coordinates; 0 under forcing
    slowness: Any  # time per scaled distance along the flow
    season: Any  # under forcing: when in this round the time of year recurs
    period: Any
    returned: Any  # when in this round the orbit first came back, or infinity

    @classmethod
    def through(cls, y: Any) -> Section:
        """One that has no direction yet, and is never crossed."""
        zero = jnp.zeros((), y.dtype)
        return cls(
            anchor=y, weight=0 * y, normal=0 * y, slowness=zero, season=zero, period=zero,
            returned=zero + jnp.inf,
        )  # fmt: skip

    def offset(self, system: System, y: Any) -> tuple[Any, Any]:
        """The squared distance from the anchor's orbit, and the time by which ``y`` is past it."""
        delta = self.weight * system.wrapped(y - self.anchor)
        along = (delta * self.normal).sum()
        across = delta - along * self.normal
        return (across * across).sum(), along * self.slowness


def extend(system: System, extent: Extent, before: Motion, after: Motion, h: Any) -> Extent:
    """The extent after one more step."""
    rising, risen = before.g > 0, after.g > 0
    if system.discrete:
        peaks = (rising & ~risen).astype(h.dtype)
        return extent.join(Extent(after.y, after.y, h * after.x, peaks))
    turning = jnp.where(rising != risen, turning_point(before, after, h), after.y)
    x, x1 = before.x, after.x
    level, bulge = (x + x1) / 2, h * (before.g - after.g) / 12
    rise = after.y - before.y  # exact for exponential change, of which a step can span many e-folds
    level = system.by_kind(jnp.where(jnp.abs(rise) > 0.01, (x1 - x) / rise, level), level)
    bulge = system.by_kind(level * jnp.maximum(bulge, -1), bulge)
    area = h * (level + bulge)
    low, high = smaller(turning, after.y), larger(turning, after.y)
    return extent.join(Extent(low, high, area, (rising & ~risen).astype(x.dtype)))


def watch(
    system: System, section: Section, before: Motion, after: Motion, h: Any, near: float
) -> Section:
    """Note the first crossing of the section that comes ``near`` its anchor."""
    if system.forced:
        side0, side1 = before.elapsed - section.season, after.elapsed - section.season
    else:
        across = section.weight * section.normal
        side0, side1 = (
            (across * system.wrapped(m.y - section.anchor)).sum() for m in (before, after)
        )
    crossed, share = (side0 < 0) & (side1 >= 0), side0 / (side0 - side1)
    there = after.y if system.discrete else interpolate(before, after, h, share)
    squared, late = section.offset(system, there)
    time = jnp.where(squared < near**2, before.elapsed + share * h - late, jnp.inf)
    returned = seldom(crossed, smaller(time, section.returned), section.returned)
    section = section._replace(returned=returned)
    if system.forced:
        return section._replace(season=section.season + jnp.where(crossed, section.period, 0))
    return section


def across_a_jump(extent: Extent, before: Motion, after: Motion) -> Extent:
    """The extent with both sides of an instant at which the state or its rate has changed."""
    peak, _ = turns_at_a_jump(before, after)
    return extent.join(Extent.at(after.y)._replace(peaks=peak.astype(after.y.dtype)))


def turns_at_a_jump(before: Motion, after: Motion) -> tuple[Any, Any]:
    """Which states have a peak there, and which a trough."""
    rising, risen, rise = before.g > 0, after.g > 0, after.y - before.y
    up, down = rise > _JUMP * jnp.abs(before.y), rise < -_JUMP * jnp.abs(before.y)
    return (rising | up) & (down | ~risen), (~rising | down) & (up | risen)

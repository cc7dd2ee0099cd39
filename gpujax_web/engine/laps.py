"""Finds out whether a cell has settled: come to rest, or closed its orbit.

Time is cut into laps, each anchored at its first point. An *open* lap watches for a return to its
anchor, and gives up after a third of the time so far. A return is followed by *timed* laps of just
that period, whose ends show how exactly the orbit closes and whose tangent shows whether it
attracts. Species that are fading away are left out of all this, and are tested separately.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from gpujax_web.compiler.program import choose
from gpujax_web.engine.observers import RETURN, Extent, Section
from gpujax_web.engine.stepping import Motion, Start, Stepper, generic
from gpujax_web.engine.system import System, is_absent
from gpujax_web.engine.tangents import unit

RARE = 11.5  # e-folds below a species' own highest density: a factor of 1e-5
_PATIENCE = 0.35  # an open lap's length, as a share of the time so far
_PAUSE = 0.1  # the same for the wait after a timed lap that failed


class Lap(NamedTuple):
    start: Any
    due: Any
    timed: Any
    paused: Any  # ignores returns
    extent: Extent
    last_high: Any  # of the lap before
    growth: Any  # the log of the tangent's
    fading: Any  # the species left out
    sway: Any  # the most that removing them would change any growth rate


class Finding(NamedTuple):
    """What the finished laps have shown."""

    gone: Any  # species that are rare, have no effect, and would decline however rare
    resting: Any  # the others no longer move
    closures: Any  # timed laps in a row that came back to their anchor
    streak: Any  # timed laps in a row on an attracting orbit
    streak_time: Any  # over all of these but the first
    streak_growth: Any
    gap: Any  # the last timed lap's distance from its anchor
    period: Any
    turns: Any  # the fewest peaks that an oscillating species has in one period
    low: Any
    high: Any
    mean: Any


def begin(system: System, start: Start, m: Motion) -> tuple[Lap, Section, Finding]:
    y, zero, no = start.y, jnp.zeros(()), jnp.zeros((), bool)
    lap = Lap(zero, zero, no, ~no, Extent.at(y), y, zero, absent(system, y), zero)
    nothing = jnp.zeros_like(m.h)
    section = Section(m.y, 0 * m.y, 0 * m.y, nothing, nothing, nothing, nothing + jnp.inf)
    return lap, section, Finding(lap.fading, no, zero, zero, zero, zero, zero, zero, zero, y, y, y)


def absent(system: System, y: Any) -> Any:
    return is_absent(y) & system.positive


def followed(system: System, lap: Lap, y: Any) -> Any:
    """The species that the tangent follows."""
    return ~(absent(system, y) | (lap.timed & lap.fading))


def sway(stepper: Stepper, lap: Lap, m: Motion) -> Any:
    """How much any growth rate changes when the fading species are made far rarer still.

    This exposes immigration, however slight, and a rare predator that still matters. They are
    all scaled alike, which keeps the ratios among stages or patches that fade together.
    """
    if not stepper.system.positive:
        return 0.0
    drop = jnp.maximum(jnp.where(lap.fading, m.y, -jnp.inf).max() - 0.75 * stepper.system.floor, 0)
    here = stepper.rates_at(m, m.y, m.tangents)[0] if stepper.method.implicit else m.g
    there = stepper.rates_at(m, jnp.where(lap.fading, m.y - drop, m.y), m.tangents)[0]
    change = jnp.where(is_absent(m.y), 0, jnp.abs(there - here)).max()
    return jnp.where(drop > 0, change, 0)


def pinned(system: System, low: Any, high: Any) -> Any:
    """Species that feed one another stop declining at the floor, which acts like immigration."""
    return (low > system.floor - 15) & (high < system.floor + 15) & system.positive


def _ruled(
    system: System, lap: Lap, m: Motion, section: Section, sizes: Any, left_out: Any
) -> Section:
    """The section with distances scaled by the amplitude of ``lap``."""
    spread = jnp.where(left_out, 0, (lap.extent.high - lap.extent.low) / sizes).max()
    amplitude = sizes * jnp.clip(spread, 1e-2 if system.forced else 1e-6, 1)
    if system.positive:
        amplitude += (lap.extent.high - section.anchor) / 20
    weight = jnp.where(left_out, 0, 1 / amplitude).astype(system.dtype)
    if system.forced:
        return section._replace(weight=weight)
    normal, speed = unit(jnp.where(left_out, 0, weight * m.g))
    return section._replace(weight=weight, normal=normal, slowness=1 / speed)


def _gone(system: System, lap: Lap, m: Motion, section: Section) -> Any:
    """Whether all the fading species were negligible and declining throughout the lap."""
    change = m.y - section.anchor
    stalled = absent(system, m.y) | (pinned(system, *lap.extent[:2]) & (change < RETURN))
    clear = lap.sway * (m.t - lap.start) < -0.01 * change
    return (~lap.fading | stalled | clear).all()


def review(
    system: System,
    start: Start,
    m: Motion,
    lap: Lap,
    section: Section,
    found: Finding,
    *,
    returned: Any,
    top: Any,
    stillness: Any,
) -> tuple[Motion, Lap, Section, Finding]:
    """End the lap if it is over, and begin the next.

    ``returned`` is the lap's age at a return in this round, or infinity. ``top`` is each state's
    greatest size so far, and ``stillness`` the relative motion that counts as none.
    """
    low, high, area, peaks = lap.extent
    age = m.t - lap.start
    sizes = jnp.ones_like(top) if system.positive else top + 1e-9 * top.max() + 1e-36
    spread = jnp.where(lap.fading, 0, (high - low) / sizes)
    still = spread.max() < stillness
    if system.forced:
        returned = start.period * jnp.floor(returned / start.period + 0.5)
    # A timed lap ends early if the orbit turns out to have a shorter period.
    came_back = (returned > 0) & (
        returned < jnp.where(lap.timed, 0.9 * (lap.due - lap.start), jnp.inf)
    )
    came_back &= ~lap.paused & (system.forced | ~still)
    over = came_back | (m.t >= lap.due)
    whole = lap.timed & ~came_back

    gone = _gone(system, lap, m, section)
    squared, late = _ruled(system, lap, m, section, sizes, lap.fading).offset(m.y)
    # One lap's growth swings with the tangent's direction, so a streak is judged by its average.
    growth = (found.streak_growth + lap.growth) / jnp.maximum(found.streak, 1)
    gap, contraction = jnp.sqrt(squared), 1 - jnp.exp(growth)
    closed = whole & gone & (gap < RETURN)
    # gap / contraction is the distance still to go. On a spiral it is the whole amplitude.
    attracting = closed & (contraction > 0.02) & (gap < RETURN / 4 * contraction)
    long_enough = whole if system.forced else age > (start.transient + start.window) / 1000
    # An open lap that finds the way back, and a pause, say nothing against earlier closures.
    neutral = ~lap.timed & (came_back | lap.paused)
    counted = attracting & (found.streak > 0)
    oscillating = (spread > 0.01 * spread.max()) & (peaks > 0)
    measured = found._replace(
        gap=gap,
        period=age - late,
        turns=jnp.where(oscillating, peaks, jnp.inf).min(),
    )
    finding = choose(whole, measured, found)._replace(
        gone=jnp.where(gone, lap.fading, absent(system, m.y)),
        resting=still & gone & long_enough,
        closures=jnp.where(neutral, found.closures, closed * (found.closures + 1)),
        streak=attracting * (found.streak + 1),
        streak_time=jnp.where(counted, found.streak_time + age, 0),
        streak_growth=jnp.where(counted, found.streak_growth + lap.growth, 0),
        low=low,
        high=high,
        mean=area / age,
    )

    timed = came_back | attracting
    paused = whole & ~attracting
    declining = (high < lap.last_high - RETURN) & (m.y < top - RARE) & (high < top - RARE / 2)
    fading = (declining & system.positive) | absent(system, m.y) | pinned(system, low, high)
    fading = jnp.where(timed | (closed & (gap < RETURN / 4)), lap.fading, fading)
    wait = jnp.where(paused, jnp.maximum(_PAUSE * m.t, age), _PATIENCE * m.t)
    if system.forced:
        wait = jnp.maximum(wait, 1.5 * start.period)
    length = jnp.where(came_back, returned, jnp.where(timed, measured.period, wait))
    following = Lap(m.t, m.t + length, timed, paused, Extent.at(m.y), high, 0.0, fading, 0.0)
    anchored = _ruled(system, lap, m, section._replace(anchor=m.y), sizes, fading)
    # The tangent has turned towards the fading species, and must learn the others' stability anew.
    reseed = came_back & (fading & ~absent(system, m.y)).any()
    tangents = jnp.where(
        reseed, jnp.where(fading, 0, generic(1, system.n, system.dtype)), m.tangents
    )
    return (
        m._replace(tangents=tangents),
        *choose(over, (following, anchored, finding), (lap, section, found)),
    )

"""Returns to a Poincaré section: whether a cell has come to rest, or closed its orbit.

Time is cut into laps, each with a section through its first point, the anchor. An *open* lap watches
for a return. That is followed by *timed* laps of just that period, whose ends show how exactly the
orbit closes, and whose tangent shows whether it attracts. Species that are fading away are left
out of all this: their change over a lap is their invasion rate.
"""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.compiler.program import choose, seldom
from gpujax_web.integrate.observers import Section
from gpujax_web.integrate.state import Extent, IntegratorState, Start
from gpujax_web.integrate.stepping import Stepper
from gpujax_web.integrate.system import System
from gpujax_web.integrate.tangents import generic, unit
from gpujax_web.shapes import Either, Flag, Leaf, Mask, Scalar, Vector
from gpujax_web.solve.shooting import turns_of


class SectionReturn(NamedTuple):
    start: Scalar
    due: Scalar
    timed: Flag
    paused: Flag  # ignores returns
    extent: Extent
    last_high: Vector  # of the lap before
    growth: Scalar  # the log of the tangent's
    fading: Mask  # the species left out
    influence: Scalar  # the most that removing them would change any growth rate


class Finding(NamedTuple, Generic[Leaf]):
    """What the finished laps have shown."""

    # Species that are rare, have no influence, and a negative invasion rate.
    gone: Bool[Leaf, " state"]
    resting: Bool[Leaf, ""]  # the others no longer move
    closures: Float[Leaf, ""]  # timed laps in a row that came back to their anchor
    streak: Float[Leaf, ""]  # timed laps in a row on an attracting orbit
    streak_growth: Float[Leaf, ""]  # of the tangent, over all of these but the first
    gap: Float[Leaf, ""]  # the last timed lap's distance from its anchor
    period: Float[Leaf, ""]
    turns: Float[Leaf, ""]  # in one period: of the forcing, or else of the slowest oscillation
    low: Float[Leaf, " state"]
    high: Float[Leaf, " state"]
    mean: Float[Leaf, " state"]


class ReturnHistory(NamedTuple):
    lap: SectionReturn
    section: Section
    found: Finding


def begin(system: System, start: Start, m: IntegratorState) -> ReturnHistory:
    y, zero, no = start.y, jnp.zeros(()), jnp.zeros((), bool)
    lap = SectionReturn(
        start=zero, due=zero, timed=no, paused=~no, extent=Extent.at(y), last_high=y, growth=zero,
        fading=system.absent(y), influence=zero,
    )  # fmt: skip
    found = Finding(
        gone=lap.fading, resting=no, closures=zero, streak=zero,
        streak_growth=zero, gap=zero, period=zero, turns=zero, low=y, high=y, mean=y,
    )  # fmt: skip
    return ReturnHistory(lap, Section.through(m.y), found)


def followed(system: System, lap: SectionReturn, y: Vector) -> Mask:
    """The species that the tangent follows."""
    return ~(system.absent(y) | (lap.timed & lap.fading))


def influence(stepper: Stepper, fading: Mask, m: IntegratorState) -> Scalar:
    """How much any growth rate changes when the fading species are made far rarer still.

    This exposes immigration, however slight, and a rare predator that still matters. They are
    all scaled alike, which keeps the ratios among stages or patches that fade together.
    """
    system = stepper.system
    if not system.densities.any():
        return jnp.zeros(())
    drop = jnp.maximum(jnp.where(fading, m.y, -jnp.inf).max() - limit.FAR_RARER * system.floor, 0)
    response = system.response(m, jnp.where(fading, m.y - drop, m.y), stepper.method)
    change = jnp.where(system.absent(m.y), 0, jnp.abs(response)).max()
    return jnp.where(drop > 0, change, 0)


def at_the_floor(system: System, low: Either, high: Either) -> Either:
    """Species that feed one another stop declining at the floor, which acts like immigration."""
    near = (low > system.floor - limit.AT_THE_FLOOR) & (high < system.floor + limit.AT_THE_FLOOR)
    return near & system.densities & (not system.form.deep)


class _Ending(NamedTuple):
    """How the lap stands now."""

    age: Scalar
    spread: Vector  # each species' relative range
    still: Flag
    returned: Scalar  # the lap's age at a return
    came_back: Flag
    whole: Flag  # a timed lap that ran its length


class _Closure(NamedTuple):
    """Where a whole lap ended, beside its anchor."""

    gone: Flag  # whether the fading species were negligible and declining throughout
    gap: Scalar
    late: Scalar  # the time since it passed the section
    closed: Flag
    attracting: Flag


def review(
    system: System,
    start: Start,
    m: IntegratorState,
    laps: ReturnHistory,
    *,
    returned: Scalar,
    top: Vector,
    stillness: Scalar,
) -> tuple[IntegratorState, ReturnHistory]:
    """End the lap if it is over, and begin the next.

    ``returned`` is the lap's age at a return in this round, or infinity. ``top`` is each state's
    greatest size so far, and ``stillness`` the relative motion that counts as none.
    """
    lap, sizes = laps.lap, system.sizes(top)
    end = _ending(system, start, m, lap, returned, sizes, stillness)
    closure = _closure(system, m, laps, end, top)
    found = _finding(system, start, m, laps, end, closure)
    following = _following(system, start, m, lap, end, closure, top)
    section = _scaled(system, lap, m, laps.section._replace(anchor=m.y), sizes, following.fading)
    # The tangent has turned towards the fading species, and must learn the others' stability anew.
    reseed = end.came_back & (following.fading & ~system.absent(m.y)).any()
    seed = jnp.where(following.fading, 0, generic(1, system.n, system.dtype))
    m = m.moved(m.y, jnp.where(reseed, seed, m.tangents))
    return m, seldom(
        end.came_back | (m.t >= lap.due), ReturnHistory(following, section, found), laps
    )


def _ending(
    system: System,
    start: Start,
    m: IntegratorState,
    lap: SectionReturn,
    returned: Scalar,
    sizes: Vector,
    stillness: Scalar,
) -> _Ending:
    spread = jnp.where(lap.fading, 0, (lap.extent.high - lap.extent.low) / sizes)
    still = spread.max() < stillness
    if system.forced:
        returned = start.period * jnp.floor(returned / start.period + 0.5)
    latest = jnp.where(lap.timed, limit.SHORTER_PERIOD * (lap.due - lap.start), jnp.inf)
    came_back = (returned > 0) & (returned < latest) & ~lap.paused & (system.forced | ~still)
    return _Ending(
        age=m.t - lap.start, spread=spread, still=still, returned=returned, came_back=came_back,
        whole=lap.timed & ~came_back,
    )  # fmt: skip


def _scaled(
    system: System,
    lap: SectionReturn,
    m: IntegratorState,
    section: Section,
    sizes: Vector,
    left_out: Mask,
) -> Section:
    """The section with distances scaled by the amplitude of ``lap``."""
    spread = jnp.where(left_out, 0, (lap.extent.high - lap.extent.low) / sizes).max()
    least = limit.LEAST_FORCED_AMPLITUDE if system.forced else limit.LEAST_AMPLITUDE
    room = system.by_kind((lap.extent.high - section.anchor) / limit.DIP_ROOM, 0)
    amplitude = sizes * jnp.clip(spread, least, 1) + room
    weight = jnp.where(left_out, 0, 1 / amplitude).astype(system.dtype)
    if system.forced:
        return section._replace(weight=weight)
    normal, speed = unit(jnp.where(left_out, 0, weight * m.g))
    return section._replace(weight=weight, normal=normal, slowness=1 / speed)


def _stayed_rare(lap: SectionReturn, top: Vector) -> Mask:
    return lap.extent.high < top - limit.RARE / 2


def _closure(
    system: System, m: IntegratorState, laps: ReturnHistory, end: _Ending, top: Vector
) -> _Closure:
    (lap, section, found), sizes = laps, system.sizes(top)
    change = m.y - section.anchor
    stalled = at_the_floor(system, lap.extent.low, lap.extent.high) & (change < limit.RETURN)
    declined = lap.influence * end.age < -limit.NEGLIGIBLE_INFLUENCE * change
    declined &= _stayed_rare(lap, top)  # influence is only sampled, and can miss an outbreak
    gone = (~lap.fading | system.absent(lap.extent.high) | stalled | declined).all()
    squared, late = _scaled(system, lap, m, section, sizes, lap.fading).offset(system, m.y)
    gap = jnp.sqrt(squared)
    closed = end.whole & gone & (gap < limit.RETURN)
    # One lap's growth swings with the tangent's direction, so a streak is judged by its average.
    multiplier = jnp.exp((found.streak_growth + lap.growth) / jnp.maximum(found.streak, 1))
    near = gap < limit.STILL_TO_GO * (1 - multiplier)
    attracting = closed & (1 - multiplier > limit.CONTRACTION) & near
    return _Closure(gone=gone, gap=gap, late=late, closed=closed, attracting=attracting)


def _finding(
    system: System,
    start: Start,
    m: IntegratorState,
    laps: ReturnHistory,
    end: _Ending,
    closure: _Closure,
) -> Finding:
    lap, _, found = laps
    turns = end.age / start.period if system.forced else turns_of(end.spread, lap.extent.peaks)
    measured = found._replace(gap=closure.gap, period=end.age - closure.late, turns=turns)
    shortest = (start.transient + start.window) / limit.SHORTEST_STILL_LAP
    long_enough = end.whole if system.forced else end.age > shortest
    if m.past and not system.forced:  # motion may be on its way through a delay
        long_enough &= end.age > m.past.span
    # An open lap that finds the way back, and a pause, say nothing against earlier closures.
    neutral = ~lap.timed & (end.came_back | lap.paused)
    counted = closure.attracting & (found.streak > 0)
    return choose(end.whole, measured, found)._replace(
        gone=jnp.where(closure.gone, lap.fading, system.absent(lap.extent.high)),
        resting=end.still & closure.gone & long_enough,
        closures=jnp.where(neutral, found.closures, closure.closed * (found.closures + 1)),
        streak=closure.attracting * (found.streak + 1),
        streak_growth=jnp.where(counted, found.streak_growth + lap.growth, 0),
        low=lap.extent.low,
        high=lap.extent.high,
        mean=lap.extent.area / end.age,
    )


def _fading(system: System, lap: SectionReturn, y: Vector, top: Vector) -> Mask:
    low, high = lap.extent.low, lap.extent.high
    rare = (y < top - limit.RARE) & _stayed_rare(lap, top)
    # A pause follows a lap that did not quite close, as a very slow decline would have it.
    falling = (
        rare & (high < lap.last_high - jnp.where(lap.paused, 0, limit.RETURN)) & system.densities
    )
    return falling | system.absent(high) | at_the_floor(system, low, high)


def _following(
    system: System,
    start: Start,
    m: IntegratorState,
    lap: SectionReturn,
    end: _Ending,
    closure: _Closure,
    top: Vector,
) -> SectionReturn:
    timed, paused = end.came_back | closure.attracting, end.whole & ~closure.attracting
    same_species = timed | (closure.closed & (closure.gap < limit.WELL_CLOSED))
    wait = jnp.where(paused, jnp.maximum(limit.PAUSE * m.t, end.age), limit.PATIENCE * m.t)
    if system.forced:
        wait = jnp.maximum(wait, limit.LEAST_SEASONS * start.period)
    length = jnp.where(end.came_back, end.returned, jnp.where(timed, end.age - closure.late, wait))
    return SectionReturn(
        start=m.t,
        due=m.t + length,
        timed=timed,
        paused=paused,
        extent=Extent.at(m.y),
        last_high=lap.extent.high,
        growth=jnp.zeros(()),
        fading=jnp.where(same_species, lap.fading, _fading(system, lap, m.y, top)),
        influence=jnp.zeros(()),
    )

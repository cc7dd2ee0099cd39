"""Detects equilibria and periodic orbits from a trajectory's returns to a Poincaré section.

Time is cut into segments, each with a section through its first point, the anchor. An *open* segment
waits for a return, which gives a candidate period. *Timed* segments of just that length follow. Their
ends show how exactly the orbit closes, and their tangent's growth shows whether it attracts. A timed
segment that fails is followed by a *paused* one. Species that are *fading* (falling, and soon rare) are left
out of all this: their change over a segment is their invasion rate.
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
from gpujax_web.solve.orbit_search import count_turns


class Segment(NamedTuple):
    """The stretch of a trajectory since its current Poincaré section was set."""

    start: Scalar
    due: Scalar  # when it ends, unless a return ends it first
    timed: Flag  # its length is a candidate period
    paused: Flag  # it ignores returns
    extent: Extent
    last_high: Vector  # the maxima of the segment before
    growth: Scalar  # of the tangent, in e-folds
    fading: Mask  # the species left out
    influence: Scalar  # the most that removing them would change any growth rate


class ReturnSummary(NamedTuple, Generic[Leaf]):
    """What the finished segments have shown."""

    # Species that are rare, have no influence, and a negative invasion rate.
    gone: Bool[Leaf, " state"]
    stationary: Bool[Leaf, ""]  # the others no longer move
    closures: Float[Leaf, ""]  # timed segments in a row that came back to their anchor
    streak: Float[Leaf, ""]  # timed segments in a row on an attracting orbit
    streak_growth: Float[Leaf, ""]  # of the tangent, over all of these but the first
    gap: Float[Leaf, ""]  # the last timed segment's distance from its anchor
    period: Float[Leaf, ""]
    turns: Float[Leaf, ""]  # in one period: of the forcing, or else of the slowest oscillation
    # Over the last segment:
    low: Float[Leaf, " state"]
    high: Float[Leaf, " state"]
    mean: Float[Leaf, " state"]


class ReturnHistory(NamedTuple):
    """The current segment, its section, and the summary of those before it."""

    segment: Segment
    section: Section
    found: ReturnSummary


def begin(system: System, start: Start, integrator: IntegratorState) -> ReturnHistory:
    """Return the history at time 0, whose first segment ends after one round."""
    y = start.y
    zero, no = jnp.zeros(()), jnp.zeros((), bool)
    segment = Segment(
        start=zero,
        due=zero,
        timed=no,
        paused=~no,
        extent=Extent.at(y),
        last_high=y,
        growth=zero,
        fading=system.absent(y),
        influence=zero,
    )
    found = ReturnSummary(
        gone=segment.fading,
        stationary=no,
        closures=zero,
        streak=zero,
        streak_growth=zero,
        gap=zero,
        period=zero,
        turns=zero,
        low=y,
        high=y,
        mean=y,
    )
    return ReturnHistory(segment, Section.through(integrator.y), found)


def followed(system: System, segment: Segment, y: Vector) -> Mask:
    """Return the species that the tangent follows."""
    return ~(system.absent(y) | (segment.timed & segment.fading))


def influence(stepper: Stepper, fading: Mask, integrator: IntegratorState) -> Scalar:
    """Return the most that any growth rate changes when the fading species are made far rarer still.

    This exposes immigration, however slight, and a rare predator that still matters. They are all
    scaled alike, which keeps the ratios among stages or patches that fade together.
    """
    system = stepper.system
    if not system.densities.any():
        return jnp.zeros(())
    drop = jnp.maximum(
        jnp.where(fading, integrator.y, -jnp.inf).max() - limit.FAR_RARER * system.floor, 0
    )
    response = system.response(
        integrator, jnp.where(fading, integrator.y - drop, integrator.y), stepper.method
    )
    change = jnp.where(system.absent(integrator.y), 0, jnp.abs(response)).max()
    return jnp.where(drop > 0, change, 0)


def at_the_floor(system: System, low: Either, high: Either) -> Either:
    """Return which densities have stayed near the floor, the lowest density that the field sees.

    Species that feed one another stop declining there, since the floor acts like immigration.
    """
    near = (low > system.floor - limit.AT_THE_FLOOR) & (high < system.floor + limit.AT_THE_FLOOR)
    return near & system.densities & (not system.form.deep)


class _Progress(NamedTuple):
    """How the current segment stands after a round."""

    age: Scalar
    spread: Vector  # each species' relative range
    still: Flag  # whether all those ranges are negligible
    returned: Scalar  # the segment's age at a return
    came_back: Flag
    completed: Flag  # a timed segment that ran its length


class _Closure(NamedTuple):
    """Where a completed segment ended, relative to its anchor."""

    gone: Flag  # whether the fading species were negligible and declining throughout
    gap: Scalar  # the distance from the anchor on the section, in amplitudes
    late: Scalar  # the time since it passed the section
    closed: Flag
    attracting: Flag


def review(
    system: System,
    start: Start,
    integrator: IntegratorState,
    history: ReturnHistory,
    *,
    returned: Scalar,
    top: Vector,
    stillness: Scalar,
) -> tuple[IntegratorState, ReturnHistory]:
    """End the segment if it is over, and begin the next.

    ``returned`` is the segment's age at a return in this round, or infinity. ``top`` is each state's
    greatest size so far, and ``stillness`` the relative motion that counts as none.
    """
    segment, sizes = history.segment, system.sizes(top)
    progress = _progress(system, start, integrator, segment, returned, sizes, stillness)
    closure = _closure(system, integrator, history, progress, top)
    found = _summary(system, start, integrator, history, progress, closure)
    following = _next_segment(system, start, integrator, segment, progress, closure, top)
    section = _scaled_section(
        system,
        segment,
        integrator,
        history.section._replace(anchor=integrator.y),
        sizes,
        following.fading,
    )
    # The tangent has turned towards the fading species, and must learn the others' stability anew.
    reseed = progress.came_back & (following.fading & ~system.absent(integrator.y)).any()
    seed = jnp.where(following.fading, 0, generic(1, system.n, system.dtype))
    integrator = integrator.moved(integrator.y, jnp.where(reseed, seed, integrator.tangents))
    over = progress.came_back | (integrator.t >= segment.due)
    return integrator, seldom(over, ReturnHistory(following, section, found), history)


def _progress(
    system: System,
    start: Start,
    integrator: IntegratorState,
    segment: Segment,
    returned: Scalar,
    sizes: Vector,
    stillness: Scalar,
) -> _Progress:
    """Return whether the segment has been still, has come back to its anchor, or has run its length."""
    spread = jnp.where(segment.fading, 0, (segment.extent.high - segment.extent.low) / sizes)
    still = spread.max() < stillness
    if system.forced:
        returned = start.period * jnp.floor(returned / start.period + 0.5)
    latest = jnp.where(segment.timed, limit.SHORTER_PERIOD * (segment.due - segment.start), jnp.inf)
    came_back = (returned > 0) & (returned < latest) & ~segment.paused & (system.forced | ~still)
    return _Progress(
        age=integrator.t - segment.start,
        spread=spread,
        still=still,
        returned=returned,
        came_back=came_back,
        completed=segment.timed & ~came_back,
    )


def _scaled_section(
    system: System,
    segment: Segment,
    integrator: IntegratorState,
    section: Section,
    sizes: Vector,
    left_out: Mask,
) -> Section:
    """Return the section with distances in units of the amplitude of ``segment``.

    Without forcing, it is also turned to lie across the flow.
    """
    spread = jnp.where(left_out, 0, (segment.extent.high - segment.extent.low) / sizes).max()
    least = limit.LEAST_FORCED_AMPLITUDE if system.forced else limit.LEAST_AMPLITUDE
    room = system.by_kind((segment.extent.high - section.anchor) / limit.DIP_ROOM, 0)
    amplitude = sizes * jnp.clip(spread, least, 1) + room
    weight = jnp.where(left_out, 0, 1 / amplitude).astype(system.dtype)
    if system.forced:
        return section._replace(weight=weight)
    normal, speed = unit(jnp.where(left_out, 0, weight * integrator.g))
    return section._replace(weight=weight, normal=normal, slowness=1 / speed)


def _closure(
    system: System,
    integrator: IntegratorState,
    history: ReturnHistory,
    progress: _Progress,
    top: Vector,
) -> _Closure:
    """Return whether a timed segment has closed, and whether its orbit attracts.

    The leading Floquet multiplier μ is estimated from the tangent's growth per segment. Successive
    returns converge geometrically, so the distance still to go to the cycle is about gap / (1 - μ).
    """
    segment, section, found = history
    sizes = system.sizes(top)
    change = integrator.y - section.anchor
    stalled = at_the_floor(system, segment.extent.low, segment.extent.high) & (
        change < limit.RETURN
    )
    declined = segment.influence * progress.age < -limit.NEGLIGIBLE_INFLUENCE * change
    declined &= integrator.y < top - limit.RARE
    # Influence is only sampled, and can miss an outbreak.
    declined &= segment.extent.high < top - limit.RARE / 2
    gone = (~segment.fading | system.absent(segment.extent.high) | stalled | declined).all()
    squared, late = _scaled_section(
        system, segment, integrator, section, sizes, segment.fading
    ).offset(system, integrator.y)
    gap = jnp.sqrt(squared)
    closed = progress.completed & gone & (gap < limit.RETURN)
    # One segment's growth swings with the tangent's direction, so a streak is judged by its average.
    multiplier = jnp.exp((found.streak_growth + segment.growth) / jnp.maximum(found.streak, 1))
    near = gap < limit.STILL_TO_GO * (1 - multiplier)
    attracting = closed & (1 - multiplier > limit.CONTRACTION) & near
    return _Closure(gone=gone, gap=gap, late=late, closed=closed, attracting=attracting)


def _summary(
    system: System,
    start: Start,
    integrator: IntegratorState,
    history: ReturnHistory,
    progress: _Progress,
    closure: _Closure,
) -> ReturnSummary:
    """Return the summary as it would be if the current segment ended now."""
    segment, _, found = history
    turns = (
        progress.age / start.period
        if system.forced
        else count_turns(progress.spread, segment.extent.peaks)
    )
    measured = found._replace(gap=closure.gap, period=progress.age - closure.late, turns=turns)
    shortest = (start.transient + start.window) / limit.SHORTEST_STILL_SEGMENT
    long_enough = progress.completed if system.forced else progress.age > shortest
    if integrator.past and not system.forced:  # motion may be on its way through a delay
        long_enough &= progress.age > integrator.past.span
    # An open segment that finds the way back, and a pause, say nothing against earlier closures.
    neutral = ~segment.timed & (progress.came_back | segment.paused)
    counted = closure.attracting & (found.streak > 0)
    return choose(progress.completed, measured, found)._replace(
        gone=jnp.where(closure.gone, segment.fading, system.absent(segment.extent.high)),
        stationary=progress.still & closure.gone & long_enough,
        closures=jnp.where(neutral, found.closures, closure.closed * (found.closures + 1)),
        streak=closure.attracting * (found.streak + 1),
        streak_growth=jnp.where(counted, found.streak_growth + segment.growth, 0),
        low=segment.extent.low,
        high=segment.extent.high,
        mean=segment.extent.area / progress.age,
    )


def _fading(system: System, segment: Segment, y: Vector, top: Vector) -> Mask:
    """Return the species to leave out of the next segment: falling and soon rare, absent, or at the floor."""
    low, high = segment.extent.low, segment.extent.high
    expected = y - limit.FALL_AHEAD * jnp.maximum(segment.last_high - high, 0)
    rare = (
        (expected < top - limit.RARE) & (y < top - limit.RARE / 2) & (high < top - limit.RARE / 4)
    )
    # A pause follows a segment that did not quite close, as a very slow decline would have it.
    falling = (
        rare
        & (high < segment.last_high - jnp.where(segment.paused, 0, limit.RETURN))
        & system.densities
    )
    return falling | system.absent(high) | at_the_floor(system, low, high)


def _next_segment(
    system: System,
    start: Start,
    integrator: IntegratorState,
    segment: Segment,
    progress: _Progress,
    closure: _Closure,
    top: Vector,
) -> Segment:
    """Return the segment that would begin now.

    It is timed after a return or an attracting closure, paused after any other timed segment, and
    otherwise open.
    """
    timed = progress.came_back | closure.attracting
    paused = progress.completed & ~closure.attracting
    same_species = timed | (closure.closed & (closure.gap < limit.WELL_CLOSED))
    wait = jnp.where(
        paused,
        jnp.maximum(limit.PAUSE * integrator.t, progress.age),
        limit.OPEN_SEGMENT * integrator.t,
    )
    if system.forced:
        wait = jnp.maximum(wait, limit.LEAST_SEASONS * start.period)
    length = jnp.where(
        progress.came_back, progress.returned, jnp.where(timed, progress.age - closure.late, wait)
    )
    return Segment(
        start=integrator.t,
        due=integrator.t + length,
        timed=timed,
        paused=paused,
        extent=Extent.at(integrator.y),
        last_high=segment.extent.high,
        growth=jnp.zeros(()),
        fading=jnp.where(same_species, segment.fading, _fading(system, segment, integrator.y, top)),
        influence=jnp.zeros(()),
    )

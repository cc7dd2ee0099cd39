"""Decides, from one cell's observation, what Newton's method should look for, and from where."""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import FollowInput, Observation, counted
from gpujax_web.analyses.regimes.tree import Verdict, is_among
from gpujax_web.integrate.coordinates import ABSENT, Coordinates, PhaseSpace
from gpujax_web.integrate.health import StatusCode
from gpujax_web.shapes import Either, Flag, Leaf
from gpujax_web.solve.orbit_search import Guess


class Proposal(NamedTuple, Generic[Leaf]):
    """What to confirm in one cell. On the host, its flags are 0 and 1."""

    verdict: Float[Leaf, ""]  # the tree's, or ``GO_ON`` if the cell has failed
    lost: Bool[Leaf, " state"]  # the species that decline for good
    tests_waning: Bool[Leaf, ""]  # whether species that wane may turn out to be lost
    has_rare: Bool[Leaf, ""]  # whether some that are not lost are rare
    # For shooting:
    may_close: Bool[Leaf, ""]
    needs_orbit: Bool[Leaf, ""]  # that, and the orbit could decide the label
    guess: Guess[Leaf]
    # For Newton's method on the field:
    needs_root: Bool[Leaf, ""]
    x: Float[Leaf, " state"]  # the guess
    free: Bool[Leaf, " state"]
    sizes: Float[Leaf, " state"]  # NaN for a density, whose steps are relative
    x0: Float[Leaf, " state"]


def propose(space: PhaseSpace, inputs: FollowInput, observed: Observation) -> Proposal:
    """Return the ``Proposal`` for a cell whose flags are 0 and 1, and whose invariants all still hold."""
    sound = observed.status_code == StatusCode.NONE
    verdict = jnp.where(sound, observed.verdict, Verdict.GO_ON)
    lost = (observed.losses.lost > 0) & sound
    observed = observed._replace(verdict=verdict, losses=observed.losses._replace(lost=lost))
    stationary = verdict == Verdict.EQUILIBRIUM
    # Under forcing, and in a map, an equilibrium is an orbit of one period that is flat.
    flat_orbit, may_close = stationary & space.forced, _may_close(space, observed)
    here = jnp.where(lost, 0, space.to_states(observed.end.y))
    return Proposal(
        verdict=verdict,
        lost=lost,
        tests_waning=is_among(verdict, Verdict.UNSURE, Verdict.DIP)
        & (observed.losses.waning > 0).any(),
        has_rare=(~lost & is_rare(space, observed.end.y, observed.end.top)).any(),
        may_close=may_close | flat_orbit,
        needs_orbit=(may_close & ~_seems_extinct(space, inputs, observed)) | flat_orbit,
        guess=_guess(space, inputs, observed),
        needs_root=(stationary | (verdict == Verdict.UNSURE)) & (not space.forced),
        x=jnp.where(stationary | lost, here, observed.found.mean),
        free=~lost,
        sizes=jnp.where(space.densities, jnp.nan, space.sizes(observed.end.top)),
        x0=space.to_states(inputs.start.y),
    )


def is_rare(space: Coordinates, y: Either, top: Either) -> Either:
    """Return which densities are far below their peaks."""
    return (y < top - limit.RARE) & space.densities


def _may_close(space: PhaseSpace, observed: Observation) -> Flag:
    """Return whether the verdict and the returns make a periodic orbit worth looking for."""
    verdict, found = observed.verdict, observed.found
    closing = is_among(verdict, Verdict.ORBIT, Verdict.CYCLE)
    closing |= (verdict == Verdict.CHAOS) & (found.closures >= limit.UNSTABLE_CLOSURES)
    likely = (found.turns <= limit.MANY_TURNS) | (found.gap < limit.EXACT_RETURN)
    doubted = (verdict == Verdict.UNSURE) | ((verdict == Verdict.TORUS) & likely)
    return closing | (doubted & ((found.period > 0) | space.forced))


def _seems_extinct(space: PhaseSpace, inputs: FollowInput, observed: Observation) -> Flag:
    """Return whether the cell has lost a species, or had one below the threshold."""
    start = inputs.start
    low = jnp.where(observed.end.t > start.transient, observed.seen.low, observed.found.low)
    dipped = (low < start.log_threshold) & (observed.losses.emptied == 0)
    return ((dipped | observed.losses.lost) & counted(space, inputs)).any()


def _guess(space: PhaseSpace, inputs: FollowInput, observed: Observation) -> Guess:
    """Return the first guess for shooting: the last state without lost species, and the observed period."""
    start, found, lost = inputs.start, observed.found, observed.losses.lost
    sizes = space.sizes(observed.end.top)
    spread = jnp.where(lost, 0, (found.high - found.low) / sizes).max()
    period, least, reach = found.period, limit.LEAST_AMPLITUDE, limit.REACH
    if space.forced:
        whole = jnp.maximum(jnp.round(period / start.period), 1)
        period = jnp.where(observed.verdict == Verdict.EQUILIBRIUM, 1, whole) * start.period
        least, reach = limit.LEAST_FORCED_AMPLITUDE, limit.FORCED_REACH
    shrinks = (observed.verdict == Verdict.UNSURE) & (observed.window.growth < -limit.LEAST_GROWTH)
    multiple = jnp.minimum(limit.MOST_DOUBLED, limit.MANY_TURNS / found.turns)
    longest = jnp.where(shrinks | (observed.verdict == Verdict.ORBIT), 1.5 * multiple * period, 0)
    return Guess(
        y=jnp.where(lost, ABSENT, observed.end.y),
        period=period,
        sizes=sizes,
        amplitude=jnp.clip(spread, least, 1),
        reach=jnp.asarray(reach),
        longest=longest,
        forcing_period=start.period,
        invariants=((start.invariants != 0).any(axis=1) * 1.0).sum(),
    )

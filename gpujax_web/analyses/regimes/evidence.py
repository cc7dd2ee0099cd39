"""The answers to the tree's questions, from what has been observed of a cell."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.section_returns import Finding, at_the_floor
from gpujax_web.analyses.regimes.windows import Dips, Window, trend
from gpujax_web.integrate.coordinates import is_absent
from gpujax_web.integrate.state import BATCHES
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Flag, Mask, Scalar, Vector


class _Ranges(NamedTuple):
    """How the species' ranges changed between the halves of the window."""

    drift: Scalar  # the largest relative change
    steady: Mask
    skeleton: Mask  # steady, or barely moving


@dataclasses.dataclass(frozen=True)
class Evidence:
    system: System
    found: Finding  # by laps on the Poincaré section
    window: Window
    dips: Dips
    top: Vector  # each state's greatest size so far
    counted: Mask  # the species whose loss is an extinction
    dipped: Flag  # below the threshold, since the transient
    log_threshold: Scalar
    shortcuts: Flag
    proposes: Flag  # whether it may end for a proof
    bias: Scalar  # how much of the tangent's growth, in e-folds, could be the solver's own error

    # ---- Time

    @cached_property
    def window_ended(self) -> Flag:
        return self.window.complete

    @cached_property
    def out_of_time(self) -> Flag:
        return self.window_ended & (self.window.number >= limit.WINDOWS)

    @cached_property
    def may_end(self) -> Flag:
        return self.shortcuts | self.window_ended

    @property
    def is_worth_asking(self) -> Flag:
        """Until then every answer is "no", and the kernels save the work of finding it."""
        return self.window_ended | self.has_come_to_rest | self.closes_and_attracts

    # ---- The Poincaré section

    @property
    def has_come_to_rest(self) -> Flag:
        return self.proposes & self.found.resting

    @property
    def closes_and_attracts(self) -> Flag:
        return self.proposes & (self.found.streak >= limit.ATTRACTING_LAPS)

    @property
    def closes(self) -> Flag:
        likely = (self.found.turns <= limit.FEW_TURNS) | (self.found.gap < limit.EXACT_RETURN)
        return self.proposes & (self.found.closures > 0) & likely

    @property
    def has_gone_round(self) -> Flag:
        """An orbit that slips by less than its own length in a window may yet lock, or leave."""
        found = self.found
        slips = found.gap * found.turns * self.window.length > found.period
        return (found.period == 0) | slips | (found.turns > limit.FEW_TURNS)

    # ---- The tangent across the flow: it grows in chaos, shrinks on a cycle, and on a torus neither

    @property
    def tangent_was_dropped(self) -> Flag:
        return self.window.blind

    @cached_property
    def _growth(self) -> tuple[Scalar, Scalar]:
        return trend(self.window.levels)

    @cached_property
    def tangent_grows(self) -> Flag:
        (growth, error), levels = self._growth, self.window.levels
        clearly = growth > jnp.maximum(limit.SIGNIFICANT * (error + self.bias), limit.LEAST_GROWTH)
        half_way, three_quarters = levels[BATCHES // 2 - 1], levels[3 * BATCHES // 4 - 1]
        return clearly & (levels[-1] > half_way + limit.LATE_GROWTH) & (levels[-1] > three_quarters)

    @cached_property
    def tangent_shrinks(self) -> Flag:
        growth, error = self._growth
        return growth < -jnp.maximum(limit.SIGNIFICANT * error + self.bias, limit.LEAST_SHRINKING)

    @property
    def chaos_is_measured(self) -> Flag:
        """Chaos is watched for longer if its exponent is rough, or a deeper dip could soon end it."""
        (growth, error), window = self._growth, self.window
        lowest = window.low.min(axis=0)
        near = lowest - self.log_threshold < window.low.max(axis=0) - lowest
        at_risk = (near & self.system.densities).any() & (window.number == 1)
        return self.out_of_time | (
            (error < limit.ROUGH_EXPONENT * window.number * growth) & ~at_risk
        )

    @property
    def has_room_for_chaos(self) -> bool:
        return self.system.dimension >= self.system.chaotic_from

    @property
    def has_room_for_a_torus(self) -> bool:
        """In two dimensions, both must go round."""
        return self.has_room_for_chaos or self.system.angles.sum() + self.system.forced >= 2

    @property
    def fills_a_torus(self) -> Flag:
        levels = self.window.levels
        allowed = jnp.where(self.out_of_time, limit.LEVEL_AT_LAST, limit.LEVEL)
        level = (self._growth[0] > -limit.LEVEL) & (levels.max() - levels.min() < allowed)
        steady = (self._ranges.drift < limit.TORUS_DRIFT) & (self.window.number > 1)
        return steady & level & ~self.tangent_shrinks

    # ---- Ranges

    @cached_property
    def _ranges(self) -> _Ranges:
        low = self.window.low.reshape(2, 2, -1).min(axis=1)
        high = self.window.high.reshape(2, 2, -1).max(axis=1)
        widths, sizes = high - low, self.system.sizes(self.top)
        widest = jnp.minimum((widths / sizes).max(), 1)
        noise = jnp.maximum(limit.RANGE_NOISE * widest, limit.LEAST_RANGE_NOISE) * sizes
        width, rise, lift = widths.max(axis=0) + noise, high[1] - high[0], low[1] - low[0]
        shift = jnp.minimum(jnp.abs(rise), jnp.abs(lift))
        shifting = (rise * lift > 0) & (shift > limit.SHIFTING * width)
        steady = ~shifting & (widths.min(axis=0) + noise > limit.STEADY_WIDTH * width)
        return _Ranges(
            drift=(jnp.maximum(jnp.abs(rise), jnp.abs(lift)) / width).max(),
            steady=steady,
            skeleton=steady | (widths[1] < limit.CALM * sizes),
        )

    @property
    def ranges_are_steady(self) -> Flag:
        return self._ranges.steady.all()

    @property
    def ranges_repeat(self) -> Flag:
        return self._ranges.drift < limit.CYCLE_DRIFT

    # ---- Declines

    @cached_property
    def _falls(self) -> Float[Array, "quarter-1 state"]:
        """Of each species' highest density, from each quarter of the window to the next."""
        return self.window.high[:-1] - self.window.high[1:]

    @cached_property
    def declining(self) -> Mask:
        """The species that are rare, and have a negative invasion rate."""
        falls, low, high = self._falls, self.window.low, self.window.high
        unslowed = jnp.where(self.out_of_time, limit.UNSLOWED_AT_LAST, limit.UNSLOWED)
        falling = (falls > 0).all(axis=0) & (falls[2] > unslowed * falls[0])
        stalled = at_the_floor(self.system, low[2:].min(axis=0), high[2:].max(axis=0))
        lost = self.found.gone & (falling | stalled | is_absent(high[3]))
        return (lost | (self._sunk & self._plunge)) & self.counted

    @cached_property
    def _sunk(self) -> Mask:
        low, high = self.window.low, self.window.high
        sinking = (high[3] < high[2]) & (low[3] < low[2]) & (high[3] < high[0] - limit.SUNK)
        return (sinking | is_absent(high[3])) & self.system.densities

    @cached_property
    def _drifting(self) -> Mask:
        """The species whose peaks and troughs move one way throughout the window."""
        rises = jnp.concatenate([self.window.low[1:] - self.window.low[:-1], -self._falls])
        return ~self._ranges.steady & ((rises > 0).all(axis=0) | (rises < 0).all(axis=0))

    @cached_property
    def _plunge(self) -> Flag:
        """Whether an invasion rate is so far below 0 that no wandering of the others could raise it.

        A large web's ranges are never all steady. But nobody must be waiting to invade, or drifting.
        """
        system, low, high, falls = self.system, self.window.low, self.window.high, self._falls
        common = ~system.densities | (high[3] > self.top - limit.RARE)
        waiting = (~common & ~self._sunk).any() & ~self.out_of_time
        rising = (~common & (high[3] > high[2]) & (low[3] > low[2])).any()
        ranges = jnp.where(
            common & ~self._sunk, (high.max(axis=0) - low.min(axis=0)) / system.sizes(self.top), 0
        )
        even = falls.min(axis=0) > limit.EVEN_PLUNGE * falls.max(axis=0)
        deep = system.densities & (high[3] < system.floor - limit.AT_THE_FLOOR)
        plunging = even & deep & (falls.sum(axis=0) > limit.PLUNGE * ranges.max())
        return plunging.any() & ~waiting & ~rising & ~(common & self._drifting).any()

    @property
    def waning(self) -> Mask:
        """The species that decline too slowly to become rare in time."""
        falls, low, high = self._falls, self.window.low, self.window.high
        # Its troughs must sink as its peaks do: those of a dying oscillation rise instead.
        evenly = (jnp.abs(low[:-1] - low[1:] - falls) < falls / 2).all(axis=0)
        fallen = (falls.sum(axis=0) > limit.SLOW_FALL) & (high[3] < self.top - limit.SLOW_DEPTH)
        unslowed = falls[2] > limit.WANING * falls[0]
        return self.out_of_time & evenly & fallen & unslowed & self.system.densities

    @property
    def sinking(self) -> Vector:
        """The rate at which a state's troughs sink evenly and far, while its peaks stay; or 0."""
        low, high = self.window.low, self.window.high
        falls = low[:-1] - low[1:]
        evenly = (falls[2] > limit.UNSLOWED_AT_LAST * falls[0]) & (falls > 0).all(axis=0)
        emptying = (low[3] < self.top - limit.RETURNING) & (high[3] > self.top - limit.RARE)
        rate = -falls.sum(axis=0) / (0.75 * self.window.length)
        return jnp.where(evenly & emptying & self.system.densities, rate, 0)

    @property
    def others_are_steady(self) -> Flag:
        return (self.waning | self.declining | self._ranges.steady).all()

    @property
    def decline_cannot_turn(self) -> Flag:
        """The others have settled, or move far too little to matter."""
        lost, falls, window = self.declining, self._falls, self.window
        settled = (lost | self._ranges.skeleton).all() & ~(
            self.found.gone & self.counted & ~lost
        ).any()
        drifts = ~lost & self._drifting
        unslowed = (lost & (falls[2] >= limit.UNSLOWED_IN_A_DRIFT * falls[0])).any()
        settled &= unslowed | ~drifts.any()
        even = lost & (falls[2] > limit.EVEN_FALL * falls[0])
        fall = jnp.where(even, falls.sum(axis=0), 0).max()
        ranges = (window.high.max(axis=0) - window.low.min(axis=0)) / self.system.sizes(self.top)
        dwarfed = fall > limit.DWARFS * jnp.where(lost, 0, ranges).max()
        return settled | self._plunge | (self.out_of_time & dwarfed)

    @property
    def dips_deepen_without_end(self) -> Flag:
        deepening = (self.dips.run >= limit.DEEPENING_DIPS) & self.system.densities
        return (deepening & (self.window.low < self.system.floor)).any()

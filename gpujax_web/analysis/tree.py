"""The decision tree: from what has been observed of a cell to its verdict.

It is consulted after every round of steps, and the first branch that holds ends the cell.
``analysis/labels.py`` then checks equilibria by their eigenvalues and applies the threshold.
Every test compares ratios or e-folds, so none depends on the units of density or time.
"""

from __future__ import annotations

import enum
from typing import Any

import jax.numpy as jnp

from gpujax_web.engine.health import first
from gpujax_web.engine.laps import Finding, pinned
from gpujax_web.engine.system import System, is_absent
from gpujax_web.engine.windows import WINDOWS, Dives, Window, trend


class Verdict(enum.IntEnum):
    GO_ON = 0
    REST = 1  # the species that are left no longer move
    ORBIT = 2  # they are on an attracting closed orbit
    DECLINE = 3  # some species decline for good, while the others go on fluctuating
    DIP = 4  # a species fell below the threshold, and none is declining
    UNSTABLE = 5  # on a closed orbit that repels: only an exact symmetry keeps it there
    CHAOS = 6
    CYCLE = 7  # neutral, or too weakly attracting for ORBIT
    TORUS = 8
    HETEROCLINIC = 9
    UNSURE = 10


def decide(
    system: System,
    found: Finding,
    window: Window,
    dives: Dives,
    top: Any,
    dipped: Any,
    log_threshold: Any,
    shortcuts: Any,
    bias: Any,
) -> tuple[Any, Any]:
    """The verdict, and the species that decline for good.

    ``bias`` is how much of the tangent's growth, in e-folds, could be the solver's own error.
    """
    ended = window.complete
    last = ended & (window.number >= WINDOWS)
    drift, steady, calm = _ranges(system, window, top)
    lost, all_accounted_for = _declining(system, found, window, top, last)
    others_calm = (lost | calm).all() & all_accounted_for
    dwarfed = last & _dwarfs_the_rest(window, lost)
    persisting = ended & steady.all() & ~lost.any()

    # The tangent across the flow: it grows in chaos, shrinks on a cycle, and does neither on a torus.
    growth, error = trend(window.levels)
    levels = window.levels
    growing = (
        (growth > jnp.maximum(3.5 * (error + bias), 6))
        & (levels[-1] > levels[7] + 2)
        & (levels[-1] > levels[11])
    )
    shrinking = growth < -jnp.maximum(3.5 * error + bias, 0.05)
    level = ~shrinking & (growth > -0.5) & (levels.max() - levels.min() < jnp.where(last, 2, 0.5))
    # Chaos is watched for longer if its exponent is rough, or if a deeper dip could soon end it.
    lowest = window.low.min(axis=0)
    near_threshold = (
        lowest - log_threshold < window.low.max(axis=0) - lowest
    ).any() & system.positive
    enough = last | (
        (error < 0.1 * window.number * growth) & ~(near_threshold & (window.number == 1))
    )
    closed = found.closures > 0
    # A torus also comes back close to any point, but only after many turns.
    exactly = closed & (found.gap * found.turns**2 < 3e-4)
    # A near miss after few turns is a cycle that is doubling its period, too slowly to tell.
    nearly = (found.period > 0) & (found.gap * found.turns < jnp.where(last, 0.02, 0.05))
    room_for_a_torus = system.n + system.forced >= 3

    # A forced cycle has an exponent of its own, which takes some e-folds to measure.
    measured = (
        (not system.forced) | found.gone.any() | (found.streak_growth < -50) | (window.batch >= 15)
    )
    early = shortcuts | ended
    verdict = first(
        {
            Verdict.REST: early & found.resting,
            Verdict.ORBIT: early & (found.streak >= 2) & measured,
            Verdict.DECLINE: ended & lost.any() & (others_calm | dwarfed),
            Verdict.DIP: dipped & (persisting | last),
            Verdict.UNSTABLE: persisting & growing & exactly & (found.closures >= 3),
            Verdict.CHAOS: persisting & growing & enough & room_for_a_torus,
            Verdict.CYCLE: persisting & (drift < 0.005)
            & ((exactly & (growth < 2)) | (shrinking & (closed | last))),
            Verdict.TORUS: persisting & (drift < 0.02) & level & (window.number > 1)
            & ~nearly & room_for_a_torus,
            Verdict.HETEROCLINIC: last & system.positive
            & ((dives.run >= 2) & (window.low < system.floor)).any(),
            Verdict.UNSURE: last,
        }
    )  # fmt: skip
    settled = (verdict == Verdict.REST) | (verdict == Verdict.ORBIT)
    never_there = is_absent(window.high[3]) & system.positive
    return verdict, jnp.where(
        settled, found.gone, jnp.where(verdict == Verdict.DECLINE, lost, never_there)
    )


def _ranges(system: System, window: Window, top: Any) -> tuple[Any, Any, Any]:
    """How the species' ranges changed between the halves of the window.

    Returns the largest relative change, who is steady, and who is either that or barely moving.
    """
    low, high = window.low.reshape(2, 2, -1).min(axis=1), window.high.reshape(2, 2, -1).max(axis=1)
    widths = high - low
    sizes = 1.0 if system.positive else top + 1e-36
    noise = jnp.maximum(1e-3 * jnp.minimum((widths / sizes).max(), 1), 1e-5) * sizes
    width, rise, lift = widths.max(axis=0) + noise, high[1] - high[0], low[1] - low[0]
    drift = (jnp.maximum(jnp.abs(rise), jnp.abs(lift)) / width).max()
    shifting = (rise * lift > 0) & (jnp.minimum(jnp.abs(rise), jnp.abs(lift)) > 0.2 * width)
    steady = ~shifting & (widths.min(axis=0) + noise > 0.4 * width)
    return drift, steady, steady | (widths[1] < 0.5)


def _dwarfs_the_rest(window: Window, lost: Any) -> Any:
    """Whether a species falls at an unchanged pace, a hundred times further than any survivor moves.

    In a large web, some rare species or other is always wandering.
    """
    drops = window.high[:-1] - window.high[1:]
    fall = jnp.where(lost & (drops[2] > 0.95 * drops[0]), drops.sum(axis=0), 0).max()
    return fall > 100 * jnp.where(lost, 0, window.high.max(axis=0) - window.low.min(axis=0)).max()


def _declining(
    system: System, found: Finding, window: Window, top: Any, last: Any
) -> tuple[Any, Any]:
    """Species whose highest density falls from each quarter of the window to the next.

    Also returns whether they include all that the last lap found to be fading.
    """
    if not system.positive:
        return jnp.zeros(system.n, bool), True
    high = window.high
    drops = high[:-1] - high[1:]
    # A decline that is slowing may turn: the others can still be drifting in the species' favour.
    falling = (drops > 0).all(axis=0) & (drops[2] > jnp.where(last, 0.7, 0.9) * drops[0])
    stalled = is_absent(high[3]) | pinned(system, window.low[2:].min(axis=0), high[2:].max(axis=0))
    # One that is too slow to become rare in time: carry its rate of decline on to a density of 0.
    slowing = (drops[0] - drops[2]) / (jnp.exp((high[0] + high[1] - high[2] - high[3]) / 2) - 1)
    # Its troughs must sink as its peaks do: those of a dying oscillation rise instead.
    sinks = window.low[:-1] - window.low[1:]
    evenly = (jnp.abs(sinks - drops) < drops / 2).all(axis=0) & (drops.sum(axis=0) > 0.05)
    slow = last & evenly & (high[3] < top - 1) & (slowing < drops[2] / 2)
    lost = (found.gone & (falling | stalled)) | slow
    return lost, ~(found.gone & ~lost).any()

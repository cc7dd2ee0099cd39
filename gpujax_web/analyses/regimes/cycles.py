"""Watching proposes a closed orbit, and shooting confirms or refutes it.

Under forcing, and in a map, an equilibrium is proved so too: it is an orbit of one period that is flat.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import Answer
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.compiler.program import put, take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Flags
from gpujax_web.solve import shooting


class Confirmations(NamedTuple):
    """A row for each cell. ``orbits`` means something only where it is ``solved``."""

    orbits: shooting.Orbits
    cycle: Flags  # the cell is on, or on its way to, this cycle
    repelling: Flags  # it sits on this unstable one
    doubling: Flags  # it may be slowly leaving this one for another cycle


def _proposed(system: System, a: Answer[np.ndarray]) -> Flags:
    def among(*verdicts: Verdict) -> Flags:
        return np.isin(a.verdict, verdicts)

    # A cell that has lost a species is extinct whatever the others' orbit is.
    closing = among(Verdict.ORBIT, Verdict.CYCLE)
    closing |= among(Verdict.CHAOS) & (a.found.closures >= limit.UNSTABLE_CLOSURES)
    likely = (a.found.turns <= limit.MANY_TURNS) | (a.found.gap < limit.EXACT_RETURN)
    doubted = among(Verdict.UNSURE) | (among(Verdict.TORUS) & likely)
    return closing | (doubted & ((a.found.period > 0) | system.forced))


def _guess(system: System, start: Start[np.ndarray], a: Answer[np.ndarray]) -> shooting.Guess:
    y = np.where(a.losses.lost > 0, ABSENT, a.end.y)
    sizes = system.sizes(a.end.top) * np.ones_like(y)
    spread = np.where(a.losses.lost > 0, 0, (a.found.high - a.found.low) / sizes).max(axis=1)
    period, least, reach = a.found.period, limit.LEAST_AMPLITUDE, limit.REACH
    if system.forced:
        whole = np.where(
            a.verdict == Verdict.EQUILIBRIUM, 1, np.round(period / start.period).clip(1)
        )
        period = whole * start.period
        least = limit.LEAST_FORCED_AMPLITUDE
        reach = limit.FORCED_REACH
    amplitude = np.clip(spread, least, 1)
    return shooting.Guess(
        start._replace(y=y, past=a.end.past),
        a.end.t,
        period,
        sizes,
        amplitude,
        reach + 0 * period,
        a.end.stiff > 0,
    )


def confirm(
    runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray], extinct: Flags
) -> Confirmations:
    """The orbits of ``extinct`` cells decide nothing, unless they are at rest."""
    system = runner.system
    wanted = (_proposed(system, a) & ~extinct) | (
        (a.verdict == Verdict.EQUILIBRIUM) & system.forced
    )
    orbits = shooting.unsolved(a.end.y, a.found.period, a.end.past)
    if wanted.any():
        put(orbits, wanted, shooting.solve(runner, _guess(system, *take((start, a), wanted))))
    closed, exponent = orbits.solved & ~orbits.flat, orbits.exponent
    # A family of cycles can attract as a whole, as when two species are alike.
    aloof = orbits.neutral & ((a.verdict != Verdict.ORBIT) | system.forced)
    on_it = orbits.distance < np.where(aloof, limit.ON_A_NEUTRAL_CYCLE, limit.ON_A_CYCLE)
    # From further off, the tangent must shrink as it would in the cycle's linear neighbourhood.
    expected = np.minimum(limit.SPIRAL_PACE[0] * exponent * a.window.length, -limit.LEAST_SHRINKING)
    nearing = (a.window.growth < expected) & (a.window.blind == 0) & (a.verdict != Verdict.ORBIT)
    nearing &= orbits.distance < limit.REACH
    cycle = closed & (exponent <= 0) & (on_it | nearing) & (a.verdict != Verdict.CHAOS)
    real = np.abs(np.sin(orbits.leading.imag)) < limit.REAL_MULTIPLIER
    return Confirmations(
        orbits,
        cycle=cycle,
        repelling=closed & (exponent > 0) & (orbits.distance < limit.ON_A_NEUTRAL_CYCLE),
        doubling=orbits.solved
        & ~cycle
        & ~orbits.neutral
        & real
        & (orbits.distance < limit.DOUBLING),
    )

"""Confirms or refutes, by shooting, the periodic orbits that observation has proposed.

Under forcing, and in a map, an equilibrium is confirmed so too: it is an orbit of one period that is
flat.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import Observation
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.compiler.program import put, take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Flags
from gpujax_web.solve import shooting


class Confirmations(NamedTuple):
    """The result of shooting, with a row for each cell. ``orbits`` is valid only where it is ``solved``."""

    orbits: shooting.Orbits
    cycle: Flags  # the cell is on, or on its way to, this cycle
    repelling: Flags  # it sits on this unstable one
    doubling: Flags  # it may be slowly leaving this one for another cycle


def _proposed(system: System, observed: Observation[np.ndarray]) -> Flags:
    """Return whether each cell's verdict and returns make a periodic orbit worth looking for."""

    def among(*verdicts: Verdict) -> Flags:
        return np.isin(observed.verdict, verdicts)

    # A cell that has lost a species is extinct whatever the others' orbit is.
    closing = among(Verdict.ORBIT, Verdict.CYCLE)
    closing |= among(Verdict.CHAOS) & (observed.found.closures >= limit.UNSTABLE_CLOSURES)
    likely = (observed.found.turns <= limit.MANY_TURNS) | (observed.found.gap < limit.EXACT_RETURN)
    doubted = among(Verdict.UNSURE) | (among(Verdict.TORUS) & likely)
    return closing | (doubted & ((observed.found.period > 0) | system.forced))


def _guess(
    system: System, start: Start[np.ndarray], observed: Observation[np.ndarray]
) -> shooting.Guess:
    """Return the first guess for shooting: the last state without lost species, and the observed period."""
    y = np.where(observed.losses.lost > 0, ABSENT, observed.end.y)
    sizes = system.sizes(observed.end.top) * np.ones_like(y)
    spread = np.where(
        observed.losses.lost > 0, 0, (observed.found.high - observed.found.low) / sizes
    ).max(axis=1)
    period, least, reach = observed.found.period, limit.LEAST_AMPLITUDE, limit.REACH
    if system.forced:
        whole = np.where(
            observed.verdict == Verdict.EQUILIBRIUM, 1, np.round(period / start.period).clip(1)
        )
        period = whole * start.period
        least = limit.LEAST_FORCED_AMPLITUDE
        reach = limit.FORCED_REACH
    amplitude = np.clip(spread, least, 1)
    return shooting.Guess(
        start._replace(y=y, past=observed.end.past),
        observed.end.t,
        period,
        sizes,
        amplitude,
        reach + 0 * period,
        observed.end.stiff > 0,
    )


def confirm(
    runner: Runner, start: Start[np.ndarray], observed: Observation[np.ndarray], extinct: Flags
) -> Confirmations:
    """Solve for the proposed periodic orbits, and decide whether each cell is on its own.

    A cycle is a fixed point of the return map, found by Newton's method. A cell has reached it if it
    does not repel, and the cell is on it or approaches it at the rate of its leading Floquet
    multiplier. Cells marked ``extinct`` are skipped, unless they are forced and stationary: their
    orbits decide nothing.
    """
    system = runner.system
    wanted = (_proposed(system, observed) & ~extinct) | (
        (observed.verdict == Verdict.EQUILIBRIUM) & system.forced
    )
    orbits = shooting.unsolved(observed.end.y, observed.found.period, observed.end.past)
    if wanted.any():
        put(
            orbits, wanted, shooting.solve(runner, _guess(system, *take((start, observed), wanted)))
        )
    closed, exponent = orbits.solved & ~orbits.flat, orbits.exponent
    # A family of cycles can attract as a whole, as when two species are alike.
    not_attracted = orbits.neutral & ((observed.verdict != Verdict.ORBIT) | system.forced)
    on_it = orbits.distance < np.where(not_attracted, limit.ON_A_NEUTRAL_CYCLE, limit.ON_A_CYCLE)
    # From further off, the tangent must shrink as it would in the cycle's linear neighbourhood.
    expected = np.minimum(
        limit.SPIRAL_RATE[0] * exponent * observed.window.length, -limit.LEAST_SHRINKING
    )
    nearing = (
        (observed.window.growth < expected)
        & (observed.window.tangent_dropped == 0)
        & (observed.verdict != Verdict.ORBIT)
    )
    nearing &= orbits.distance < limit.REACH
    cycle = closed & (exponent <= 0) & (on_it | nearing) & (observed.verdict != Verdict.CHAOS)
    real = np.abs(np.sin(orbits.leading.imag)) < limit.REAL_MULTIPLIER
    near = orbits.solved & (orbits.distance < limit.DOUBLING)
    return Confirmations(
        orbits,
        cycle=cycle,
        repelling=closed & (exponent > 0) & (orbits.distance < limit.ON_A_NEUTRAL_CYCLE),
        doubling=near & ~cycle & ~orbits.neutral & real,
    )

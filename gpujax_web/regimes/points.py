"""Whether cells that have come to rest, or may be spiralling in, are at a stable equilibrium."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpujax_web.engine.motion import Start
from gpujax_web.engine.system import Ability, System
from gpujax_web.regimes import thresholds as limit
from gpujax_web.regimes.follow import Answer
from gpujax_web.regimes.tree import Verdict
from gpujax_web.running import conserved
from gpujax_web.solving import newton as rest
from gpujax_web.solving.newton import NEUTRAL_EIGENVALUE

# The field and its Jacobian, from times, states and parameters with a row for each cell. With
# ``pulse=True``, the change at a pulse instead.
Linearise = Callable[..., tuple[np.ndarray, np.ndarray]]

_ITERATIONS = 12  # of Newton's method, from a guess that is already close


class Points(NamedTuple):
    x: np.ndarray
    exponent: np.ndarray
    error: np.ndarray
    stable: np.ndarray  # the cell is at, or on its way to, this stable equilibrium
    repelling: np.ndarray  # the cell is at this unstable one
    stranded: np.ndarray  # species left so rare that nothing would ever bring them back


class _Year:
    """The field of some cells through the seasons, of which an unforced one has just one."""

    def __init__(
        self, system: System, linearise: Linearise, start: Start[np.ndarray], free: np.ndarray
    ) -> None:
        count = limit.SEASONS if system.forced else 1
        self.phases = (np.arange(count) + 0.5) / count * system.forced
        self.period = start.period if system.forced else np.ones(len(start.y))
        if not system.can(Ability.SOLVER):  # each generation is a season
            self.phases, self.period = (
                np.arange(count if system.reads_time else 1),
                1 + 0 * self.period,
            )
        self._linearise, self._start, self._free = linearise, start, free
        self._x0 = system.to_states(start.y)

    def by_season(self, rows: np.ndarray | slice, x: np.ndarray) -> list[np.ndarray]:
        pairs = [
            self._linearise(s * self.period[rows], x, self._start.p[rows]) for s in self.phases
        ]
        on_totals = self._start.totals[rows], self._x0[rows], x, self._free[rows]
        pairs = [conserved.held(*on_totals, *pair) for pair in pairs]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def averaged(self, rows: np.ndarray | slice, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, jacobians = self.by_season(rows, x)
        return f.mean(axis=0), jacobians.mean(axis=0)


def _fixed_sizes(system: System, a: Answer[np.ndarray]) -> np.ndarray:
    """What Newton's steps are measured against: NaN for a density, whose steps are relative."""
    return np.where(system.densities, np.nan, system.sizes(a.end.top) * np.ones_like(a.end.top))


def check(
    system: System, linearise: Linearise, start: Start[np.ndarray], a: Answer[np.ndarray]
) -> Points:
    free = a.losses.lost == 0
    year = _Year(system, linearise, start, free)
    resting, here = a.verdict == Verdict.REST, np.where(free, system.to_states(a.end.y), 0)
    guess = np.where(resting[:, None] | ~free, here, a.found.mean)
    fixed_sizes = _fixed_sizes(system, a)
    x, converged = rest.newton(year.averaged, guess, free, fixed_sizes, _ITERATIONS)
    sizes = np.where(free, np.where(system.densities, x, fixed_sizes), 1)

    f, jacobians = year.by_season(slice(None), x)
    jump: np.ndarray | int = 0
    if system.jump:
        change, jump = linearise(start.period, x, start.p, pulse=True)
        converged &= np.abs(np.where(free, change / sizes, 0)).max(axis=1) < limit.AT_A_CENTRE
    if not system.can(Ability.SOLVER):
        stability = rest.of_a_map(jacobians, sizes, free)
    else:
        stability = rest.stability(jacobians, sizes, free, year.period, jump)
    exponent, neutral, centre = stability
    among_free = np.where(free[:, None] & free[..., None], jacobians, 0)
    converged &= np.isfinite(among_free).all(axis=(0, 2, 3))
    converged &= np.abs(np.where(free, f / sizes, 0)).max(axis=(0, 2)) <= limit.RESIDUAL * neutral
    error = np.zeros(len(x))
    if system.forced and system.can(Ability.SOLVER):
        error = np.abs(
            rest.stability(jacobians[::2], sizes, free, year.period, jump).exponent - exponent
        )

    distance = np.abs(system.wrapped(x - here) / sizes).max(axis=1)
    near = distance < np.where(centre, limit.AT_A_CENTRE, limit.NEAR_EQUILIBRIUM)
    at, nearing = converged & resting & near, converged & _spirals_in(system, a, x, stability)
    return Points(
        x=x,
        exponent=exponent,
        error=error,
        stable=(at | nearing) & (exponent <= neutral),
        repelling=at & (exponent > neutral),
        stranded=_stranded(system, year, start, a, here) & system.can(Ability.REST),
    )


def abandoned(
    system: System, linearise: Linearise, start: Start[np.ndarray], a: Answer[np.ndarray]
) -> np.ndarray:
    """Whether waning species leave an equilibrium that is stable, and that they cannot invade.

    That holds for a decline as 1/t, which never makes a species rare in the time that there is.
    """
    here, waning, present = system.to_states(a.end.y), a.losses.waning > 0, ~system.absent(a.end.y)
    fixed_sizes = _fixed_sizes(system, a)
    year = _Year(system, linearise, start, present)
    short_of_zero, stops = rest.newton(
        year.averaged, here * present, present, fixed_sizes, _ITERATIONS
    )
    levels_off = stops & (~waning | (short_of_zero < here)).all(axis=1)

    free = present & ~waning
    year = _Year(system, linearise, start, free)
    x, converged = rest.newton(year.averaged, here * free, free, fixed_sizes, _ITERATIONS)
    sizes, jacobians = np.where(system.densities, x, fixed_sizes), year.by_season(slice(None), x)[1]
    others = rest.stability(jacobians, sizes, free, year.period)
    invasion = rest.stability(jacobians, np.ones_like(x), waning, year.period).exponent
    settled = (others.exponent * a.window.length < -limit.SETTLED) | ~free.any(axis=1)
    resting = (~free | (a.found.high - a.found.low < limit.CALM * system.sizes(a.end.top))).all(
        axis=1
    )
    repelled = invasion <= NEUTRAL_EIGENVALUE * np.abs(jacobians).max(axis=(0, 2, 3)) + 1e-150
    return converged & settled & resting & repelled & ~levels_off


def _spirals_in(
    system: System, a: Answer[np.ndarray], x: np.ndarray, point: rest.Stability
) -> np.ndarray:
    """An orbit that shrinks as fast as the eigenvalue says will end at the equilibrium.

    Exactly at a Hopf point the eigenvalue says nothing, and such an orbit shrinks as 1/√t.
    """
    between_quarters, neutral = 0.75 * a.window.length, np.abs(point.exponent) <= point.neutral
    as_a_root = np.log1p(between_quarters / (a.window.end - a.window.length)) / 2
    expected = np.where(
        neutral, np.where(point.centre, as_a_root, np.inf), -point.exponent * between_quarters
    )
    pace, (slowest, fastest) = a.window.shrinkage / expected, limit.SPIRAL_PACE
    low, high = system.to_states(a.found.low), system.to_states(a.found.high)
    surrounds = ((low <= x) & (x <= high)).all(axis=1)
    shrinks = (a.verdict == Verdict.UNSURE) & (a.window.shrinkage > limit.SPIRAL_SHRINKS)
    return shrinks & (pace > slowest) & ((surrounds & ~neutral) | (pace < fastest))


def _stranded(
    system: System, year: _Year, start: Start[np.ndarray], a: Answer[np.ndarray], here: np.ndarray
) -> np.ndarray:
    """At an invasion rate of exactly 0, a species stays where a crash left it, and acts on nothing."""
    free, (f, jacobian) = a.losses.lost == 0, year.averaged(slice(None), here)
    effect = np.where(free[..., None], jacobian * here[:, None] / here[..., None], 0)
    rate = np.maximum(np.abs(effect).max(axis=1), np.abs(f / here))
    idle = rate * (start.transient + start.window)[:, None] < limit.STRANDED
    return free & idle & (a.end.y < a.end.top - limit.RARE) & system.densities

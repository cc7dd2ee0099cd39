"""Whether cells that have come to rest, or may be spiralling in, are at a stable equilibrium."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import Answer
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.system import Ability, System
from gpujax_web.shapes import Flags, Masks, States
from gpujax_web.solve import newton as rest
from gpujax_web.solve.newton import NEUTRAL_EIGENVALUE
from gpujax_web.solve.shooting import Orbits
from gpujax_web.trajectories import conserved

_ITERATIONS = 12  # of Newton's method, from a guess that is already close


class Points(NamedTuple):
    x: np.ndarray
    exponent: np.ndarray
    stable: np.ndarray  # the cell is at, or on its way to, this stable equilibrium
    repelling: np.ndarray  # the cell is at this unstable one
    stranded: np.ndarray  # species left so rare that nothing would ever bring them back


class _Year:
    """The field of some cells through the seasons, of which a constant one has just one."""

    def __init__(self, runner: Runner, start: Start[np.ndarray], free: Masks) -> None:
        count = limit.SEASONS if runner.system.reads_time else 1
        self.phases = (np.arange(count) + 0.5) / count
        self.period = np.nan_to_num(start.period, posinf=1)
        self._runner, self._start, self._free = runner, start, free
        self._x0 = runner.system.to_states(start.y)

    def by_season(self, rows: np.ndarray | slice, x: np.ndarray) -> list[np.ndarray]:
        system, times = self._runner.system, np.outer(self.phases, self.period[rows])
        pairs = [self._runner.linearise(t, x, self._start.p[rows]) for t in system.instants(times)]
        on_invariants = self._start.invariants[rows], self._x0[rows], x, self._free[rows]
        pairs = [conserved.held(system, *on_invariants, *pair) for pair in pairs]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def averaged(self, rows: np.ndarray | slice, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, jacobians = self.by_season(rows, x)
        return f.mean(axis=0), jacobians.mean(axis=0)


def _fixed_sizes(system: System, a: Answer[np.ndarray]) -> np.ndarray:
    """What Newton's steps are measured against: NaN for a density, whose steps are relative."""
    return np.where(system.densities, np.nan, system.sizes(a.end.top) * np.ones_like(a.end.top))


class _Root(NamedTuple):
    x: States
    converged: Flags
    stability: rest.Stability


def _root(runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray], guess: States) -> _Root:
    """Of a field that is not forced."""
    system, free = runner.system, a.losses.lost == 0
    year, fixed_sizes = _Year(runner, start, free), _fixed_sizes(system, a)
    x, converged = rest.newton(year.averaged, guess, free, fixed_sizes, _ITERATIONS)
    sizes = np.where(free, np.where(system.densities, x, fixed_sizes), 1)
    f, jacobian = year.averaged(slice(None), x)
    eigenvalues = functools.partial(runner.eigenvalues, x=x, p=start.p, sizes=sizes * free)
    stability = rest.stability(jacobian[None], sizes, free, year.period, eigenvalues)
    converged &= np.isfinite(np.where(free[:, None] & free[..., None], jacobian, 0)).all(
        axis=(1, 2)
    )
    converged &= (
        np.abs(np.where(free, f / sizes, 0)).max(axis=1) <= limit.RESIDUAL * stability.neutral
    )
    return _Root(x, converged, stability)


def check(
    runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray], orbits: Orbits
) -> Points:
    """Under forcing, equilibria are those of the ``orbits`` that are flat."""
    system, free = runner.system, a.losses.lost == 0
    resting, here = a.verdict == Verdict.EQUILIBRIUM, np.where(free, system.to_states(a.end.y), 0)
    if system.forced:
        centre = orbits.neutral & (np.abs(orbits.leading.imag) > limit.REAL_MULTIPLIER)
        x, converged = system.to_states(orbits.y), orbits.solved & orbits.flat
        stability = rest.Stability(orbits.exponent, np.zeros(len(x)), centre)
        resting |= np.isin(a.verdict, [Verdict.ORBIT, Verdict.CYCLE])
    else:
        guess = np.where(resting[:, None] | ~free, here, a.found.mean)
        x, converged, stability = _root(runner, start, a, guess)
    exponent, neutral, centre = stability
    sizes = np.where(free, np.where(system.densities, x, _fixed_sizes(system, a)), 1)
    distance = np.abs(system.wrapped(x - here) / sizes).max(axis=1)
    near = distance < np.where(centre, limit.AT_A_CENTRE, limit.NEAR_EQUILIBRIUM)
    at, nearing = converged & resting & near, converged & _spirals_in(system, a, x, stability)
    return Points(
        x=x,
        exponent=exponent,
        stable=(at | nearing) & (exponent <= neutral),
        repelling=at & (exponent > neutral),
        stranded=_stranded(runner, start, a, here),
    )


def abandoned(runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray]) -> np.ndarray:
    """Whether waning species leave an equilibrium that is stable, and that they cannot invade.

    That holds for a decline as 1/t, which never makes a species rare in the time that there is.
    """
    system = runner.system
    here, waning, present = system.to_states(a.end.y), a.losses.waning > 0, ~system.absent(a.end.y)
    fixed_sizes = _fixed_sizes(system, a)
    year = _Year(runner, start, present)
    short_of_zero, stops = rest.newton(
        year.averaged, here * present, present, fixed_sizes, _ITERATIONS
    )
    levels_off = stops & (~waning | (short_of_zero < here)).all(axis=1)

    free = present & ~waning
    year = _Year(runner, start, free)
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
    runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray], here: np.ndarray
) -> np.ndarray:
    """At an invasion rate of exactly 0, a species stays where a crash left it, and acts on nothing."""
    system, free = runner.system, a.losses.lost == 0
    rare = (
        free
        & (a.end.y < a.end.top - limit.RARE)
        & system.densities
        & system.can(Ability.EQUILIBRIA)
    )
    if not rare.any():
        return rare
    f, jacobian = _Year(runner, start, free).averaged(slice(None), here)
    effect = np.where(free[..., None], jacobian * here[:, None] / here[..., None], 0)
    rate = np.maximum(np.abs(effect).max(axis=1), np.abs(f / here))
    idle = rate * (start.transient + start.window)[:, None] < limit.STRANDED
    return rare & idle

"""Confirms by Newton's method that stationary or spiralling cells are at a stable equilibrium."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import Observation
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.analyses.regimes.windows import FIRST_TO_LAST_QUARTER
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.system import Ability, System
from gpujax_web.shapes import Flags, Masks, States
from gpujax_web.solve import newton
from gpujax_web.solve.newton import NEUTRAL_EIGENVALUE
from gpujax_web.solve.shooting import Orbits
from gpujax_web.trajectories import conserved

_ITERATIONS = 12  # of Newton's method, from a guess that is already close


class Equilibria(NamedTuple):
    """The equilibrium near each cell, and what it means for the cell."""

    x: np.ndarray
    exponent: np.ndarray  # the largest Lyapunov exponent there
    stable: np.ndarray  # the cell is at, or on its way to, this stable equilibrium
    repelling: np.ndarray  # the cell is at this unstable one
    inert: np.ndarray  # species left so rare that nothing would ever bring them back


class _SeasonalField:
    """The field of some cells at evenly spaced phases of the forcing; at just one, if it is constant."""

    def __init__(self, runner: Runner, start: Start[np.ndarray], free: Masks) -> None:
        count = limit.SEASONS if runner.system.reads_time else 1
        self.phases = (np.arange(count) + 0.5) / count
        self.period = np.nan_to_num(start.period, posinf=1)
        self._runner, self._start, self._free = runner, start, free
        self._x0 = runner.system.to_states(start.y)

    def by_season(self, rows: np.ndarray | slice, x: np.ndarray) -> list[np.ndarray]:
        """Return the rates and the Jacobians at each phase, with the linear invariants held."""
        system, times = self._runner.system, np.outer(self.phases, self.period[rows])
        pairs = [self._runner.linearise(t, x, self._start.p[rows]) for t in system.instants(times)]
        on_invariants = self._start.invariants[rows], self._x0[rows], x, self._free[rows]
        pairs = [conserved.with_restoring_term(system, *on_invariants, *pair) for pair in pairs]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def averaged(self, rows: np.ndarray | slice, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, jacobians = self.by_season(rows, x)
        return f.mean(axis=0), jacobians.mean(axis=0)


def _fixed_sizes(system: System, observed: Observation[np.ndarray]) -> np.ndarray:
    """Return what Newton's steps are measured against: NaN for a density, whose steps are relative."""
    return np.where(
        system.densities, np.nan, system.sizes(observed.end.top) * np.ones_like(observed.end.top)
    )


class _Root(NamedTuple):
    x: States
    converged: Flags
    stability: newton.Stability


def _root(
    runner: Runner, start: Start[np.ndarray], observed: Observation[np.ndarray], guess: States
) -> _Root:
    """Solve f(x) = 0 by Newton's method for the species that are not lost, and find the root's stability.

    The field must not be forced.
    """
    system, free = runner.system, observed.losses.lost == 0
    field, fixed_sizes = _SeasonalField(runner, start, free), _fixed_sizes(system, observed)
    x, converged = newton.newton(field.averaged, guess, free, fixed_sizes, _ITERATIONS)
    sizes = np.where(free, np.where(system.densities, x, fixed_sizes), 1)
    f, jacobian = field.averaged(slice(None), x)
    eigenvalues = functools.partial(runner.eigenvalues, x=x, p=start.p, sizes=sizes * free)
    stability = newton.stability(jacobian[None], sizes, free, field.period, eigenvalues)
    converged &= np.isfinite(np.where(free[:, None] & free[..., None], jacobian, 0)).all(
        axis=(1, 2)
    )
    converged &= (
        np.abs(np.where(free, f / sizes, 0)).max(axis=1) <= limit.RESIDUAL * stability.neutral
    )
    return _Root(x, converged, stability)


def check(
    runner: Runner, start: Start[np.ndarray], observed: Observation[np.ndarray], orbits: Orbits
) -> Equilibria:
    """Find the equilibrium near each cell, and decide whether the cell is at it or on its way there.

    Under forcing, equilibria are those of the ``orbits`` that are flat.
    """
    system, free = runner.system, observed.losses.lost == 0
    stationary = observed.verdict == Verdict.EQUILIBRIUM
    here = np.where(free, system.to_states(observed.end.y), 0)
    if system.forced:
        centre = orbits.neutral & (np.abs(orbits.leading.imag) > limit.REAL_MULTIPLIER)
        x, converged = system.to_states(orbits.y), orbits.solved & orbits.flat
        stability = newton.Stability(orbits.exponent, np.zeros(len(x)), centre)
        stationary |= np.isin(observed.verdict, [Verdict.ORBIT, Verdict.CYCLE])
    else:
        guess = np.where(stationary[:, None] | ~free, here, observed.found.mean)
        x, converged, stability = _root(runner, start, observed, guess)
    exponent, neutral, centre = stability
    sizes = np.where(free, np.where(system.densities, x, _fixed_sizes(system, observed)), 1)
    distance = np.abs(system.wrapped(x - here) / sizes).max(axis=1)
    near = distance < np.where(centre, limit.AT_A_CENTRE, limit.NEAR_EQUILIBRIUM)
    at = converged & stationary & near
    nearing = converged & _spirals_in(system, observed, x, stability)
    return Equilibria(
        x=x,
        exponent=exponent,
        stable=(at | nearing) & (exponent <= neutral),
        repelling=at & (exponent > neutral),
        inert=_inert_species(runner, start, observed, here),
    )


def waning_are_lost(
    runner: Runner, start: Start[np.ndarray], observed: Observation[np.ndarray]
) -> np.ndarray:
    """Return whether the waning species leave an equilibrium that is stable, and that they cannot invade.

    That holds for a decline as 1/t, which never makes a species rare in the time that there is. It does
    not count if there is an equilibrium with those species, at lower densities, where they could level
    off.
    """
    system = runner.system
    here = system.to_states(observed.end.y)
    waning, present = observed.losses.waning > 0, ~system.absent(observed.end.y)
    fixed_sizes = _fixed_sizes(system, observed)
    field = _SeasonalField(runner, start, present)
    with_waning, stops = newton.newton(
        field.averaged, here * present, present, fixed_sizes, _ITERATIONS
    )
    levels_off = stops & (~waning | (with_waning < here)).all(axis=1)

    free = present & ~waning
    field = _SeasonalField(runner, start, free)
    x, converged = newton.newton(field.averaged, here * free, free, fixed_sizes, _ITERATIONS)
    sizes = np.where(system.densities, x, fixed_sizes)
    jacobians = field.by_season(slice(None), x)[1]
    others = newton.stability(jacobians, sizes, free, field.period)
    invasion = newton.stability(jacobians, np.ones_like(x), waning, field.period).exponent
    settled = (others.exponent * observed.window.length < -limit.SETTLED) | ~free.any(axis=1)
    stationary = (
        ~free
        | (
            observed.found.high - observed.found.low
            < limit.SMALL_RANGE * system.sizes(observed.end.top)
        )
    ).all(axis=1)
    repelled = invasion <= NEUTRAL_EIGENVALUE * np.abs(jacobians).max(axis=(0, 2, 3)) + 1e-150
    return converged & settled & stationary & repelled & ~levels_off


def _spirals_in(
    system: System, observed: Observation[np.ndarray], x: np.ndarray, point: newton.Stability
) -> np.ndarray:
    """Return whether each orbit shrinks as fast as the eigenvalue says, and so will end at the equilibrium.

    Its amplitude should go as exp(t Re λ). Exactly at a Hopf point the eigenvalue says nothing, and
    such an orbit shrinks as 1/√t.
    """
    duration = FIRST_TO_LAST_QUARTER * observed.window.length
    neutral = np.abs(point.exponent) <= point.neutral
    at_hopf = np.log1p(duration / (observed.window.end - observed.window.length)) / 2
    expected = np.where(
        neutral, np.where(point.centre, at_hopf, np.inf), -point.exponent * duration
    )
    rate = observed.window.shrinkage / expected
    slowest, fastest = limit.SPIRAL_RATE
    low, high = system.to_states(observed.found.low), system.to_states(observed.found.high)
    surrounds = ((low <= x) & (x <= high)).all(axis=1)
    shrinks = (observed.verdict == Verdict.UNSURE) & (
        observed.window.shrinkage > limit.SPIRAL_SHRINKS
    )
    return shrinks & (rate > slowest) & ((surrounds & ~neutral) | (rate < fastest))


def _inert_species(
    runner: Runner, start: Start[np.ndarray], observed: Observation[np.ndarray], here: np.ndarray
) -> np.ndarray:
    """Return the rare species that neither change nor act on any other.

    At an invasion rate of exactly 0, a species stays where a crash left it.
    """
    system, free = runner.system, observed.losses.lost == 0
    rare = (
        free
        & (observed.end.y < observed.end.top - limit.RARE)
        & system.densities
        & system.can(Ability.EQUILIBRIA)
    )
    if not rare.any():
        return rare
    f, jacobian = _SeasonalField(runner, start, free).averaged(slice(None), here)
    effect = np.where(free[..., None], jacobian * here[:, None] / here[..., None], 0)
    rate = np.maximum(np.abs(effect).max(axis=1), np.abs(f / here))
    idle = rate * (start.transient + start.window)[:, None] < limit.NO_EFFECT
    return rare & idle

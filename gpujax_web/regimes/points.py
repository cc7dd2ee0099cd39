"""Whether cells that have come to rest, or may be spiralling in, are at a stable equilibrium."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpujax_web.engine.stepping import Start
from gpujax_web.engine.system import System
from gpujax_web.regimes import rest
from gpujax_web.regimes import thresholds as limit
from gpujax_web.regimes.follow import Answer
from gpujax_web.regimes.tree import Verdict

# The field and its Jacobian, from times, states and parameters with a row for each cell.
Linearise = Callable[[Any, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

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

    def __init__(self, system: System, linearise: Linearise, start: Start) -> None:
        count = limit.SEASONS if system.forced else 1
        self.phases = (np.arange(count) + 0.5) / count * system.forced
        self.period = start.period if system.forced else np.ones(len(start.y))
        self._linearise, self._p = linearise, start.p

    def by_season(self, rows: Any, x: np.ndarray) -> list[np.ndarray]:
        pairs = [self._linearise(s * self.period[rows], x, self._p[rows]) for s in self.phases]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def averaged(self, rows: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, jacobians = self.by_season(rows, x)
        return f.mean(axis=0), jacobians.mean(axis=0)


def check(system: System, linearise: Linearise, start: Start, a: Answer) -> Points:
    year, free = _Year(system, linearise, start), a.lost == 0
    resting, here = a.verdict == Verdict.REST, np.where(free, system.to_states(a.y), 0)
    guess = np.where(resting[:, None] | ~free, here, a.found.mean)
    fixed_sizes = np.where(system.densities, np.nan, system.sizes(a.top) * np.ones_like(a.top))
    x, converged = rest.newton(year.averaged, guess, free, fixed_sizes, _ITERATIONS)
    sizes = np.where(free, np.where(system.densities, x, fixed_sizes), 1)

    f, jacobians = year.by_season(slice(None), x)
    exponent, neutral, centre = rest.stability(jacobians, sizes, free, year.period)
    among_free = np.where(free[:, None] & free[..., None], jacobians, 0)
    converged &= np.isfinite(among_free).all(axis=(0, 2, 3))
    converged &= np.abs(np.where(free, f / sizes, 0)).max(axis=(0, 2)) <= limit.RESIDUAL * neutral
    error = np.zeros(len(x))
    if system.forced:
        error = np.abs(rest.stability(jacobians[::2], sizes, free, year.period).exponent - exponent)

    distance = np.abs((x - here) / sizes).max(axis=1)
    near = distance < np.where(centre, limit.AT_A_CENTRE, limit.NEAR_EQUILIBRIUM)
    at, nearing = converged & resting & near, converged & _spirals_in(system, a, x, exponent)
    return Points(
        x=x,
        exponent=exponent,
        error=error,
        stable=(at | nearing) & (exponent <= neutral),
        repelling=at & (exponent > neutral),
        stranded=_stranded(system, year, start, a, here),
    )


def _spirals_in(system: System, a: Answer, x: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """An orbit that shrinks as fast as the eigenvalue says will end at the equilibrium."""
    between_quarters = 0.75 * a.window_length
    pace, (slowest, fastest) = a.shrinkage / between_quarters / -exponent, limit.SPIRAL_PACE
    low, high = system.to_states(a.found.low), system.to_states(a.found.high)
    surrounds = ((low <= x) & (x <= high)).all(axis=1)
    shrinks = (a.verdict == Verdict.UNSURE) & (a.shrinkage > limit.SPIRAL_SHRINKS)
    return shrinks & (pace > slowest) & (surrounds | (pace < fastest))


def _stranded(system: System, year: _Year, start: Start, a: Answer, here: np.ndarray) -> np.ndarray:
    """At an invasion rate of exactly 0, a species stays where a crash left it, and acts on nothing."""
    free, (f, jacobian) = a.lost == 0, year.averaged(slice(None), here)
    effect = np.where(free[..., None], jacobian * here[:, None] / here[..., None], 0)
    rate = np.maximum(np.abs(effect).max(axis=1), np.abs(f / here))
    idle = rate * (start.transient + start.window)[:, None] < limit.STRANDED
    return free & idle & (a.y < a.top - limit.RARE) & system.densities

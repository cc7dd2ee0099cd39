"""Turns the decision tree's verdicts into the variables of a result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analysis import rest
from gpujax_web.analysis.follow import STILLNESS, Answer
from gpujax_web.analysis.runner import Runner
from gpujax_web.analysis.tree import Verdict
from gpujax_web.compiler.program import take
from gpujax_web.engine.health import Trouble
from gpujax_web.engine.laps import RARE
from gpujax_web.engine.stepping import Start
from gpujax_web.results.layout import ExtinctionKind, Regime, Status
from gpujax_web.results.trouble import status_of

Table = dict[str, np.ndarray]

_SEASONS = 64  # times of year at which a forced equilibrium is checked
_REGIMES = {
    Verdict.ORBIT: Regime.CYCLE,
    Verdict.CYCLE: Regime.CYCLE,
    Verdict.CHAOS: Regime.CHAOS,
    Verdict.TORUS: Regime.QUASIPERIODIC,
}


class _Equilibria(NamedTuple):
    x: np.ndarray
    exponent: np.ndarray
    error: np.ndarray
    stable: np.ndarray  # the cell is at, or on its way to, this stable equilibrium
    repelling: np.ndarray  # the cell is at this unstable one
    stranded: np.ndarray  # species left so rare that nothing would ever bring them back


def _equilibria(runner: Runner, start: Start, a: Answer) -> _Equilibria:
    """Check cells that have come to rest, or that may still be spiralling in."""
    system, free = runner.system, a.lost == 0
    seasons = (np.arange(_SEASONS) + 0.5) / _SEASONS if system.forced else np.zeros(1)
    period = start.period if system.forced else np.ones(len(free))

    def by_season(rows: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        pairs = [runner.linearise(s * period[rows], x, start.p[rows]) for s in seasons]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def averaged(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, jacobians = by_season(rows, x)
        return f.mean(axis=0), jacobians.mean(axis=0)

    resting, here = a.verdict == Verdict.REST, np.where(free, system.to_states(a.y), 0)
    guess = np.where(resting[:, None] | ~free, here, a.found.mean)
    fixed_sizes = (
        None if system.positive else a.top + 1e-9 * a.top.max(axis=1, keepdims=True) + 1e-36
    )
    x, converged = rest.newton(averaged, guess, free, fixed_sizes, 12)
    sizes = np.where(free, x if fixed_sizes is None else fixed_sizes, 1)
    f, jacobians = by_season(np.arange(len(x)), x)
    exponent, neutral, centre = rest.stability(jacobians, sizes, free, period)
    converged &= np.isfinite(np.where(free[:, None] & free[..., None], jacobians, 0)).all(
        axis=(0, 2, 3)
    )
    converged &= np.abs(np.where(free, f / sizes, 0)).max(axis=(0, 2)) <= 1e4 * neutral
    distance = np.abs((x - here) / sizes).max(axis=1)
    at = converged & resting & (distance < np.where(centre, 1e-9, 10 * STILLNESS))
    # An orbit that shrinks as fast as the eigenvalue says will end there. One that shrinks more
    # slowly may be closing in on a cycle around it.
    pace = a.shrinkage / (0.75 * a.window_length) / -exponent
    inside = ((system.to_states(a.found.low) <= x) & (x <= system.to_states(a.found.high))).all(
        axis=1
    )
    nearing = (
        converged
        & (a.verdict == Verdict.UNSURE)
        & (a.shrinkage > 0.01)
        & (pace > 0.7)
        & (inside | (pace < 1.4))
    )
    error = np.zeros(len(x))
    if system.forced:
        error = np.abs(rest.stability(jacobians[::2], sizes, free, period).exponent - exponent)
    stable = (at | nearing) & (exponent <= neutral)
    # At a growth rate of exactly 0, a species stays wherever a crash left it, and acts on nothing.
    f, jacobian = averaged(np.arange(len(x)), here)
    effect = np.where(free[..., None], jacobian * here[:, None] / here[..., None], 0)
    rate = np.maximum(np.abs(effect).max(axis=1), np.abs(f / here))
    idle = rate * (start.transient + start.window)[:, None] < 0.1
    stranded = free & idle & (a.y < a.top - RARE) & system.positive
    return _Equilibria(x, exponent, error, stable, at & (exponent > neutral), stranded)


def _densities(runner: Runner, a: Answer, point: np.ndarray, at_point: np.ndarray) -> Table:
    """Extremes and means over the window. For a cell that settled early, its attractor fills the rest."""
    states, transient = runner.system.to_states, runner.model.transient

    def attractor(on_orbit: np.ndarray) -> np.ndarray:
        return np.where(a.lost > 0, 0, np.where(at_point[:, None], point, on_orbit))

    settled = at_point | (a.verdict == Verdict.ORBIT)
    seen = np.maximum(a.t - transient, 0)[:, None]
    unseen = np.where(settled, a.window_end - np.maximum(a.t, transient), 0)[:, None]

    def bound(pick: np.ufunc, observed: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        ahead = attractor(states(ahead))
        return pick(
            np.where(seen > 0, states(observed), ahead), np.where(unseen > 0, ahead, np.nan)
        )

    low, high = bound(np.fmin, a.seen.low, a.found.low), bound(np.fmax, a.seen.high, a.found.high)
    area = a.seen.area + np.where(unseen > 0, unseen * attractor(a.found.mean), 0)
    final = np.where((unseen > 0) | at_point[:, None], attractor(states(a.y)), states(a.y))
    mean = np.clip(area / (seen + unseen), low, high)
    return {"minimum": low, "maximum": high, "mean": mean, "final": final}


@np.errstate(all="ignore")
def label(runner: Runner, start: Start, a: Answer) -> Table:
    system, model, count = runner.system, runner.model, len(a.t)
    sound = a.trouble == Trouble.NONE
    a = a._replace(verdict=np.where(sound, a.verdict, Verdict.GO_ON), lost=a.lost * sound[:, None])
    regime, status = np.full(count, Regime.UNDECIDED), np.full(count, Status.STILL_DRIFTING)
    for verdict, meaning in _REGIMES.items():
        regime[a.verdict == verdict] = meaning
    status[a.verdict == Verdict.UNSTABLE] = Status.UNSTABLE
    status[(a.verdict == Verdict.UNSURE) & np.isnan(a.growth)] = Status.NOT_FINITE

    exponent, error = a.growth / a.window_length, a.growth_error / a.window_length
    exponent[~sound | (a.verdict == Verdict.REST) | (system.n + system.forced < 2)] = np.nan
    cycle, orbit = regime == Regime.CYCLE, a.verdict == Verdict.ORBIT
    if system.forced:
        exponent[orbit] = (a.found.streak_growth / a.found.streak_time)[orbit]
        error[orbit] = 1 / a.found.streak_time[orbit]
    else:
        exponent[cycle] = error[cycle] = 0

    point, at_point = np.zeros_like(a.y), np.zeros(count, bool)
    cells = np.flatnonzero(np.isin(a.verdict, [Verdict.REST, Verdict.DECLINE, Verdict.UNSURE]))
    if len(cells):
        found = _equilibria(runner, take(start, cells), take(a, cells))
        point[cells], at_point[cells] = found.x, found.stable
        status[cells[found.repelling]] = Status.UNSTABLE
        a.lost[cells] += found.stranded
        known = found.stable | found.repelling
        exponent[cells[known]], error[cells[known]] = found.exponent[known], found.error[known]
    regime[at_point] = Regime.EQUILIBRIUM
    table = _densities(runner, a, point, at_point)

    declined, dipped = a.lost > 0, np.zeros(a.lost.shape, bool)
    if system.positive:
        # A species that settles wholly below the threshold never recovers either.
        highest = np.where(at_point[:, None], point, system.to_states(a.found.high))
        declined |= (at_point | orbit)[:, None] & (highest < model.extinction_threshold)
        premature = (a.verdict == Verdict.REST) & ~at_point
        declined[premature] = False
        dipped = (sound & ~premature)[:, None] & (table["minimum"] < model.extinction_threshold)
        dipped |= (a.verdict == Verdict.HETEROCLINIC)[:, None] & (a.seen.low < system.floor)
    kind = np.select(
        [declined.any(axis=1), dipped.any(axis=1)],
        [ExtinctionKind.DETERMINISTIC, ExtinctionKind.OSCILLATION],
    )
    regime[kind != ExtinctionKind.NONE] = Regime.EXTINCTION
    status[regime != Regime.UNDECIDED] = Status.OK

    status[~sound] = status_of(a.trouble[~sound])
    observed = (a.trouble == Trouble.OUT_OF_STEPS) & (a.t >= model.transient + model.window)
    failed = ~sound & ~observed
    regime[failed] = Regime.FAILED
    for values in table.values():
        values[failed] = np.nan
    exponent[regime == Regime.EXTINCTION] = np.nan

    closed = (regime == Regime.CYCLE) & (a.found.closures > 0)
    period = np.where(closed, a.found.period, np.nan)
    if system.forced:
        table["forcing_periods"] = np.round(np.nan_to_num(period / start.period))
        period = np.where(closed, table["forcing_periods"] * start.period, np.nan)
    return table | {
        "regime": regime,
        "extinction_kind": kind,
        "status": status,
        "lyapunov": exponent,
        "lyapunov_error": np.where(np.isnan(exponent), np.nan, error),
        "period": period,
        "peaks": np.where(closed & np.isfinite(a.found.turns), a.found.turns, 0),
        "survives": ~(declined | dipped | failed[:, None]),
        "steps": a.steps,
    }

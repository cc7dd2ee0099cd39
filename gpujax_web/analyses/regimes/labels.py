"""Turns the decision tree's verdicts into the variables of a result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes import attractor_state, cycles, points
from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.cycles import Confirmations
from gpujax_web.analyses.regimes.follow import Answer, Question, counted
from gpujax_web.analyses.regimes.points import Points
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.compiler.program import put, take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import NEGATIVE, TURN
from gpujax_web.integrate.health import StatusCode, status_of
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.system import Ability, System
from gpujax_web.results.layout import ExtinctionKind, Regime, Status
from gpujax_web.shapes import Flags, Masks, Table
from gpujax_web.solve.shooting import Orbits, spread_of, turns_of


class _Losses(NamedTuple):
    declined: np.ndarray  # by cell and species
    dipped: np.ndarray

    @property
    def kind(self) -> np.ndarray:
        kinds = [ExtinctionKind.DETERMINISTIC, ExtinctionKind.OSCILLATION]
        return np.select([self.declined.any(axis=1), self.dipped.any(axis=1)], kinds)


@np.errstate(all="ignore")
def confirmed(
    runner: Runner, question: Question[np.ndarray], a: Answer[np.ndarray], extinct_too: bool = False
) -> tuple[Answer[np.ndarray], Confirmations, Points]:
    """The answer as its proofs leave it, and these."""
    system, start, sound = runner.system, question.start, a.status_code == StatusCode.NONE
    start = start._replace(invariants=system.kept(start.invariants, start.y, a.end.y))
    a = _losing(a, a.losses.lost * sound[:, None])._replace(
        verdict=np.where(sound, a.verdict, Verdict.GO_ON)
    )
    a = _with_the_waning(runner, start, a)
    confirmations = cycles.confirm(
        runner, start, a, _seems_extinct(system, question, a) & (not extinct_too)
    )
    point = _points(runner, start, a, confirmations.orbits)
    return (
        _as_proved(_losing(a, a.losses.lost + point.stranded), confirmations),
        confirmations,
        point,
    )


@np.errstate(all="ignore")
def label(runner: Runner, question: Question[np.ndarray], a: Answer[np.ndarray]) -> Table:
    system, start = runner.system, question.start
    a, confirmations, point = confirmed(runner, question, a)
    table = _densities(system, start, a, point)
    losses = _losses(system, question, a, point, table["minimum"])
    regime = _regime(start, a, point, confirmations, losses)
    left_out = system.densities & ~counted(system, question)
    failed = regime == Regime.FAILED
    for values in table.values():
        values[failed] = np.nan
    return {
        **table,
        **_exponent(system, a, point, confirmations, regime),
        **_period(system, start, a, confirmations.orbits, regime),
        **_footing(system, start, a, point, confirmations),
        "regime": regime,
        "extinction_kind": losses.kind,
        "status": _status(a, point, confirmations, regime),
        "survives": ~(losses.declined | losses.dipped | failed[:, None] | left_out),
        "steps": a.steps,
        # For comparing starts: the window may still hold some of the way to the cycle.
        "lap_mean": np.where(np.isnan(table["mean"]), np.nan, a.found.mean),
        "lap_range": system.to_states(a.found.high) - system.to_states(a.found.low),
    }


def _footing(
    system: System,
    start: Start[np.ndarray],
    a: Answer[np.ndarray],
    point: Points,
    confirmations: Confirmations,
) -> Table:
    orbits = confirmations.orbits
    lost = a.losses.lost > 0
    resting = point.stable[:, None]
    closed = confirmations.cycle[:, None]
    y = np.where(resting, system.from_states(point.x), np.where(closed, orbits.y, a.end.y))
    period = np.where(
        confirmations.cycle,
        orbits.period,
        np.where(a.verdict == Verdict.ORBIT, a.found.period, np.nan),
    )
    if system.forced:
        period = start.period * np.round(period / start.period)
    return {
        attractor_state.TIME: a.end.t.copy(),
        attractor_state.STATE: np.where(lost, a.end.y, y),
        attractor_state.PAST: np.where(resting, 0, np.where(closed, orbits.past, a.end.past)),
        attractor_state.PERIOD: np.where(point.stable, 0, period),
        attractor_state.LOST: lost,
    }


def _seems_extinct(system: System, question: Question[np.ndarray], a: Answer[np.ndarray]) -> Flags:
    start = question.start
    low = np.where((a.end.t > start.transient)[:, None], a.seen.low, a.found.low)
    dipped = (low < start.log_threshold[:, None]) & (a.losses.emptied == 0)
    return ((dipped | (a.losses.lost > 0)) & counted(system, question)).any(axis=1)


def _as_proved(a: Answer[np.ndarray], confirmations: Confirmations) -> Answer[np.ndarray]:
    """A proved cycle takes the place of the lap that was watched."""
    on, orbits = confirmations.cycle[:, None], confirmations.orbits
    found = a.found._replace(
        low=np.where(on, orbits.extent.low, a.found.low),
        high=np.where(on, orbits.extent.high, a.found.high),
        mean=np.where(on, orbits.extent.area / orbits.period[:, None], a.found.mean),
    )
    return a._replace(found=found, verdict=np.where(confirmations.cycle, Verdict.ORBIT, a.verdict))


def _losing(a: Answer[np.ndarray], lost: Masks) -> Answer[np.ndarray]:
    return a._replace(losses=a.losses._replace(lost=lost))


def _with_the_waning(
    runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray]
) -> Answer[np.ndarray]:
    unsettled = np.isin(a.verdict, [Verdict.UNSURE, Verdict.DIP]) & a.losses.waning.any(axis=1)
    unsettled &= runner.system.can(Ability.SOLVER, Ability.EQUILIBRIA, Ability.JACOBIAN)
    if unsettled.any():
        unsettled[unsettled] = points.abandoned(runner, *take((start, a), unsettled))
    lost = np.where(unsettled[:, None], a.losses.lost + a.losses.waning, a.losses.lost)
    return _losing(a, lost)._replace(verdict=np.where(unsettled, Verdict.DECLINE, a.verdict))


def _points(
    runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray], orbits: Orbits
) -> Points:
    """Every cell's equilibrium, of which only those that may be at one are checked."""
    count = len(a.end.t)
    every = Points(
        x=np.zeros_like(a.end.y), exponent=np.zeros(count),
        stable=np.zeros(count, bool), repelling=np.zeros(count, bool),
        stranded=np.zeros(a.end.y.shape, bool),
    )  # fmt: skip
    cells = np.isin(a.verdict, [Verdict.EQUILIBRIUM, Verdict.DECLINE, Verdict.UNSURE]) | orbits.flat
    if cells.any():
        put(every, cells, points.check(runner, *take((start, a, orbits), cells)))
    return every


def _densities(
    system: System, start: Start[np.ndarray], a: Answer[np.ndarray], point: Points
) -> Table:
    """Extremes and means over the window. If a cell settled early, its attractor fills the rest."""
    states, at_point = system.to_states, point.stable[:, None]

    def attractor(on_orbit: np.ndarray) -> np.ndarray:
        return np.where(a.losses.lost > 0, 0, np.where(at_point, point.x, on_orbit))

    settled = point.stable | (a.verdict == Verdict.ORBIT)
    seen = np.maximum(a.end.t - start.transient, 0)[:, None]
    unseen = np.where(settled, a.window.end - np.maximum(a.end.t, start.transient), 0)[:, None]

    def bound(pick: np.ufunc, observed: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        ahead = attractor(states(ahead))
        return pick(
            np.where(seen > 0, states(observed), ahead), np.where(unseen > 0, ahead, np.nan)
        )

    low, high = bound(np.fmin, a.seen.low, a.found.low), bound(np.fmax, a.seen.high, a.found.high)
    area = a.seen.area + np.where(unseen > 0, unseen * attractor(a.found.mean), 0)
    final = np.where((unseen > 0) | at_point, attractor(states(a.end.y)), states(a.end.y))
    mean = np.clip(area / (seen + unseen), low, high)
    round_and_round = system.angles & (high - low > TURN)
    return {
        "minimum": np.where(round_and_round, -np.pi, low),
        "maximum": np.where(round_and_round, np.pi, high),
        "mean": np.where(round_and_round, np.nan, mean),
        "final": system.wrapped(final),
    }


def _losses(
    system: System,
    question: Question[np.ndarray],
    a: Answer[np.ndarray],
    point: Points,
    minimum: np.ndarray,
) -> _Losses:
    threshold = np.exp(question.start.log_threshold)
    # A species that settles wholly below the threshold never recovers either.
    highest = np.where(point.stable[:, None], point.x, system.to_states(a.found.high))
    settled = (point.stable | (a.verdict == Verdict.ORBIT))[:, None]
    declined = (a.losses.lost > 0) | (settled & (highest < threshold[:, None]))
    heteroclinic = (a.verdict == Verdict.HETEROCLINIC)[:, None] & (a.seen.low < system.floor)
    dipped = ((minimum < threshold[:, None]) & (a.losses.emptied == 0)) | heteroclinic
    only_paused = (a.verdict == Verdict.EQUILIBRIUM) & ~point.stable
    counts = ((a.status_code == StatusCode.NONE) & ~only_paused)[:, None] & counted(
        system, question
    )
    return _Losses(declined=declined & counts, dipped=dipped & counts)


def _regime(
    start: Start[np.ndarray],
    a: Answer[np.ndarray],
    point: Points,
    confirmations: Confirmations,
    losses: _Losses,
) -> np.ndarray:
    observed = (status_of(a.status_code) == Status.OUT_OF_STEPS) & (
        a.end.t >= start.transient + start.window
    )
    doubted = np.isin(
        a.status_code, [StatusCode.NEGATIVE, StatusCode.IMPRECISE, StatusCode.TOO_DEEP]
    )
    doubted &= ~(a.end.y == NEGATIVE).any(axis=1)  # a map or a pulse has itself given that
    regimes = {
        Regime.FAILED: (a.status_code != StatusCode.NONE) & ~observed & ~doubted,
        Regime.EXTINCTION: losses.kind != ExtinctionKind.NONE,
        Regime.EQUILIBRIUM: point.stable,
        Regime.CYCLE: confirmations.cycle,
        Regime.QUASIPERIODIC: (a.verdict == Verdict.TORUS) & ~confirmations.doubling,
        Regime.CHAOS: (a.verdict == Verdict.CHAOS) & ~confirmations.repelling,
    }
    return np.select(list(regimes.values()), list(regimes), Regime.UNDECIDED)


def _status(
    a: Answer[np.ndarray], point: Points, confirmations: Confirmations, regime: np.ndarray
) -> np.ndarray:
    reasons = {
        Status.OK: regime < Regime.UNDECIDED,
        Status.UNSTABLE: confirmations.repelling | point.repelling,
        Status.NOT_FINITE: (a.verdict == Verdict.UNSURE) & np.isnan(a.window.growth),
    }
    status = np.select(list(reasons.values()), list(reasons), Status.STILL_DRIFTING)
    return np.where(a.status_code == StatusCode.NONE, status, status_of(a.status_code))


def _exponent(
    system: System,
    a: Answer[np.ndarray],
    point: Points,
    confirmations: Confirmations,
    regime: np.ndarray,
) -> Table:
    exponent, error = a.window.growth / a.window.length, a.window.error / a.window.length
    unmeasured = (
        (a.status_code != StatusCode.NONE)
        | (a.verdict == Verdict.EQUILIBRIUM)
        | (system.dimension < 2)
    )
    exponent[unmeasured | (a.window.blind > 0)] = np.nan
    cycle, known = regime == Regime.CYCLE, point.stable | point.repelling
    floquet = np.where(cycle, confirmations.orbits.exponent, np.nan)
    exponent[cycle], exponent[known] = floquet[cycle] if system.forced else 0, point.exponent[known]
    exponent[regime == Regime.EXTINCTION] = np.nan
    error = np.where(np.isnan(exponent), np.nan, np.where(cycle | known, 0, error))
    return {"lyapunov": exponent, "lyapunov_error": error, "floquet": floquet}


def _period(
    system: System,
    start: Start[np.ndarray],
    a: Answer[np.ndarray],
    orbits: Orbits,
    regime: np.ndarray,
) -> Table:
    cycle = regime == Regime.CYCLE
    turns = turns_of(spread_of(system, orbits.extent, system.sizes(a.end.top)), orbits.extent.peaks)
    table = {"period": np.where(cycle, orbits.period, np.nan), "peaks": np.where(cycle, turns, 0)}
    if system.forced:
        table["forcing_periods"] = np.round(np.nan_to_num(table["period"] / start.period))
        table["period"] = np.where(cycle, table["forcing_periods"] * start.period, np.nan)
    return table


def differ(a: Table, b: Table) -> np.ndarray:
    """Whether two starts were both decided, and reached different attractors."""
    decided = (a["regime"] < Regime.UNDECIDED) & (b["regime"] < Regime.UNDECIDED)
    labels = (a["regime"] != b["regime"]) | (a["survives"] != b["survives"]).any(axis=1)

    def apart(name: str, size: np.ndarray) -> np.ndarray:
        return np.abs(a[name] - b[name]) > limit.DISTINCT * size + 1e-12

    # Two stable points, or two cycles. Other attractors have no number that repeats exactly.
    points = (a["regime"] == Regime.EQUILIBRIUM) & apart("final", np.abs(a["final"])).any(axis=1)
    size = np.maximum(np.abs(a["lap_mean"]), a["lap_range"])
    other_cycle = apart("period", a["period"]) | apart("lap_mean", size).any(axis=1)
    return decided & (labels | points | ((a["regime"] == Regime.CYCLE) & other_cycle))

"""Turns the decision tree's verdicts into the variables of a result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes import attractor_state, cycles, points
from gpujax_web.analyses.regimes.cycles import Confirmations
from gpujax_web.analyses.regimes.follow import FollowInput, Observation, counted
from gpujax_web.analyses.regimes.points import Equilibria
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.compiler.program import put, take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import NEGATIVE, TURN
from gpujax_web.integrate.health import StatusCode, status_of
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.system import Ability, System
from gpujax_web.results.layout import ExtinctionKind, Regime, Status
from gpujax_web.shapes import Flags, Masks, Table
from gpujax_web.solve.shooting import Orbits, count_turns, relative_ranges


class _Losses(NamedTuple):
    """The species that are lost by a lasting decline, and those that dipped below the threshold."""

    declined: np.ndarray  # by cell and species
    dipped: np.ndarray

    @property
    def kind(self) -> np.ndarray:
        kinds = [ExtinctionKind.DETERMINISTIC, ExtinctionKind.OSCILLATION]
        return np.select([self.declined.any(axis=1), self.dipped.any(axis=1)], kinds)


@np.errstate(all="ignore")
def confirmed(
    runner: Runner,
    inputs: FollowInput[np.ndarray],
    observed: Observation[np.ndarray],
    extinct_too: bool = False,
) -> tuple[Observation[np.ndarray], Confirmations, Equilibria]:
    """Check the proposed cycles and equilibria by Newton's method.

    Returns the observation as that corrects it, the cycles and the equilibria. The cycles of cells that
    seem extinct are checked only with ``extinct_too``.
    """
    system, start = runner.system, inputs.start
    sound = observed.status_code == StatusCode.NONE
    start = start._replace(invariants=system.kept(start.invariants, start.y, observed.end.y))
    observed = _with_lost(observed, observed.losses.lost * sound[:, None])._replace(
        verdict=np.where(sound, observed.verdict, Verdict.GO_ON)
    )
    observed = _with_waning_lost(runner, start, observed)
    skipped = _seems_extinct(system, inputs, observed) & (not extinct_too)
    confirmations = cycles.confirm(runner, start, observed, skipped)
    point = _equilibria(runner, start, observed, confirmations.orbits)
    observed = _with_lost(observed, observed.losses.lost + point.inert)
    return _with_confirmed_cycles(observed, confirmations), confirmations, point


@np.errstate(all="ignore")
def label(
    runner: Runner, inputs: FollowInput[np.ndarray], observed: Observation[np.ndarray]
) -> Table:
    """Return the variables of each cell, with its state on the attractor."""
    system, start = runner.system, inputs.start
    observed, confirmations, point = confirmed(runner, inputs, observed)
    table = _state_statistics(system, start, observed, point)
    losses = _losses(system, inputs, observed, point, table["minimum"])
    regime = _regime(start, observed, point, confirmations, losses)
    left_out = system.densities & ~counted(system, inputs)
    failed = regime == Regime.FAILED
    for values in table.values():
        values[failed] = np.nan
    return {
        **table,
        **_exponent(system, observed, point, confirmations, regime),
        **_period(system, start, observed, confirmations.orbits, regime),
        **_attractor_state(system, start, observed, point, confirmations),
        "regime": regime,
        "extinction_kind": losses.kind,
        "status": _status(observed, point, confirmations, regime),
        "survives": ~(losses.declined | losses.dipped | failed[:, None] | left_out),
        "steps": observed.steps,
        # For comparing starts: the window may still hold some of the way to the cycle.
        "orbit mean": np.where(np.isnan(table["mean"]), np.nan, observed.found.mean),
        "orbit range": system.to_states(observed.found.high) - system.to_states(observed.found.low),
    }


def _attractor_state(
    system: System,
    start: Start[np.ndarray],
    observed: Observation[np.ndarray],
    point: Equilibria,
    confirmations: Confirmations,
) -> Table:
    """Return the columns of ``attractor_state``: a confirmed equilibrium or cycle, or else the last state."""
    orbits = confirmations.orbits
    lost = observed.losses.lost > 0
    stationary = point.stable[:, None]
    closed = confirmations.cycle[:, None]
    y = np.where(
        stationary, system.from_states(point.x), np.where(closed, orbits.y, observed.end.y)
    )
    period = np.where(
        confirmations.cycle,
        orbits.period,
        np.where(observed.verdict == Verdict.ORBIT, observed.found.period, np.nan),
    )
    if system.forced:
        period = start.period * np.round(period / start.period)
    return {
        attractor_state.TIME: observed.end.t.copy(),
        attractor_state.STATE: np.where(lost, observed.end.y, y),
        attractor_state.PAST: np.where(
            stationary, 0, np.where(closed, orbits.past, observed.end.past)
        ),
        attractor_state.PERIOD: np.where(point.stable, 0, period),
        attractor_state.LOST: lost,
    }


def _seems_extinct(
    system: System, inputs: FollowInput[np.ndarray], observed: Observation[np.ndarray]
) -> Flags:
    """Return whether each cell has lost a species, or had one below the threshold."""
    start = inputs.start
    low = np.where(
        (observed.end.t > start.transient)[:, None], observed.seen.low, observed.found.low
    )
    dipped = (low < start.log_threshold[:, None]) & (observed.losses.emptied == 0)
    return ((dipped | (observed.losses.lost > 0)) & counted(system, inputs)).any(axis=1)


def _with_confirmed_cycles(
    observed: Observation[np.ndarray], confirmations: Confirmations
) -> Observation[np.ndarray]:
    """Replace the observed extremes and means by those of the confirmed cycle, where there is one."""
    on, orbits = confirmations.cycle[:, None], confirmations.orbits
    found = observed.found._replace(
        low=np.where(on, orbits.extent.low, observed.found.low),
        high=np.where(on, orbits.extent.high, observed.found.high),
        mean=np.where(on, orbits.extent.area / orbits.period[:, None], observed.found.mean),
    )
    return observed._replace(
        found=found, verdict=np.where(confirmations.cycle, Verdict.ORBIT, observed.verdict)
    )


def _with_lost(observed: Observation[np.ndarray], lost: Masks) -> Observation[np.ndarray]:
    return observed._replace(losses=observed.losses._replace(lost=lost))


def _with_waning_lost(
    runner: Runner, start: Start[np.ndarray], observed: Observation[np.ndarray]
) -> Observation[np.ndarray]:
    """Count waning species as lost where they cannot invade the equilibrium of the others."""
    unsettled = np.isin(observed.verdict, [Verdict.UNSURE, Verdict.DIP])
    unsettled &= observed.losses.waning.any(axis=1)
    unsettled &= runner.system.can(Ability.SOLVER, Ability.EQUILIBRIA, Ability.JACOBIAN)
    if unsettled.any():
        unsettled[unsettled] = points.waning_are_lost(runner, *take((start, observed), unsettled))
    lost = np.where(
        unsettled[:, None], observed.losses.lost + observed.losses.waning, observed.losses.lost
    )
    return _with_lost(observed, lost)._replace(
        verdict=np.where(unsettled, Verdict.DECLINE, observed.verdict)
    )


def _equilibria(
    runner: Runner, start: Start[np.ndarray], observed: Observation[np.ndarray], orbits: Orbits
) -> Equilibria:
    """Return a row for every cell. Only the cells that may be at an equilibrium are checked."""
    count = len(observed.end.t)
    every = Equilibria(
        x=np.zeros_like(observed.end.y),
        exponent=np.zeros(count),
        stable=np.zeros(count, bool),
        repelling=np.zeros(count, bool),
        inert=np.zeros(observed.end.y.shape, bool),
    )
    cells = (
        np.isin(observed.verdict, [Verdict.EQUILIBRIUM, Verdict.DECLINE, Verdict.UNSURE])
        | orbits.flat
    )
    if cells.any():
        put(every, cells, points.check(runner, *take((start, observed, orbits), cells)))
    return every


def _state_statistics(
    system: System, start: Start[np.ndarray], observed: Observation[np.ndarray], point: Equilibria
) -> Table:
    """Return each state's extremes and mean over the window, and its final value.

    If a cell settled early, its attractor stands for the remainder of the window.
    """
    states, at_point = system.to_states, point.stable[:, None]

    def attractor(on_orbit: np.ndarray) -> np.ndarray:
        return np.where(observed.losses.lost > 0, 0, np.where(at_point, point.x, on_orbit))

    settled = point.stable | (observed.verdict == Verdict.ORBIT)
    seen = np.maximum(observed.end.t - start.transient, 0)[:, None]
    unseen = np.where(
        settled, observed.window.end - np.maximum(observed.end.t, start.transient), 0
    )[:, None]

    def bound(pick: np.ufunc, so_far: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        ahead = attractor(states(ahead))
        return pick(np.where(seen > 0, states(so_far), ahead), np.where(unseen > 0, ahead, np.nan))

    low = bound(np.fmin, observed.seen.low, observed.found.low)
    high = bound(np.fmax, observed.seen.high, observed.found.high)
    area = observed.seen.area + np.where(unseen > 0, unseen * attractor(observed.found.mean), 0)
    final = np.where(
        (unseen > 0) | at_point, attractor(states(observed.end.y)), states(observed.end.y)
    )
    mean = np.clip(area / (seen + unseen), low, high)
    rotates = system.angles & (high - low > TURN)
    return {
        "minimum": np.where(rotates, -np.pi, low),
        "maximum": np.where(rotates, np.pi, high),
        "mean": np.where(rotates, np.nan, mean),
        "final": system.wrapped(final),
    }


def _losses(
    system: System,
    inputs: FollowInput[np.ndarray],
    observed: Observation[np.ndarray],
    point: Equilibria,
    minimum: np.ndarray,
) -> _Losses:
    """Return the species that each cell loses, and how."""
    threshold = np.exp(inputs.start.log_threshold)
    # A species that settles wholly below the threshold never recovers either.
    highest = np.where(point.stable[:, None], point.x, system.to_states(observed.found.high))
    settled = (point.stable | (observed.verdict == Verdict.ORBIT))[:, None]
    declined = (observed.losses.lost > 0) | (settled & (highest < threshold[:, None]))
    heteroclinic = (observed.verdict == Verdict.HETEROCLINIC)[:, None] & (
        observed.seen.low < system.floor
    )
    dipped = ((minimum < threshold[:, None]) & (observed.losses.emptied == 0)) | heteroclinic
    only_paused = (observed.verdict == Verdict.EQUILIBRIUM) & ~point.stable
    judged = (observed.status_code == StatusCode.NONE) & ~only_paused
    counts = judged[:, None] & counted(system, inputs)
    return _Losses(declined=declined & counts, dipped=dipped & counts)


def _regime(
    start: Start[np.ndarray],
    observed: Observation[np.ndarray],
    point: Equilibria,
    confirmations: Confirmations,
    losses: _Losses,
) -> np.ndarray:
    """Return each cell's ``Regime``: the first whose condition holds."""
    # A cell that runs out of steps only after a whole window has not failed.
    ran_a_window = status_of(observed.status_code) == Status.OUT_OF_STEPS
    ran_a_window &= observed.end.t >= start.transient + start.window
    doubted = np.isin(
        observed.status_code, [StatusCode.NEGATIVE, StatusCode.IMPRECISE, StatusCode.TOO_DEEP]
    )
    doubted &= ~(observed.end.y == NEGATIVE).any(axis=1)  # a map or a pulse has itself given that
    regimes = {
        Regime.FAILED: (observed.status_code != StatusCode.NONE) & ~ran_a_window & ~doubted,
        Regime.EXTINCTION: losses.kind != ExtinctionKind.NONE,
        Regime.EQUILIBRIUM: point.stable,
        Regime.CYCLE: confirmations.cycle,
        Regime.QUASIPERIODIC: (observed.verdict == Verdict.TORUS) & ~confirmations.doubling,
        Regime.CHAOS: (observed.verdict == Verdict.CHAOS) & ~confirmations.repelling,
    }
    return np.select(list(regimes.values()), list(regimes), Regime.UNDECIDED)


def _status(
    observed: Observation[np.ndarray],
    point: Equilibria,
    confirmations: Confirmations,
    regime: np.ndarray,
) -> np.ndarray:
    """Return each cell's ``Status``, which says why it is undecided or has failed."""
    reasons = {
        Status.OK: regime < Regime.UNDECIDED,
        Status.UNSTABLE: confirmations.repelling | point.repelling,
        Status.NOT_FINITE: (observed.verdict == Verdict.UNSURE) & np.isnan(observed.window.growth),
    }
    status = np.select(list(reasons.values()), list(reasons), Status.STILL_DRIFTING)
    return np.where(
        observed.status_code == StatusCode.NONE, status, status_of(observed.status_code)
    )


def _exponent(
    system: System,
    observed: Observation[np.ndarray],
    point: Equilibria,
    confirmations: Confirmations,
    regime: np.ndarray,
) -> Table:
    """Return the largest Lyapunov exponent, its standard error, and a cycle's Floquet exponent.

    A confirmed equilibrium or cycle gives an exact value. Otherwise it is the tangent's growth rate
    over the last window.
    """
    exponent = observed.window.growth / observed.window.length
    error = observed.window.error / observed.window.length
    unmeasured = (
        (observed.status_code != StatusCode.NONE)
        | (observed.verdict == Verdict.EQUILIBRIUM)
        | (system.dimension < 2)
    )
    exponent[unmeasured | (observed.window.tangent_dropped > 0)] = np.nan
    cycle, known = regime == Regime.CYCLE, point.stable | point.repelling
    floquet = np.where(cycle, confirmations.orbits.exponent, np.nan)
    exponent[cycle] = floquet[cycle] if system.forced else 0
    exponent[known] = point.exponent[known]
    exponent[regime == Regime.EXTINCTION] = np.nan
    error = np.where(np.isnan(exponent), np.nan, np.where(cycle | known, 0, error))
    return {"lyapunov": exponent, "lyapunov_error": error, "floquet": floquet}


def _period(
    system: System,
    start: Start[np.ndarray],
    observed: Observation[np.ndarray],
    orbits: Orbits,
    regime: np.ndarray,
) -> Table:
    """Return a cycle's period, its number of peaks and, under forcing, its number of forcing periods."""
    cycle = regime == Regime.CYCLE
    turns = count_turns(
        relative_ranges(system, orbits.extent, system.sizes(observed.end.top)), orbits.extent.peaks
    )
    table = {"period": np.where(cycle, orbits.period, np.nan), "peaks": np.where(cycle, turns, 0)}
    if system.forced:
        table["forcing_periods"] = np.round(np.nan_to_num(table["period"] / start.period))
        table["period"] = np.where(cycle, table["forcing_periods"] * start.period, np.nan)
    return table

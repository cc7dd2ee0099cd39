"""Follows again the cells whose first pass left its evidence incomplete."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.regimes import attractor_state
from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import Answer, FinalState, Question, follow
from gpujax_web.analyses.regimes.labels import differ, label
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.compiler.program import concatenated, put, take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.stepping import Stepper
from gpujax_web.integrate.system import Ability
from gpujax_web.results.layout import ExtinctionKind, Regime, Status
from gpujax_web.shapes import States, Table
from gpujax_web.solve.newton import NEUTRAL_EIGENVALUE
from gpujax_web.trajectories import starts
from gpujax_web.trajectories.intervals import Interval, integrate_interval


class Outcome(NamedTuple):
    answer: Answer[np.ndarray]
    table: Table

    def update(self, cells: np.ndarray, again: Outcome) -> None:
        again.table["steps"] = again.table["steps"] + self.table["steps"][cells]
        put(self, cells, again)

    def relabel(self, cells: np.ndarray, regime: Regime, status: Status = Status.OK) -> None:
        self.table["regime"][cells], self.table["status"][cells] = regime, status
        for name in ("lyapunov", "lyapunov_error", "period", "floquet", attractor_state.PERIOD):
            self.table[name][cells] = np.nan
        for name in self.table.keys() & {"peaks", "forcing_periods"}:
            self.table[name][cells] = 0

    def extinguish(self, cells: np.ndarray, lost: np.ndarray, kind: ExtinctionKind) -> None:
        self.relabel(cells, Regime.EXTINCTION)
        self.table["extinction_kind"][cells] = kind
        self.table["survives"][cells] &= ~lost
        self.table[attractor_state.LOST][cells] |= lost & (kind == ExtinctionKind.DETERMINISTIC)


def labelled(runner: Runner, question: Question[np.ndarray], answer: Answer[np.ndarray]) -> Outcome:
    side = runner.uncounted() if runner.backend.gpu else runner.on_cpu()
    tables = runner.in_parts(
        lambda cells: label(side, *take((question, answer), cells)), len(answer.steps)
    )
    return Outcome(answer, concatenated(tables))


def first_pass(
    runner: Runner, question: Question[np.ndarray], by: Stepper | None = None
) -> Outcome:
    outcome = labelled(runner, question, runner.integrate(follow, question, by=by).values)
    verdict, table = outcome.answer.verdict, outcome.table
    unconfirmed = (table["regime"] == Regime.UNDECIDED) & (table["status"] != Status.UNSTABLE)
    # A shortcut misled these: they only paused, at a saddle or in a slow drift, or need their tangent.
    paused = np.isin(verdict, [Verdict.EQUILIBRIUM, Verdict.UNMEASURED]) & (question.shortcuts > 0)
    # And these did not close as they seemed to.
    refuted = np.isin(
        verdict, [Verdict.ORBIT, Verdict.CYCLE, *[Verdict.EQUILIBRIUM] * runner.system.forced]
    )
    if (cells := unconfirmed & (paused | refuted)).any():
        again = question._replace(
            shortcuts=0 * question.shortcuts, proposes=question.proposes * paused
        )
        outcome.update(cells, first_pass(runner.uncounted(), take(again, cells), by))
    return outcome


def examine(runner: Runner, question: Question[np.ndarray]) -> Outcome:
    """The first look, and every further one that it calls for."""
    outcome = first_pass(runner, question)
    for classification_pass in (
        _off_the_symmetry,
        _with_empty_stages,
        _tighter,
        _once_rare,
        _from_saddle_to_saddle,
    ):
        classification_pass(runner.uncounted(), question, outcome)
    return outcome


def _tighter(runner: Runner, question: Question[np.ndarray], outcome: Outcome) -> None:
    """Where nothing attracts, the solver's error adds up and chooses the orbit."""
    a, table = outcome
    if not runner.system.can(Ability.SOLVER):
        return
    sound = (a.status_code == 0) & (table["regime"] != Regime.EXTINCTION)
    cells = np.flatnonzero(
        sound
        & np.isin(a.verdict, [Verdict.TORUS, Verdict.CHAOS, Verdict.UNSURE])
        & (table["regime"] != Regime.CYCLE)
    )
    given = take((question, a.end.y), cells)
    keeps = runner.in_parts(lambda part: _keeps_volume(runner, *take(given, part)), len(cells))
    cells = cells[concatenated(keeps)]
    neutral = table["floquet"] == 0
    rtol = question.start.rtol / limit.TIGHTER
    rtol[cells] = np.minimum(rtol[cells], limit.CONSERVATIVE_RTOL)
    cells = np.union1d(cells, np.flatnonzero(neutral))
    while len(cells):
        again = take(question, cells)
        again = again._replace(start=again.start._replace(rtol=rtol[cells].clip(limit.TIGHTEST)))
        before = table["period"][cells]
        outcome.update(cells, first_pass(runner, again))
        agrees = np.abs(table["period"][cells] / before - 1) < limit.SAME_PERIOD
        returns = (
            (a.found.period > 0) & (a.found.turns <= 1) & (table["regime"] == Regime.UNDECIDED)
        )
        cells = cells[((table["regime"] == Regime.CYCLE) | returns)[cells] & ~agrees]
        exhausted = rtol[cells] <= limit.TIGHTEST
        outcome.relabel(cells[exhausted], Regime.UNDECIDED, Status.IMPRECISE)
        cells, rtol = cells[~exhausted], rtol / limit.TIGHTER


@np.errstate(all="ignore")
def _keeps_volume(runner: Runner, question: Question[np.ndarray], y: np.ndarray) -> np.ndarray:
    """Whether the divergence is 0, in the user's states or in the engine's, at the start and end."""
    system, keeps = runner.system, np.ones((2, len(y)), bool)
    for x in map(system.to_states, (question.start.y, y) if len(y) else ()):
        f, jacobian = runner.on_cpu().linearise(0.0, x, question.start.p)
        diagonal = np.einsum("cii->ci", jacobian)
        traces = np.sum([diagonal, diagonal - system.by_kind(np.nan_to_num(f / x), 0)], axis=2)
        keeps &= np.abs(traces) <= NEUTRAL_EIGENVALUE * np.abs(jacobian).max(axis=(1, 2))
    return keeps.any(axis=0) & system.can(Ability.EQUILIBRIA, Ability.JACOBIAN)


def resumed(
    runner: Runner, question: Question[np.ndarray], y: States, end: FinalState[np.ndarray]
) -> Question[np.ndarray]:
    """The same cells from states near their ``end``, on the totals that they began with."""
    y = starts.on_invariants(runner.system, question.start, y)
    return question._replace(start=question.start._replace(y=y, past=end.past), top=end.top)


@np.errstate(invalid="ignore")
def _off_the_symmetry(runner: Runner, question: Question[np.ndarray], outcome: Outcome) -> None:
    """Rounding can make twins of two states on the way, and a start can lie on what repels."""
    (a, table), system = outcome, runner.system
    if not runner.setup.nudge:
        return
    ranges = a.found.high - a.found.low
    held = (ranges == 0) & (a.end.y == 0) & ~system.densities
    motion = np.where(ranges > 0, ranges + np.abs(a.end.g), np.nan)  # twins agree in both
    twinned = starts.twins(motion)
    wandering = np.isin(a.verdict, [Verdict.CHAOS, Verdict.TORUS, Verdict.UNSURE, Verdict.DIP])
    # If the twins' equality repelled, the tangent would have grown.
    wandering &= (a.window.growth > limit.LEVEL) | (a.window.blind > 0)
    unstable = table["status"] == Status.UNSTABLE
    wandering &= table["regime"] != Regime.CYCLE
    if len(cells := np.flatnonzero(twinned & wandering)):
        twinned[cells] = starts.parted(
            runner, take(question.start, cells), a.end.y[cells], motion[cells]
        )
    twinned = (twinned | held.any(axis=1)) & wandering
    twinned |= unstable & starts.twins(
        np.where(system.absent(a.end.y), np.nan, a.end.y), nudged=True
    )
    if not len(cells := np.flatnonzero(twinned | unstable)):
        return
    # So near what repels it, a cell would seem at rest to a shortcut.
    some, end = take((question._replace(shortcuts=question.shortcuts * ~unstable), a.end), cells)

    # One that is not a twin goes both ways: between two basins, neither has a claim.
    count, stands = len(cells), twinned[cells]
    both = np.r_[np.arange(count), np.flatnonzero(~stands)]
    some, end = take((some, end), both)
    y = starts.nudged(runner, some.start, end.y, np.where(np.arange(len(both)) < count, 1, -1))
    again = first_pass(
        runner, some._replace(start=some.start._replace(y=y, past=end.past), top=end.top)
    )
    one, other = take(again.table, both[count:]), take(again.table, np.arange(count, len(both)))
    stands[~stands] = (other["regime"] == one["regime"]) & ~differ(other, one)
    outcome.update(cells[stands], take(again, np.flatnonzero(stands)))


def _with_empty_stages(runner: Runner, question: Question[np.ndarray], outcome: Outcome) -> None:
    """Where a year class dies out, each stage sinks in its turn and is refilled from another."""
    a, system = outcome.answer, runner.system
    sinking = (a.losses.sinking < 0) & (system.empties and not system.form.removes)
    gone = sinking & (a.end.y < a.end.top - limit.RETURNING)
    if not len(cells := np.flatnonzero(gone.any(axis=1) & (a.status_code == 0))):
        return
    y = np.where(gone, ABSENT, a.end.y)[cells]
    again = first_pass(runner, resumed(runner, take(question, cells), y, take(a.end, cells)))
    # The lost class's own rate is one of the exponents.
    rate = np.where(sinking, a.losses.sinking, -np.inf).max(axis=1)[cells]
    for name in ("lyapunov", "floquet"):
        again.table[name] = np.maximum(again.table[name], rate)
    refilled = (again.table["regime"] > Regime.EXTINCTION) & (again.table["status"] == Status.OK)
    outcome.update(cells[refilled], take(again, refilled))


def _once_rare(runner: Runner, question: Question[np.ndarray], outcome: Outcome) -> None:
    """A species that wanes too slowly to become rare is made so. It is lost if it still declines."""
    a, table = outcome
    open_question = np.isin(a.verdict, [Verdict.UNSURE, Verdict.DIP]) & (a.status_code == 0)
    open_question &= table["extinction_kind"] != ExtinctionKind.DETERMINISTIC
    cells = np.flatnonzero(
        open_question & a.losses.waning.any(axis=1) & (a.losses.others_steady > 0)
    )
    if len(cells):
        waning = a.losses.waning[cells] > 0
        y = a.end.y[cells] - limit.RARE * waning
        again = first_pass(runner, resumed(runner, take(question, cells), y, take(a.end, cells)))
        table["steps"][cells] += again.table["steps"]
        lost = again.answer.losses.lost > 0
        holds = (lost | ~waning).all(axis=1) & (again.table["regime"] == Regime.EXTINCTION)
        outcome.extinguish(cells[holds], lost[holds], ExtinctionKind.DETERMINISTIC)


def _over_a_period(
    runner: Runner, start: Start[np.ndarray], end: FinalState[np.ndarray]
) -> tuple[States, States]:
    """The state when the next forcing period begins, and its change over that."""
    there, first = start._replace(y=end.y, past=end.past), np.floor(end.t / start.period) + 1
    intervals = (
        Interval(there, end.t, start.period * number, 0 * end.t) for number in (first, first + 1)
    )
    ends = [runner.integrate(integrate_interval, interval).values.y for interval in intervals]
    return ends[0], ends[1] - ends[0]


@np.errstate(all="ignore")
def _skipped(
    runner: Runner, start: Start[np.ndarray], a: Answer[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """How long cells would wait at their saddles for a rare species to return, and the states then.

    While the others rest, or repeat with the seasons, the logarithms of the rare ones are straight lines.
    """
    system, y, g, change = runner.system, a.end.y, a.end.g, a.found.high - a.found.low
    if system.forced:
        y, change = _over_a_period(runner, start, a.end)
        g = change / start.period[:, None]
    back = a.end.top - limit.RETURNING
    rare = (y < back) & system.densities & ~system.absent(y)
    motion = np.where(rare | system.absent(y), 0, np.abs(change) / system.sizes(a.end.top))
    wait = np.where(rare & (g > 0), (back - y) / g, np.inf).min(axis=1)
    wait = np.where((motion.max(axis=1) < limit.STILL) & np.isfinite(wait), wait, 0)
    return wait, np.where(rare, y + wait[:, None] * g, y)


def _from_saddle_to_saddle(
    runner: Runner, question: Question[np.ndarray], outcome: Outcome
) -> None:
    """Near a strongly attracting heteroclinic cycle, time runs out after a few of its saddles."""
    a, system = outcome.answer, runner.system
    deep = ((a.end.y < system.floor) & system.densities & ~system.absent(a.end.y)).any(axis=1)
    stuck = (outcome.table["status"] == Status.STILL_DRIFTING) & deep
    cells = np.flatnonzero(stuck)
    a, question = take((a, question), cells)
    last, longer, sunk = np.zeros(len(cells)), np.zeros(len(cells)), a.end.y < system.floor
    for number in range(limit.SADDLES if len(cells) else 0):
        wait, y = _skipped(runner, question.start, a)
        longer = np.where(wait > last, longer + 1, longer * (wait == 0))
        last = np.where(wait > 0, wait, last)
        endless = (longer > min(system.n, limit.FIRST_SADDLES)) & (
            last > limit.ENDLESS * a.end.t
        ) | (a.verdict == Verdict.HETEROCLINIC)
        outcome.extinguish(cells[endless], sunk[endless], ExtinctionKind.OSCILLATION)
        going = ~endless & (a.verdict == Verdict.UNSURE) & (a.status_code == 0)
        going &= (number < limit.FIRST_SADDLES) | (last > a.end.t)
        if not going.any():
            return
        cells, question, y, end, last, longer, sunk = take(
            (cells, question, y, a.end, last, longer, sunk), going
        )
        a = runner.integrate(follow, resumed(runner, question, y, end)).values
        outcome.table["steps"][cells] += a.steps
        sunk |= (a.seen.low < system.floor) & system.densities

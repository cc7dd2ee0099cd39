"""Follows again the cells whose first pass left its evidence incomplete."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from gpujax_web.compiler.program import take
from gpujax_web.engine.stepping import Stepper
from gpujax_web.engine.system import Ability
from gpujax_web.regimes import thresholds as limit
from gpujax_web.regimes.follow import Answer, Question, follow
from gpujax_web.regimes.labels import label
from gpujax_web.regimes.tree import Verdict
from gpujax_web.results.layout import ExtinctionKind, Regime, Status
from gpujax_web.running import conserved
from gpujax_web.running.runner import Runner
from gpujax_web.shapes import Table
from gpujax_web.solving.newton import NEUTRAL_EIGENVALUE


class Outcome(NamedTuple):
    answer: Answer[np.ndarray]
    table: Table

    def update(self, cells: np.ndarray, again: Outcome) -> None:
        again.table["steps"] = again.table["steps"] + self.table["steps"][cells]
        for whole, part in zip(jax.tree.leaves(self), jax.tree.leaves(again), strict=True):
            whole[cells] = part

    def relabel(self, cells: np.ndarray, regime: Regime, status: Status = Status.OK) -> None:
        self.table["regime"][cells], self.table["status"][cells] = regime, status
        for name in ("lyapunov", "lyapunov_error", "period"):
            self.table[name][cells] = np.nan
        for name in self.table.keys() & {"peaks", "forcing_periods"}:
            self.table[name][cells] = 0

    def extinguish(self, cells: np.ndarray, lost: np.ndarray, kind: ExtinctionKind) -> None:
        self.relabel(cells, Regime.EXTINCTION)
        self.table["extinction_kind"][cells] = kind
        self.table["survives"][cells] &= ~lost


def labelled(runner: Runner, question: Question[np.ndarray], answer: Answer[np.ndarray]) -> Outcome:
    table = label(runner.system, runner.on_cpu().linearise, question, answer)
    return jax.tree.map(np.array, Outcome(answer, table))


def first_look(
    runner: Runner, question: Question[np.ndarray], by: Stepper | None = None
) -> Outcome:
    outcome = labelled(runner, question, runner.integrate(follow, question, by=by).values)
    # A shortcut misled these: they only paused, at a saddle or in a slow drift, or need their tangent.
    paused = np.isin(outcome.answer.verdict, [Verdict.REST, Verdict.UNMEASURED])
    paused &= outcome.table["regime"] == Regime.UNDECIDED
    if (paused := paused & (question.shortcuts > 0)).any():
        again = take(question, paused)._replace(shortcuts=np.zeros(paused.sum()))
        outcome.update(paused, first_look(runner.uncounted(), again, by))
    return outcome


def examine(runner: Runner, question: Question[np.ndarray]) -> Outcome:
    """The first look, and every further one that it calls for."""
    outcome = first_look(runner, question)
    for look in (_tighter, _once_rare, _from_saddle_to_saddle):
        look(runner.uncounted(), question, outcome)
    return outcome


def _tighter(runner: Runner, question: Question[np.ndarray], outcome: Outcome) -> None:
    """Where nothing attracts, the solver's error adds up and chooses the orbit."""
    a, table = outcome
    if not runner.system.can(Ability.SOLVER):
        return
    sound = (a.trouble == 0) & (table["regime"] != Regime.EXTINCTION)
    cells = np.flatnonzero(
        sound & np.isin(a.verdict, [Verdict.TORUS, Verdict.CHAOS, Verdict.UNSURE])
    )
    cells = cells[_keeps_volume(runner, take(question, cells), a.end.y[cells])]
    neutral = sound & (a.verdict == Verdict.CYCLE) & (a.window.growth > -limit.NEUTRAL_GROWTH)
    rtol = question.start.rtol / limit.TIGHTER
    rtol[cells] = np.minimum(rtol[cells], limit.CONSERVATIVE_RTOL)
    cells = np.union1d(cells, np.flatnonzero(neutral))
    while len(cells):
        again = take(question, cells)
        again = again._replace(start=again.start._replace(rtol=rtol[cells].clip(limit.TIGHTEST)))
        before = table["period"][cells]
        outcome.update(cells, first_look(runner, again))
        # Just before a doubling, chance decides whether an orbit closes after one turn or two.
        ratios = np.outer([0.5, 1, 2], table["period"][cells] / before)
        agrees = (np.abs(ratios - 1) < limit.SAME_PERIOD).any(axis=0)
        cells = cells[(table["regime"][cells] == Regime.CYCLE) & ~agrees]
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
    return keeps.any(axis=0) & system.can(Ability.REST)


def resumed(
    runner: Runner, question: Question[np.ndarray], y: np.ndarray, top: np.ndarray
) -> Question[np.ndarray]:
    """The same cells from other states, on the totals that they began with."""
    system, start = runner.system, question.start
    if start.totals.size:
        x = conserved.moved(
            start.totals, system.to_states(y), system.to_states(start.y), system.densities
        )
        y = np.where(x != 0, system.from_states(x), y)
    return question._replace(start=start._replace(y=y), top=top)


def _once_rare(runner: Runner, question: Question[np.ndarray], outcome: Outcome) -> None:
    """A species that wanes too slowly to become rare is made so. It is lost if it still declines."""
    a, table = outcome
    open_question = np.isin(a.verdict, [Verdict.UNSURE, Verdict.DIP]) & (a.trouble == 0)
    open_question &= table["extinction_kind"] != ExtinctionKind.DETERMINISTIC
    cells = np.flatnonzero(
        open_question & a.losses.waning.any(axis=1) & (a.losses.others_steady > 0)
    )
    if len(cells):
        waning = a.losses.waning[cells] > 0
        y = a.end.y[cells] - limit.RARE * waning
        again = first_look(runner, resumed(runner, take(question, cells), y, a.end.top[cells]))
        table["steps"][cells] += again.table["steps"]
        lost = again.answer.losses.lost > 0
        holds = (lost | ~waning).all(axis=1) & (again.table["regime"] == Regime.EXTINCTION)
        outcome.extinguish(cells[holds], lost[holds], ExtinctionKind.DETERMINISTIC)


@np.errstate(all="ignore")
def _skipped(runner: Runner, a: Answer[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """How long cells would wait at their saddles for a rare species to return, and the states then.

    While the others rest, the logarithms of the rare ones are straight lines.
    """
    system = runner.system
    rare = (a.end.y < a.end.top - limit.RETURNING) & system.densities & ~system.absent(a.end.y)
    motion = np.where(
        rare | system.absent(a.end.y), 0, (a.found.high - a.found.low) / system.sizes(a.end.top)
    )
    wait = np.where(
        rare & (a.end.g > 0), (a.end.top - limit.RETURNING - a.end.y) / a.end.g, np.inf
    ).min(axis=1)
    wait = np.where((motion.max(axis=1) < limit.STILL) & np.isfinite(wait), wait, 0)
    return wait, np.where(rare, a.end.y + wait[:, None] * a.end.g, a.end.y)


def _from_saddle_to_saddle(
    runner: Runner, question: Question[np.ndarray], outcome: Outcome
) -> None:
    """Near a strongly attracting heteroclinic cycle, time runs out after a few of its saddles."""
    a, system = outcome.answer, runner.system
    deep = ((a.end.y < system.floor) & system.densities & ~system.absent(a.end.y)).any(axis=1)
    stuck = (outcome.table["status"] == Status.STILL_DRIFTING) & deep & (not system.forced)
    cells = np.flatnonzero(stuck)
    a, question = take((a, question), cells)
    last, longer, sunk = np.zeros(len(cells)), np.zeros(len(cells)), a.end.y < system.floor
    for number in range(limit.SADDLES if len(cells) else 0):
        wait, y = _skipped(runner, a)
        longer = np.where(wait > last, longer + 1, longer * (wait == 0))
        last = np.where(wait > 0, wait, last)
        endless = (longer > min(system.n, limit.FIRST_SADDLES)) & (
            last > limit.ENDLESS * a.end.t
        ) | (a.verdict == Verdict.HETEROCLINIC)
        outcome.extinguish(cells[endless], sunk[endless], ExtinctionKind.OSCILLATION)
        going = ~endless & (a.verdict == Verdict.UNSURE) & (a.trouble == 0)
        going &= (number < limit.FIRST_SADDLES) | (last > a.end.t)
        if not going.any():
            return
        cells, question, y, top, last, longer, sunk = take(
            (cells, question, y, a.end.top, last, longer, sunk), going
        )
        a = runner.integrate(follow, resumed(runner, question, y, top)).values
        outcome.table["steps"][cells] += a.steps
        sunk |= (a.seen.low < system.floor) & system.densities

"""What the community that remains does, once the lost species are taken out of it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np

from gpujax_web.analyses.regimes.follow import Question
from gpujax_web.analyses.regimes.later_passes import Outcome, examine, resumed
from gpujax_web.analyses.regimes.reduced_model import Narrow, narrowed
from gpujax_web.backends.monitor import in_threads
from gpujax_web.compiler.program import take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.results.layout import Regime
from gpujax_web.shapes import States, Table
from gpujax_web.trajectories import starts


def remaining(runner: Runner, question: Question[np.ndarray], outcome: Outcome) -> Table:
    """One loss can bring on another, so this goes on until there is none."""
    system, table = runner.system, outcome.table
    regime, exponent, alive = (table[name].copy() for name in ("regime", "lyapunov", "survives"))
    end = jax.tree.map(np.array, outcome.answer.end)
    while True:
        living = (alive & system.densities).any(axis=1)
        if not len(cells := np.flatnonzero((regime == Regime.EXTINCTION) & living)):
            break
        again = take(question, cells)._replace(among_present=np.ones(len(cells)))
        if system.form.removes:  # what was removed is gone from the totals too
            again = again._replace(
                start=again.start._replace(invariants=again.start.invariants[:, :0])
            )
        again = resumed(runner, again, np.where(alive, end.y, ABSENT)[cells], take(end, cells))
        each, start = _sealed_if_need_be(runner, again), again.start
        if each.system.form.sealed:
            invariants = starts.invariants(
                each, system.to_states(start.y), start.p, system.absent(start.y)
            )
            again = again._replace(start=start._replace(invariants=invariants))
        for own, found, y, past in _examined(each, again):
            own = cells[own]
            table["steps"][own] += found["steps"]
            no_news = (found["survives"] == alive[own]).all(axis=1)
            stuck = no_news & (found["regime"] == Regime.EXTINCTION)
            regime[own] = np.where(stuck, Regime.UNDECIDED, found["regime"])
            exponent[own] = found["lyapunov"]
            alive[own] &= found["survives"] | (regime[own] == Regime.FAILED)[:, None]
            end.y[own], end.past[own] = y, past
    richness = (alive & system.densities).sum(axis=1)
    return {"survivors_regime": regime, "survivors_lyapunov": exponent, "richness": richness}


class _Found(NamedTuple):
    cells: np.ndarray
    table: Table
    y: States
    past: np.ndarray


def _examined(runner: Runner, question: Question[np.ndarray]) -> list[_Found]:
    """Those with few species and the others at once, since each group ends with a few slow cells."""
    narrow = narrowed(runner, question.start)
    others = np.setdiff1d(np.arange(len(question.top)), narrow.cells if narrow else [])
    works = [functools.partial(_as_they_are, runner, question, others)] if len(others) else []
    works += [functools.partial(_narrowly, narrow, question)] if narrow else []
    return in_threads(lambda number: works[number](), len(works), runner.monitor)


def _as_they_are(runner: Runner, question: Question[np.ndarray], cells: np.ndarray) -> _Found:
    answer, table = examine(runner, take(question, cells))
    return _Found(cells, table, answer.end.y, answer.end.past)


def _narrowly(narrow: Narrow, question: Question[np.ndarray]) -> _Found:
    some = take(question, narrow.cells)
    answer, table = examine(
        narrow.runner, some._replace(start=narrow.start(some.start), top=narrow.states(some.top))
    )
    table["survives"] = narrow.widened(table["survives"], np.zeros(some.top.shape, bool))
    return _Found(narrow.cells, table, narrow.widened(answer.end.y, some.start.y), answer.end.past)


def _sealed_if_need_be(runner: Runner, question: Question[np.ndarray]) -> Runner:
    """Most fields keep a density of 0 at 0 by themselves, and need no other kernel for it."""
    system, start = runner.system, question.start
    rates = runner.on_cpu().field(0.0, system.to_states(start.y), start.p)
    leaks = (system.absent(start.y) & (rates != 0)).any() or system.reads_time or system.jump
    return (runner.using(system.formed(sealed=True)) if leaks else runner).uncounted()

"""Labels a block of cells, running again with more care those that the first try cannot settle."""

from __future__ import annotations

import dataclasses

import numpy as np

from gpujax_web.analyses.regimes import attractor_state, regions
from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import Question, asked, follow
from gpujax_web.analyses.regimes.later_passes import Outcome, examine, labelled
from gpujax_web.analyses.regimes.measuring import measured
from gpujax_web.analyses.regimes.registry import NONE, AttractorRegistry
from gpujax_web.analyses.regimes.survivors import remaining
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.backends.dispatch import Backend
from gpujax_web.backends.monitor import Monitor
from gpujax_web.compiler.program import concatenated, put, take
from gpujax_web.execution import ensemble
from gpujax_web.execution.grid import Values, start_axes
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import Setup
from gpujax_web.results.layout import Regime, Status
from gpujax_web.shapes import Column, Table
from gpujax_web.trajectories import starts

PLACE = "/place"  # among a cell's values, its place along a carried axis. No parameter has a slash
_EMPTIED = (
    "In some cells the equations take a density through 0, as a constant harvest does. It is held there "
    "and counts as extinct. If it may be negative, pass signed={} to gw.Model."
)


def classify(setup: Setup, values: Values, backend: Backend, monitor: Monitor) -> Table:
    def of_one_model(alone: Setup, some: Values) -> Table:
        runner = Runner(alone, backend, monitor)
        how = (
            _along_lines
            if alone.carry
            else classification_pass
            if alone.starts is None
            else _from_each_start
        )
        table = how(runner, some)
        return attractor_state.without(table) | measured(runner, some, table)

    return ensemble.gathered(setup, values, of_one_model)


def _along_lines(runner: Runner, values: Values) -> Table:
    """Each cell begins where the one before it ended. All lines take each step together."""
    order = np.argsort(places := values.columns[PLACE], kind="stable")
    tables, carried = [], None
    for cells in np.split(order, len(np.unique(places))):
        some = dataclasses.replace(values.take(cells), carried=carried)
        tables.append(classification_pass(runner, some))
        carried = attractor_state.carried(runner, some, tables[-1])
    return take(concatenated(tables), np.argsort(order))


def _from_each_start(runner: Runner, values: Values) -> Table:
    given, cells = runner.setup.states, np.arange(values.count)
    each, registry = (
        regions.in_each_cell(runner, values, given),
        AttractorRegistry(runner, values.count, classification_pass),
    )
    regime, survives, first = [], [], Table()
    for number in range(len(given)):
        table = classification_pass(
            runner.uncounted() if number else runner, some := each.take(cells * len(given) + number)
        )
        regime.append(table["regime"])
        survives.append(table["survives"])
        first = first or table
        if len(given) > 1:
            registry.added(cells, some, table)
    distinct = (registry.resolved(registry.slots) == registry.slots) & (registry.slots != NONE)
    return first | {
        "regime_by_start": np.stack(regime, axis=1),
        "survives_by_start": np.stack(survives, axis=1),
        "multistable": distinct.sum(axis=1) > 1,
    }


def classification_pass(runner: Runner, values: Values) -> Table:
    """From one start; again with more samples of the past, where a proof or a restart had too few."""
    table, roughness = _from_one_start(runner, values)
    if finer := runner.system.finer():
        allowed = np.clip(limit.ROUGH_IN_RTOL * runner.setup.rtol, *limit.ROUGH_PAST)
        if len(cells := np.flatnonzero(roughness > allowed)):
            again = attractor_state.without(
                classification_pass(runner.using(finer).uncounted(), values.take(cells))
            )
            put(
                attractor_state.without(table),
                cells,
                again | {"steps": again["steps"] + table["steps"][cells]},
            )
    return table


def _from_one_start(runner: Runner, values: Values) -> tuple[Table, Column]:
    """Also returns the roughness of the past that each cell ended with, where that was used."""
    setup, system, start = runner.setup, runner.system, starts.apart(runner, values)
    question = asked(system, start, bool(setup.shortcuts))
    if values.carried:  # a species that arrives rare is still so beside x0
        x0 = system.from_states(np.abs(values.table(start_axes(setup.model))))
        question = question._replace(top=np.maximum(question.top, x0))
    outcome = (_in_single if setup.runs_in_single else examine)(runner, question)
    table, end = outcome.table, outcome.answer.end
    emptied = (system.absent(end.y) & ~system.absent(start.y))[outcome.answer.status_code == 0]
    if emptied.any() and not (system.empties or system.form.removes):
        runner.monitor.notice(
            _EMPTIED.format(np.array(setup.model.species)[emptied.any(axis=0)].tolist())
        )
    unused = [
        Regime.EQUILIBRIUM,
        Regime.CHAOS,
        Regime.FAILED,
        *[Regime.EXTINCTION] * (not setup.survivors),
    ]
    roughness = system.roughness(end.past, system.sizes(end.top) * np.ones_like(end.top))
    roughness[np.isin(table["regime"], unused) | (outcome.answer.status_code > 0)] = 0
    if len(
        cells := np.flatnonzero(
            (roughness > limit.TOO_ROUGH) & (table["regime"] != Regime.EXTINCTION)
        )
    ):
        outcome.relabel(cells, Regime.UNDECIDED, Status.IMPRECISE)
    return (remaining(runner, question, outcome) | table if setup.survivors else table), roughness


def _in_single(runner: Runner, question: Question[np.ndarray]) -> Outcome:
    answer = runner.run(follow, question, runner.stepper(question, runner.setup.single)).values
    outcome = labelled(runner, question, answer)
    # What took more than one window hangs on small drifts, which rounding could have caused.
    doubtful = (outcome.table["regime"] >= Regime.UNDECIDED) | (
        answer.window.length > runner.model.window
    )
    doubtful |= np.isin(answer.verdict, [Verdict.CYCLE, Verdict.TORUS]) | (
        outcome.table["floquet"] == 0
    )
    if doubtful.any():
        outcome.update(doubtful, examine(runner.uncounted(), take(question, doubtful)))
    return outcome

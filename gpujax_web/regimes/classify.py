"""Labels a block of cells, running again with more care those that the first try cannot settle."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from gpujax_web.compiler.program import put, take
from gpujax_web.kernels.backends import Backend
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.regimes import thresholds as limit
from gpujax_web.regimes.follow import Question, asked, follow
from gpujax_web.regimes.labels import differ
from gpujax_web.regimes.second_look import Outcome, examine, labelled
from gpujax_web.regimes.survivors import remaining
from gpujax_web.regimes.tree import Verdict
from gpujax_web.results.layout import Regime, Status
from gpujax_web.running import conserved, ensemble, starts
from gpujax_web.running.cells import Values, numbers_of, start_axes
from gpujax_web.running.runner import Runner
from gpujax_web.running.setup import Setup
from gpujax_web.shapes import Column, Table

_EMPTIED = (
    "In some cells the equations take a density through 0, as a constant harvest does. It is held there "
    "and counts as extinct. If it may be negative, pass signed={} to gw.Model."
)


def classify(setup: Setup, values: Values, backend: Backend, monitor: Monitor) -> Table:
    return ensemble.gathered(
        setup, values, lambda alone, some: _from_each_start(Runner(alone, backend, monitor), some)
    )


def _from_each_start(runner: Runner, values: Values) -> Table:
    setup = runner.setup
    if setup.starts is None:
        return _refined(runner, values)
    tables = []
    for x0 in _starts_by_cell(runner, values):
        columns = values.columns | dict(zip(start_axes(setup.model), x0.T, strict=True))
        tables.append(_refined(runner, dataclasses.replace(values, columns=columns)))
        runner = runner.uncounted()
    differing = [differ(a, b) for a, b in itertools.combinations(tables, 2)]
    return tables[0] | {
        "regime_by_start": np.stack([table["regime"] for table in tables], axis=1),
        "survives_by_start": np.stack([table["survives"] for table in tables], axis=1),
        "multistable": np.any([np.zeros(values.count, bool), *differing], axis=0),
    }


def _starts_by_cell(runner: Runner, values: Values) -> list[np.ndarray]:
    """Starts that share their totals at the model's own parameters do so in every cell."""
    given, params = runner.setup.states, numbers_of(runner.model)
    each = [np.tile(x0, (values.count, 1)) for x0 in given]
    usual = given @ starts.totals(runner, given[:1], Values(1, {}).table(params))[0].T
    if not usual.size or not np.allclose(usual, usual[0], 1e-9):
        return each
    weights = starts.totals(runner, each[0], values.table(params))
    return [conserved.moved(weights, x, each[0], runner.system.densities) for x in each]


def _refined(runner: Runner, values: Values) -> Table:
    """Again with more samples of the past, in the cells where too few were used for a proof or a restart."""
    table, roughness = _from_one_start(runner, values)
    if finer := runner.system.finer():
        allowed = np.clip(limit.ROUGH_IN_RTOL * runner.setup.rtol, *limit.ROUGH_PAST)
        if len(cells := np.flatnonzero(roughness > allowed)):
            again = _refined(runner.using(finer).uncounted(), values.take(cells))
            put(table, cells, again | {"steps": again["steps"] + table["steps"][cells]})
    return table


def _from_one_start(runner: Runner, values: Values) -> tuple[Table, Column]:
    """Also returns the roughness of the past that each cell ended with, where that was used."""
    setup, system, start = runner.setup, runner.system, starts.apart(runner, values)
    question = asked(system, start, bool(setup.shortcuts))
    outcome = (_in_single if setup.runs_in_single else examine)(runner, question)
    table, end = outcome.table, outcome.answer.end
    emptied = (system.absent(end.y) & ~system.absent(start.y))[outcome.answer.trouble == 0]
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
    roughness[np.isin(table["regime"], unused) | (outcome.answer.trouble > 0)] = 0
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

"""Labels a block of cells, running again with more care those that the first try cannot settle."""

from __future__ import annotations

import itertools

import numpy as np

from gpujax_web.compiler.program import take
from gpujax_web.kernels.backends import Backend
from gpujax_web.kernels.monitor import Monitor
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
from gpujax_web.shapes import Table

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
        return runner.refined(values, _from_one_start)
    tables = []
    for x0 in _starts_by_cell(runner, values):
        columns = values.columns | dict(zip(start_axes(setup.model), x0.T, strict=True))
        tables.append(runner.refined(Values(values.count, columns), _from_one_start))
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
    usual = given @ starts.users_totals(runner, given[:1], Values(1, {}).table(params))[0].T
    if not usual.size or not np.allclose(usual, usual[0], 1e-9):
        return each
    weights = starts.users_totals(runner, each[0], values.table(params))
    return [conserved.moved(weights, x, each[0], runner.system.densities) for x in each]


def _from_one_start(runner: Runner, values: Values) -> Table:
    setup, system, start = runner.setup, runner.system, starts.apart(runner, values)
    question = asked(system, start, bool(setup.shortcuts))
    outcome = (_in_single if setup.runs_in_single else examine)(runner, question)
    table, n = outcome.table, system.visible
    emptied = (system.absent(outcome.answer.end.y) & ~system.absent(start.y))[
        outcome.answer.trouble == 0, :n
    ]
    if emptied.any() and not (system.empties or system.form.removes):
        runner.monitor.notice(
            _EMPTIED.format(np.array(setup.model.species)[emptied.any(axis=0)].tolist())
        )
    if n < system.n and len(cells := np.flatnonzero(table["regime"] == Regime.EQUILIBRIUM)):
        cells = cells[runner.too_fast(table["final"][cells], start.p[cells])]
        outcome.relabel(cells, Regime.UNDECIDED, Status.IMPRECISE)
    if setup.survivors:
        table = remaining(runner, question, outcome) | table
    return {name: values[:, :n] if values.ndim > 1 else values for name, values in table.items()}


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

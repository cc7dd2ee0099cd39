"""Labels a block of cells, running again with more care those that the first try cannot settle."""

from __future__ import annotations

import itertools
import math

import numpy as np

from gpujax_web.analysis.cells import Values, start_axes
from gpujax_web.analysis.runner import Runner
from gpujax_web.analysis.setup import Setup
from gpujax_web.compiler.program import take
from gpujax_web.engine.stepping import Stepper
from gpujax_web.kernels.backends import Backend
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.regimes.follow import Answer, Question, follow
from gpujax_web.regimes.labels import Table, differ, label
from gpujax_web.regimes.tree import Verdict
from gpujax_web.results.layout import Regime


def classify(setup: Setup, values: Values, backend: Backend, monitor: Monitor) -> Table:
    runner = Runner(setup, backend, monitor)
    if setup.starts is None:
        return _from_one_start(runner, values)
    tables = []
    for x0 in setup.starts:
        columns = values.columns | dict(zip(start_axes(setup.model), x0, strict=True))
        tables.append(_from_one_start(runner, Values(values.count, columns)))
        runner = runner.uncounted()
    differing = [differ(a, b) for a, b in itertools.combinations(tables, 2)]
    return tables[0] | {
        "regime_by_start": np.stack([table["regime"] for table in tables], axis=1),
        "survives_by_start": np.stack([table["survives"] for table in tables], axis=1),
        "multistable": np.any([np.zeros(values.count, bool), *differing], axis=0),
    }


def _from_one_start(runner: Runner, values: Values) -> Table:
    setup, threshold = runner.setup, runner.model.extinction_threshold
    question = Question(
        start=runner.starts(values),
        log_threshold=np.full(values.count, math.log(threshold) if threshold else -math.inf),
        shortcuts=np.full(values.count, float(bool(setup.shortcuts))),
    )
    if setup.dtype == "float64":
        return _in_double(runner, question)
    answer = runner.run(follow, question, Stepper(setup.single, setup.method)).values
    table = label(runner.system, runner.on_cpu().linearise, question, answer)
    # What took more than one window hangs on small drifts, which rounding could have caused.
    doubtful = (table["regime"] >= Regime.UNDECIDED) | (answer.window_length > setup.model.window)
    if doubtful.any():
        _update(table, doubtful, _in_double(runner.uncounted(), take(question, doubtful)))
    return table


def _in_double(runner: Runner, question: Question) -> Table:
    answer: Answer = runner.integrate(follow, question).values
    table = label(runner.system, runner.on_cpu().linearise, question, answer)
    # These only paused: at a saddle, or in a drift too slow to see.
    paused = (answer.verdict == Verdict.REST) & (table["regime"] == Regime.UNDECIDED)
    paused &= question.shortcuts > 0
    if paused.any():
        again = take(question, paused)._replace(shortcuts=np.zeros(paused.sum()))
        _update(table, paused, _in_double(runner.uncounted(), again))
    return table


def _update(table: Table, cells: np.ndarray, again: Table) -> None:
    again["steps"] = again["steps"] + table["steps"][cells]
    for name, values in again.items():
        table[name][cells] = values

"""Labels a block of cells, running again with more care those that the first try cannot settle."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from gpujax_web.analysis.cells import Values, start_axes
from gpujax_web.analysis.follow import Answer, Question, follow
from gpujax_web.analysis.labels import Table, label
from gpujax_web.analysis.runner import Runner
from gpujax_web.analysis.setup import Setup
from gpujax_web.analysis.tree import Verdict
from gpujax_web.compiler.program import take
from gpujax_web.engine.stepping import Stepper
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.kernels.places import Place
from gpujax_web.results.layout import Regime


@dataclasses.dataclass(frozen=True)
class Classifier:
    """All that a worker needs, besides the cells' own values."""

    setup: Setup
    dtype: str
    shortcuts: bool
    starts: np.ndarray | None  # a row for each of several initial states

    def __call__(self, values: Values, place: Place, monitor: Monitor) -> Table:
        runner = Runner(self.setup, place, monitor)
        if self.starts is None:
            return self._from_one_start(values, runner)
        tables = []
        for x0 in self.starts:
            columns = values.columns | dict(zip(start_axes(self.setup.model), x0, strict=True))
            tables.append(self._from_one_start(Values(values.count, columns), runner))
            runner = runner.uncounted()
        differ = [_differ(a, b) for a, b in itertools.combinations(tables, 2)]
        return tables[0] | {
            "regime_by_start": np.stack([table["regime"] for table in tables], axis=1),
            "survives_by_start": np.stack([table["survives"] for table in tables], axis=1),
            "multistable": np.any([np.zeros(values.count, bool), *differ], axis=0),
        }

    def _from_one_start(self, values: Values, runner: Runner) -> Table:
        setup, threshold = self.setup, self.setup.model.extinction_threshold
        settings = (math.log(threshold) if threshold else -math.inf, float(self.shortcuts))
        question = Question(runner.starts(values), *(np.full(values.count, v) for v in settings))
        if self.dtype == "float64":
            return self._in_double(question, runner)
        answer = runner.run(follow, question, Stepper(setup.single, setup.method)).values
        table = label(runner.on_cpu(), question.start, answer)
        # What took more than one window hangs on small drifts, which rounding could have caused.
        doubtful = (table["regime"] >= Regime.UNDECIDED) | (
            answer.window_length > setup.model.window
        )
        if doubtful.any():
            _update(
                table,
                doubtful,
                self._in_double(take(question, doubtful), runner.uncounted()),
            )
        return table

    def _in_double(self, question: Question, runner: Runner) -> Table:
        answer: Answer = runner.integrate(follow, question).values
        table = label(runner.on_cpu(), question.start, answer)
        # These only paused: at a saddle, or in a drift too slow to see.
        paused = (answer.verdict == Verdict.REST) & (table["regime"] == Regime.UNDECIDED)
        paused &= question.shortcuts > 0
        if paused.any():
            again = take(question, paused)._replace(shortcuts=np.zeros(paused.sum()))
            _update(table, paused, self._in_double(again, runner.uncounted()))
        return table


def _update(table: Table, cells: np.ndarray, again: Table) -> None:
    again["steps"] = again["steps"] + table["steps"][cells]
    for name, values in again.items():
        table[name][cells] = values


def _differ(a: Table, b: Table) -> np.ndarray:
    """Whether two starts were both decided, and reached different attractors."""
    decided = (a["regime"] < Regime.UNDECIDED) & (b["regime"] < Regime.UNDECIDED)
    differ = (a["regime"] != b["regime"]) | (a["survives"] != b["survives"]).any(axis=1)

    def apart(name: str, size: np.ndarray) -> np.ndarray:
        return np.abs(a[name] - b[name]) > 0.02 * size + 1e-12

    # Two stable points, or two cycles. Other attractors have no number that repeats exactly.
    points = (a["regime"] == Regime.EQUILIBRIUM) & apart("final", np.abs(a["final"])).any(axis=1)
    size = np.maximum(np.abs(a["mean"]), a["maximum"] - a["minimum"])
    cycles = (a["regime"] == Regime.CYCLE) & (
        apart("period", a["period"]) | apart("mean", size).any(axis=1)
    )
    return decided & (differ | points | cycles)

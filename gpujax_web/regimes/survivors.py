"""What the community that remains does, once the lost species are taken out of it."""

from __future__ import annotations

import jax
import numpy as np

from gpujax_web.compiler.program import put, take
from gpujax_web.engine.coordinates import ABSENT
from gpujax_web.regimes.follow import Question
from gpujax_web.regimes.second_look import Outcome, examine, resumed
from gpujax_web.results.layout import Regime
from gpujax_web.running import starts
from gpujax_web.running.runner import Runner
from gpujax_web.shapes import Table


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
            again = again._replace(start=again.start._replace(totals=again.start.totals[:, :0]))
        again = resumed(runner, again, np.where(alive, end.y, ABSENT)[cells], take(end, cells))
        each, start = _sealed_if_need_be(runner, again), again.start
        if each.system.form.sealed:
            totals = starts.totals(each, system.to_states(start.y), start.p, system.absent(start.y))
            again = again._replace(start=start._replace(totals=totals))
        found = examine(each, again)
        table["steps"][cells] += found.table["steps"]
        no_news = (found.table["survives"] == alive[cells]).all(axis=1)
        stuck = no_news & (found.table["regime"] == Regime.EXTINCTION)
        regime[cells] = np.where(stuck, Regime.UNDECIDED, found.table["regime"])
        exponent[cells] = found.table["lyapunov"]
        alive[cells] &= found.table["survives"] | (regime[cells] == Regime.FAILED)[:, None]
        put(end, cells, found.answer.end._replace(top=end.top[cells]))
    richness = (alive & system.densities).sum(axis=1)
    return {"survivors_regime": regime, "survivors_lyapunov": exponent, "richness": richness}


def _sealed_if_need_be(runner: Runner, question: Question[np.ndarray]) -> Runner:
    """Most fields keep a density of 0 at 0 by themselves, and need no other kernel for it."""
    system, start = runner.system, question.start
    rates = runner.on_cpu().field(0.0, system.to_states(start.y), start.p)
    leaks = (system.absent(start.y) & (rates != 0)).any() or system.reads_time or system.jump
    return (runner.using(system.formed(sealed=True)) if leaks else runner).uncounted()

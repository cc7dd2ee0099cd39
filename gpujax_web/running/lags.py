"""Runs a delay model's cells with as short a history as resolves them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from gpujax_web.kinds.delay import SIZES
from gpujax_web.model.parameters import axis_name
from gpujax_web.regimes.labels import Table
from gpujax_web.results.layout import Status
from gpujax_web.running.cells import Values, numbers_of
from gpujax_web.running.runner import Runner

RESOLVED = 0.6  # radians over the delay, for each point of the history, up to which a root is exact


def delays(runner: Runner, p: np.ndarray) -> np.ndarray:
    """By cell and delay."""
    names = list(numbers_of(runner.model))
    each = (
        p[:, names.index(axis_name(d))] if isinstance(d, str) else np.full(len(p), d)
        for d in runner.model.delays
    )
    return np.column_stack([np.empty((len(p), 0)), *each])


def with_history(runner: Runner, size: int, instant: tuple[bool, ...]) -> Runner:
    return dataclasses.replace(runner, setup=runner.setup.varied(history=size, instant=instant))


def by_zeros(runner: Runner, p: np.ndarray) -> Iterator[tuple[tuple[bool, ...], np.ndarray]]:
    """Which delays are 0, and the cells where just those are."""
    patterns, which = np.unique(delays(runner, p) == 0, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns.tolist()):
        yield tuple(pattern), np.flatnonzero(which.ravel() == number)


def resolved(
    runner: Runner, values: Values, work: Callable[[Runner, Values], Table], least: int = SIZES[0]
) -> Table:
    """``work``, again with a longer history in each cell whose status is ``imprecise``."""
    if not runner.model.delays:
        return work(runner, values)
    table: Table = {}
    for instant, cells in by_zeros(runner, values.table(numbers_of(runner.model))):
        for size in SIZES[SIZES.index(least) :]:
            each = with_history(runner if size == least else runner.uncounted(), size, instant)
            found = work(each, values.take(cells))
            again = (found["status"] == Status.IMPRECISE) | found.pop("retry", False)
            for name, part in found.items():
                whole = table.setdefault(
                    name, np.zeros((values.count, *part.shape[1:]), part.dtype)
                )
                whole[cells] = part + whole[cells] if name == "steps" else part
            if not len(cells := cells[again]) or all(instant):
                break
    return table


def too_fast(runner: Runner, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Whether equilibria could ring faster than their history resolves, which no orbit there shows."""
    n, jacobians = runner.system.visible, np.nan_to_num(runner.on_cpu().linearise(0.0, x, p)[1])
    ringing = np.abs(np.linalg.eigvals(jacobians[:, :n, :n]).imag).max(axis=1)
    return ringing * delays(runner, p).max(axis=1) > RESOLVED * runner.setup.history

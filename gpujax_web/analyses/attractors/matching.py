"""Follows attractors from cell to cell of a lattice, and gives each one index throughout."""

from __future__ import annotations

import dataclasses

import numpy as np

from gpujax_web.analyses.regimes import attractor_state
from gpujax_web.analyses.regimes.registry import NONE, AttractorRegistry
from gpujax_web.compiler.program import take
from gpujax_web.execution.grid import Grid

_BLOCK = 2**13
# A model whose orbits all differ, as a conservative one's do, would pass new ones back and forth for ever.
_MOST_GUESTS = 4


def passed_on(registry: AttractorRegistry, cells: Grid) -> np.ndarray:
    """Tries each attractor as a start next door, until none is new.

    Returns the pairs of it and what it led to.
    """
    beside, tried, pairs = cells.neighbours(), 0, [np.zeros((0, 2), int)]
    room = (registry.slots != NONE).sum(axis=1).max() + _MOST_GUESTS
    while tried < registry.count and len(beside):
        numbers = np.arange(tried, tried := min(registry.count, tried + _BLOCK))
        table = take(registry.table, numbers)
        carried = attractor_state.carried(registry.runner, cells.values(table["cell"]), table)
        targets = beside[:, table["cell"]]
        # A neutral orbit attracts nothing, and would only beget more.
        attracts = (table["floquet"] != 0) & ((table["lyapunov"] != 0) | (table["period"] > 0))
        attracts &= ~table["barred"].any(axis=1)
        ways, rows = np.nonzero(
            (targets != table["cell"])
            & attracts
            & ((registry.slots[targets] != NONE).sum(axis=2) < room)
        )
        if len(rows):
            there = targets[ways, rows]
            values = dataclasses.replace(cells.values(there), carried=take(carried, rows))
            pairs.append(np.c_[numbers[rows], registry.reached(there, values)])
    found = registry.resolved(np.vstack([*pairs, _by_their_losses(registry, beside)]))
    return found[found[:, 1] != NONE]


def _by_their_losses(registry: AttractorRegistry, beside: np.ndarray) -> np.ndarray:
    """Pairs of neighbours that lack the same species for good.

    Tried next door, any such state would be found again.
    """
    if not registry.count:
        return np.zeros((0, 2), int)
    table = registry.table
    barred = np.flatnonzero(table["barred"].any(axis=1))
    others = registry.slots[beside[:, table["cell"][barred]]]
    same = (table["barred"][others] == table["barred"][barred, None]).all(axis=-1) & (
        others != NONE
    )
    return np.c_[barred[np.nonzero(same)[1]], others[same]]


def indices(
    registry: AttractorRegistry, cells: Grid, pairs: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """For each attractor. Two are one if each leads to the other, unless that would put it twice in a cell.

    Round a cusp it would, so there the least alike stay apart. The weightiest comes first, and one that
    is far from all of another may share its index.
    """
    table, count = registry.table, registry.count
    mutual = pairs[np.isin(pairs @ [count, 1], pairs @ [1, count]) & (pairs[:, 0] < pairs[:, 1])]
    means = np.nan_to_num(table["mean"])
    gaps = np.abs(np.diff(means[mutual], axis=1)[:, 0] / (np.abs(means).max(axis=0) + 1e-300)).max(
        axis=1, initial=0
    )
    own = np.flatnonzero(registry.resolved(np.arange(count)) == np.arange(count))
    group, members = list(range(count)), {k: {int(table["cell"][k]): k} for k in own.tolist()}
    for a, b in mutual[np.argsort(gaps, kind="stable")].tolist():
        a, b = sorted((group[a], group[b]), key=lambda k: len(members[k]))
        if a != b and not any(cell in members[b] for cell in members[a]):
            for k in members[a].values():
                group[k] = b
            members[b] |= members.pop(a)

    found, near, beside = np.full(count, NONE), list[np.ndarray](), cells.neighbours()
    for each in sorted(members.values(), key=lambda it: -weights[[*it.values()]].sum()):
        index = next((k for k, taken in enumerate(near) if not taken[[*each]].any()), len(near))
        near += [np.zeros(cells.count, bool)] * (index == len(near))
        near[index][[*each]] = near[index][beside[:, [*each]]] = True
        found[[*each.values()]] = index
    return found

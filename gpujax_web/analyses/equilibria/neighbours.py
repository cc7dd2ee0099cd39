"""Carries roots from cell to cell of a lattice, so that only some cells need search for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from gpujax_web.compiler.program import take
from gpujax_web.execution.grid import Grid
from gpujax_web.execution.runner import Runner
from gpujax_web.shapes import Flags
from gpujax_web.solve import roots

Roots: TypeAlias = Float[np.ndarray, "cell rank state"]  # NaN after a cell's last one
Beside: TypeAlias = Int[np.ndarray, "direction cell"]  # at an edge, the cell itself

_SEEDS = 40  # cells for each guess that search for themselves, and at least one in so many:
_SPARSEST = 24
_PAIRED = 0.2  # the relative distance within which two cells' roots are taken for one branch


def seeds(cells: Grid, guesses: int) -> Flags:
    """Spread evenly, and over every row and column, so that thin regions have some too."""
    every = min(max(cells.count // (_SEEDS * guesses), 1), _SPARSEST)
    strides = [1, *(every**0.5 * k for k in range(1, len(cells.shape)))][: len(cells.shape)]
    places = np.indices(cells.shape).reshape(len(strides), cells.count)
    turn = np.round(np.dot(strides, places)) % every
    return turn == 0


def _widened(found: Roots, ranks: int) -> Roots:
    return np.pad(found, [(0, 0), (0, ranks - found.shape[1]), (0, 0)], constant_values=np.nan)


def stacked(parts: Sequence[Roots]) -> Roots:
    return np.vstack([_widened(part, max(p.shape[1] for p in parts)) for part in parts])


def _count(found: Roots) -> np.ndarray:
    return np.isfinite(found[..., 0]).sum(axis=1)


class Chart:
    """The roots with one set of species ``present``, as far as they are known."""

    def __init__(
        self, runner: Runner, problem: roots.Problem, present: np.ndarray, beside: Beside
    ) -> None:
        self._runner, self._problem, self._present, self._beside = runner, problem, present, beside
        self.roots = problem.x0[:, None][:, :0]

    def lacking(self) -> Flags:
        """The cells that have fewer than a neighbour, as at a fold or where one was not followed."""
        count = _count(self.roots)
        return (count[self._beside] > count).any(axis=0)

    def spread(self, cells: np.ndarray, found: Roots) -> None:
        """Note some cells' roots, and follow each as far as it goes."""
        cells = self._noted(cells, found)
        while len(cells) and len(self._beside):
            cells = np.unique(np.hstack([self._passed(cells, way[cells]) for way in self._beside]))

    def _noted(self, cells: np.ndarray, found: Roots) -> np.ndarray:
        """Returns the cells that have gained a root."""
        known = self.roots[cells]
        both = roots.distinct(self._runner, np.hstack([known, found]), self._present)
        if both.shape[1] > self.roots.shape[1]:
            self.roots = _widened(self.roots, both.shape[1])
        self.roots[cells, : both.shape[1]] = both
        return cells[_count(both) > _count(known)]

    def _passed(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        given, known = self.roots[sources], self.roots[targets]
        paired = (np.abs(given - known) <= _PAIRED * np.abs(known)).all(axis=2)
        rows, ranks = np.nonzero(np.isfinite(given[..., 0]) & ~paired)
        if not len(rows):
            return targets[:0]
        found, each = np.full_like(given, np.nan), take(self._problem, targets[rows])
        found[rows, ranks] = roots.refine(
            self._runner, each, given[rows, ranks], self._present, any_sign=True
        )
        rows = np.unique(rows)
        return self._noted(targets[rows], found[rows])

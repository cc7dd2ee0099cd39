"""The parameters that a continuation varies, as a unit interval or square, and the scales of the states."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from gpujax_web.execution.grid import Values, numbers_of, start_axes
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.system import System
from gpujax_web.shapes import States
from gpujax_web.trajectories import starts

Place: TypeAlias = Float[np.ndarray, " name"]  # from 0 to 1 along each range
Places: TypeAlias = Float[np.ndarray, "cell name"]
Each: TypeAlias = Float[np.ndarray, " state"]

_DECADES = 100  # a range whose ends differ by this factor is stepped through in logarithms
_LONGEST = 0.04  # a step, in the metric of ``Local.weights``: about 25 to cross a range
_SAME_TOTALS = 1e-9


class Range(NamedTuple):
    name: str
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return 0 < _DECADES * self.low <= self.high

    def at(self, share: np.ndarray) -> np.ndarray:
        if self.logarithmic:
            return self.low ** (1 - share) * self.high**share
        return self.low * (1 - share) + self.high * share


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    runner: Runner
    ranges: tuple[Range, ...]
    free: tuple[int, ...]  # the ranges that vary. On a line through a plane, the other is held
    typical: Each  # each state's size, below which changes count absolutely and not relatively
    stride: float = _LONGEST
    rough: bool = False  # its special points are only starts, and need few digits

    @property
    def system(self) -> System:
        return self.runner.system

    def line(self, along: int) -> Space:
        return dataclasses.replace(self, free=(along,), stride=2 * self.stride, rough=True)

    def values(self, places: Places) -> Values:
        columns = {it.name: it.at(share) for it, share in zip(self.ranges, places.T, strict=True)}
        return Values(len(places), columns)

    @functools.cached_property
    def _usual(self) -> tuple[np.ndarray, list[int]]:
        usual = numbers_of(self.runner.model) | start_axes(self.runner.model)
        return np.array([*usual.values()]), [list(usual).index(it.name) for it in self.ranges]

    def numbers(self, places: Places) -> tuple[np.ndarray, States]:
        """The parameters and ``x0`` at each place."""
        usual, columns = self._usual
        table, n = usual[None].repeat(len(places), axis=0), self.system.n
        for column, it, share in zip(columns, self.ranges, places.T, strict=True):
            table[:, column] = it.at(share)
        return table[:, :-n], table[:, -n:]

    def beside(self, place: Place, step: float) -> tuple[Places, np.ndarray]:
        """The place, and one beside it along each free range; and the steps, which point inwards."""
        steps = np.where(place < 0.5, step, -step)
        return np.vstack([place, place + np.diag(steps)[[*self.free]]]), steps[[*self.free]]

    @functools.cached_property
    def _steady_totals(self) -> np.ndarray | None:
        """The weights of the conserved totals, unless they depend on what varies, as on a yield."""
        p, x0 = self.numbers(np.random.default_rng(0).uniform(0.1, 0.9, (3, len(self.ranges))))
        weights = starts.invariants(self.runner, x0, p)
        spans = np.linalg.pinv(weights) @ weights
        return weights[:1] if np.abs(spans - spans[0]).max() < _SAME_TOTALS else None

    def invariants(self, p: np.ndarray, x0: States) -> Float[np.ndarray, "cell total state"]:
        if self._steady_totals is None:
            return starts.invariants(self.runner, x0, p)
        return self._steady_totals.repeat(len(p), axis=0)

    @functools.cached_property
    def units(self) -> Each:
        """Of the engine's coordinates."""
        return np.where(self.system.densities, 1, self.typical)

    def scale(self, x: States) -> Each:
        """What a change in these states is measured against."""
        return np.where(self.system.angles, 1, np.hypot(np.abs(x).max(axis=0), self.typical))

"""The distinct attractors of some cells, and which of them each further start reaches."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from gpujax_web.compiler.program import concatenated, put, take
from gpujax_web.regimes import footing, sketches
from gpujax_web.regimes import thresholds as limit
from gpujax_web.regimes.sketches import Points, Shape, Sketch
from gpujax_web.results.layout import ExtinctionKind, Regime
from gpujax_web.running import starts
from gpujax_web.running.cells import Values
from gpujax_web.running.glimpse import glimpsed
from gpujax_web.running.runner import Runner
from gpujax_web.shapes import Flags, Table

NONE = -1  # in place of an attractor's number: the start is undecided, or has failed
_NUMBERS = 2**21  # in the distances of one comparison
_ROUNDS = 3  # of one full look for each cell, after which all the remaining starts get theirs
_LOOKS = 3  # at what is left after an extinction, until it loses no more
_GLANCE, _SURVEY = 4, 64  # points of a start that is compared with a closed orbit, and with a cloud
_LOOP, _MOST_PEAKS, _CLOUD = (
    64,
    8,
    256,
)  # points of a sketch: for each peak of a cycle, and of the rest


class Census:
    """``look`` labels some starts, with their footings. Attractors are numbered as they are found."""

    def __init__(self, runner: Runner, cells: int, look: Callable[[Runner, Values], Table]) -> None:
        self.runner, self._look, self._system = runner.uncounted(), look, runner.system.stepped()
        self.slots = np.full((cells, 1), NONE)  # each cell's attractors
        self.count, self._table, self._sketches = 0, Table(), list[Sketch]()
        self._merged: dict[int, int] = {}

    @property
    def table(self) -> Table:
        """A row for each attractor, with its ``cell``."""
        return take(self._table, slice(self.count))

    def resolved(self, numbers: np.ndarray) -> np.ndarray:
        """Two clouds that a later one has joined have the first one's number."""
        numbers = numbers.copy()
        for later in sorted(self._merged, reverse=True):
            numbers[numbers == later] = self._merged[later]
        return numbers

    # ---- Starts that have had no look yet

    def reached(self, cells: np.ndarray, values: Values) -> np.ndarray:
        """Most need only be followed until they are on an attractor that is known."""
        numbers, waiting = np.full(len(cells), NONE), np.ones(len(cells), bool)

        def look(rows: np.ndarray) -> None:
            if len(rows):
                some, waiting[rows] = values.take(rows), False
                numbers[rows] = self.added(cells[rows], some, self._look(self.runner, some))

        look(_firsts(cells, self.slots[cells, 0] == NONE))
        glances = np.full((len(cells), _GLANCE, self._system.n), np.nan)
        glanced, surveyed = np.zeros((2, len(cells)), bool)
        for _ in range(_ROUNDS if self.count else 0):
            if len(
                rows := np.flatnonzero(waiting & ~glanced & self._has(cells, self._table["closed"]))
            ):
                glances[rows], glanced[rows] = self._glanced(cells[rows], values.take(rows)), True
            rows = np.flatnonzero(waiting & glanced)
            numbers[rows] = self._closed_ones(cells[rows], glances[rows])
            waiting &= numbers == NONE
            chaotic = self._has(cells, self._table["regime"] == Regime.CHAOS)
            if len(rows := np.flatnonzero(waiting & ~surveyed & chaotic)):
                numbers[rows], surveyed[rows] = (
                    self._chaotic_ones(cells[rows], values.take(rows)),
                    True,
                )
            waiting &= numbers == NONE
            look(_firsts(cells, waiting))
        look(np.flatnonzero(waiting))
        return numbers

    def _has(self, cells: np.ndarray, which: Flags) -> Flags:
        return (which[self.slots[cells]] & (self.slots[cells] != NONE)).any(axis=1)

    def _most(self, cells: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.where(self.slots[cells] == NONE, 0, np.nan_to_num(column[self.slots[cells]])).max(
            axis=1
        )

    def _glanced(self, cells: np.ndarray, values: Values) -> Points:
        """After as long as the known ones took to settle."""
        start, table = starts.apart(self.runner, values), self.table
        wait = self._most(cells, table["wait"] * table["closed"]).clip(
            max=start.transient + start.window
        )
        gap = np.maximum(self._most(cells, table[footing.PERIOD]) / _GLANCE, wait / 100)
        return glimpsed(self.runner, start, first=wait, gap=gap, count=_GLANCE, uneven=True).y

    def _closed_ones(self, cells: np.ndarray, y: Points) -> np.ndarray:
        numbers = np.full(len(cells), NONE)
        for rows, known, shape, sketch in self._pairs(
            cells, y.shape[1], lambda _, known: self._table["closed"][known]
        ):
            on = sketches.lie_on(self._system, shape, sketch, y[rows], self._near(known))[1]
            numbers[rows[on]] = known[on]
        return numbers

    def _chaotic_ones(self, cells: np.ndarray, values: Values) -> np.ndarray:
        """A start that fills the same set, while its tangent grows."""
        start, chaos = starts.apart(self.runner, values), self.table["regime"] == Regime.CHAOS
        span = self._most(
            cells, 4 * limit.LEAST_GROWTH / np.where(chaos, self.table["lyapunov"], np.inf)
        )
        gap = span.clip(start.window / 8, start.window) / _SURVEY
        seen = glimpsed(
            self.runner,
            start,
            first=start.transient,
            gap=gap,
            count=_SURVEY,
            uneven=True,
            tangent=True,
        )
        numbers, grown = np.full(len(cells), NONE), seen.growth > 2 * limit.LEAST_GROWTH
        for rows, known, _, sketch in self._pairs(
            cells, _SURVEY, lambda rows, known: grown[rows] & chaos[known]
        ):
            on = sketches.overlap(self._system, sketch, seen.y[rows, _SURVEY // 2 :]) > limit.FILLS
            numbers[rows[on]] = known[on]
        return numbers

    # ---- Starts that have been labelled

    def added(self, cells: np.ndarray, values: Values, table: Table) -> np.ndarray:
        """Their attractors' numbers. Those that are new are noted."""
        numbers, table = np.full(len(cells), NONE), take(table, np.arange(len(cells)))
        table |= {"cell": cells, "wait": table[footing.TIME].copy()}
        table["barred"] = self.runner.system.absent(table[footing.STATE])
        waiting, confirmed = table["regime"] < Regime.UNDECIDED, np.zeros(len(cells), bool)
        y = np.full((len(cells), _SURVEY, self._system.n), np.nan)
        seen, first = np.zeros(len(cells), bool), True

        def compare(rows: np.ndarray) -> None:
            rows = rows[self.slots[cells[rows], 0] != NONE]
            if len(unseen := rows[~seen[rows]]):
                y[unseen], seen[unseen] = self._points(values, table, unseen, brief=True), True
            numbers[rows] = self._same(cells[rows], take(table, rows), y[rows])
            waiting[rows] = numbers[rows] == NONE

        compare(np.flatnonzero(waiting))
        while waiting.any():
            # What is not proved may be a long transient, or hide a further loss.
            doubtful = (
                waiting & ~confirmed & ~np.isin(table["regime"], [Regime.EQUILIBRIUM, Regime.CYCLE])
            )
            if len(rows := _firsts(cells, doubtful) if first else np.flatnonzero(doubtful)):
                self._confirm(values, table, rows)
                confirmed[rows], seen[rows], waiting[rows] = (
                    True,
                    False,
                    table["regime"][rows] < Regime.UNDECIDED,
                )
                compare(rows[waiting[rows]])
            sure = confirmed | np.isin(table["regime"], [Regime.EQUILIBRIUM, Regime.CYCLE])
            if len(rows := _firsts(cells, waiting & sure)):
                numbers[rows], waiting[rows] = self._noted(values, table, rows), False
                compare(np.flatnonzero(waiting))
            first = False
        return numbers

    def _confirm(self, values: Values, table: Table, rows: np.ndarray) -> None:
        for _ in range(_LOOKS):
            some, before = values.take(rows), take(table, rows)
            some = dataclasses.replace(
                some, carried=footing.carried(self.runner, some, before, readmitted=False)
            )
            again = self._look(self.runner, some)
            put({name: table[name] for name in again}, rows, again)
            if not len(rows := rows[(again[footing.LOST] & ~before[footing.LOST]).any(axis=1)]):
                return

    def _shapes(self, table: Table) -> np.ndarray:
        period, forced = table[footing.PERIOD], self._system.forced
        closed = (period >= 0) & (table.get("forcing_periods", table["peaks"]) <= _CLOUD)
        vague = ~closed & (table["regime"] == Regime.EXTINCTION)
        return np.select(
            [closed & ((period == 0) | forced), closed, vague],
            [Shape.POINTS, Shape.LOOP, Shape.VAGUE],
            Shape.CLOUD,
        )

    def _counts(self, table: Table, season: np.ndarray, brief: bool) -> np.ndarray:
        """Of points. There are few different ones, so that sketches can be compared together."""
        shapes, turns = (
            self._shapes(table),
            np.nan_to_num(table[footing.PERIOD] / season).round().clip(1, _CLOUD),
        )
        if brief:
            return np.select([shapes == Shape.CLOUD, shapes == Shape.LOOP], [_SURVEY, _GLANCE], 1)
        peaks = np.where(
            table["regime"] == Regime.EXTINCTION,
            _MOST_PEAKS / 2,
            table["peaks"].clip(1, _MOST_PEAKS),
        )
        counts = np.select(
            [shapes == Shape.POINTS, shapes == Shape.LOOP, shapes == Shape.CLOUD],
            [turns, _LOOP * peaks, _CLOUD],
            1,
        )
        return 2 ** np.ceil(np.log2(counts)).astype(int)

    def _points(self, values: Values, table: Table, rows: np.ndarray, brief: bool) -> Points:
        """Along each attractor: a few, or enough for a sketch."""
        (start, t), some = footing.start_of(self.runner, values, table, rows), take(table, rows)
        counts, cloud = self._counts(some, start.period, brief), self._shapes(some) == Shape.CLOUD
        span = np.where(
            cloud,
            start.window / (1 + brief),
            np.nan_to_num(some[footing.PERIOD]) * (not self._system.forced),
        )
        y = glimpsed(
            self.runner, start, t=t, first=t, gap=span / counts, count=counts, uneven=cloud
        ).y
        return y[:, np.minimum(np.arange(_SURVEY), y.shape[1] - 1)] if brief else y

    def _near(self, known: np.ndarray) -> np.ndarray:
        proved = (self._table["regime"][known] != Regime.EXTINCTION) | (
            self._table[footing.PERIOD][known] == 0
        )
        return np.where(proved, limit.SAME_ORBIT, limit.SAME_WATCHED_ORBIT)

    def _pairs(
        self, cells: np.ndarray, points: int, wanted: Callable[[np.ndarray, np.ndarray], Flags]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Shape, Sketch]]:
        """Some rows, a known attractor of each one's cell, and its sketch."""
        rows, slots = np.nonzero(self.slots[cells] != NONE)
        if not len(rows):
            return
        known = self.slots[cells[rows], slots]
        rows, known = take((rows, known), wanted(rows, known))
        kinds = np.c_[self._table["shape"][known], self._table["points"][known]]
        for shape, length in np.unique(kinds, axis=0):
            alike = np.flatnonzero((kinds == (shape, length)).all(axis=1))
            most = 1 + _NUMBERS // (length * (points + self._system.n))
            for part in np.split(alike, range(most, len(alike), most)):
                each, which = np.unique(known[part], return_inverse=True)
                stacked = Sketch(
                    *map(np.stack, zip(*(self._sketches[k] for k in each), strict=True))
                )
                yield rows[part], known[part], Shape(shape), take(stacked, which)

    def _same(self, cells: np.ndarray, table: Table, y: Points) -> np.ndarray:
        numbers, shapes, old = np.full(len(cells), NONE), self._shapes(table), self._table

        def alike(rows: np.ndarray, known: np.ndarray) -> Flags:
            # A torus and chaos are one set if they overlap. And whether a dip passes the threshold is chance.
            lost = (old[footing.LOST][known] == table[footing.LOST][rows]).all(axis=1)
            vague = (old["shape"][known] == Shape.VAGUE) | (shapes[rows] == Shape.VAGUE)
            return lost & (vague | (old["shape"][known] == shapes[rows]))

        for rows, known, shape, sketch in self._pairs(cells, _SURVEY, alike):
            vague = (shapes[rows] == Shape.VAGUE) | (shape == Shape.VAGUE)
            if shape == Shape.CLOUD:
                same = sketches.overlap(self._system, sketch, y[rows]) > limit.OVERLAPS
            else:
                same = sketches.lie_on(
                    self._system, shape, sketch, y[rows, :_GLANCE], self._near(known)
                )[0]
                same &= ~(
                    np.abs(table["period"][rows] / old["period"][known] - 1) > limit.SAME_ORBIT
                )
            same = np.where(vague, _ranges_meet(take(table, rows), take(old, known)), same)
            for row, other in zip(rows[same], known[same], strict=True):
                if numbers[row] != NONE and shape == old["shape"][numbers[row]] == Shape.CLOUD:
                    self._merged[max(other, numbers[row])] = min(other, numbers[row])
                numbers[row] = other
        return numbers

    def _noted(self, values: Values, table: Table, rows: np.ndarray) -> np.ndarray:
        """At most one for each cell."""
        new, system, x0 = take(table, rows), self._system, np.abs(self.runner.model.x0)
        seasons = starts.exact(self.runner, values.take(rows)).period if system.forced else np.inf
        new |= {
            "shape": self._shapes(new),
            "points": self._counts(new, seasons + 0 * new["wait"], brief=False),
        }
        new["closed"] = new["shape"] <= Shape.LOOP
        # A species that was shut out, or removed, may well invade: so to be rare is not enough.
        lost = system.filled(new[footing.LOST] & ~new["barred"])
        rare = system.filled(np.log(np.where(x0 > 0, x0, x0.max() or 1))) - limit.RARE
        usual, found = system.filled(np.where(x0 > 0, x0, x0.max() or 1)), dict[int, Sketch]()
        for shape, length in np.unique(np.c_[new["shape"], new["points"]], axis=0):
            alike = np.flatnonzero((new["shape"] == shape) & (new["points"] == length))
            most = 1 + _NUMBERS // length**2 if shape == Shape.CLOUD else len(alike)
            y = self._points(values, table, rows[alike], brief=False)
            for first in range(0, len(alike), most):
                part = slice(first, first + most)
                drawn = sketches.drawn(
                    system, Shape(shape), y[part], rare, lost[alike[part]], usual
                )
                found |= {k: Sketch(*it) for k, *it in zip(alike[part], *drawn, strict=True)}
        self._sketches += [found[k] for k in range(len(rows))]
        numbers, self.count = self.count + np.arange(len(rows)), self.count + len(rows)
        if not self._table:
            self._table = new
        while len(self._table["cell"]) < self.count:
            self._table = concatenated([self._table, self._table])
        put(self._table, numbers, new)
        if (self.slots[new["cell"], -1] != NONE).any():
            self.slots = np.pad(self.slots, [(0, 0), (0, 1)], constant_values=NONE)
        self.slots[new["cell"], (self.slots[new["cell"]] != NONE).sum(axis=1)] = numbers
        return numbers


def _firsts(cells: np.ndarray, wanted: Flags) -> np.ndarray:
    """The first wanted row of each cell."""
    rows = np.flatnonzero(wanted)
    return rows[np.unique(cells[rows], return_index=True)[1]]


def _ranges_meet(a: Table, b: Table) -> Flags:
    """Where nothing repeats and a species is lost, too little is known to tell two sets apart otherwise."""
    slack = limit.DISTINCT * np.maximum(np.abs(a["maximum"]), np.abs(b["maximum"]))
    meet = (a["minimum"] <= b["maximum"] + slack) & (b["minimum"] <= a["maximum"] + slack)
    dipping = [it["extinction_kind"] == ExtinctionKind.OSCILLATION for it in (a, b)]
    resting = (a[footing.PERIOD] == 0) | (b[footing.PERIOD] == 0)
    return (meet | a[footing.LOST]).all(axis=1) & ~(resting & (dipping[0] != dipping[1]))

"""The distinct attractors of some cells, and which of them each further start reaches."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from gpujax_web.analyses.regimes import attractor_samples, attractor_state
from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.attractor_samples import AttractorSample, Points, Shape
from gpujax_web.compiler.program import concatenated, put, take
from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.results.layout import Regime
from gpujax_web.shapes import Flags, Table
from gpujax_web.trajectories import starts
from gpujax_web.trajectories.sampling import sample_trajectory

T = TypeVar("T")

NONE = -1  # in place of an attractor's number: the start is undecided, or has failed
_NUMBERS = 2**21  # in the distances of one comparison
_ROUNDS = 3  # of one full look for each cell, after which all the remaining starts get theirs
_LATER = 4  # times as late as a start's first glance comes its second
_LOOKS = 3  # at most, until an outcome that is not proved stays the same
_GLANCE, _SURVEY = 4, 64  # points of a start that is compared with a closed orbit, and with a cloud
_LOOP, _MOST_PEAKS = 64, 8  # points of a cycle's sketch for each peak, and the peaks that count
_CLOUD = 256  # points of any other sketch


class AttractorRegistry:
    """The attractors found so far in some cells, numbered in the order of their finding.

    ``classification_pass`` labels some starts, and gives each a state on its attractor.
    """

    def __init__(
        self, runner: Runner, cells: int, classification_pass: Callable[[Runner, Values], Table]
    ) -> None:
        self.runner, self._classification_pass, self._system = (
            runner.uncounted(),
            classification_pass,
            runner.system.stepped(),
        )
        self.slots = np.full((cells, 1), NONE)  # each cell's attractors
        self.count, self._table, x0 = 0, Table(), np.abs(runner.model.x0)
        self._usual = np.where(x0 > 0, x0, x0.max() or 1)
        self._samples: dict[
            int, tuple[int, AttractorSample]
        ] = {}  # by their kind: how many, and all of them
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

    def exported(self) -> Table:
        """Return all that is known as named arrays, which can be stored or sent, for ``absorb``."""
        merged = np.array([*self._merged.items()], int).reshape(-1, 2)
        arrays = {"slots": self.slots, "merged": merged}
        arrays |= {f"table {name}": column for name, column in self.table.items()}
        for kind, (count, samples) in self._samples.items():
            for name, column in samples._asdict().items():
                arrays[f"{name} {kind}"] = column[:count]
        return arrays

    def absorb(self, arrays: Table, first_cell: int) -> None:
        """Add what another registry has ``exported``. Its cells are ours from ``first_cell`` on.

        Its attractors are numbered on from ``count``.
        """
        prefix = "table "
        table = {
            k.removeprefix(prefix): v.copy() for k, v in arrays.items() if k.startswith(prefix)
        }
        if not table:
            return
        table["cell"] += first_cell
        for kind in np.unique(table["kind"]).tolist():
            new = AttractorSample(*(arrays[f"{name} {kind}"] for name in AttractorSample._fields))
            count, old = self._samples.get(kind, (0, None))
            self._samples[kind] = count + len(new.points), _appended(old, count, new)
            table["sample"][table["kind"] == kind] += count
        slots = np.where(arrays["slots"] == NONE, NONE, arrays["slots"] + self.count)
        wider = max(slots.shape[1] - self.slots.shape[1], 0)
        self.slots = np.pad(self.slots, [(0, 0), (0, wider)], constant_values=NONE)
        self.slots[first_cell : first_cell + len(slots), : slots.shape[1]] = slots
        self._merged |= dict((arrays["merged"] + self.count).tolist())
        self._table = _appended(self._table or None, self.count, table)
        self.count += len(table["cell"])

    # ---- Starts that have had no look yet

    def reached(self, cells: np.ndarray, values: Values) -> np.ndarray:
        """Most need only be followed until they are on an attractor that is known."""
        numbers, waiting = np.full(len(cells), NONE), np.ones(len(cells), bool)

        def classification_pass(rows: np.ndarray) -> None:
            if len(rows):
                some, waiting[rows] = values.take(rows), False
                numbers[rows] = self.added(
                    cells[rows], some, self._classification_pass(self.runner, some)
                )

        classification_pass(_firsts(cells, self.slots[cells, 0] == NONE))
        glances = np.full((len(cells), _GLANCE, self._system.n), np.nan)
        glanced, surveyed = np.zeros((2, len(cells)), bool)
        for number in range(_ROUNDS if self.count else 0):
            # Those that the first glance found nowhere may only have had further to go.
            wanted = waiting & (~glanced | (number == 1)) & self._has(cells, self._table["closed"])
            if len(rows := np.flatnonzero(wanted)):
                glances[rows] = self._glanced(cells[rows], values.take(rows), glanced[rows])
                glanced[rows] = True
            rows = np.flatnonzero(waiting & glanced)
            numbers[rows] = self._closed_ones(cells[rows], glances[rows])
            waiting &= numbers == NONE
            chaotic = self._has(cells, self._table["regime"] == Regime.CHAOS)
            if len(rows := np.flatnonzero(waiting & ~surveyed & chaotic)):
                numbers[rows] = self._chaotic_ones(cells[rows], values.take(rows))
                surveyed[rows] = True
            waiting &= numbers == NONE
            classification_pass(_firsts(cells, waiting))
        classification_pass(np.flatnonzero(waiting))
        return numbers

    def _has(self, cells: np.ndarray, which: Flags) -> Flags:
        return (which[self.slots[cells]] & (self.slots[cells] != NONE)).any(axis=1)

    def _most(self, cells: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.where(self.slots[cells] == NONE, 0, np.nan_to_num(column[self.slots[cells]])).max(
            axis=1
        )

    def _glanced(self, cells: np.ndarray, values: Values, again: Flags) -> Points:
        """After as long as the known ones took to settle, or ``again`` after longer."""
        start, table = starts.apart(self.runner, values), self.table
        wait = self._most(cells, table["wait"] * table["closed"]) * np.where(again, _LATER, 1)
        wait = wait.clip(max=start.transient + start.window * np.where(again, _LATER, 1))
        gap = np.maximum(self._most(cells, table[attractor_state.PERIOD]) / _GLANCE, wait / 100)
        count = np.where(self._has(cells, table["shape"] == Shape.CURVE), _GLANCE, 1)
        y = sample_trajectory(self.runner, start, first=wait, gap=gap, count=count, uneven=True).y
        return y[:, np.minimum(np.arange(_GLANCE), y.shape[1] - 1)]

    def _closed_ones(self, cells: np.ndarray, y: Points) -> np.ndarray:
        numbers = np.full(len(cells), NONE)
        for rows, known, shape, sample in self._pairs(
            cells, y.shape[1], lambda _, known: self._table["closed"][known]
        ):
            on = attractor_samples.lie_on(self._system, shape, sample, y[rows], self._near(known))[
                1
            ]
            numbers[rows[on]] = known[on]
        return numbers

    def _chaotic_ones(self, cells: np.ndarray, values: Values) -> np.ndarray:
        """A start that fills the same set, while its tangent grows."""
        start, chaos = starts.apart(self.runner, values), self.table["regime"] == Regime.CHAOS
        span = self._most(
            cells, 4 * limit.LEAST_GROWTH / np.where(chaos, self.table["lyapunov"], np.inf)
        )
        gap = span.clip(start.window / 8, start.window) / _SURVEY
        seen = sample_trajectory(
            self.runner,
            start,
            first=start.transient,
            gap=gap,
            count=_SURVEY,
            uneven=True,
            tangent=True,
        )
        numbers, grown = np.full(len(cells), NONE), seen.growth > 2 * limit.LEAST_GROWTH
        for rows, known, _, sample in self._pairs(
            cells, _SURVEY, lambda rows, known: grown[rows] & chaos[known]
        ):
            on = (
                attractor_samples.overlap(self._system, sample, seen.y[rows, _SURVEY // 2 :])
                > limit.FILLS
            )
            numbers[rows[on]] = known[on]
        return numbers

    # ---- Starts that have been labelled

    def added(self, cells: np.ndarray, values: Values, table: Table) -> np.ndarray:
        """Their attractors' numbers. Those that are new are noted."""
        numbers, table = np.full(len(cells), NONE), take(table, np.arange(len(cells)))
        table |= {"cell": cells, "wait": table[attractor_state.TIME].copy()}
        table["barred"] = (
            self.runner.system.absent(table[attractor_state.STATE]) & table[attractor_state.LOST]
        )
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
            if not len(
                rows := rows[~_sunk(take(table, rows), self._usual)]
            ):  # which would only sink further
                return
            some, before = values.take(rows), take(table, rows)
            some = dataclasses.replace(
                some, carried=attractor_state.carried(self.runner, some, before, readmitted=False)
            )
            again = self._classification_pass(self.runner, some)
            # An extinction that has happened stands, even if what follows it is too slow to judge.
            told = (again["regime"] < Regime.UNDECIDED) | (before["regime"] != Regime.EXTINCTION)
            rows, again, before = take((rows, again, before), told)
            put({name: table[name] for name in again}, rows, again)
            changed = (again[attractor_state.LOST] != before[attractor_state.LOST]).any(axis=1) | (
                again["regime"] != before["regime"]
            )
            rows = rows[changed & np.isin(again["regime"], [Regime.EXTINCTION, Regime.CHAOS])]

    def _shapes(self, table: Table) -> np.ndarray:
        period, forced = table[attractor_state.PERIOD], self._system.forced
        closed = (period >= 0) & (table.get("forcing_periods", table["peaks"]) <= _CLOUD)
        vague = ~closed & (table["regime"] == Regime.EXTINCTION)
        return np.select(
            [closed & ((period == 0) | forced), closed, vague],
            [Shape.POINTS, Shape.CURVE, Shape.VAGUE],
            Shape.CLOUD,
        )

    def _counts(self, table: Table, season: np.ndarray, brief: bool) -> np.ndarray:
        """Of points. There are few different ones, so that sketches can be compared together."""
        shapes = self._shapes(table)
        turns = np.nan_to_num(table[attractor_state.PERIOD] / season).round().clip(1, _CLOUD)
        if brief:
            return np.select([shapes == Shape.CLOUD, shapes == Shape.CURVE], [_SURVEY, _GLANCE], 1)
        peaks = np.where(
            table["regime"] == Regime.EXTINCTION,
            _MOST_PEAKS / 2,
            table["peaks"].clip(1, _MOST_PEAKS),
        )
        counts = np.select(
            [shapes == Shape.POINTS, shapes == Shape.CURVE, shapes == Shape.CLOUD],
            [turns, _LOOP * peaks, _CLOUD],
            1,
        )
        return 2 ** np.ceil(np.log2(counts)).astype(int)

    def _points(self, values: Values, table: Table, rows: np.ndarray, brief: bool) -> Points:
        """Along each attractor: a few, or enough for a sketch."""
        (start, t), some = (
            attractor_state.initial_state_on_attractor(self.runner, values, table, rows),
            take(table, rows),
        )
        counts, cloud = self._counts(some, start.period, brief), self._shapes(some) == Shape.CLOUD
        span = np.where(
            cloud,
            start.window / (1 + brief),
            np.nan_to_num(some[attractor_state.PERIOD]) * (not self._system.forced),
        )
        y = sample_trajectory(
            self.runner, start, t=t, first=t, gap=span / counts, count=counts, uneven=cloud
        ).y
        return y[:, np.minimum(np.arange(_SURVEY), y.shape[1] - 1)] if brief else y

    def _near(self, known: np.ndarray) -> np.ndarray:
        confirmed = (self._table["regime"][known] != Regime.EXTINCTION) | (
            self._table[attractor_state.PERIOD][known] == 0
        )
        return np.where(confirmed, limit.SAME_ORBIT, limit.SAME_WATCHED_ORBIT)

    def _pairs(
        self, cells: np.ndarray, points: int, wanted: Callable[[np.ndarray, np.ndarray], Flags]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Shape, AttractorSample]]:
        """Some rows, a known attractor of each one's cell, and its sketch."""
        rows, slots = np.nonzero(self.slots[cells] != NONE)
        if not len(rows):
            return
        known = self.slots[cells[rows], slots]
        rows, known = take((rows, known), wanted(rows, known))
        kinds = self._table["kind"][known]
        for kind in np.unique(kinds).tolist():
            (length, shape), alike = divmod(kind, len(Shape)), np.flatnonzero(kinds == kind)
            most = 1 + _NUMBERS // (length * (points + self._system.n))
            for part in np.split(alike, range(most, len(alike), most)):
                sample = take(self._samples[kind][1], self._table["sample"][known[part]])
                yield rows[part], known[part], Shape(shape), sample

    def _same(self, cells: np.ndarray, table: Table, y: Points) -> np.ndarray:
        numbers, shapes, old = np.full(len(cells), NONE), self._shapes(table), self._table

        def alike(rows: np.ndarray, known: np.ndarray) -> Flags:
            # A torus and chaos are one set if they overlap. And whether a dip passes the threshold is chance.
            lost = (old[attractor_state.LOST][known] == table[attractor_state.LOST][rows]).all(
                axis=1
            )
            vague = (old["shape"][known] == Shape.VAGUE) | (shapes[rows] == Shape.VAGUE)
            extinct = (old["regime"][known] == Regime.EXTINCTION) & (
                table["regime"][rows] == Regime.EXTINCTION
            )
            return np.where(vague, lost | extinct, lost & (old["shape"][known] == shapes[rows]))

        for rows, known, shape, sample in self._pairs(cells, _SURVEY, alike):
            vague = (shapes[rows] == Shape.VAGUE) | (shape == Shape.VAGUE)
            if shape == Shape.CLOUD:
                same = attractor_samples.overlap(self._system, sample, y[rows]) > limit.OVERLAPS
            else:
                same = attractor_samples.lie_on(
                    self._system, shape, sample, y[rows, :_GLANCE], self._near(known)
                )[0]
                same &= ~(
                    np.abs(table["period"][rows] / old["period"][known] - 1) > limit.SAME_ORBIT
                )
            same = np.where(
                vague, _alike_in_range(take(table, rows), take(old, known), self._usual), same
            )
            for row, other in zip(rows[same], known[same], strict=True):
                if numbers[row] != NONE and shape == old["shape"][numbers[row]] == Shape.CLOUD:
                    self._merged[max(other, numbers[row])] = min(other, numbers[row])
                numbers[row] = other
        return numbers

    def _noted(self, values: Values, table: Table, rows: np.ndarray) -> np.ndarray:
        """At most one for each cell."""
        new, system, usual = take(table, rows), self._system, self._system.filled(self._usual)
        seasons = self.runner.periods(starts.parameters(self.runner, values.take(rows)))
        new |= {"shape": self._shapes(new), "sample": np.zeros(len(rows), int)}
        new["kind"] = self._counts(new, seasons, brief=False) * len(Shape) + new["shape"]
        new["closed"] = new["shape"] <= Shape.CURVE
        # A species that was shut out, or removed, may well invade: so to be rare is not enough.
        lost, rare = (
            system.filled(new[attractor_state.LOST] & ~new["barred"]),
            np.log(usual) - limit.RARE,
        )
        for kind in np.unique(new["kind"]).tolist():
            (length, shape), alike = divmod(kind, len(Shape)), np.flatnonzero(new["kind"] == kind)
            most = 1 + _NUMBERS // (length * (length if shape == Shape.CLOUD else system.n))
            for part in np.split(alike, range(most, len(alike), most)):
                y = self._points(values, table, rows[part], brief=False)
                y = y[:, np.minimum(np.arange(length), y.shape[1] - 1)]
                drawn = attractor_samples.drawn(system, Shape(shape), y, rare, lost[part], usual)
                count, old = self._samples.get(kind, (0, None))
                self._samples[kind] = count + len(part), _appended(old, count, drawn)
                new["sample"][part] = count + np.arange(len(part))
        self._table = _appended(self._table or None, self.count, new)
        numbers, self.count = self.count + np.arange(len(rows)), self.count + len(rows)
        if (self.slots[new["cell"], -1] != NONE).any():
            self.slots = np.pad(self.slots, [(0, 0), (0, 1)], constant_values=NONE)
        self.slots[new["cell"], (self.slots[new["cell"]] != NONE).sum(axis=1)] = numbers
        return numbers


def _firsts(cells: np.ndarray, wanted: Flags) -> np.ndarray:
    """The first wanted row of each cell."""
    rows = np.flatnonzero(wanted)
    return rows[np.unique(cells[rows], return_index=True)[1]]


def _sunk(table: Table, usual: np.ndarray) -> Flags:
    """Whether species come back from ever deeper, as near a heteroclinic cycle.

    A window shows only a part of that.
    """
    deep = (np.abs(table["minimum"]) < limit.SUNKEN * usual) & ~table[attractor_state.LOST]
    unsettled = (table["regime"] == Regime.EXTINCTION) & np.isnan(table[attractor_state.PERIOD])
    return unsettled & deep.any(axis=1)


def _alike_in_range(a: Table, b: Table, usual: np.ndarray) -> Flags:
    """Where nothing repeats and a species is lost, too little is known to tell two sets apart otherwise."""
    one, other = (
        np.where(it[attractor_state.LOST], 0, [it["minimum"], it["maximum"]]) for it in (a, b)
    )
    widths = np.maximum(one[1] - one[0], other[1] - other[0])
    slack = limit.SAME_RANGE * widths + limit.DISTINCT * np.maximum(np.abs(one[1]), usual)
    return ~(np.abs(one - other) > slack).any(axis=(0, 2)) | (_sunk(a, usual) & _sunk(b, usual))


def _appended(rows: T | None, count: int, new: T) -> T:
    """After the first ``count`` of some rows, which have room to grow."""
    more = len(jax.tree.leaves(new)[0])
    rows = new if rows is None else rows
    while len(jax.tree.leaves(rows)[0]) < count + more:
        rows = concatenated([rows, rows])
    put(rows, count + np.arange(more), new)
    return rows

"""Pseudo-arclength steps along one branch, in one direction, until it ends."""

from __future__ import annotations

import collections
import dataclasses
import enum
from collections.abc import Callable

import numpy as np

from gpujax_web.analyses.continuation import atlas, events
from gpujax_web.analyses.continuation.atlas import Record
from gpujax_web.analyses.continuation.conditions import Condition
from gpujax_web.analyses.continuation.corrector import Point, corrected
from gpujax_web.analyses.continuation.events import ContinuationStep, Event

FIRST = 3e-3  # the first step, and the distance from a junction at which a new branch is sought
_SHORTEST = 1e-8
_LATELY, _CRAWL = 30, 5e-3  # steps that cover less than this are held back by the solver's error
_TURN, _SHARPEST = 0.12, 0.35  # radians in a step: as aimed at, and at most
_CORNER = 2e-5  # a step this short may turn by any angle, as at a `maximum` in the field
# A step goes this many times the way to where an exponent is heading for 0, or the second number. So
# one that crosses and returns is seen, unless it does both within that.
_OVERSHOOT, _FINEST = 1.5, 1e-3
_APPROACH = 0.85  # of the way to where the branch is heading for its end
_MERGED = 2e-3  # the distance from a Hopf point or a flip at which a cycle has reached it
_FAR = 1e6  # times its typical size: a state that has no bound
_RETRACED = 0.05  # a length along known branches that is no mere crossing
_MOST_POINTS = 1500
_EDGE = 1e-5  # a branch that fails this near the end of a range has reached it
# A period has no bound if it grows by the first factor while the place moves by less than the second
# number; or by the third, once it cannot be followed or has grown by the fourth factor.
_GROWN, _SETTLED, _NEARLY_SETTLED, _LONGEST = 1.2, 5e-6, 1e-3, 500
_SAME_SHAPE = 0.02


class End(enum.StrEnum):
    RANGE = "the range ends"
    CLOSED = "it closes on itself"
    KNOWN = "it runs into a branch that is known"
    JUNCTION = "it begins at a special point"
    VANISHES = "a density reaches 0"
    HOPF = "it shrinks to an equilibrium"
    FLIP = "its period halves"
    REAL = "its frequency reaches 0, or a resonance"
    HOMOCLINIC = "its period grows without bound"
    UNBOUNDED = "a state grows without bound"
    STALLED = "not followed further: Newton's method fails, or converges only for tiny steps"
    LONG = "not followed further: its period has grown 500-fold"
    CROWDED = "not followed further: it has 1,500 points"
    UNSWITCHED = "not followed further: no branch was found to leave this point"

    @property
    def is_a_failure(self) -> bool:
        return self.startswith("not followed")


def recorded(event: Event) -> Record:
    point, crossing = event.point, event.crossing
    it = _described(point)._replace(special=event.special, stable=False)
    if point.condition or not crossing:
        return it._replace(coefficient=0 * it.coefficient) if event.special == "bautin" else it
    frequency = abs(event.exponent.imag) / np.nan_to_num(it.sight.period, nan=1) or np.nan
    return it._replace(
        invader=crossing.invader, frequency=frequency, coefficient=point.coefficient(event.exponent)
    )


def _described(point: Point) -> Record:
    it = atlas.record(point)
    if exponent := events.critical(point):
        frequency = exponent.imag / np.nan_to_num(it.sight.period, nan=1)
        return it._replace(frequency=frequency, coefficient=events.coefficient(point))
    return it


class BranchContinuation:
    """``known`` tells whether a signature is on another branch."""

    def __init__(self, point: Point, known: Callable[[np.ndarray], bool]) -> None:
        self.point, self._known = point, known
        self.records, self.events = [_described(point)], list[tuple[int, Event]]()
        self._h, self._bend = FIRST, np.zeros_like(point.tangent)
        self._lengths = collections.deque([np.inf], _LATELY)
        self._margins = point.equations.margins(point.orbit, point.local)
        self._retraced: int | None = None  # the first of the last records, if those are all known
        end = None
        while not end:
            end = self._advance()
        self.end: End = end
        if end == End.HOMOCLINIC:
            self.records[-1] = self.records[-1]._replace(special="homoclinic")
        self.records[-1] = self.records[-1]._replace(end=end)

    def _advance(self) -> End | None:
        point, free = self.point, [*self.point.equations.space.free]
        place = point.orbit.place[free]
        if (((place <= 0) & (point.along < 0)) | ((place >= 1) & (point.along > 0))).any():
            return End.RANGE
        swelling = point.equations.swelling(point.orbit, point.tangent).min()
        if swelling * point.equations.nearest < -1:
            return End.RANGE if self._by_the_edge(point.equations.nearest * 2) else End.VANISHES
        self._h = min(self._h, _APPROACH / max(-swelling, 1e-9))
        while not (stride := self._tried(self._h)) and self._h > _SHORTEST:
            self._h, self._bend = self._h / 3, self._bend * (self._h > FIRST)
        self._lengths.append(self._h)
        if not stride or sum(self._lengths) < _CRAWL:
            stalled = End.RANGE if self._by_the_edge(_EDGE) else End.STALLED
            return self._without_bound(_NEARLY_SETTLED) or stalled
        if events.rotation(stride.last) <= 0:
            return self._at_a_double_root(stride)
        if closing := self._closing(stride):
            self._take(closing)
            self.records[-1] = self.records[0]
            return End.CLOSED
        self._take(stride)
        return self._ended() or self._aim(stride)

    def _by_the_edge(self, within: float) -> bool:
        place = self.point.orbit.place[[*self.point.equations.space.free]]
        return bool((np.abs(place - 0.5) > 0.5 - within).any())

    def _tried(self, h: float) -> ContinuationStep | None:
        """A step of this length, or to the end of a range."""
        point, equations = self.point, self.point.equations
        free, heading = [*equations.space.free], point.heading
        ahead = np.where(point.along > 0, 1, 0)
        room = np.abs((ahead - point.orbit.place[free]) / point.along)
        edge = int(np.nan_to_num(room, nan=np.inf).argmin())
        lands = room[edge] < 1.1 * h
        h = room[edge] if lands else h
        guess = equations.moved(point.orbit, h * point.tangent + h * h * self._bend)
        if lands:
            guess.place[free[edge]], heading = ahead[edge], np.zeros_like(heading)
            heading[edge - len(free)] = np.sign(point.along[edge])
        if not (found := corrected(equations, point.condition, guess, heading)):
            return None
        if lands:
            found.orbit.place[free[edge]] = ahead[edge]
        bend = self._bend + found.correction / h**2
        astray = np.linalg.norm(bend * found.local.weights) * h > _SHARPEST
        smooth = not astray and found.heading @ point.heading > np.cos(_SHARPEST)
        if (np.abs(found.orbit.place - 0.5) > 0.5).any():
            return None
        if h < _CORNER and np.linalg.norm(found.correction * found.local.weights) < 100 * _CORNER:
            return ContinuationStep(point, found, h, bend * smooth)
        return (
            ContinuationStep(point, found, h, bend)
            if smooth and not events.is_tangled(point, found)
            else None
        )

    def _closing(self, stride: ContinuationStep) -> ContinuationStep | None:
        """The part of a step up to the branch's first point, if it passes through that."""
        first = self.records[0].signature
        path = atlas.path_of([self.records[-1], atlas.record(stride.last)])
        way = path[1] - path[0]
        if len(self.records) < 4 or not atlas.lies_on(first, path, sagging=0.3):
            return None
        if (first - path[0]) @ way < 0 or (first - path[1]) @ way > 0:
            return None
        found = stride.located(lambda point: (atlas.record(point).signature - first) @ way)
        if not found or not atlas.are_one(atlas.record(found[1]), self.records[0]):
            return None
        return dataclasses.replace(stride, last=found[1], length=found[0])

    def _take(self, stride: ContinuationStep) -> None:
        found = events.within(stride)
        for before, event in zip([None, *found], found, strict=False):
            # A stretch between two of them needs a point of its own, to show its stability.
            if before and (between := stride.at((before.distance + event.distance) / 2)):
                self.records.append(_described(between))
            self.events.append((len(self.records), event))
            self.records.append(recorded(event))
        self.point, self._bend = stride.last, stride.bend
        self.records.append(_described(self.point))

    def _at_a_double_root(self, stride: ContinuationStep) -> End:
        """A pair of exponents has met on the real axis: at a fold, or at a flip."""
        if events.rotation(stride.first) > 0 and (found := stride.located(events.rotation)):
            s, point = found
            assert point.condition
            kind = "flip" if point.condition.root.real < -1 else point.equations.fold
            special = "" if point.equations.multiplies else "bogdanov_takens"
            self.events.append((len(self.records), Event(s, point, special, Condition(kind))))
            self.records.append(atlas.record(point)._replace(special=special, stable=False))
        return End.REAL

    def _ended(self) -> End | None:
        last, space = self.records[-1], self.point.equations.space
        if (np.maximum(last.sight.high, -last.sight.low) > _FAR * space.typical).any():
            return End.UNBOUNDED
        if (
            last.sight.period > _LONGEST * min(it.sight.period for it in self.records)
            and not space.system.forced
        ):
            return self._without_bound(_NEARLY_SETTLED) or End.LONG
        return (
            self._without_bound(_SETTLED)
            or self._repeated()
            or (End.CROWDED if len(self.records) > _MOST_POINTS else None)
        )

    def _without_bound(self, settled: float) -> End | None:
        last, space = self.records[-1], self.point.equations.space
        if np.isnan(last.sight.period) or space.system.forced:
            return None
        shorter = [
            k for k, it in enumerate(self.records) if _GROWN * it.sight.period < last.sight.period
        ]
        if not shorter:
            return None
        lately = self.records[shorter[-1] :]
        moved = np.ptp([it.place for it in lately], axis=0).max()
        ranges = np.array([it.sight.high - it.sight.low for it in lately])
        changed = (np.ptp(ranges, axis=0) / space.scale(ranges)).max()
        if moved < settled * (10 if space.rough else 1) and self._by_the_edge(10 * moved):
            return End.RANGE
        if (
            moved < settled * (10 if space.rough else 1)
            and changed < _SAME_SHAPE
            and self.point.equations.lingers(self.point.orbit)
        ):
            return End.HOMOCLINIC
        return None

    def _repeated(self) -> End | None:
        """Cuts back a stretch that runs along another branch, or along this one."""
        path = atlas.path_of(self.records)
        since = len(path) - 1 if self._retraced is None else self._retraced
        own = atlas.lies_on(path[-1], path[: since - 1])
        if not (own or self._known(path[-1])):
            self._retraced = None
            return None
        self._retraced = since
        if np.linalg.norm(np.diff(path[since:], axis=0), axis=1).sum() < _RETRACED:
            return None
        del self.records[since + 1 :]
        self.events = [(k, event) for k, event in self.events if k <= since]
        return End.KNOWN

    def _aim(self, stride: ContinuationStep) -> End | None:
        """Chooses the next step, and the nodes for it."""
        first, point, h, equations = stride.first, stride.last, stride.length, stride.last.equations
        turn = np.arccos(np.clip(first.heading @ point.heading, -1, 1))
        easy = point.iterations <= 4 + 2 * bool(point.condition)
        limits = [
            equations.space.stride,
            h * np.clip(_TURN / (turn + 1e-9), 0.5, 2.5 if easy else 1),
        ]

        def way(before: np.ndarray | float, after: np.ndarray | float) -> float:
            """To the nearest 0, in a straight line."""
            ahead = h * np.divide(after, np.subtract(before, after))
            return np.where(ahead > 0, ahead, np.inf).min(initial=np.inf)

        before, after = events.growth(first), events.growth(point)
        count = min(len(before), len(after))
        felt = np.where(np.abs(after) > 10 * point.noise, after, np.nan)
        limits.append(max(_OVERSHOOT * way(before[:count], felt[:count]), _FINEST))
        limits.append(max(_APPROACH * way(events.rotation(first), events.rotation(point)), _CORNER))
        margins = equations.margins(point.orbit, point.local)
        for name in margins.keys() & self._margins.keys():
            distance = way(self._margins[name], margins[name])
            if distance < _MERGED and margins[name] < 10 * _MERGED:
                return End[name.upper()]
            limits.append(max(min(_APPROACH * distance, distance - _MERGED / 2), _MERGED / 4))
        self._h, self._margins = max(min(limits), min(h, _CORNER)), margins
        remeshed = equations.remeshed(point.orbit, point.local, point.heading)
        if remeshed and (again := corrected(equations, point.condition, *remeshed)):
            self.point, self._bend = again, np.zeros_like(again.tangent)
        return None

"""A whole diagram: every branch that its first points lead to, each once."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.continuation import atlas, events, seeds, switching
from gpujax_web.analyses.continuation.arclength import BranchContinuation, End
from gpujax_web.analyses.continuation.atlas import Atlas, Branch, Record
from gpujax_web.analyses.continuation.conditions import Condition, roots_of
from gpujax_web.analyses.continuation.corrector import Point, corrected
from gpujax_web.analyses.continuation.equilibrium import Equilibrium
from gpujax_web.analyses.continuation.events import Event
from gpujax_web.analyses.continuation.seeds import Sighting
from gpujax_web.analyses.continuation.space import Place, Space
from gpujax_web.analyses.continuation.switching import Seed

MOST_BRANCHES = 300
_WIDE = 0.01  # the share of a line over which a cycle must be stable, for its curves to be worth following
_ASIDE = 1e-4  # a step off a bifurcation
_JOINED = 0.02  # how far a branch's last point may be from the junction that it has run into
# Beside an orbit's pace, an exponent that may be 0 at a point that is roughly placed.
_CRITICAL = 1e-3
_JUNCTIONS: dict[str, str] = {End.VANISHES: "transcritical", End.HOPF: "hopf", End.FLIP: "flip"}
_MOSTLY = 0.6  # the share of a branch's points on known ones, from which it is one of those

NEUTRAL = (
    "Some equilibria or cycles come in whole families at one value of the parameters, as a conservative "
    "model's do. Those have no branch, and are left out."
)
CROWDED = f"Only {MOST_BRANCHES} branches were followed. Narrow the range, or lower max_turns."


class Lead(NamedTuple):
    """Tries at one branch, and the special point that it leaves."""

    seeds: Sequence[Seed]
    origin: tuple[Branch, int] | None = None


class Diagram:
    """``max_turns`` limits the cycles that are begun. ``advanced`` is told the share that is done."""

    def __init__(self, space: Space, max_turns: int, advanced: Callable[[float], None]) -> None:
        self.space, self.atlas = space, Atlas()
        self.bifurcations = list[tuple[Point, Condition]]()  # whose curves are worth following
        self._max_turns, self._advanced = max_turns, advanced
        self._leads = collections.deque[Lead]()

    def begun(self, sightings: Sequence[tuple[Place, Sighting]]) -> None:
        for number, (place, it) in enumerate(sightings):
            self._advanced(number / len(sightings))
            if self._is_new(place, it):
                self.explore(it.seed(self.space, place))
        self._join()

    def _is_new(self, place: Place, it: Sighting) -> bool:
        if not it.sight:
            return True
        wanted = it.sight.turns <= max(self._max_turns, not switching.rests(self.space))
        return wanted and not self.atlas.has(self.space, None, place, it.sight)

    def explore(self, seed: Seed) -> None:
        """The branch through a seed, and all that it leads to."""
        self._leads.append(Lead([seed]))
        while self._leads:
            if len(self.atlas.branches) >= MOST_BRANCHES:
                self.space.runner.monitor.notice(CROWDED)
                return self._leads.clear()
            self._follow(self._leads.popleft())

    def _first(self, lead: Lead) -> Point | None:
        solved = (seed.solved() for seed in lead.seeds)
        if not (point := next(filter(None, solved), None)):
            if lead.origin and lead.seeds and not lead.seeds[0].condition:
                branch, k = lead.origin
                if np.abs(branch.records[k].place[[*self.space.free]] - 0.5).max() < 0.499:
                    branch.records[k] = branch.records[k]._replace(end=End.UNSWITCHED)
            return None
        if (np.abs(point.orbit.place - 0.5) > 0.5).any():
            return None
        if lead.origin:
            return point
        if not point.condition and _is_critical(point):  # where neither way would see a crossing
            aside = point.equations.moved(point.orbit, _ASIDE * point.tangent)
            point = corrected(point.equations, None, aside, point.heading) or point
            if (np.abs(roots_of(point.equations, point.exponents)) <= point.noise).any():
                self.space.runner.monitor.notice(NEUTRAL)
                return None
        margins = point.equations.margins(point.orbit, point.local)
        simpler = min(margins.values(), default=1) < 100 * point.equations.tolerance
        known = self.atlas.has(self.space, point.condition, point.orbit.place, point.local.sight)
        return None if known or simpler or not _is_a_state(point) else point

    def _follow(self, lead: Lead) -> None:
        if not (point := self._first(lead)):
            return
        family = atlas.family(point.condition, point.local.sight, self.space)
        known = functools.partial(self.atlas.covers, family)
        walks = [onward := BranchContinuation(point, known)]
        if lead.origin:
            parent, k = lead.origin
            before = [self._junction(parent.records[k], onward.records[0], End.JUNCTION)]
        elif onward.end == End.CLOSED:
            before = []
        else:
            path = atlas.path_of(onward.records[2:])
            walks.append(
                BranchContinuation(
                    point.reversed(), lambda it: known(it) or atlas.lies_on(it, path)
                )
            )
            before = walks[1].records[:0:-1]
            if not before:
                onward.records[0] = onward.records[0]._replace(end=walks[1].end)
        branch = Branch(point.equations, point.condition, family, before + onward.records)
        if (
            np.mean([known(it.signature) for it in branch.records]) > _MOSTLY
            or len(branch.records) < 2
        ):
            return
        for walk, way in zip(walks, (1, -1), strict=False):
            for k, event in walk.events:
                if k < len(walk.records):
                    self._leads += self._leaving(branch, len(before) + way * k, event)
            if seed := switching.beyond(walk.point, walk.end):
                self._leads.appendleft(Lead([seed]))
        self.atlas.add(branch)

    def _junction(self, special: Record, beside: Record, end: str) -> Record:
        """A special point, as the end of a branch that meets it."""
        period = special.sight.period
        if np.isfinite(beside.sight.period):
            cyclic = np.nan_to_num(period, nan=self.space.system.own_period)
            period = (
                cyclic * round(beside.sight.period / cyclic)
                if np.isfinite(cyclic)
                else 2 * np.pi / special.frequency
            )
        sight = special.sight._replace(period=period, turns=beside.sight.turns)
        signature = atlas.signature(self.space, special.place, sight)
        return Record(special.place, sight, signature, False, invader=beside.invader, end=end)

    def _leaving(self, branch: Branch, k: int, event: Event) -> Iterator[Lead]:
        point, origin, crossing = event.point, (branch, k), event.crossing
        # In a large web, or among cycles in a plane, only what borders on an attractor is followed.
        few = self.space.system.densities.sum() <= seeds.FEW
        borders = not (events.growth(point) > _CRITICAL * point.local.pace).any()
        if point.condition:
            wanted = borders or (few and isinstance(point.equations, Equilibrium))
            for tries in filter(None, switching.on_a_curve(event) if wanted else ()):
                if self._max_turns or isinstance(tries[0].equations, Equilibrium):
                    yield Lead(tries, None if tries[0].heading is None else origin)
            return
        assert crossing
        if crossing.branches:
            ways = switching.crossing(event)
            crossing = Condition(_shape(point, ways))
            branch.records[k] = branch.records[k]._replace(special=crossing.kind)
            yield from (Lead(tries, origin) for tries in ways)
        elif event.special == "transcritical" and (borders or few):
            yield Lead([*switching.invaded(point, crossing.invader, None)], origin)
        elif event.special == "hopf" and switching.cycles(self.space) and self._max_turns:
            yield Lead([*switching.small_cycle(point, event.exponent, None)], origin)
        elif event.special == "flip" and 2 * max(point.local.sight.turns, 1) <= self._max_turns:
            yield Lead([*switching.doubled(point)], origin)
        stable = [it.place for it in branch.records if it.stable]
        wide = np.ptp(stable, axis=0).max() > _WIDE if stable else False
        if isinstance(point.equations, Equilibrium) or (
            wide and not (point.exponents.real > _CRITICAL).any()
        ):
            self.bifurcations.append((point, crossing))

    def _join(self) -> None:
        """Ends each branch that has run into a simpler one at the very point where they meet."""
        named = [it for branch in self.atlas.branches for it in branch.records if it.special]
        for branch in self.atlas.branches:
            for k in (0, -1):
                last = branch.records[k]
                ends = [
                    self._junction(it, last, last.end)
                    for it in named
                    if it.special == _JUNCTIONS.get(last.end)
                ]
                gaps = [np.abs(it.signature - last.signature).max() for it in ends]
                if min(gaps, default=np.inf) < _JOINED:
                    branch.records[k] = last._replace(end="")
                    branch.records.insert(len(branch.records) * -k, ends[int(np.argmin(gaps))])


def _is_critical(point: Point) -> bool:
    return bool((np.abs(events.growth(point)) <= 100 * point.noise).any())


def _is_a_state(point: Point) -> bool:
    """Not if too few species are present to hold a total, or if the field is 0/0 without the others."""
    space, mean = point.equations.space, np.nan_to_num(point.local.sight.mean)
    p, x0 = space.numbers(point.orbit.place[None])
    invariants, x = space.invariants(p, x0)[0], space.system.to_states(point.orbit.y[:1])
    held = np.abs(invariants @ (mean - x0[0])) <= _CRITICAL * np.abs(invariants) @ np.abs(x0[0])
    return bool(held.all() and np.isfinite(space.runner.field(0.0, x, p)).all())


def _shape(point: Point, ways: list[list[Seed]]) -> str:
    """At a pitchfork, the other branch lies on one side."""
    ends = [next(filter(None, (seed.solved() for seed in tries)), None) for tries in ways[:2]]
    sides = [(it.orbit.place - point.orbit.place).sum() for it in ends if it]
    return (
        "transcritical"
        if len(sides) == 2
        and sides[0] * sides[1] < 0
        and abs(sum(sides)) < max(map(abs, sides)) / 2
        else "pitchfork"
    )

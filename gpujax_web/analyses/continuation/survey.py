"""Where to look for first points: along a range, or on lines across a plane."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from gpujax_web.analyses.continuation import seeds, switching
from gpujax_web.analyses.continuation.atlas import Branch
from gpujax_web.analyses.continuation.conditions import Condition
from gpujax_web.analyses.continuation.corrector import Point
from gpujax_web.analyses.continuation.diagram import NEUTRAL, Diagram
from gpujax_web.analyses.continuation.seeds import Sighting
from gpujax_web.analyses.continuation.space import Space
from gpujax_web.analyses.continuation.switching import Seed

_ALONG, _ON_A_LINE = 48, 12  # places at which to look for equilibria and attractors
# Lines across a plane, each way. Cycles are followed on every third.
_LINES = np.array([0.0213, 0.1719, 0.3343, 0.4931, 0.6577, 0.8209, 0.9787])
_OFFSET = 0.4142  # so that no place has a round value, at which a model may be degenerate


def _sighted(space: Space, places: np.ndarray, swept: np.ndarray) -> tuple[Space, list[Sighting]]:
    found = seeds.equilibria(space, places)
    if len(numbers := np.flatnonzero(swept)):
        settled, neutral = seeds.attractors(space, places[numbers])
        found += [it._replace(number=numbers[it.number]) for it in settled]
        if neutral > 1:
            space.runner.monitor.notice(NEUTRAL)
    return dataclasses.replace(space, typical=seeds.typical(space, found)), found


def along_a_range(space: Space, max_turns: int, advanced: Callable[[float], None]) -> list[Branch]:
    places = ((np.arange(_ALONG) + _OFFSET) / _ALONG)[:, None]
    space, found = _sighted(space, places, np.ones(_ALONG, bool))
    diagram = Diagram(space, max_turns, advanced)
    diagram.begun([(places[it.number], it) for it in found])
    return diagram.atlas.branches


def over_a_plane(space: Space, max_turns: int, advanced: Callable[[float], None]) -> list[Branch]:
    """The special points on some lines across it begin the curves."""
    shares = (np.arange(_ON_A_LINE) + _OFFSET) / _ON_A_LINE
    lines = [
        (along, k)
        for along in (0, 1)
        for k in range(len(_LINES))
        if switching.rests(space) or not k % 3
    ]
    places = np.array(
        [np.roll([share, _LINES[k]], along) for along, k in lines for share in shares]
    )
    space, found = _sighted(space, places, np.repeat([not k % 3 for _, k in lines], len(shares)))
    met: list[tuple[Point, Condition]] = []
    for number, (along, k) in enumerate(lines):
        line = Diagram(space.line(along), max_turns * (not k % 3), lambda _: None)
        line.begun([(places[it.number], it) for it in found if it.number // len(shares) == number])
        met += line.bifurcations
        advanced((number + 1) / len(lines) / 2)
    diagram = Diagram(space, max_turns, advanced)
    met.sort(key=lambda it: it[0].local.sight.turns)
    for number, (point, crossing) in enumerate(met):
        equations = point.equations.within(space)
        if not diagram.atlas.has(space, crossing, point.orbit.place, point.local.sight):
            diagram.explore(Seed(equations, crossing, point.orbit))
        advanced((1 + (number + 1) / len(met)) / 2)
    return diagram.atlas.branches

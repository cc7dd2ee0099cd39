"""The branches found so far, and whether an orbit lies on one of them."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.continuation.conditions import Condition
from gpujax_web.analyses.continuation.corrector import Point
from gpujax_web.analyses.continuation.orbits import Equations, Sight
from gpujax_web.analyses.continuation.space import Place, Space

_PERIOD = _RANGE = (
    0.3  # their weights in a signature. A range has corners, where another peak takes over
)
# An orbit is on a chord if it is within this share of the chord's length, and the second number.
_SAGGING, _NEAR = 0.04, 5e-5
_SAME = 1e-3  # two special points of one kind that are nearer are one, if their places agree to:
_SAME_PLACE = 1e-5


class Record(NamedTuple):
    """One point of a result."""

    place: Place
    sight: Sight
    signature: np.ndarray
    stable: bool
    special: str = ""
    frequency: float = np.nan
    coefficient: float = np.nan
    invader: int = -1
    end: str = ""


@dataclasses.dataclass
class Branch:
    equations: Equations
    condition: Condition | None
    family: Hashable
    records: list[Record]


def signature(space: Space, place: Place, sight: Sight) -> np.ndarray:
    """Numbers that tell orbits apart, whatever their nodes and their phase."""
    angles, mean = space.system.angles, sight.mean / space.typical
    low, high = np.arcsinh([sight.low / space.typical, sight.high / space.typical])
    levels = np.r_[np.arcsinh(mean[~angles]), np.sin(mean[angles]), np.cos(mean[angles])]
    return np.nan_to_num(
        np.r_[place, levels, _RANGE * (high - low), _PERIOD * np.log(sight.period)]
    )


def record(point: Point) -> Record:
    place, sight = point.orbit.place, point.local.sight
    invader = point.condition.invader if point.condition else -1
    return Record(
        place, sight, signature(point.equations.space, place, sight), point.stable, invader=invader
    )


def family(condition: Condition | None, sight: Sight, space: Space) -> Hashable:
    """Only orbits that share this can be on one branch."""
    kind = condition and ("branching" if condition.branches else condition[:2])
    return not sight.turns, (space.system.densities & (sight.high == 0)).tobytes(), kind


def lies_on(here: np.ndarray, path: np.ndarray, sagging: float = _SAGGING) -> bool:
    if len(path) < 2:
        return False
    chords, offsets = np.diff(path, axis=0), here - path[:-1]
    squares = (chords * chords).sum(axis=1) + 1e-300
    shares = ((offsets * chords).sum(axis=1) / squares).clip(0, 1)
    gaps = np.linalg.norm(offsets - shares[:, None] * chords, axis=1)
    return bool((gaps < _NEAR + 4 * shares * (1 - shares) * sagging * squares**0.5).any())


def path_of(records: Sequence[Record]) -> np.ndarray:
    return np.array([it.signature for it in records])


def are_one(a: Record, b: Record) -> bool:
    near = (
        np.abs(a.signature - b.signature).max() < _SAME
        and np.abs(a.place - b.place).max() < _SAME_PLACE
    )
    return bool(near and a.special == b.special)


class Atlas:
    def __init__(self) -> None:
        self.branches: list[Branch] = []
        self._paths = collections.defaultdict[Hashable, list[np.ndarray]](list)

    def covers(self, family: Hashable, here: np.ndarray) -> bool:
        return any(lies_on(here, path) for path in self._paths[family])

    def has(self, space: Space, condition: Condition | None, place: Place, sight: Sight) -> bool:
        return self.covers(family(condition, sight, space), signature(space, place, sight))

    def add(self, branch: Branch) -> None:
        """A special point is named only once, on the first branch that meets it."""
        named = [it for other in self.branches for it in other.records if it.special]
        for k, it in enumerate(branch.records):
            if it.special and any(are_one(it, other) for other in named):
                branch.records[k] = it._replace(special="")
            elif it.special:
                named.append(it)
        self.branches.append(branch)
        self._paths[branch.family].append(path_of(branch.records))

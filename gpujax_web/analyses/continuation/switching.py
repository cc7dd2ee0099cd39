"""Starts for the branches that meet a branch: at its special points, and at its ends."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.continuation.arclength import FIRST, End
from gpujax_web.analyses.continuation.conditions import Condition
from gpujax_web.analyses.continuation.corrector import Point, corrected
from gpujax_web.analyses.continuation.equilibrium import Equilibrium
from gpujax_web.analyses.continuation.events import Event, critical
from gpujax_web.analyses.continuation.orbits import Equations, Orbit, Step
from gpujax_web.analyses.continuation.periodic_orbits import PeriodicOrbit
from gpujax_web.analyses.continuation.space import Space
from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.integrate.system import Ability

_TRIES = (1, 0.2, 0.02, 5)  # times the usual distance from a junction
_FROM_A_CURVE = 30  # times as far, where a condition must tell a small cycle's multiplier from 1
_STRAYED = 0.1  # in the place, from the junction: such a solution is on some other branch
_NODES = 8
_NULL = 1e-5  # a singular value that is 0, beside the largest
_TOGETHER = (
    0.3  # species vanish together if they do so at more than this share of the fastest's pace
)


class Seed(NamedTuple):
    equations: Equations
    condition: Condition | None
    orbit: Orbit
    heading: Step | None = None  # away from a junction. Without it, the place is held at first

    def solved(self) -> Point | None:
        equations, orbit, free = self.equations, self.orbit, len(self.equations.space.free)
        if self.heading is not None:
            point = corrected(equations, self.condition, orbit, self.heading)
            return (
                point
                if point and np.abs(point.orbit.place - orbit.place).max() < _STRAYED
                else None
            )
        found = [
            corrected(equations, self.condition, orbit, row)
            for row in np.eye(unknowns(equations, orbit))[-free:]
        ]
        near = [it for it in found if it and np.abs(it.orbit.place - orbit.place).max() < _STRAYED]
        return min(near, key=lambda it: np.abs(it.orbit.place - orbit.place).max(), default=None)


def unknowns(equations: Equations, orbit: Orbit) -> int:
    timed = len(orbit.durations) * (not equations.space.system.forced)
    return len(orbit.y) * equations.present.sum() + timed + len(equations.space.free)


def rests(space: Space) -> bool:
    """Whether the model has equilibria that are roots of its rates."""
    return space.system.can(Ability.EQUILIBRIA) and not space.system.reads_time


def cycles(space: Space) -> bool:
    """Whether a cycle is decided by its nodes alone."""
    return space.system.can(Ability.JACOBIAN)


def _along(
    equations: Equations, condition: Condition | None, orbit: Orbit, direction: Step, far: float = 1
) -> Iterator[Seed]:
    """Tries at one branch, whose nodes leave ``orbit`` in this direction."""
    timed = np.full(
        len(direction) - orbit.y[:, equations.present].size - len(equations.space.free), 1e-3
    )
    weights = equations.weights(equations.space.system.to_states(orbit.y), timed)
    direction = direction / np.linalg.norm(direction * weights)
    for share in _TRIES:
        distance = share * far * min(FIRST, 0.05 / np.abs(direction).max())
        yield Seed(
            equations, condition, equations.moved(orbit, distance * direction), direction * weights
        )


def invaded(point: Point, invader: int, condition: Condition | None) -> Iterator[Seed]:
    old, space = point.equations, point.equations.space
    profile = point.local.invaders.profile(int((~old.present[:invader]).sum()))
    if profile is None:
        return
    y = point.orbit.y.copy()
    y[:, ~old.present] = profile
    new = ~old.present & ~space.system.absent(y[0])
    equations, excess = old.among(old.present | new), (y - np.log(space.typical))[:, new].max()
    heading = np.zeros(unknowns(equations, point.orbit))
    heading[: y[:, equations.present].size] = np.tile(new[equations.present], len(y))
    for share in _TRIES:
        yield Seed(
            equations,
            condition,
            point.orbit._replace(y=y + new * (np.log(share * FIRST) - excess)),
            heading,
        )


def small_cycle(point: Point, exponent: complex, condition: Condition | None) -> Iterator[Seed]:
    equations, size = (
        PeriodicOrbit(point.equations.space, point.equations.present),
        len(point.local.matrix),
    )
    values, vectors = np.linalg.eig(point.local.matrix[:, :size])
    vector = vectors[:, np.abs(values - 1j * abs(exponent.imag)).argmin()]
    waves = np.outer(np.exp(2j * np.pi * np.arange(_NODES) / _NODES), vector).real
    durations = np.full(_NODES, 2 * np.pi / abs(exponent.imag) / _NODES)
    orbit = Orbit(point.orbit.place, point.orbit.y.repeat(_NODES, axis=0), durations)
    direction = np.r_[waves.ravel(), np.zeros(_NODES + len(equations.space.free))]
    return _along(equations, condition, orbit, direction, _FROM_A_CURVE if condition else 1)


def doubled(point: Point) -> Iterator[Seed]:
    """Its nodes leave the orbit one way in the first round, and the other way in the second."""
    old = point.equations
    orbit = point.equations.period_of(point.orbit)
    size = point.equations.present.sum()
    matrix = point.local.matrix[:, : len(point.local.matrix)].copy()
    matrix[(len(orbit.y) - 1) * size + np.arange(size), np.arange(size)] += 2
    null = np.append(np.linalg.svd(matrix)[2][-1], np.zeros(len(old.space.free)))
    states, durations, along = old.parts(orbit, null)
    twice = Orbit(orbit.place, np.tile(orbit.y, (2, 1)), np.tile(orbit.durations, 2))
    direction = np.r_[states.ravel(), -states.ravel(), durations / 2, -durations / 2, along]
    return _along(PeriodicOrbit(old.space, old.present), None, twice, direction)


def crossing(event: Event) -> list[list[Seed]]:
    """The ways off a point where branches of the same species cross, in opposite pairs.

    A symmetry can give several null vectors. The branches then follow those that favour one state.
    """
    point = event.point
    matrix = np.vstack([point.local.matrix, event.before * point.local.weights**2])
    _, values, right = np.linalg.svd(matrix)
    null = right[values <= max(_NULL * values[0], values[-1])]
    directions: list[Step] = []
    for direction in null if len(null) == 1 else (null.T @ null)[: point.equations.present.sum()]:
        if (size := np.linalg.norm(direction)) > 0.1 and all(
            abs(it @ direction) < 0.99 * size for it in directions
        ):
            directions.append(direction / size)
    return [
        [*_along(point.equations, None, point.orbit, sign * it)]
        for it in directions
        for sign in (1, -1)
    ]


def on_a_curve(event: Event) -> Iterator[list[Seed]]:
    """The curves that leave a point of another."""
    point, other, curve = event.point, event.crossing, event.point.condition
    assert curve
    if other and not (curve.branches and other.kind == point.equations.fold):
        yield [Seed(point.equations, other, point.orbit)]
    if other and other.invader >= 0:
        yield [*invaded(point, other.invader, curve)]
    if event.special == "bogdanov_takens":
        yield [Seed(point.equations, Condition("hopf"), point.orbit)]
    if curve.kind == "hopf" and cycles(point.equations.space):
        if event.special == "bautin":
            yield [*small_cycle(point, critical(point), Condition("cycle_fold"))]
        elif other and other.invader >= 0:
            yield [*small_cycle(point, critical(point), other)]


def beyond(point: Point, end: End) -> Seed | None:
    """The simpler orbit that a branch has run into."""
    equations, orbit, space = point.equations, point.orbit, point.equations.space
    if end == End.VANISHES:
        swelling = equations.swelling(orbit, point.tangent)
        gone = swelling < _TOGETHER * swelling.min()
        return Seed(
            equations.among(equations.present & ~gone),
            point.condition,
            orbit._replace(y=np.where(gone, ABSENT, orbit.y)),
        )
    if point.condition or end not in (End.HOPF, End.FLIP):
        return None
    sight = point.local.sight
    if end == End.HOPF or (rests(space) and space.system.forced and sight.turns == 2):
        y = space.system.from_states(sight.mean[None])
        return Seed(Equilibrium(space, equations.present), None, Orbit(orbit.place, y, np.zeros(0)))
    assert isinstance(equations, PeriodicOrbit)
    return Seed(equations, None, equations.through(orbit.place, orbit.y[0], 0, sight.period / 2))

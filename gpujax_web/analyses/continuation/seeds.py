"""First points, with no guess from the user: the equilibria and a sweep's cycles at some places."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.continuation import switching
from gpujax_web.analyses.continuation.equilibrium import Equilibrium
from gpujax_web.analyses.continuation.orbits import Orbit, Sight
from gpujax_web.analyses.continuation.periodic_orbits import PeriodicOrbit
from gpujax_web.analyses.continuation.space import Each, Places, Space
from gpujax_web.analyses.continuation.switching import Seed
from gpujax_web.analyses.equilibria import subsets
from gpujax_web.analyses.regimes import cycles, regions
from gpujax_web.analyses.regimes.follow import asked, follow
from gpujax_web.analyses.regimes.tree import Verdict
from gpujax_web.execution.grid import Values, start_axes
from gpujax_web.execution.setup import RTOL
from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.integrate.state import Start
from gpujax_web.solve import shooting
from gpujax_web.trajectories import conserved, starts

_GUESSES = 8
_STARTS = 4  # at each place, with every species
FEW = 6  # densities, up to which every subset of them is searched
_STEPS = 200_000  # for one start
# Of a signed state's size: a start that tends to 0 is called at rest this far from it.
_NEARLY_ZERO = 1e-4


class Sighting(NamedTuple):
    number: int  # of its place
    y: Each
    sight: Sight | None  # ``None`` for a mere guess at a forced orbit
    t: float = 0

    def seed(self, space: Space, place: np.ndarray) -> Seed:
        present = ~space.system.absent(self.y)
        if self.sight and np.isnan(self.sight.period):
            return Seed(Equilibrium(space, present), None, Orbit(place, self.y[None], np.zeros(0)))
        loop, season = (
            PeriodicOrbit(space, present),
            space.runner.periods(space.numbers(place[None])[0])[0],
        )
        return Seed(
            loop,
            None,
            loop.through(place, self.y, self.t, self.sight.period if self.sight else season),
        )


def _communities(space: Space) -> list[np.ndarray]:
    densities = space.system.densities
    return (
        subsets.subsets_of(densities) if densities.sum() <= FEW else [np.ones(len(densities), bool)]
    )


def _at_rest(space: Space, number: int, x: Each) -> Sighting:
    return Sighting(number, space.system.from_states(x), Sight(np.nan, x, x, x))


def equilibria(space: Space, places: Places) -> list[Sighting]:
    """The feasible ones, with the fewest species first."""
    if not switching.rests(space):
        return []
    found = subsets.search_among(_communities(space), _GUESSES, space.runner, space.values(places))
    return [
        _at_rest(space, number, x)
        for roots in found
        for number, each in enumerate(roots)
        for x in each
        if np.isfinite(x).all() and not (x < 0)[space.system.densities].any()
    ]


def _starts(space: Space, places: Places) -> tuple[np.ndarray, Start[np.ndarray]]:
    """Several with every species, and one for each subset that could cycle; and their places' numbers."""
    system, runner, (p, x0) = space.system, space.runner, space.numbers(places)
    least = 0 if not switching.rests(space) else 1 if system.forced else 2
    parts = [it for it in _communities(space)[:-1] if it.sum() >= least and switching.cycles(space)]
    tops = regions.reach(runner, space.values(places[:: 1 + len(places) // _GUESSES]))
    spread = regions.spread(runner, tops, _STARTS)[1:].repeat(len(p), axis=0)
    x = np.vstack([x0, spread, *(x0 * it for it in parts)])
    numbers, each = np.arange(len(x)) % len(p), np.ones(len(x))
    x = conserved.moved(space.invariants(p, x0)[numbers], x, x0[numbers], system.densities)
    columns = space.values(places[numbers]).columns
    columns |= dict(zip(start_axes(runner.model), x.T, strict=True))
    start = starts.apart(runner, Values(len(x), columns))
    return numbers, start._replace(
        rtol=RTOL * each, max_steps=_STEPS * each, log_threshold=-np.inf * each
    )


def attractors(space: Space, places: Places) -> tuple[list[Sighting], int]:
    """Where starts settle; and how many ended on cycles that come in families."""
    system, runner, rests = space.system, space.runner, switching.rests(space)
    numbers, start = _starts(space, places)
    a = runner.integrate(
        follow, asked(system, start)._replace(among_present=np.ones(len(numbers)))
    ).values
    a = a._replace(verdict=np.where(a.status_code > 0, Verdict.GO_ON, a.verdict))
    y = np.where(a.losses.lost > 0, ABSENT, a.end.y)
    orbits = shooting.unsolved(y, a.found.period, a.end.past)
    if switching.cycles(space):
        orbits = cycles.confirm(runner, start, a, np.zeros(len(y), bool)).orbits
    resting = ((a.verdict == Verdict.EQUILIBRIUM) | (orbits.solved & orbits.flat)) & rests
    closed = orbits.solved & ~resting & (~orbits.flat | system.forced)
    found = [_at_rest(space, numbers[k], system.to_states(y[k])) for k in np.flatnonzero(resting)]

    turns = shooting.turns_of(
        shooting.spread_of(system, orbits.extent, system.sizes(a.end.top)), orbits.extent.peaks
    )
    turns = np.round(orbits.period / start.period) if system.forced else turns
    low, high = system.to_states(orbits.extent.low), system.to_states(orbits.extent.high)
    for k in sorted(np.flatnonzero(closed & ~orbits.neutral), key=turns.__getitem__):
        period = orbits.period[k]
        sight = Sight(period, low[k], high[k], orbits.extent.area[k] / period, int(turns[k]))
        found.append(Sighting(numbers[k], orbits.y[k], sight, a.end.t[k]))

    if not rests:  # an orbit of one period may be unstable throughout
        mean = np.where(system.absent(y), 0, a.found.mean)
        wandering = np.flatnonzero(
            ~orbits.solved & (a.status_code == 0) & np.isfinite(mean).all(axis=1)
        )
        for k in wandering[:: 1 + len(wandering) // _GUESSES]:
            found.append(Sighting(numbers[k], system.from_states(mean[k]), None))
    return found, int((closed & orbits.neutral).sum())


def typical(space: Space, found: list[Sighting]) -> Each:
    """A density's usual size where it is present; a signed state's, wherever it is away from 0."""
    x0, system = np.abs(space.runner.model.x0), space.system
    sizes = np.array(
        [np.maximum(it.sight.high, -it.sight.low) for it in found if it.sight]
    ).reshape(-1, system.n)
    usual = np.where(x0 > 0, x0, x0.max() or 1)
    for k, column in enumerate(sizes.T):
        least = (
            1e-9 * usual[k] if system.densities[k] else _NEARLY_ZERO * column.max(initial=usual[k])
        )
        if len(column := column[column > least]):
            usual[k] = np.median(column)
    return np.where(system.angles, 1, usual)

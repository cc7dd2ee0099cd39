"""What equilibria and cycles share: their unknowns, their linear parts, and who can invade them.

A branch belongs to one set of species. The others are exactly absent, and have only an invasion rate.
So where a species invades, two regular branches meet, and no equation is singular.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from gpujax_web.analyses.continuation.space import Each, Place, Space
from gpujax_web.integrate.coordinates import ABSENT

# A change in each node's present states, then in any durations that are free, then in the free ranges.
Step: TypeAlias = Float[np.ndarray, " unknown"]
Who: TypeAlias = Bool[np.ndarray, " state"]

_LINKED = 1e-6  # a smaller share of a rare stage's inflow is the solver's error


class Orbit(NamedTuple):
    place: Place
    y: Float[np.ndarray, "node state"]  # in the engine's coordinates. An equilibrium has one node
    durations: Float[np.ndarray, " node"]  # from each to the next. An equilibrium has none


class Sight(NamedTuple):
    """What a result says of an orbit."""

    period: float
    low: Each
    high: Each
    mean: Each
    turns: int = 0  # peaks, or forcing periods


class Invaders(NamedTuple):
    """How rare species multiply from each node to the next: by ``exp(gains)[:, None] * shares``."""

    gains: Float[np.ndarray, "node absent"]
    shares: Float[np.ndarray, "node absent absent"]

    @property
    def reach(self) -> Bool[np.ndarray, "absent absent"]:
        """Whether each is fed by each, by any path."""
        reach = (self.shares > _LINKED).any(axis=0) | np.eye(self.gains.shape[1], dtype=bool)
        for _ in range(len(reach).bit_length()):
            reach = reach @ reach
        return reach

    def leading(self, among: np.ndarray) -> tuple[float, np.ndarray]:
        """The growth of some over a period, in e-folds, and their mix when it begins."""
        product, growth = np.eye(among.sum()), 0.0
        for gain, shares in zip(self.gains[:, among], self.shares, strict=True):
            product = np.exp(gain - gain.max())[:, None] * shares[among][:, among] @ product
            largest = np.abs(product).max() or 1e-300
            product, growth = product / largest, growth + gain.max() + np.log(largest)
        values, vectors = np.linalg.eig(product)
        mix = vectors[:, values.real.argmax()].real
        return growth + np.log(values.real.max() + 1e-300), mix / mix[np.abs(mix).argmax()]

    def rates(self) -> np.ndarray:
        """Stages that feed each other have one between them."""
        reach, rates = self.reach, self.gains.sum(axis=0)
        together = reach & reach.T
        for stages in (
            np.unique(together[together.sum(axis=1) > 1], axis=0)
            if reach.sum() > len(reach)
            else ()
        ):
            rates[stages] = self.leading(stages)[0]
        return rates

    def profile(self, first: int) -> np.ndarray | None:
        """The logarithms, by node, of an invader and all that it feeds. ``None`` if one of those leads it."""
        among, y = self.reach[:, first], np.full(self.gains.shape, ABSENT)
        mix = self.leading(among)[1]
        if (mix <= 0).any():
            return None
        here = np.log(mix)
        for node, (gain, shares) in enumerate(zip(self.gains, self.shares, strict=True)):
            y[node, among], top = here, here.max()
            here = (
                top
                + gain[among]
                + np.log(shares[among][:, among].clip(0) @ np.exp(here - top) + 1e-300)
            )
        return y


class Local(NamedTuple):
    """The equations at an orbit that all but solves them."""

    residual: Float[np.ndarray, " equation"]
    matrix: Float[np.ndarray, "equation unknown"]
    weights: Step  # of the unknowns, in the length of a step
    exponents: np.ndarray  # complex, by falling real part, among the species that are present
    invasion: Each  # NaN for those
    invaders: Invaders
    sight: Sight
    pace: float = 1  # an equilibrium's fastest rate
    looseness: float = 0  # about the error in a cycle's exponents, from the gaps between its pieces
    strain: np.ndarray = np.zeros(0)  # of each piece of a cycle. Above 1, it is to be cut in two


@dataclasses.dataclass(frozen=True, eq=False)
class Equations(abc.ABC):
    """Of the equilibria or the cycles of one set of species."""

    space: Space
    present: Who

    curve: ClassVar[str]
    fold: ClassVar[str]  # what its fold is called
    tolerance: ClassVar[float]  # Newton's last step
    noise: ClassVar[float]  # in an exponent
    difference: ClassVar[float]  # a step that gives a derivative
    nearest: ClassVar[float]  # to the point where a species vanishes, that it is followed

    @abc.abstractmethod
    def linearised(self, orbit: Orbit) -> Local | None:
        """``None`` where the model gives no numbers."""

    @property
    @abc.abstractmethod
    def multiplies(self) -> bool:
        """Whether its exponents are the logarithms of multipliers."""

    @abc.abstractmethod
    def oscillation(self, exponent: complex) -> str:
        """The bifurcation at which an exponent that is not real crosses the imaginary axis."""

    @abc.abstractmethod
    def period_of(self, orbit: Orbit) -> Orbit:
        """With the durations of one period of its multipliers."""

    def margins(self, orbit: Orbit, local: Local) -> dict[str, float]:
        """What vanishes where it merges with a simpler orbit, by the bifurcation's name."""
        return {}

    def remeshed(self, orbit: Orbit, local: Local, heading: Step) -> tuple[Orbit, Step] | None:
        """With better nodes, if it needs them."""
        return None

    def lingers(self, orbit: Orbit) -> bool:
        """Whether it all but comes to rest somewhere."""
        return False

    def within(self, space: Space) -> Self:
        return dataclasses.replace(self, space=space)

    def among(self, present: Who) -> Self:
        return dataclasses.replace(self, present=present)

    def parts(self, orbit: Orbit, step: Step) -> Iterator[np.ndarray]:
        """The changes by node and present state, in durations, and in the place."""
        nodes, size, free = len(orbit.y), self.present.sum(), len(self.space.free)
        yield step[: nodes * size].reshape(nodes, size)
        yield step[nodes * size : len(step) - free]
        yield step[len(step) - free :]

    def swelling(self, orbit: Orbit, step: Step) -> Each:
        """By what share a step changes each density as a whole."""
        y, swelling = orbit.y[:, self.present], np.zeros(len(self.present))
        shares = np.exp(y - y.max(axis=0))
        swelling[self.present] = (shares * next(self.parts(orbit, step))).sum(axis=0) / shares.sum(
            axis=0
        )
        return swelling * self.space.system.densities

    def moved(self, orbit: Orbit, step: Step) -> Orbit:
        """A density's level moves in a straight line, as it does on its way to 0; its dips in logarithms."""
        states, durations, along = self.parts(orbit, step)
        swelling, y, place = self.swelling(orbit, step), orbit.y.copy(), orbit.place.copy()
        level = np.log1p(np.maximum(swelling, -0.99)) - swelling
        y[:, self.present] += states * self.space.units[self.present] + level[self.present]
        place[[*self.space.free]] += along
        longer = durations * orbit.durations.sum() if len(durations) else 0
        return Orbit(place, y, orbit.durations + longer)

    def weights(self, x: np.ndarray, durations: np.ndarray) -> Step:
        space = self.space
        states = np.where(space.system.densities, x, space.units) / space.scale(x) / len(x) ** 0.5
        return np.concatenate(
            [states[:, self.present].ravel(), durations, np.ones(len(space.free))]
        )

    def by_species(self, invaders: Invaders) -> Each:
        rates = np.full(len(self.present), np.nan)
        if not self.present.all():
            rates[~self.present] = invaders.rates()
        return rates

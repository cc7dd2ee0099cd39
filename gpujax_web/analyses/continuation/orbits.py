"""The defining system of a branch: what equilibria and periodic orbits have in common.

An *orbit* here is either of the two. A branch belongs to one set of species. The others are exactly
absent, and have only an invasion rate. So where a species invades, two regular branches meet, and no
equation is singular.
"""

from __future__ import annotations

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from gpujax_web.analyses.continuation.space import PerState, Position, Space
from gpujax_web.integrate.coordinates import ABSENT

# A change in the unknowns: each node's present states, any free durations, then the free parameters.
Increment: TypeAlias = Float[np.ndarray, " unknown"]
StateMask: TypeAlias = Bool[np.ndarray, " state"]

_LINKED = 1e-6  # a smaller share of a rare stage's inflow is the solver's error


class Orbit(NamedTuple):
    """An equilibrium, or the shooting nodes of a periodic orbit, at one value of the parameters."""

    position: Position
    y: Float[np.ndarray, "node state"]  # in the integrator's coordinates. An equilibrium has one
    durations: Float[np.ndarray, " node"]  # from each to the next. An equilibrium has none


class OrbitSummary(NamedTuple):
    """The period of an orbit, and the range and mean of each state. An equilibrium's period is NaN."""

    period: float
    low: PerState
    high: PerState
    mean: PerState
    turns: int = 0  # peaks, or forcing periods


class Invaders(NamedTuple):
    """The linearised growth of the absent species along an orbit.

    From each node to the next, their densities are multiplied by the matrix ``exp(gains)[:, None] *
    shares``.
    """

    gains: Float[np.ndarray, "node absent"]
    shares: Float[np.ndarray, "node absent absent"]

    @property
    def reach(self) -> Bool[np.ndarray, "absent absent"]:
        """The transitive closure of the links: entry ``i, j`` says whether ``j`` feeds ``i``."""
        reach = (self.shares > _LINKED).any(axis=0) | np.eye(self.gains.shape[1], dtype=bool)
        for _ in range(len(reach).bit_length()):
            reach = reach @ reach
        return reach

    def leading(self, among: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the logarithm of the leading multiplier of a group of stages, and its eigenvector.

        The eigenvector is their mix at the first node. The product is rescaled at each node, so that it
        cannot overflow.
        """
        product, growth = np.eye(among.sum()), 0.0
        for gain, shares in zip(self.gains[:, among], self.shares, strict=True):
            product = np.exp(gain - gain.max())[:, None] * shares[among][:, among] @ product
            largest = np.abs(product).max() or 1e-300
            product, growth = product / largest, growth + gain.max() + np.log(largest)
        values, vectors = np.linalg.eig(product)
        mix = vectors[:, values.real.argmax()].real
        return growth + np.log(values.real.max() + 1e-300), mix / mix[np.abs(mix).argmax()]

    def rates(self) -> np.ndarray:
        """Return each one's logarithmic growth over a period. Stages that feed each other share a rate."""
        reach = self.reach
        rates = self.gains.sum(axis=0)
        if reach.sum() > len(reach):
            together = reach & reach.T
            for stages in np.unique(together[together.sum(axis=1) > 1], axis=0):
                rates[stages] = self.leading(stages)[0]
        return rates

    def profile(self, invader: int) -> np.ndarray | None:
        """Return the log densities at each node of a rare invader and of all that it feeds.

        They hold up to a common factor. The result is ``None`` if one of the others outgrows the invader.
        """
        among = self.reach[:, invader]
        mix = self.leading(among)[1]
        if (mix <= 0).any():
            return None
        y = np.full(self.gains.shape, ABSENT)
        here = np.log(mix)
        for node, (gain, shares) in enumerate(zip(self.gains, self.shares, strict=True)):
            y[node, among] = here
            top = here.max()
            inflow = shares[among][:, among].clip(0) @ np.exp(here - top)
            here = top + gain[among] + np.log(inflow + 1e-300)
        return y


class Linearisation(NamedTuple):
    """The residual, Jacobian and stability of a defining system, at an orbit that nearly solves it."""

    residual: Float[np.ndarray, " equation"]
    matrix: Float[np.ndarray, "equation unknown"]  # the Jacobian
    weights: Increment  # of the unknowns, in the norm that measures arclength
    exponents: np.ndarray  # complex, by falling real part, among the species that are present
    invasion: PerState  # the growth rate of each absent species, and NaN for the others
    invaders: Invaders
    summary: OrbitSummary
    rate_scale: float = 1  # an equilibrium's fastest rate
    gap_error: float = (
        0  # roughly the error in a cycle's exponents from the gaps between its segments
    )
    mesh_indicator: np.ndarray = np.zeros(
        0
    )  # of each segment of a cycle. Above 1, it is to be cut in two


@dataclasses.dataclass(frozen=True, eq=False)
class DefiningSystem(abc.ABC):
    """The equations ``F(u) = 0`` for the equilibria, or the periodic orbits, of one set of species.

    The unknowns ``u`` are laid out as an ``Increment``. They outnumber the equations by the number of
    free parameters.
    """

    space: Space
    present: StateMask

    curve: ClassVar[str]  # what its branch is called in a result
    fold: ClassVar[str]  # what its fold is called
    tolerance: ClassVar[float]  # on the size of Newton's last step
    exponent_error: ClassVar[float]  # the rounding or integration error of an exponent
    difference_step: ClassVar[float]  # the step of a finite difference
    vanishing_distance: ClassVar[float]  # a branch ends this far before a species reaches 0

    @abc.abstractmethod
    def linearised(self, orbit: Orbit) -> Linearisation | None:
        """Evaluate the system at an orbit. Return ``None`` where the model gives no valid numbers."""

    @property
    @abc.abstractmethod
    def has_multipliers(self) -> bool:
        """Whether its exponents are the logarithms of multipliers."""

    @abc.abstractmethod
    def oscillatory_bifurcation(self, exponent: complex) -> str:
        """Name the bifurcation at which this exponent, which is not real, crosses the imaginary axis."""

    @abc.abstractmethod
    def with_period(self, orbit: Orbit) -> Orbit:
        """Return the orbit with durations that add up to the period of its multipliers."""

    def margins(self, orbit: Orbit, linearisation: Linearisation) -> dict[str, float]:
        """Return the amplitudes that vanish where the orbit merges with a simpler one, by bifurcation."""
        return {}

    def remeshed(
        self, orbit: Orbit, linearisation: Linearisation, normal: Increment
    ) -> tuple[Orbit, Increment] | None:
        """Return the orbit and the corrector's normal on better nodes, or ``None`` if these will do."""
        return None

    def lingers(self, orbit: Orbit) -> bool:
        """Return whether the orbit nearly stops somewhere, as it does close to a homoclinic orbit."""
        return False

    def within(self, space: Space) -> Self:
        """Return the same system in another parameter space."""
        return dataclasses.replace(self, space=space)

    def among(self, present: StateMask) -> Self:
        """Return the same kind of system for another set of species."""
        return dataclasses.replace(self, present=present)

    def parts(self, orbit: Orbit, step: Increment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Split an increment into its states (by node), its durations and its parameters."""
        nodes, size = len(orbit.y), self.present.sum()
        states, parameters = nodes * size, len(step) - len(self.space.free)
        return step[:states].reshape(nodes, size), step[states:parameters], step[parameters:]

    def level_change(self, orbit: Orbit, step: Increment) -> PerState:
        """Return the relative change that an increment makes in each density's sum over the nodes."""
        y = orbit.y[:, self.present]
        shares = np.exp(y - y.max(axis=0))
        change = np.zeros(len(self.present))
        change[self.present] = (shares * self.parts(orbit, step)[0]).sum(axis=0) / shares.sum(
            axis=0
        )
        return change * self.space.system.densities

    def moved(self, orbit: Orbit, step: Increment) -> Orbit:
        """Add an increment to an orbit.

        A density's overall level changes linearly, as it does on its way to 0. Its variation along the
        orbit changes in logarithms. Changes of the durations are in units of the period.
        """
        states, durations, parameters = self.parts(orbit, step)
        change = self.level_change(orbit, step)
        level = np.log1p(np.maximum(change, -0.99)) - change
        y, position = orbit.y.copy(), orbit.position.copy()
        y[:, self.present] += states * self.space.units[self.present] + level[self.present]
        position[[*self.space.free]] += parameters
        longer = durations * orbit.durations.sum() if len(durations) else 0
        return Orbit(position, y, orbit.durations + longer)

    def weights(self, x: np.ndarray, durations: np.ndarray) -> Increment:
        """Return the weights of all unknowns, from the states at the nodes and the durations' weights."""
        space = self.space
        states = np.where(space.system.densities, x, space.units) / space.scale(x) / len(x) ** 0.5
        return np.concatenate(
            [states[:, self.present].ravel(), durations, np.ones(len(space.free))]
        )

    def by_species(self, invaders: Invaders) -> PerState:
        """Return the invasion rate of each state, with NaN for those that are present."""
        rates = np.full(len(self.present), np.nan)
        if not self.present.all():
            rates[~self.present] = invaders.rates()
        return rates

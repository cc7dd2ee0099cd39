"""Equilibria, and the fixed points of maps."""

from __future__ import annotations

import dataclasses

import numpy as np

from gpujax_web.analyses.continuation.orbits import Equations, Invaders, Local, Orbit, Sight
from gpujax_web.integrate.system import Roots
from gpujax_web.trajectories import conserved

_FED = 1e-80  # a rate into an absent species that is more than the floor's own
_FAINT = (
    1e-3  # the least share that a link between rare stages is given, so that none passes for noise
)


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium(Equations):
    curve, fold = "equilibrium", "fold"
    tolerance, noise, difference, nearest = 1e-9, 1e-10, 1e-7, 1e-6

    @property
    def multiplies(self) -> bool:
        return bool(np.isfinite(self.space.system.own_period))

    def oscillation(self, exponent: complex) -> str:
        return self.space.system.crossing(exponent)

    def period_of(self, orbit: Orbit) -> Orbit:
        return orbit._replace(durations=np.array([self.space.system.own_period]))

    def linearised(self, orbit: Orbit) -> Local | None:
        space, present, system = self.space, self.present, self.space.system
        places, steps = space.beside(orbit.place, self.difference)
        (p, x0), state = space.numbers(places), system.to_states(orbit.y[0])
        x, invariants = state[None].repeat(len(p), axis=0), space.invariants(p, x0)
        f, jacobians = space.runner.linearise(0.0, x, p)
        f, jacobians = conserved.held(system, invariants, x0, x, present, f, jacobians)
        sizes = np.where(system.densities, state, space.units)
        rates = f[:, present] / sizes[present]
        own = jacobians[0][present][:, present] * sizes[present] / sizes[present, None]
        rare = jacobians[0][~present][:, ~present]
        if (
            not np.isfinite(rates.sum() + own.sum() + rare.sum())
            or (np.abs(f[0, ~present]) > _FED).any()
        ):
            return None
        # The rates of densities are for each head, which has no root at 0.
        per_capita = own - np.diag(rates[0] * system.densities[present])
        totals_here = conserved.number(invariants[:1, :, present])[0]
        if (exponents := self._exponents(per_capita, x[:1], p[:1], sizes, totals_here)) is None:
            return None
        matrix = np.hstack([per_capita, (rates[1:] - rates[0]).T / steps])
        invasion, invaders = self._invasion(rare)
        state = system.wrapped(state)
        pace = max(
            np.abs(it).max(initial=0) for it in (own.diagonal(), exponents[:2], rare.diagonal())
        )
        sight, weights = Sight(np.nan, state, state, state), self.weights(x[:1], np.zeros(0))
        return Local(rates[0], matrix, weights, exponents, invasion, invaders, sight, pace)

    def _exponents(
        self, own: np.ndarray, x: np.ndarray, p: np.ndarray, sizes: np.ndarray, invariants: int
    ) -> np.ndarray | None:
        """Absent species and totals have been given the most negative ones, which are dropped."""
        system, present = self.space.system, self.present
        if not present.any():
            return np.zeros(0, complex)
        whole = np.diag(-system.fastest_return(own[None]) * ~present)
        whole[np.ix_(present, present)] = own
        values = self.space.runner.eigenvalues(whole[None], x, p, sizes[None], Roots.UNSTABLE)[0]
        values = -np.sort(-system.exponents(values[np.isfinite(values)]))
        spare = (~present).sum() + invariants if system.modes == system.n else 0
        return values[: len(values) - spare] if len(values) else None

    def _invasion(self, rare: np.ndarray) -> tuple[np.ndarray, Invaders]:
        """The Jacobian among absent species, plus a multiple of 1, multiplies them as a generation would."""
        rates, shift = np.full(len(self.present), np.nan), 2 * np.abs(rare).max(initial=0) or 1
        rates[~self.present] = rare.diagonal()
        linked = Invaders(np.zeros((1, len(rare))), (rare > _FED)[None] * _FAINT)
        invaders = linked._replace(shares=(np.eye(len(rare)) + rare / shift)[None])
        if np.count_nonzero(rare) > np.count_nonzero(rare.diagonal()):
            reach = linked.reach
            for k, stages in zip(np.flatnonzero(~self.present), reach & reach.T, strict=True):
                rates[k] = np.linalg.eigvals(rare[stages][:, stages]).real.max()
        return rates, invaders

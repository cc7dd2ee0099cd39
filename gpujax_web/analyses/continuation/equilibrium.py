"""The defining system of equilibria, and of the fixed points of maps."""

from __future__ import annotations

import dataclasses

import numpy as np

from gpujax_web.analyses.continuation.orbits import (
    DefiningSystem,
    Invaders,
    Linearisation,
    Orbit,
    OrbitSummary,
)
from gpujax_web.integrate.interfaces.stability import Roots
from gpujax_web.trajectories import conserved

_MIN_INFLOW = 1e-80  # a smaller rate into an absent species comes only from the floor on densities
_LINK_SHARE = (
    1e-3  # given to every link between rare stages, so that none is taken for solver error
)


def _largest(*arrays: np.ndarray) -> float:
    return max(np.abs(it).max(initial=0) for it in arrays)


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium(DefiningSystem):
    """The equations ``f_i / x_i = 0`` for present densities, and ``f_i = 0`` for signed states.

    Per-capita rates have no root at a density of 0. Linear invariants are held at their values in
    ``x0``.
    """

    curve, fold = "equilibrium", "fold"
    tolerance = 1e-9
    exponent_error = 1e-10
    difference_step = 1e-7
    vanishing_distance = 1e-6

    @property
    def has_multipliers(self) -> bool:
        return bool(np.isfinite(self.space.system.own_period))

    def oscillatory_bifurcation(self, exponent: complex) -> str:
        return self.space.system.linear_stability.crossing(exponent)

    def with_period(self, orbit: Orbit) -> Orbit:
        return orbit._replace(durations=np.array([self.space.system.own_period]))

    def linearised(self, orbit: Orbit) -> Linearisation | None:
        """Evaluate the system. Derivatives are exact in the states, and differences in the parameters."""
        present, system = self.present, self.space.system
        positions, steps = self.space.difference_positions(orbit.position, self.difference_step)
        state = system.to_states(orbit.y[0])
        sizes = np.where(system.densities, state, self.space.units)
        p, invariants, f, jacobian = self._field(state, positions)
        rates = f[:, present] / sizes[present]
        own = jacobian[present][:, present] * sizes[present] / sizes[present, None]
        rare = jacobian[~present][:, ~present]
        if not np.isfinite(rates.sum() + own.sum() + rare.sum()):
            return None
        if (np.abs(f[0, ~present]) > _MIN_INFLOW).any():  # an absent species would not stay so
            return None
        per_capita = own - np.diag(rates[0] * system.densities[present])
        exponents = self._exponents(per_capita, state[None], p, sizes, invariants)
        if exponents is None:
            return None
        invasion, invaders = self._invasion(rare)
        x = system.wrapped(state)
        return Linearisation(
            residual=rates[0],
            matrix=np.hstack([per_capita, (rates[1:] - rates[0]).T / steps]),
            weights=self.weights(state[None], np.zeros(0)),
            exponents=exponents,
            invasion=invasion,
            invaders=invaders,
            summary=OrbitSummary(np.nan, x, x, x),
            rate_scale=_largest(own.diagonal(), exponents[:2], rare.diagonal()),
        )

    def _field(
        self, state: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
        """Return the parameters, the number of invariants, the field and its Jacobian at a state.

        The field has a row for each position, and the others are those of the first position.
        """
        space, present, system = self.space, self.present, self.space.system
        p, x0 = space.parameters_and_x0(positions)
        x = state[None].repeat(len(p), axis=0)
        invariants = space.invariants(p, x0)
        f, jacobians = space.runner.linearise(0.0, x, p)
        f, jacobians = conserved.with_restoring_term(
            system, invariants, x0, x, present, f, jacobians
        )
        return p[:1], conserved.number(invariants[:1, :, present])[0], f, jacobians[0]

    def _exponents(
        self, own: np.ndarray, x: np.ndarray, p: np.ndarray, sizes: np.ndarray, invariants: int
    ) -> np.ndarray | None:
        """Return the exponents among the species that are present, by falling real part.

        Absent species and linear invariants are given the most negative exponents, which are then
        dropped.
        """
        system, present = self.space.system, self.present
        if not present.any():
            return np.zeros(0, complex)
        whole = np.diag(-system.linear_stability.fastest_return(own[None]) * ~present)
        whole[np.ix_(present, present)] = own
        values = self.space.runner.eigenvalues(whole[None], x, p, sizes[None], Roots.UNSTABLE)[0]
        values = -np.sort(-system.linear_stability.exponents(values[np.isfinite(values)]))
        spare = (~present).sum() + invariants if system.modes == system.n else 0
        return values[: len(values) - spare] if len(values) else None

    def _invasion(self, rare: np.ndarray) -> tuple[np.ndarray, Invaders]:
        """Return the invasion rates and the invaders' growth, from the Jacobian among absent species.

        That Jacobian, shifted by a multiple of the identity, has the same eigenvectors and can stand
        for the growth over one generation. Stages that feed each other share their leading eigenvalue.
        """
        rates = np.full(len(self.present), np.nan)
        rates[~self.present] = rare.diagonal()
        shift = 2 * np.abs(rare).max(initial=0) or 1
        linked = Invaders(np.zeros((1, len(rare))), (rare > _MIN_INFLOW)[None] * _LINK_SHARE)
        invaders = linked._replace(shares=(np.eye(len(rare)) + rare / shift)[None])
        if np.count_nonzero(rare) > np.count_nonzero(rare.diagonal()):
            reach = linked.reach
            for k, stages in zip(np.flatnonzero(~self.present), reach & reach.T, strict=True):
                rates[k] = np.linalg.eigvals(rare[stages][:, stages]).real.max()
        return rates, invaders

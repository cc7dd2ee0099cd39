"""A map that draws normal numbers in each generation, iterated in plain densities."""

from __future__ import annotations

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.compiler.digest import digest
from gpujax_web.compiler.program import Traced, choose, seldom
from gpujax_web.integrate.solvers import Method
from gpujax_web.integrate.state import Args, IntegratorState
from gpujax_web.integrate.tangents import along
from gpujax_web.rewrites import wide
from gpujax_web.rewrites.structure import Structure, examine
from gpujax_web.shapes import Mask, Parameters, Scalar, Vector
from gpujax_web.systems import random_numbers
from gpujax_web.systems.map import Map
from gpujax_web.systems.stochastic import FLOOR, Noise, Stochastic

_RARE = 1e-10  # a density whose powers may underflow, and which is no whole number


@functools.lru_cache(maxsize=64)
def _random_structure(system: StochasticMap) -> Structure:
    """Run the structural analysis on the field that takes the draws."""
    return examine(system.random, system.noise.densities, flows=False)


class StochasticMap(Stochastic, Map):
    """A map x -> F(t, x, z) of standard normal draws z.

    ``skeleton`` is the field with every draw at 0. ``random`` takes the draws after the parameters.
    """

    round_steps = 16

    def __init__(
        self,
        skeleton: Traced,
        random: Traced,
        *,
        densities: np.ndarray,
        angles: np.ndarray,
        removes: bool,
    ) -> None:
        self.random = random
        self.noise = Noise(densities, removes, order=0, smooth=True)
        super().__init__(skeleton, densities=np.zeros_like(densities), angles=angles, forced=True)

    def _identify(self) -> tuple[str, Hashable]:
        skeleton, variant = super()._identify()
        fingerprint = digest(skeleton, self.random.jaxpr, self.noise.densities)
        return fingerprint, (variant, self.noise.removes)

    @property
    def _n_draws(self) -> int:
        return self.random.jaxpr.in_avals[2].size - self.n_params

    def _drawn(self, t: Scalar, x: Vector, args: Args, z: Array) -> Vector:
        return self.random(t, x, jnp.concatenate([args.p, z]))

    def diffusion_matrix(self, t: Scalar, x: Vector, args: Args) -> Array:
        draws = jnp.eye(self._n_draws)
        skeleton = self._drawn(t, x, args, 0 * draws[0])
        return jax.vmap(lambda z: self._drawn(t, x, args, z) - skeleton)(draws).T

    def _is_positive(self, t: Scalar, x: Vector, p: Parameters, following: Vector) -> Mask:
        """Tell which of the ``following`` states are above 0, even if too small for a float."""
        formula = _random_structure(self).formula
        if not formula:
            return following > 0
        rare = self.noise.densities & (x > 0) & (x < _RARE)
        digits, scales = jnp.where(rare, 1, x), jnp.log(jnp.where(rare, x, 1))
        return jnp.greater(wide.rates(formula, t, [*map(wide.Wide, digits, scales)], p).digits, 0)

    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        """Advance one generation. A density that would underflow is held at the floor."""
        clock, state = m.clock, m.random_state
        assert state
        z = random_numbers.normals(state.keys, state.steps, self._n_draws)
        structure = _random_structure(self)
        p = jnp.concatenate([m.args.p, z])
        y, tangents = along(lambda x: structure.field(clock.now, x, p), m.y, m.tangents)
        low = self.noise.densities & (y >= 0) & (y < FLOOR)
        held = seldom(low.any(), low & self._is_positive(clock.now, m.y, p, y), low & False)
        y = jnp.where(held, FLOOR, y)
        state = state._replace(held=state.held | held)
        advanced = clock._replace(elapsed=clock.elapsed + 1, tried=clock.tried + 1)
        moved = m._replace(clock=advanced, random_state=state._replace(steps=state.steps + 1))
        active = clock.span > clock.elapsed
        moved = self._after_a_jump(moved, y, tangents, advanced.now)
        return choose(active, moved, m), active.astype(y.dtype)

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
from gpujax_web.engine import chance
from gpujax_web.engine.chance import FLOOR
from gpujax_web.engine.motion import Args, Motion, Start
from gpujax_web.engine.solvers import Method, Pair
from gpujax_web.engine.system import Noise
from gpujax_web.engine.tangents import along
from gpujax_web.kinds.map import Map
from gpujax_web.kinds.noise import after_a_jump, begun, projected
from gpujax_web.rewrites import wide
from gpujax_web.rewrites.anatomy import Anatomy, examine
from gpujax_web.shapes import Mask, Parameters, Scalar, Tangents, Vector

_RARE = 1e-10  # a density whose powers may underflow, and which is no whole number


@functools.lru_cache(maxsize=64)
def _mended(system: NoisyMap) -> Anatomy:
    assert system.noise
    return examine(system.random, system.noise.densities, flows=False)


class NoisyMap(Map):
    """``calm`` is the field with every draw at 0. ``random`` takes the draws after the parameters."""

    round_steps = 16

    def __init__(
        self,
        calm: Traced,
        random: Traced,
        *,
        densities: np.ndarray,
        angles: np.ndarray,
        removes: bool,
    ) -> None:
        self.random, self.noise = random, Noise(densities, removes, order=0, smooth=True)
        super().__init__(calm, densities=np.zeros_like(densities), angles=angles, forced=True)

    def _identify(self) -> tuple[str, Hashable]:
        assert self.noise
        calm, variant = super()._identify()
        return digest(calm, self.random.jaxpr, self.noise.densities), (variant, self.noise.removes)

    def primed(self, m: Motion, start: Start) -> Motion:
        assert self.noise
        return begun(m, start, self.noise.densities, self.noise.removes)

    def restored(self, weights: Array, y0: Vector, y: Vector, tangents: Tangents) -> Pair:
        return projected(self, weights, y, tangents)

    def _drawn(self, t: Scalar, x: Vector, args: Args, z: Array) -> Vector:
        return self.random(t, x, jnp.concatenate([args.p, z]))

    def spread(self, t: Scalar, x: Vector, args: Args) -> Array:
        draws = jnp.eye(self.random.jaxpr.in_avals[2].size - self.n_params)
        calm = self._drawn(t, x, args, 0 * draws[0])
        return jax.vmap(lambda z: self._drawn(t, x, args, z) - calm)(draws).T

    def _is_left(self, t: Scalar, x: Vector, p: Parameters, following: Vector) -> Mask:
        """Which of the ``following`` states are above 0, even if too small for a float."""
        assert self.noise
        if not (formula := _mended(self).formula):
            return following > 0
        rare = self.noise.densities & (x > 0) & (x < _RARE)
        digits, scales = jnp.where(rare, 1, x), jnp.log(jnp.where(rare, x, 1))
        return jnp.greater(wide.rates(formula, t, [*map(wide.Wide, digits, scales)], p).digits, 0)

    def step(self, m: Motion, method: Method, exact_tangents: bool) -> tuple[Motion, Scalar]:
        clock, state = m.clock, m.chance
        assert state and self.noise
        z = chance.normals(
            state.keys, state.steps, self.random.jaxpr.in_avals[2].size - self.n_params
        )
        mended, p = _mended(self), jnp.concatenate([m.args.p, z])
        y, tangents = along(lambda x: mended.field(clock.now, x, p), m.y, m.tangents)
        low = self.noise.densities & (y >= 0) & (y < FLOOR)
        held = seldom(low.any(), low & self._is_left(clock.now, m.y, p, y), low & False)
        y, state = jnp.where(held, FLOOR, y), state._replace(held=state.held | held)
        ticked = clock._replace(elapsed=clock.elapsed + 1, tried=clock.tried + 1)
        moved = m._replace(clock=ticked, chance=state._replace(steps=state.steps + 1))
        active = clock.span > clock.elapsed
        moved = after_a_jump(moved, y, tangents, ticked.now, self.noise)
        return choose(active, moved, m), active.astype(y.dtype)

"""What noisy flows and maps share: how a path begins, and how it loses species."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.integrate import invariants
from gpujax_web.integrate.random_numbers import NOT_YET, Mode, RandomState
from gpujax_web.integrate.solvers import Pair
from gpujax_web.integrate.state import IntegratorState, Start, State
from gpujax_web.integrate.system import Noise, System
from gpujax_web.shapes import Scalar, Tangents, Vector


def begun(
    m: IntegratorState, start: Start, densities: np.ndarray, removes: bool
) -> IntegratorState:
    threshold, (*keys, h, mode) = jnp.exp(start.log_threshold), start.random_state
    out = densities & (m.y <= threshold)
    lost, y = jnp.where(out, 0.0 if removes else NOT_YET, jnp.inf), jnp.where(out & removes, 0, m.y)
    zero = jnp.zeros(())
    kept = jnp.column_stack([start.invariants, start.invariants @ y])
    state = RandomState(
        keys=jnp.stack(keys), steps=zero, mode=mode, threshold=threshold, lost=lost, rough=zero > 0,
        doubtful=zero > 0, held=y > jnp.inf, invariants=kept, pace=jnp.zeros((2, len(y) + 1)),
    )  # fmt: skip
    control = m.control._replace(h=jnp.where(mode == Mode.COARSE, 2 * h, h))
    return m._replace(state=State(y, y, 0 * y, None), control=control, random_state=state)


def with_losses(
    m: IntegratorState, y: Vector, tangents: Tangents, lost: Vector, noise: Noise
) -> IntegratorState:
    """The cell at a new state. A species counts from when it is first above the threshold."""
    assert m.random_state
    lost = jnp.where((lost == NOT_YET) & (y > m.random_state.threshold), jnp.inf, lost)
    if noise.removes:
        y = jnp.where(lost < jnp.inf, 0, y)
    tangents = jnp.where(noise.densities & (y == 0), 0, tangents)
    m = m._replace(state=State(y, y, m.g, None), random_state=m.random_state._replace(lost=lost))
    return m._replace(tangent=m.tangent._replace(vectors=tangents))


def projected(system: System, weights: Array, y: Vector, tangents: Tangents) -> Pair:
    assert system.noise
    there = ~system.noise.densities | (y > 0)
    return y, invariants.restore(system, weights * there, y, y, tangents)[1]


def after_a_jump(
    m: IntegratorState, y: Vector, tangents: Tangents, t: Scalar, noise: Noise
) -> IntegratorState:
    assert m.random_state
    y = jnp.where(noise.densities & (y < 0), 0, y)
    falls = noise.densities & (y <= m.random_state.threshold) & (m.random_state.lost == jnp.inf)
    return with_losses(m, y, tangents, jnp.where(falls, t, m.random_state.lost), noise)

"""What noisy flows and maps share: how a path begins, and how it loses species."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.engine import totals
from gpujax_web.engine.chance import NOT_YET, Chance, Mode
from gpujax_web.engine.motion import Motion, Start, State
from gpujax_web.engine.solvers import Pair
from gpujax_web.engine.system import Noise, System
from gpujax_web.shapes import Scalar, Tangents, Vector


def begun(m: Motion, start: Start, densities: np.ndarray, removes: bool) -> Motion:
    threshold, (*keys, h, mode) = jnp.exp(start.log_threshold), start.chance
    out = densities & (m.y <= threshold)
    lost, y = jnp.where(out, 0.0 if removes else NOT_YET, jnp.inf), jnp.where(out & removes, 0, m.y)
    zero = jnp.zeros(())
    kept = jnp.column_stack([start.totals, start.totals @ y])
    state = Chance(
        keys=jnp.stack(keys), steps=zero, mode=mode, threshold=threshold, lost=lost, rough=zero > 0,
        doubtful=zero > 0, held=y > jnp.inf, totals=kept, pace=jnp.zeros((2, len(y) + 1)),
    )  # fmt: skip
    control = m.control._replace(h=jnp.where(mode == Mode.COARSE, 2 * h, h))
    return m._replace(state=State(y, y, 0 * y, None), control=control, chance=state)


def with_losses(m: Motion, y: Vector, tangents: Tangents, lost: Vector, noise: Noise) -> Motion:
    """The cell at a new state. A species counts from when it is first above the threshold."""
    assert m.chance
    lost = jnp.where((lost == NOT_YET) & (y > m.chance.threshold), jnp.inf, lost)
    if noise.removes:
        y = jnp.where(lost < jnp.inf, 0, y)
    tangents = jnp.where(noise.densities & (y == 0), 0, tangents)
    m = m._replace(state=State(y, y, m.g, None), chance=m.chance._replace(lost=lost))
    return m._replace(tangent=m.tangent._replace(vectors=tangents))


def projected(system: System, weights: Array, y: Vector, tangents: Tangents) -> Pair:
    assert system.noise
    there = ~system.noise.densities | (y > 0)
    return y, totals.restore(system, weights * there, y, y, tangents)[1]


def after_a_jump(m: Motion, y: Vector, tangents: Tangents, t: Scalar, noise: Noise) -> Motion:
    assert m.chance
    y = jnp.where(noise.densities & (y < 0), 0, y)
    falls = noise.densities & (y <= m.chance.threshold) & (m.chance.lost == jnp.inf)
    return with_losses(m, y, tangents, jnp.where(falls, t, m.chance.lost), noise)

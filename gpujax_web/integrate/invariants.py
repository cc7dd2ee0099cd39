"""Holds a cell on its conserved totals, such as the nutrient in a closed vessel."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gpujax_web.integrate.coordinates import Coordinates
from gpujax_web.shapes import Tangents, Vector

_DRIFT = 1e-3  # a greater departure in one round is not the solver's, and is left as it is


def restore(
    system: Coordinates,
    weights: Float[Array, "total state"],
    y0: Vector,
    y: Vector,
    tangents: Tangents,
) -> tuple[Vector, Tangents]:
    """The nearest state with the totals of ``y0``, and the tangents that change none of them.

    ``weights`` has a row for each total. A row of zeros does nothing.
    """
    x = system.states(y)
    excess = list((weights * (x - system.states(y0))).sum(axis=1))
    normals = list(weights * system.by_kind(x, jnp.ones_like(x)))
    while normals:
        normal, over = normals.pop(), excess.pop()
        squared = (normal * normal).sum()
        dual = jnp.where(squared > 0, normal / squared, 0)
        shift = over * dual
        small = jnp.abs(shift) < _DRIFT * system.by_kind(1 + 0 * y, jnp.abs(y).max() + 0 * y)
        y = y - jnp.where(small.all(), shift, 0)
        tangents = tangents - (tangents * normal).sum(axis=1, keepdims=True) * dual
        for k, other in enumerate(normals):
            overlap = (other * dual).sum()
            normals[k], excess[k] = other - overlap * normal, excess[k] - overlap * over
    return y, tangents

"""Holds a cell on its linear invariants, such as the total nutrient in a closed vessel."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gpujax_web.integrate.coordinates import Coordinates
from gpujax_web.shapes import Tangents, Vector

_DRIFT = 1e-3  # a greater departure in one round is not the solver's, and is left as it is


def restore(
    system: Coordinates,
    weights: Float[Array, "invariant state"],
    y0: Vector,
    y: Vector,
    tangents: Tangents,
) -> tuple[Vector, Tangents]:
    """Project a state onto the invariants of ``y0``, and its tangents onto the directions that keep
    them.

    Each row w of ``weights`` is an invariant w · x, and a row of zeros does nothing. The state takes
    one Newton step of least norm in the integrator's coordinates, y -= r n / |n|², for the residual r
    and the normal n of each invariant in turn. The normals are made orthogonal by Gram-Schmidt on the
    way.
    """
    x = system.states(y)
    residuals = list((weights * (x - system.states(y0))).sum(axis=1))
    normals = list(weights * system.by_kind(x, jnp.ones_like(x)))
    while normals:
        normal, residual = normals.pop(), residuals.pop()
        squared = (normal * normal).sum()
        dual = jnp.where(squared > 0, normal / squared, 0)
        shift = residual * dual
        small = jnp.abs(shift) < _DRIFT * system.by_kind(1 + 0 * y, jnp.abs(y).max() + 0 * y)
        y = y - jnp.where(small.all(), shift, 0)
        tangents = tangents - (tangents * normal).sum(axis=1, keepdims=True) * dual
        for k, other in enumerate(normals):
            overlap = (other * dual).sum()
            normals[k], residuals[k] = other - overlap * normal, residuals[k] - overlap * residual
    return y, tangents

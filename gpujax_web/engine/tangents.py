"""Pushes tangents forward, keeps them at unit length, and measures how much they grew."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.shapes import Mask, Scalar, Tangents, Vector


def generic(k: int, n: int, dtype: str) -> np.ndarray:
    """Orthonormal directions that lie in no subspace that a model's symmetry could preserve."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0][:k].astype(dtype)


def along(
    function: Callable[[Vector], Vector], x: Vector, directions: Tangents
) -> tuple[Vector, Tangents]:
    """A function's value, and its derivative along each row of ``directions``."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(directions)


def unit(vector: Vector, spare: Vector | np.ndarray | float = 0.0) -> tuple[Vector, Scalar]:
    """A vector's direction and length. One that has no direction is replaced by ``spare``."""
    largest = jnp.abs(vector).max()
    scaled = vector / largest
    norm = jnp.sqrt((scaled * scaled).sum())
    usable = jnp.isfinite(norm)
    return jnp.where(usable, scaled / norm, spare), jnp.where(largest == 0, 0, largest * norm)


def _log(length: Array) -> Array:
    return jnp.log(jnp.maximum(length.astype(float), 1e-300))


def transverse(tangent: Vector, flow: Vector, among: Mask) -> tuple[Vector, Scalar]:
    """The tangent's direction across the flow, among some species, and the log of its length.

    The exponent along the flow is 0 whatever the dynamics. Without it, what is left is negative
    on a stable cycle, zero on a torus and positive in chaos.
    """
    along, _ = unit(jnp.where(among, flow, 0))
    tangent = jnp.where(among, tangent, 0)
    spare = jnp.where(among, generic(1, len(tangent), tangent.dtype.name)[0], 0)
    direction, length = unit(tangent - (tangent * along).sum() * along, spare)
    return direction, _log(length)


def orthonormalise(tangents: Tangents) -> tuple[Tangents, Float[Array, " tangent"]]:
    """Modified Gram-Schmidt on the rows, and the log of each one's length."""
    spares = generic(len(tangents), tangents.shape[1], tangents.dtype.name)
    rows, lengths = [], []
    for spare in spares:
        direction, length = unit(tangents[0], spare)
        rest = tangents[1:]
        tangents = rest - (rest * direction).sum(axis=1, keepdims=True) * direction
        rows.append(direction)
        lengths.append(length)
    return jnp.stack(rows), _log(jnp.stack(lengths))

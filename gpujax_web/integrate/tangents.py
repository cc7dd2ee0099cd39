"""Propagates tangent vectors, renormalises them, and measures how much they grew."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.shapes import Flag, Mask, Scalar, Tangents, Vector


class TangentUpdate(NamedTuple):
    """The linear map from old tangents to new ones, which a delay's history must undergo too.

    It is ``mix @ old + lead * flow`` in the states ``among``, and 0 in the others.
    """

    mix: Float[Array, "tangent tangent"]
    lead: Float[Array, " tangent"]
    among: Mask
    wanted: Flag  # whether the history must be updated at all


def generic(k: int, n: int, dtype: str) -> np.ndarray:
    """Return ``k`` fixed orthonormal directions, in no subspace that a model's symmetry could preserve."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0][:k].astype(dtype)


def along(
    function: Callable[[Vector], Vector], x: Vector, directions: Tangents
) -> tuple[Vector, Tangents]:
    """Return a function's value, and its derivative along each row of ``directions``."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(directions)


def unit(vector: Vector, fallback: Vector | np.ndarray | float = 0.0) -> tuple[Vector, Scalar]:
    """Return a vector's direction and length, without overflow. If it has no direction, use ``fallback``."""
    largest = jnp.abs(vector).max()
    scaled = vector / largest
    norm = jnp.sqrt((scaled * scaled).sum())
    usable = jnp.isfinite(norm)
    return jnp.where(usable, scaled / norm, fallback), jnp.where(largest == 0, 0, largest * norm)


def _log(length: Array) -> Array:
    return jnp.log(jnp.maximum(length.astype(float), 1e-300))


def transverse(tangent: Vector, flow: Vector, among: Mask) -> tuple[Vector, Scalar, Scalar]:
    """Split a tangent into its parts across and along the flow, in the states ``among``.

    Returns the direction and the log length of the first, and the second as a lead in time. The
    exponent along the flow is 0 whatever the dynamics. Without it, what is left is negative on a stable
    cycle, zero on a torus and positive in chaos.
    """
    heading, speed = unit(jnp.where(among, flow, 0))
    tangent = jnp.where(among, tangent, 0)
    fallback = jnp.where(among, generic(1, len(tangent), tangent.dtype.name)[0], 0)
    part = (tangent * heading).sum()
    direction, length = unit(tangent - part * heading, fallback)
    return direction, _log(length), jnp.where(speed > 0, part / speed, 0)


def rescaled(growth: Scalar, lead: Scalar, among: Mask, wanted: Flag) -> TangentUpdate:
    """Return the update of one tangent that lost its lead and was normalised, as by ``transverse``."""
    factor = jnp.where(growth > _log(jnp.zeros(())), jnp.exp(-growth), jnp.nan)
    return TangentUpdate(factor[None, None], -(factor * lead)[None], among, wanted)


def change_of_basis(old: Tangents, new: Tangents, wanted: Flag) -> TangentUpdate:
    """Return the update that took the tangents ``old`` to their orthonormalised form ``new``."""
    mix = jax.scipy.linalg.solve_triangular(
        old @ new.T, jnp.eye(len(old), dtype=old.dtype), lower=True
    )
    return TangentUpdate(mix, jnp.zeros(len(old)), jnp.ones(old.shape[1], bool), wanted)


def orthonormalise(tangents: Tangents) -> tuple[Tangents, Float[Array, " tangent"]]:
    """Orthonormalise the rows by modified Gram-Schmidt, and return the log of each one's length too.

    The sums of these logs give the Lyapunov spectrum (Benettin and others 1980).
    """
    fallbacks = generic(len(tangents), tangents.shape[1], tangents.dtype.name)
    rows, lengths = [], []
    for fallback in fallbacks:
        direction, length = unit(tangents[0], fallback)
        others = tangents[1:]
        tangents = others - (others * direction).sum(axis=1, keepdims=True) * direction
        rows.append(direction)
        lengths.append(length)
    return jnp.stack(rows), _log(jnp.stack(lengths))

"""Pushes tangents forward, keeps them at unit length, and measures how much they grew."""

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
    """How new tangents came from old ones: ``mix @ old + lead * flow``, and 0 but ``among`` some states."""

    mix: Float[Array, "tangent tangent"]
    lead: Float[Array, " tangent"]
    among: Mask
    wanted: Flag  # or else nobody needs to know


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


def transverse(tangent: Vector, flow: Vector, among: Mask) -> tuple[Vector, Scalar, Scalar]:
    """The tangent's direction across the flow, among some species; the log of its length; and its lead.

    The exponent along the flow is 0 whatever the dynamics. Without it, what is left is negative
    on a stable cycle, zero on a torus and positive in chaos.
    """
    along, speed = unit(jnp.where(among, flow, 0))
    tangent = jnp.where(among, tangent, 0)
    spare = jnp.where(among, generic(1, len(tangent), tangent.dtype.name)[0], 0)
    part = (tangent * along).sum()
    direction, length = unit(tangent - part * along, spare)
    return direction, _log(length), jnp.where(speed > 0, part / speed, 0)


def rescaled(growth: Scalar, lead: Scalar, among: Mask, wanted: Flag) -> TangentUpdate:
    """Of one tangent, from what ``transverse`` gives."""
    factor = jnp.where(growth > _log(jnp.zeros(())), jnp.exp(-growth), jnp.nan)
    return TangentUpdate(factor[None, None], -(factor * lead)[None], among, wanted)


def mixed(old: Tangents, new: Tangents, wanted: Flag) -> TangentUpdate:
    """Of tangents that were orthonormalised."""
    mix = jax.scipy.linalg.solve_triangular(
        old @ new.T, jnp.eye(len(old), dtype=old.dtype), lower=True
    )
    return TangentUpdate(mix, jnp.zeros(len(old)), jnp.ones(old.shape[1], bool), wanted)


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

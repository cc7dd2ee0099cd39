"""Keeps tangents at unit length, and measures how much they grew."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from gpujax_web.engine.stepping import generic


def unit(vector: Any, spare: Any = 0.0) -> tuple[Any, Any]:
    """A vector's direction and length. One that has no direction is replaced by ``spare``."""
    largest = jnp.abs(vector).max()
    scaled = vector / largest
    norm = jnp.sqrt((scaled * scaled).sum())
    usable = jnp.isfinite(norm)
    return jnp.where(usable, scaled / norm, spare), jnp.where(largest == 0, 0, largest * norm)


def _log(length: Any) -> Any:
    return jnp.log(jnp.maximum(length.astype(float), 1e-300))


def transverse(tangent: Any, flow: Any, among: Any) -> tuple[Any, Any]:
    """The tangent's direction across the flow, among some species, and the log of its length.

    The exponent along the flow is 0 whatever the dynamics. Without it, what is left is negative
    on a stable cycle, zero on a torus and positive in chaos.
    """
    along, _ = unit(jnp.where(among, flow, 0))
    tangent = jnp.where(among, tangent, 0)
    spare = jnp.where(among, generic(1, len(tangent), tangent.dtype.name)[0], 0)
    direction, length = unit(tangent - (tangent * along).sum() * along, spare)
    return direction, _log(length)


def orthonormalise(tangents: Any) -> tuple[Any, Any]:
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

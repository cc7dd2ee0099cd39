"""Statistics over time of any numbers that follow from the state, gathered step by step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.program import choose, larger, smaller
from gpujax_web.engine.motion import Motion
from gpujax_web.engine.system import System
from gpujax_web.shapes import Leaf, Parameters, Scalar, Vector

_REACH = 0.15**0.5
_SHARES, _WEIGHTS = 0.5 + _REACH * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18  # Gauss's


class Tally(NamedTuple, Generic[Leaf]):
    """Integrals are about the first values, which keeps the digits of a small variance."""

    time: Float[Leaf, ""]
    origin: Float[Leaf, " measure"]
    first: Float[Leaf, " measure"]
    second: Float[Leaf, " measure"]
    low: Float[Leaf, " measure"]
    high: Float[Leaf, " measure"]

    @staticmethod
    def at(values: Array) -> Tally:
        zero = jnp.zeros_like(values)
        return Tally(
            jnp.zeros(()), jnp.where(jnp.isfinite(values), values, 0), zero, zero, values, values
        )


def with_instant(tally: Tally, values: Array) -> Tally:
    return tally._replace(low=jnp.minimum(tally.low, values), high=jnp.maximum(tally.high, values))


def with_step(
    tally: Tally,
    measures: Callable[[Scalar, Vector, Parameters], Array],
    system: System,
    before: Motion,
    after: Motion,
    h: Scalar,
) -> Tally:
    def at(share: float) -> Array:
        y = system.between(before.state, after.state, h, jnp.asarray(share))
        return measures(system.moment(before.clock.now, h, share), system.states(y), before.args.p)

    a, b, c = values = jnp.stack([at(share) for share in _SHARES])
    # A parabola gives a peak between them. One that leaps, as a threshold does, is not smooth enough.
    curve, slope = a - 2 * b + c, (c - a) / 2
    peak = b - slope * slope / (2 * curve)
    smooth = (jnp.abs(slope) < jnp.abs(curve) * 0.5 / _REACH) & (a != b) & (b != c)
    ends = jnp.stack([a, b, c, at(1), jnp.where(smooth, peak, b)])
    offsets, weights = values - tally.origin, h * _WEIGHTS[:, None]
    new = Tally(
        tally.time + h,
        tally.origin,
        tally.first + (weights * offsets).sum(axis=0),
        tally.second + (weights * offsets * offsets).sum(axis=0),
        jnp.minimum(tally.low, ends.min(axis=0)),
        jnp.maximum(tally.high, ends.max(axis=0)),
    )
    return choose(h > 0, new, tally)


def with_ends(tally: Tally, system: System, first: Array, last: Array, h: Scalar) -> Tally:
    """From the values at a step's two ends alone, as noise leaves nothing smooth between them."""
    late = h * system.moment(jnp.zeros(()), jnp.ones(()), 0.5)
    (a, b), early = (it - tally.origin for it in (first, last)), h - late
    return Tally(
        tally.time + h,
        tally.origin,
        tally.first + early * a + late * b,
        tally.second + early * a * a + late * b * b,
        smaller(last, tally.low),
        larger(last, tally.high),
    )


@np.errstate(all="ignore")
def statistics(tally: Tally[np.ndarray]) -> dict[str, np.ndarray]:
    """By cell and measure."""
    shift = tally.first / tally.time[..., None]
    variance = (tally.second / tally.time[..., None] - shift * shift).clip(0)
    return {
        "mean": tally.origin + shift,
        "sd": np.sqrt(variance),
        "minimum": tally.low,
        "maximum": tally.high,
    }

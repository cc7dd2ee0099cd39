"""Statistics over time of any numbers that follow from the state, gathered step by step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.program import choose, larger, smaller
from gpujax_web.integrate.state import IntegratorState
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Leaf, Parameters, Scalar, Vector

_REACH = 0.15**0.5
_SHARES, _WEIGHTS = 0.5 + _REACH * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18  # Gauss's


class RunningStatistics(NamedTuple, Generic[Leaf]):
    """Integrals are about the first values, which keeps the digits of a small variance."""

    time: Float[Leaf, ""]
    origin: Float[Leaf, " measure"]
    first: Float[Leaf, " measure"]
    second: Float[Leaf, " measure"]
    low: Float[Leaf, " measure"]
    high: Float[Leaf, " measure"]

    @staticmethod
    def at(values: Array) -> RunningStatistics:
        zero = jnp.zeros_like(values)
        return RunningStatistics(
            jnp.zeros(()), jnp.where(jnp.isfinite(values), values, 0), zero, zero, values, values
        )


def with_instant(statistics: RunningStatistics, values: Array) -> RunningStatistics:
    return statistics._replace(
        low=jnp.minimum(statistics.low, values), high=jnp.maximum(statistics.high, values)
    )


def with_step(
    statistics: RunningStatistics,
    measures: Callable[[Scalar, Vector, Parameters], Array],
    system: System,
    before: IntegratorState,
    after: IntegratorState,
    h: Scalar,
) -> RunningStatistics:
    def at(share: float) -> Array:
        y = system.between(before.state, after.state, h, jnp.asarray(share))
        return measures(system.moment(before.clock.now, h, share), system.states(y), before.args.p)

    a, b, c = values = jnp.stack([at(share) for share in _SHARES])
    # A parabola gives a peak between them. One that leaps, as a threshold does, is not smooth enough.
    curve, slope = a - 2 * b + c, (c - a) / 2
    peak = b - slope * slope / (2 * curve)
    smooth = (jnp.abs(slope) < jnp.abs(curve) * 0.5 / _REACH) & (a != b) & (b != c)
    ends = jnp.stack([a, b, c, at(1), jnp.where(smooth, peak, b)])
    offsets, weights = values - statistics.origin, h * _WEIGHTS[:, None]
    new = RunningStatistics(
        statistics.time + h,
        statistics.origin,
        statistics.first + (weights * offsets).sum(axis=0),
        statistics.second + (weights * offsets * offsets).sum(axis=0),
        jnp.minimum(statistics.low, ends.min(axis=0)),
        jnp.maximum(statistics.high, ends.max(axis=0)),
    )
    return choose(h > 0, new, statistics)


def with_ends(
    statistics: RunningStatistics, system: System, first: Array, last: Array, h: Scalar
) -> RunningStatistics:
    """From the values at a step's two ends alone, as noise leaves nothing smooth between them."""
    late = h * system.moment(jnp.zeros(()), jnp.ones(()), 0.5)
    (a, b), early = (it - statistics.origin for it in (first, last)), h - late
    return RunningStatistics(
        statistics.time + h,
        statistics.origin,
        statistics.first + early * a + late * b,
        statistics.second + early * a * a + late * b * b,
        smaller(last, statistics.low),
        larger(last, statistics.high),
    )


@np.errstate(all="ignore")
def summarise(statistics: RunningStatistics[np.ndarray]) -> dict[str, np.ndarray]:
    """By cell and measure."""
    shift = statistics.first / statistics.time[..., None]
    variance = (statistics.second / statistics.time[..., None] - shift * shift).clip(0)
    return {
        "mean": statistics.origin + shift,
        "sd": np.sqrt(variance),
        "minimum": statistics.low,
        "maximum": statistics.high,
    }

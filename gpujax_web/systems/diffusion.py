"""What noise alone does to a state in a short time. Each rule keeps the mean, as Itô's noise does."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from gpujax_web.compiler.elementary import fitted
from gpujax_web.compiler.program import larger, quick_exp, seldom, smaller

_ATOM = 1.5  # the variance over the squared mean, above which a density may become exactly 0
# The logarithm of the chance to exceed a normal number, to 1e-7. Below this range a density is 0 in any case.
_TAIL = fitted(lambda z: scipy.special.log_ndtr(-3 - 4 * z), 16, -1, 1)
_UNLIKELY = 16  # e-folds, below 1, of a chance to have crossed that is not worth a draw


def proportional(x: Array, change: Array, variance: Array) -> Array:
    """Exact for ``σ x dW``. ``change`` and ``variance`` are relative to ``x``."""
    return x * quick_exp(change - variance / 2)


def demographic(x: Array, change: Array, variance: Array) -> Array:
    """Andersen's (2008) law, of the right variance: a squared normal, or else 0 or an exponential."""
    room = 2 - smaller(variance, _ATOM + 0 * x)
    spread = room + jnp.sqrt(2 * room)
    usual = x * (jnp.sqrt(spread) + change) ** 2 / (spread + variance)
    near = (variance > _ATOM) & (x > 0)
    z = jnp.clip((change / jnp.sqrt(variance) - 3) / 4, -1, 1)
    excess = -jnp.polyval(_TAIL[::-1], z, unroll=32) - jnp.log((variance + 1) / 2)
    return seldom(
        near.any(), jnp.where(near, x * (variance + 1) / 2 * larger(excess, 0 * x), usual), usual
    )


def may_cross(low: Array, threshold: Array, x: Array, variance: Array, rooted: np.ndarray) -> Array:
    """A cheap bound. ``variance`` is a step's, relative to ``x``. ``rooted`` noise goes as ``√x``."""
    reach = _UNLIKELY / 2 * variance
    far = jnp.where(rooted, 2 * threshold + reach * x / 2, threshold * (2 + reach) * (1 + reach))
    return (low <= threshold) | ((low < far) & (threshold > 0))


def distance(to: Array, threshold: Array, x: Array, rooted: np.ndarray) -> Array:
    """From the threshold, on a scale where the noise is everywhere as its relative size is at ``x``."""
    if not rooted.any():
        return jnp.log(to / threshold)
    by_roots = 2 * (jnp.sqrt(to) - jnp.sqrt(threshold)) / jnp.sqrt(x)
    return by_roots if rooted.all() else jnp.where(rooted, by_roots, jnp.log(to / threshold))


def passage(before: Array, after: Array, variance: Array) -> Array:
    """The mean share of a step that a Brownian bridge takes to first reach the threshold.

    That is ``before`` times Mills' ratio of the whole way, here by Boyd's bound, which is good to 1.2%.
    """
    way = before + jnp.abs(after)
    return np.pi * before / ((np.pi - 1) * way + jnp.sqrt(way * way + 2 * np.pi * variance))

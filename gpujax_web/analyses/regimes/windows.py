"""Statistics over the observed window, for cells that do not settle exactly.

A window has 16 batches. If it leaves the cell undecided, another twice as long follows it.
"""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.compiler.program import choose, seldom
from gpujax_web.integrate.state import BATCHES, Extent, Start
from gpujax_web.shapes import Either, Flag, Leaf, Scalar, Vector


class Window(NamedTuple):
    start: Scalar
    length: Scalar
    number: Scalar  # 1 for the first
    batch: Scalar  # -1 during the transient
    low: Float[Array, "quarter state"]
    high: Float[Array, "quarter state"]
    growth: Scalar  # the log of the tangent's length
    # Its average over each batch, which smooths out the swings within a cycle.
    levels: Float[Array, " batch"]
    blind: Flag  # some of it went without the tangent, whose growth then means nothing

    @classmethod
    def opening(
        cls, start: Scalar, length: Scalar, number: Scalar | int, batch: Scalar | int, n: int
    ) -> Window:
        start, length, number, batch = (
            jnp.asarray(a, float) for a in (start, length, number, batch)
        )
        bound = jnp.full((4, n), jnp.inf, float)
        return cls(
            start=start, length=length, number=number, batch=batch, low=bound, high=-bound,
            growth=jnp.zeros(()), levels=jnp.zeros(BATCHES), blind=jnp.zeros((), bool),
        )  # fmt: skip

    @property
    def due(self) -> Scalar:
        return self.start + self.length * ((self.batch + 1) / BATCHES)

    @property
    def complete(self) -> Flag:
        return self.batch >= BATCHES


def trend(levels: Either) -> tuple[Either, Either]:
    """Growth over a window and its standard error, from its level in each batch (axis 0)."""
    gains = levels[1:] - levels[:-1]
    variance = ((gains - gains.mean(axis=0)) ** 2).sum(axis=0) / (BATCHES - 2)
    # Averaging within batches hides a third of the variance of a random walk's increments.
    return BATCHES * gains.mean(axis=0), (1.5 * BATCHES * variance) ** 0.5


class Summary(NamedTuple, Generic[Leaf]):
    """The last window."""

    end: Float[Leaf, ""]
    length: Float[Leaf, ""]
    growth: Float[Leaf, ""]  # of the tangent, in e-folds
    error: Float[Leaf, ""]
    blind: Bool[Leaf, ""]
    shrinkage: Float[Leaf, ""]  # of the orbit from the first quarter to the last, in e-folds


def summary(window: Window) -> Summary:
    (growth, error), widths = trend(window.levels), (window.high - window.low).max(axis=1)
    end, shrinkage = window.start + window.length, jnp.log(widths[0] / widths[3])
    return Summary(end, window.length, growth, error, window.blind, shrinkage)


def begin(start: Start) -> Window:
    batch = jnp.where(start.transient > 0, -1, 0)
    return Window.opening(start.transient, start.window, 1, batch, len(start.y))


def review(
    window: Window, t: Scalar, duration: Scalar, extent: Extent, growth: Scalar, blind: Flag
) -> Window:
    """Add a round that ended at ``t``. No round runs past the end of a batch."""
    quarter = (jnp.arange(4.0) == jnp.floor(window.batch / 4))[:, None]
    level = (window.growth + growth / 2) * duration * BATCHES / window.length
    return window._replace(
        batch=window.batch + (t >= window.due),
        low=jnp.where(quarter, jnp.minimum(window.low, extent.low), window.low),
        high=jnp.where(quarter, jnp.maximum(window.high, extent.high), window.high),
        growth=jnp.where(window.batch < 0, 0, window.growth + growth),
        levels=window.levels + jnp.where(jnp.arange(float(BATCHES)) == window.batch, level, 0),
        blind=(window.blind | blind) & (window.batch >= 0),
    )


def renew(window: Window) -> Window:
    """The next window, if this one is complete."""
    end, n = window.start + window.length, window.low.shape[1]
    following = Window.opening(end, 2 * window.length, window.number + 1, 0, n)
    return seldom(window.complete, following, window)


class Dips(NamedTuple):
    """Each species' dips between recoveries. Towards a heteroclinic cycle they deepen for ever."""

    trough: Vector
    depth: Vector  # of the last finished dip
    gain: Vector  # how much deeper that was than the one before
    run: Vector  # dips in a row whose gain did not shrink

    @classmethod
    def at(cls, y: Vector) -> Dips:
        zero = jnp.zeros_like(y)
        return cls(trough=y, depth=zero, gain=zero, run=zero)

    def review(self, y: Vector, extent: Extent, top: Vector) -> Dips:
        trough = jnp.minimum(self.trough, extent.low)
        recovered = (extent.high > top - limit.RECOVERED) & (self.trough < top - limit.DIP_DEPTH)
        depth = top - trough
        gain = depth - self.depth
        deepened = gain > jnp.maximum(limit.UNSHRUNK * self.gain, limit.DEEPENING)
        ended = Dips(trough=y, depth=depth, gain=gain, run=jnp.where(deepened, self.run + 1, 0))
        return choose(recovered, ended, self._replace(trough=trough))

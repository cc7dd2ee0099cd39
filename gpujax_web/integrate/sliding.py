"""Notices that a state slides along a switch, and which tangents point off it.

Sliding shrinks those to nothing at once. To follow that accurately would take steps as short as
the switch's layer is thin, even with an implicit solver.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from gpujax_web.integrate.tangents import generic
from gpujax_web.shapes import Flag, Scalar, Tangents

_HELD = 30  # e-folds of contraction in a layer. Crossing one gives the log of a ratio of speeds
_IN_SEVERAL = 0.01  # the share that counts where layers meet, since one may only be crossed, slowly
# A tangent's rate beside the layer's. One along the switch has only the solver's error.
_OFF_THE_SWITCH = 0.3


class Slide(NamedTuple):
    pull: Scalar  # the rate at which the layer drew states in when the round began; 0 outside
    off: Bool[Array, " tangent"]  # the tangents that then pointed off the switch
    folds: Scalar  # the layer's contraction since the state entered it

    @property
    def held(self) -> Flag:
        return self.folds > _HELD

    @property
    def collapsing(self) -> Bool[Array, " tangent"]:
        return self.held & self.off

    def aimed(
        self,
        inside: Array,
        turn: Callable[[Tangents], Tangents],
        tangents: Tangents,
        rates: Tangents,
    ) -> Slide:
        """``turn`` applies the Jacobian, which in a layer has one direction that dwarfs the rest."""
        towards = turn(jnp.asarray(generic(len(tangents), tangents.shape[1], tangents.dtype.name)))
        pull = -(turn(towards) * towards).sum() / (towards * towards).sum()
        size, speed = jnp.abs(tangents).max(axis=1), jnp.abs(rates).max(axis=1)
        drawn = inside.any() & (pull > 0)
        return self._replace(
            pull=jnp.where(drawn, pull, 0), off=drawn & (speed > _OFF_THE_SWITCH * pull * size)
        )

    def after(self, h: Scalar, was_inside: Array, inside: Array) -> Slide:
        """A step, from whether the state was in each layer at its two ends."""
        stayed = inside.any() & (inside == was_inside).all()
        folds = self.folds + h * self.pull * jnp.where(inside.sum() > 1, _IN_SEVERAL, 1)
        return self._replace(pull=stayed * self.pull, folds=stayed * folds)

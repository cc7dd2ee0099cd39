"""A map, in the engine's coordinates: the next generation, or the state after a pulse."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from gpujax_web.compiler.program import subroutine
from gpujax_web.engine.system import ABSENT, Args, System, along

NEGATIVE = -jnp.inf  # stands for the logarithm of a density below 0
_NONE_LEFT = -1e20  # a logarithm that only a power of 0 can have


class Map(System):
    """Its ``rates`` are the changes over one generation, and it is always in its deep form."""

    discrete = True

    def _prepare(self) -> None:
        self.advance = subroutine(self._advance)
        self.rates = self._rates

    def states(self, y: Any) -> Any:
        return self.by_kind(jnp.exp(y), y)

    def _rates(self, t: Any, y: Any, tangents: Any, args: Args) -> tuple[Any, Any]:
        following, turned = self.advance(t, y, tangents, args)
        return following - y, turned - tangents

    def _advance(self, t: Any, y: Any, tangents: Any, args: Args) -> tuple[Any, Any]:
        """The next state and its tangents."""

        def following(y: Any) -> Any:
            if self.anatomy.formula and self.densities.any():
                digits, scale = self.wide_field(t, y, args.p)
            else:
                digits, scale = self.field(t, self.states(y), args.p), jnp.zeros_like(y)
            logarithm = jnp.log(jnp.where(digits <= 0, 1, digits)) + scale
            logarithm = jnp.where((digits == 0) | (logarithm < _NONE_LEFT), ABSENT, logarithm)
            if self.form.sealed:
                logarithm = jnp.where(self.absent(y), ABSENT, logarithm)
            return self.by_kind(jnp.where(digits < 0, NEGATIVE, logarithm), digits * jnp.exp(scale))

        after, turned = along(following, y, tangents)
        if args.plain is not None:
            turned *= jnp.where(args.plain, jnp.exp(jnp.minimum(after - y, -self.floor)), 1)
        return after, turned

"""Discrete generations: the field gives the next state. Its rates are the changes over a generation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array

from gpujax_web.compiler.program import choose, own_log, subroutine
from gpujax_web.integrate.coordinates import ABSENT, NEGATIVE, array_module
from gpujax_web.integrate.solvers import Method
from gpujax_web.integrate.state import Args, Clock, Extent, IntegratorState, State
from gpujax_web.integrate.system import Ability, System
from gpujax_web.integrate.tangents import along
from gpujax_web.rewrites.structure import Structure, examine
from gpujax_web.shapes import Either, Mask, Scalar, Tangents, Vector
from gpujax_web.systems.stability import MapStability

_LOG_OF_ZERO = -1e20  # a logarithm that only a power of 0 can have
_ROUNDING = 2e-14  # of a density, on its way into a logarithm and back


def _rounded(y: Vector) -> tuple[Vector, Mask]:
    """Recover the whole numbers, or those of six decimals, whose logarithms these are; and tell which
    are.
    """
    x = jnp.exp(y)
    whole, decimal = jnp.floor(x + 0.5), jnp.floor(x * 1e6 + 0.5) / 1e6
    nearest = jnp.where(jnp.abs(whole - x) < _ROUNDING * x, whole, decimal)
    return nearest, jnp.abs(nearest - x) < _ROUNDING * x


class Map(System):
    """A map x -> F(t, x). It has no floor, and its deep form differs only in having no ``linear_form``."""

    cannot = {
        Ability.SOLVER: "A map has no solver.",
        Ability.FLOAT32: "A map is always computed in float64.",
        Ability.SECTION: "A map is a section already. Drop section=, and read `iterates`.",
    }
    own_period = 1.0
    independent_steps = chaotic_from = 1
    round_steps = 80
    empties = True
    linear_stability = MapStability()

    def _identify(self) -> tuple[str, Hashable]:
        return self._hashed(True, None)

    def _examine(self) -> Structure:
        structure = examine(self.original, self.densities, flows=False)
        return dataclasses.replace(structure, depends_on_floor=False)

    def _prepare(self) -> None:
        self.advance = subroutine(self._advance)
        self.rates = self._rates

    @property
    def linear_form(self) -> System | None:
        """The form in plain densities, unless the field rounds or the form is deep or sealed.

        A field that rounds is stepped in logarithms, where ``_as_wide`` recovers its whole numbers.
        """
        suited = self.structure.formula and self.densities.any() and not self.structure.stepped
        if suited and not (self.form.deep or self.form.sealed):
            return self.formed(plain=True)
        return None

    @property
    def with_same_rates(self) -> System:
        return self.formed(deep=False) if self.form.deep else self

    def states(self, y: Vector) -> Vector:
        return self.by_kind(jnp.exp(y), y)

    def _rates(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        following, new_tangents = self.advance(t, y, tangents, args)
        return following - y, new_tangents - tangents

    def _advance(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        """Return the next state and its tangents."""

        def following(y: Vector) -> Vector:
            if not self.densities.any():
                return self.field(t, y, args.p)
            if self.structure.formula:
                digits, scale = self.wide_field(t, y, args.p, self._as_wide(y))
            else:
                digits, scale = self.field(t, self.states(y), args.p), jnp.zeros_like(y)
            logarithm = own_log(jnp.where(digits <= 0, 1, digits)) + scale
            logarithm = jnp.where((digits == 0) | (logarithm < _LOG_OF_ZERO), ABSENT, logarithm)
            if self.form.sealed:
                logarithm = jnp.where(self.absent(y), ABSENT, logarithm)
            return self.by_kind(jnp.where(digits < 0, NEGATIVE, logarithm), digits * jnp.exp(scale))

        after, new_tangents = along(following, y, tangents)
        if args.plain is not None:  # δx of a stage that is all but empty can still grow
            at = self.by_kind(jnp.maximum(y, self.floor), y)
            there, new_tangents = along(
                following, at, tangents * jnp.where(args.plain, jnp.exp(-at), 1)
            )
            new_tangents *= jnp.where(args.plain, jnp.exp(there), 1)
        if self.angles.any() and not self.form.raw:  # the shorter way round
            after = jnp.where(self.angles, y + self.wrapped(after - y), after)
        return after, new_tangents

    def _as_wide(self, y: Vector) -> tuple[Vector, Vector] | None:
        """Split densities into digits and scales that keep round numbers exact, if the field needs
        that.

        A field that rounds or compares must see 1000 as 1000, and not as 999.9999999999998.
        """
        if not self.structure.stepped:
            return None
        fixed = jax.lax.stop_gradient(y)
        nearest, exact = _rounded(fixed)
        return jnp.where(exact, nearest * (1 + (y - fixed)), 1), jnp.where(exact, 0, y)

    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        """Advance one generation, after which ``g`` is the change over it."""
        clock = m.clock
        active = (clock.span > clock.elapsed) & ((m.y > NEGATIVE) | ~self.densities).all()
        y, tangents = self.advance(clock.now, m.y, m.tangents, m.args)
        y, g = self.removed(m, y, y - m.y, 0)
        moved = m._replace(
            clock=clock._replace(elapsed=clock.elapsed + 1, tried=clock.tried + 1),
            state=State(y, self.states(y), g, None),
            tangent=m.tangent._replace(vectors=jnp.where(m.tangent.idle, m.tangents, tangents)),
        )
        return choose(active, moved, m), active.astype(y.dtype)

    def arrival(self, clock: Clock) -> Scalar:
        return clock.t + clock.elapsed

    def between(self, before: State, after: State, h: Scalar, share: Array) -> Vector:
        return after.y

    def step_extent(self, before: State, after: State, h: Scalar) -> Extent:
        peaks = ((before.g > 0) & ~(after.g > 0)).astype(h.dtype)
        return Extent(after.y, after.y, h * after.x, peaks)

    def time_at(self, t: Scalar, h: Scalar, share: float) -> Scalar:
        return t + h

    def instants(self, times: Either) -> Either:
        return array_module(times).floor(times)

    def whole(self, duration: float, parts: int) -> float:
        return parts * math.ceil(duration / parts)

    def refreshed(self, m: IntegratorState) -> IntegratorState:
        return m._replace(state=m.state._replace(x=self.states(m.y)))

    def tangent_rates(self, m: IntegratorState, tangents: Tangents) -> Tangents:
        return tangents

    def net(self, rates: Either) -> Either:
        return self.wrapped(rates)

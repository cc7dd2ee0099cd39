"""Differential equations, with or without seasons and switches: adaptive steps of a Diffrax solver."""

from __future__ import annotations

import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array

from gpujax_web.compiler.program import choose, larger, smaller
from gpujax_web.integrate.coordinates import INFLOW
from gpujax_web.integrate.solvers import Method, Pair, Step
from gpujax_web.integrate.state import Args, Clock, Extent, IntegratorState, State, Tangent
from gpujax_web.integrate.system import System
from gpujax_web.integrate.tangents import along
from gpujax_web.rewrites.structure import Structure, examine
from gpujax_web.shapes import Scalar, Tangents, Vector
from gpujax_web.systems.stability import FlowStability

_LEAP = 100  # the error charged to a step over a switch, which makes the next one a third as long
_INSTANT = 16  # roundings of the time
_TANGENT_SLACK = 100  # tangents may be this much less accurate than the state


def _rough_log(x: Scalar) -> Scalar:
    """A logarithm good to 0.03, read off the bits of a float: ample for choosing a step size."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    return (bits.astype(x.dtype) * 2.0**-23 - 126.957) * math.log(2)


def _rough_exp(x: Scalar) -> Scalar:
    """Exact near 0, and held between 1/4 and 5."""
    x = jnp.clip(x, -2, 1.7)
    return (1 + x * (0.5 + 0.125 * x)) ** 2


class Flow(System):
    independent_steps, round_steps = 4, 32
    chaotic_from = 3  # by Poincaré and Bendixson
    linear_stability = FlowStability()

    def _identify(self) -> tuple[str, Hashable]:
        return self._hashed(False, None)

    def _examine(self) -> Structure:
        return examine(self.original, self.densities, flows=True)

    def _rates(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        g, turning = (self._deep if self.form.deep else self._floored)(t, y, tangents, args)
        if self.form.sealed or self.form.deep:
            held = self.absent(y) & ((g < INFLOW) | self.form.sealed)
            return jnp.where(held, 0, g), jnp.where(held, 0, turning)
        return g, turning

    def _floored(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        def field(x: Vector) -> Vector:
            return self.field(t, x, args.p)

        if not self.densities.any():
            return along(field, y, tangents)
        x, felt = self.states(y), self.structure.feels_the_floor
        relative = jnp.where(y > self.floor, tangents, 0) if felt else tangents
        directions, growth = self.by_kind(x * relative, tangents), self.structure.per_capita
        if args.plain is None and growth and not self.form.verbatim:
            return along(lambda x: growth(t, x, args.p), x, directions)
        plain = ~self.densities if args.plain is None else args.plain | ~self.densities
        f, df = along(field, x, jnp.where(plain, tangents, directions))
        return self.by_kind(f / x, f), jnp.where(plain, df, (df - f * relative) / x)

    def _deep(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        def growth(y: Vector) -> Vector:
            digits, scale = self.wide_field(t, y, args.p)
            # A density that is emptied in finite time falls no faster than it would at the floor.
            return digits * jnp.exp(jnp.minimum(scale - self.by_kind(y, 0), -self.floor))

        g, turning = along(growth, y, tangents)
        return g, self._as_absolute(turning, g, tangents, args)

    def _as_absolute(
        self, turning: Tangents, g: Vector, tangents: Tangents, args: Args
    ) -> Tangents:
        """δx grows faster than δx/x by the species' own rate."""
        return turning if args.plain is None else turning + jnp.where(args.plain, g * tangents, 0)

    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        def field(s: Scalar, pair: Pair) -> Pair:
            return self.rates(m.clock.now + s, *pair, m.args)

        h = smaller(m.clock.span - m.clock.elapsed, m.control.h)
        step = method.step(field, h, (m.y, m.tangents), (m.g, m.tangent.rates))
        return self._accept_or_reject(m, h, step, method, exact_tangents)

    def _accept_or_reject(
        self, m: IntegratorState, h: Scalar, step: Step, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        """Accepts or rejects a step, and chooses the next."""
        clock, state, tangent, control, args, *_ = m
        (y, tangents), (g, turning), errors, _ = step
        left = clock.span - clock.elapsed
        active, landing = left > 0, h >= left
        error = self._error(m, y, errors[0])
        if exact_tangents:  # the state alone would let steps grow at an equilibrium
            other = _tangent_error(tangent, tangents, errors[1], method)
            error = jnp.where((other > error) & ~tangent.idle, other, error)  # NaN stops nothing
        error /= control.rtol
        y, g = self.removed(m, y, g, h)
        x, slide = self.states(y), tangent.slide
        sides = self.sides(clock.now + h, x, args)
        tick = 2 * jnp.finfo(h.dtype).eps * (jnp.abs(clock.field_time) + clock.elapsed)
        # A step over a whole layer would hide it from the tangent. Only a jump takes no time for that.
        if sides and state.sides and slide:
            leapt = ((sides.side != state.sides.side) & ~(sides.inside & state.sides.inside)).any()
            error = jnp.where(leapt & (h > _INSTANT * tick), jnp.maximum(error, _LEAP), error)
            slide = slide.after(h, state.sides.inside, sides.inside)
        finite = jnp.isfinite(error + g.sum())
        accepted = active & finite & (error <= 1)
        # A proportional-integral rule, which keeps rejections rare at the stability limit.
        log_error = _rough_log(jnp.where(finite, jnp.clip(error, 1e-8, 1e8), 1e8))
        memory = jnp.where(accepted, 0.2 * control.log_error, 0)
        change = math.log(0.9) + (memory - 0.85 * log_error) / method.error_order
        proposal = smaller(control.h_max, h * _rough_exp(change))
        scale = jnp.where(m.y * y < 0, larger(control.scale, jnp.abs(m.y - y)), control.scale)
        learnt = control._replace(
            scale=self.by_kind(control.scale, scale), log_error=jnp.maximum(log_error, -9)
        )
        # A jump in the field that no step can resolve (a pulse into an empty vessel) is crossed.
        stayed = clock.elapsed + jnp.where(active & (h < tick), tick, 0)
        turned = tangent._replace(vectors=tangents, rates=turning)
        after = m._replace(
            clock=clock._replace(
                elapsed=choose(accepted, jnp.where(landing, clock.span, clock.elapsed + h), stayed),
                tried=clock.tried + active,
                nonfinite=clock.nonfinite + (active & ~finite),
            ),
            state=choose(accepted, State(y, x, g, sides), state),
            tangent=choose(accepted & ~tangent.idle, turned, tangent)._replace(
                slide=choose(accepted, slide, tangent.slide)
            ),
            control=choose(accepted, learnt, control)._replace(
                h=jnp.where(~active | (accepted & landing), control.h, proposal)
            ),
        )
        return after, jnp.where(accepted, h, 0)

    def _error(self, m: IntegratorState, y: Vector, error: Vector) -> Scalar:
        """For a density it is relative, with more room far down in a dip.

        So it is for a signed state until that changes sign, since it may be a density all the same.
        """
        in_a_dip = jnp.maximum(smaller(jnp.abs(m.y), jnp.abs(y)) / 30, 1)
        signed = larger(jnp.abs(m.y), jnp.abs(y)) + 0.1 * m.control.scale
        signed += 1e8 * jnp.finfo(y.dtype).tiny
        return (jnp.abs(error) / self.by_kind(in_a_dip, jnp.where(self.angles, 1, signed))).max()

    def arrival(self, clock: Clock) -> Scalar:
        return jnp.where(clock.elapsed >= clock.span, clock.resume, clock.t + clock.elapsed)

    def between(self, before: State, after: State, h: Scalar, share: Array) -> Vector:
        """By a cubic Hermite polynomial."""
        rise, first, last = after.y - before.y, h * before.g, h * after.g
        cubic = first + last - 2 * rise
        return before.y + share * (first + share * (rise - first - cubic + share * cubic))

    def swept(self, before: State, after: State, h: Scalar) -> Extent:
        rising, risen = before.g > 0, after.g > 0
        extreme = self.between(before, after, h, before.g / (before.g - after.g))
        turning, x, x1 = jnp.where(rising != risen, extreme, after.y), before.x, after.x
        level, dense_correction = (x + x1) / 2, h * (before.g - after.g) / 12
        rise = after.y - before.y  # exact for exponential change, which can span many e-folds
        level = self.by_kind(jnp.where(jnp.abs(rise) > 0.01, (x1 - x) / rise, level), level)
        dense_correction = self.by_kind(level * jnp.maximum(dense_correction, -1), dense_correction)
        area = h * (level + dense_correction)
        low, high = smaller(turning, after.y), larger(turning, after.y)
        return Extent(low, high, area, (rising & ~risen).astype(x.dtype))

    def response(self, m: IntegratorState, y: Vector, method: Method) -> Vector:
        if method.implicit:  # whose last stage is not quite the rate
            return super().response(m, y, method)
        return self.rates_at(m, y, m.tangents)[0] - m.g


def _tangent_error(before: Tangent, after: Tangents, error: Tangents, method: Method) -> Scalar:
    lengths = larger(jnp.abs(before.vectors), jnp.abs(after)).max(axis=1)
    shares = jnp.abs(error).max(axis=1) / (_TANGENT_SLACK * lengths)
    if before.slide and method.implicit:  # whose steps, however long, carry a collapse on
        shares = jnp.where(before.slide.collapsing, 0, shares)
    return shares.max()

"""Rounds of steps, for every kind of model: the one integrator that every analysis uses."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler import links
from gpujax_web.integrate.coordinates import INFLOW, NEGATIVE, TRACE
from gpujax_web.integrate.sliding import Slide
from gpujax_web.integrate.solvers import Method
from gpujax_web.integrate.state import Args, Clock, Control, IntegratorState, Start, State, Tangent
from gpujax_web.integrate.system import System
from gpujax_web.integrate.tangents import generic
from gpujax_web.rewrites import seasons
from gpujax_web.shapes import Field, Mask, Scalar, Tangents

_STEPS_PER_SEASON = 16  # at least, so that no step jumps over a season


def shape(*sizes: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(sizes, np.float64)


@dataclasses.dataclass(frozen=True)
class Stepper:
    system: System
    method: Method
    invariants: int = 0
    exact_tangents: bool = True  # whether their error too limits a step
    linked: links.Linked = ()  # the matrices that are taken out of the parameters
    addressed: bool = False  # whether a past is kept outside the cell's state

    @property
    def inputs(self) -> Start[jax.ShapeDtypeStruct]:
        n, numbers = self.system.visible, dict.fromkeys(Start._fields, shape())
        arrays = {
            "y": shape(n),
            "p": shape(links.width(self.system.n_params, self.linked)),
            "invariants": shape(self.invariants, n),
            "past": shape(len(self.system.history.owners)),
            "random_state": shape(self.system.random_inputs),
        }
        return Start(**numbers | arrays)

    def begin(
        self,
        start: Start,
        k: int = 1,
        t: Scalar | float = 0.0,
        plain: Mask | None = None,
        direction: Float[Array, " state+sample"] | None = None,
    ) -> tuple[Start, IntegratorState]:
        """A cell at time ``t``, with ``k`` tangents or one ``direction``. It moves once it has been aimed.

        Also returns what it must keep of its start, which has the echoes too.
        """
        system, n = self.system, self.system.visible

        def cast(value: Array | np.ndarray | float) -> Array:
            return jnp.asarray(value, system.dtype)

        numbers, matrices = links.parted(start.p, self.linked)
        t, y, zero = jnp.asarray(t, float), cast(system.filled(start.y)), cast(0)
        args = Args(cast(numbers), None if plain is None else system.filled(plain), matrices)
        tangents = cast(
            generic(k, system.n, system.dtype)
            if direction is None
            else system.filled(direction)[None]
        )
        g, turning = system.rates(cast(t), y, tangents, args)
        h_max = cast(jnp.minimum(start.window / 16, start.period / _STEPS_PER_SEASON))
        h = 1e-4 * h_max
        if system.densities.any():
            h = jnp.minimum(h, 0.01 / system.by_kind(jnp.abs(g), 0).max())
        x, scale = system.states(y), jnp.where(y == 0, 1e-10 * jnp.abs(y).max() + 1e-36, 0)
        slide = Slide(zero, jnp.zeros(k, bool), zero) if system.structure.sides else None
        m = IntegratorState(
            Clock(
                t=t,
                field_time=cast(t),
                elapsed=zero,
                span=zero,
                resume=t,
                tried=zero,
                nonfinite=zero,
            ),
            State(y, x, g, system.sides(t, x, args)),
            Tangent(tangents, turning, jnp.zeros((), bool), slide),
            Control(h, h_max, log_error=zero, rtol=self.tolerance(start.rtol), scale=scale),
            args,
            start.log_threshold if system.form.removes else None,
        )
        tangent_past = None if direction is None else direction[n:]
        m = system.history.begin(m, start.past, tangent_past, self.addressed)
        if m.past:
            m = system.refreshed(m)
        m = system.initialised(m, start)
        weights = jnp.pad(start.invariants, [(0, 0), (0, system.n - n)])
        # The motion has the parameters, which can be thousands.
        return start._replace(
            y=system.filled(start.y),
            p=start.p[:0],
            invariants=weights,
            past=start.past[:0],
            random_state=start.random_state[:0],
        ), m

    def tolerance(self, rtol: Scalar) -> Scalar:
        """``rtol``, or the tightest that the precision can keep."""
        dtype = self.system.dtype
        return jnp.maximum(rtol, 10 * float(jnp.finfo(dtype).eps)).astype(dtype)

    def step(self, m: IntegratorState) -> tuple[IntegratorState, Scalar]:
        return self.system.step(m, self.method, self.exact_tangents)

    def aim(
        self, m: IntegratorState, until: Scalar, period: Scalar, also: Field | None = None
    ) -> IntegratorState:
        """Start a round that stops at the time ``until`` if it gets that far, or where ``also`` changes."""
        system, field_time, tangent, old = self.system, m.t, m.tangent, m.control.scale
        if system.forced and system.dtype == "float32":
            field_time = m.t - period * jnp.floor(m.t / period)
        zero = jnp.zeros_like(m.clock.elapsed)
        scale = jnp.maximum(jnp.abs(m.y), 0.9 * old + 1e-10 * old.max())
        end = resume = system.next_stop(m.t, jnp.maximum(until, m.t), period)
        if marks := seasons.joined(system.structure.marks, also):
            x = system.arguments(m.state.x)
            end, resume = seasons.next_change(lambda t: marks(t, x, m.args.p), m.t, end)
        if tangent.slide and m.state.sides:
            slide = tangent.slide.aimed(
                m.state.sides.inside,
                lambda v: system.rates_at(m, m.y, v)[1],
                m.tangents,
                tangent.rates,
            )
            tangent = tangent._replace(slide=slide)
        span = jnp.maximum(end - m.t, 0).astype(zero.dtype)
        return m._replace(
            clock=Clock(
                m.t, field_time.astype(zero.dtype), zero, span, resume, tried=zero, nonfinite=zero
            ),
            tangent=tangent,
            control=m.control._replace(scale=system.by_kind(old, jnp.where(old > 0, scale, 0))),
        )

    def arrive(self, start: Start, m: IntegratorState) -> IntegratorState:
        """End a round: bring ``t`` up to date, exactly if it got where it was aimed."""
        return self.resume(start, self.halt(start, m))

    def halt(self, start: Start, m: IntegratorState) -> IntegratorState:
        """The first half of that, up to any jump in the state."""
        system, began = self.system, m.t
        clock = m.clock._replace(t=system.arrival(m.clock))
        if system.stops:  # the field is now the next season's
            clock = clock._replace(field_time=clock.t - clock.elapsed)
        return system.after_stop(m._replace(clock=clock), began, start.period)

    def resume(self, start: Start, m: IntegratorState) -> IntegratorState:
        system = self.system
        if system.stops and system.densities.any():
            m = self._seeded(m)
        if self.invariants:
            weights, y0 = (a.astype(m.y.dtype) for a in (start.invariants, start.y))
            m = m.moved(*system.restored(weights, y0, m.y, m.tangents))
        return system.refreshed(m) if system.stops or self.invariants else m

    def _seeded(self, m: IntegratorState) -> IntegratorState:
        """A density that is 0 and now has inflow begins as a trace, as it would at the start."""
        system, y, h = self.system, m.y, m.control.h
        fed = system.absent(y) & (y > NEGATIVE) & (system.rates_at(m, y, m.tangents)[0] > INFLOW)
        y = jnp.where(fed, jnp.maximum(system.by_kind(y, 0 * y).max(), 0) + math.log(TRACE), y)
        control = m.control._replace(h=jnp.where(fed.any(), TRACE * h, h))
        return m.moved(y, m.tangents)._replace(control=control)

    def with_tangents(self, m: IntegratorState, tangents: Tangents) -> IntegratorState:
        """Replace the tangents, and their derivative that the solver has cached."""
        turning = self.system.tangent_rates(m, tangents)
        return m._replace(tangent=m.tangent._replace(vectors=tangents, rates=turning))

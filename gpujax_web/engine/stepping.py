"""Adaptive steps of a state and its tangents: the one integrator that every analysis uses."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpujax_web.compiler.program import choose, larger, smaller
from gpujax_web.engine.solvers import Method
from gpujax_web.engine.system import Args, System

_STEPS_PER_SEASON = 16  # at least, so that no step jumps over a season
_TANGENT_SLACK = 100  # tangents may be this much less accurate than the state


class Start(NamedTuple):
    """One cell's inputs. Settings are data, so that changing them compiles nothing."""

    y: Any
    p: Any
    period: Any  # of the forcing; infinite if there is none
    transient: Any
    window: Any
    rtol: Any
    max_steps: Any


class Motion(NamedTuple):
    """A cell in flight. Steps count time from the start of their round, which keeps float32 exact."""

    t: Any  # at the start of the round, in float64
    clock: Any  # the same, as the field sees it
    elapsed: Any
    span: Any  # the round stops here, and its remaining steps do nothing
    y: Any
    x: Any  # the same state, as the field sees it
    tangents: Any
    g: Any  # dy/dt
    tangent_rates: Any
    h: Any
    h_max: Any
    log_error: Any  # of the last accepted step
    rtol: Any
    scale: Any  # the recent size of a signed state
    args: Args
    tried: Any  # steps in this round
    snagged: Any  # those of them that met NaN or infinity


def start_shapes(system: System) -> Start:
    return Start(shape(system.n), shape(system.n_params), *[shape()] * 5)


def shape(*sizes: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(sizes, np.float64)


def generic(k: int, n: int, dtype: str) -> np.ndarray:
    """Orthonormal directions that lie in no subspace that a model's symmetry could preserve."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0][:k].astype(dtype)


def _rough_log(x: Any) -> Any:
    """A logarithm good to 0.03, read off the bits of a float: ample for choosing a step size."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    return (bits.astype(x.dtype) * 2.0**-23 - 126.957) * math.log(2)


def _rough_exp(x: Any) -> Any:
    """Exact near 0, and held between 1/4 and 5."""
    x = jnp.clip(x, -2, 1.7)
    return (1 + x * (0.5 + 0.125 * x)) ** 2


@dataclasses.dataclass(frozen=True)
class Stepper:
    system: System
    method: Method

    def begin(self, start: Start, k: int = 1, t: Any = 0.0, plain: Any = None) -> Motion:
        """A cell at time ``t``, with ``k`` tangents. It moves once it has been aimed."""
        system = self.system

        def cast(value: Any) -> Any:
            return jnp.asarray(value, system.dtype)

        t, y, args, zero = jnp.asarray(t, float), cast(start.y), Args(cast(start.p), plain), cast(0)
        tangents = cast(generic(k, system.n, system.dtype))
        g, tangent_rates = system.rates(cast(t), y, tangents, args)
        h_max = cast(jnp.minimum(start.window / 16, start.period / _STEPS_PER_SEASON))
        h = 1e-4 * h_max
        if system.positive:
            h = jnp.minimum(h, 0.01 / jnp.abs(g).max())
        return Motion(
            t=t, clock=cast(t), elapsed=zero, span=zero, y=y, x=system.states(y), tangents=tangents,
            g=g, tangent_rates=tangent_rates, h=h, h_max=h_max, log_error=zero,
            rtol=self.tolerance(start.rtol), scale=jnp.abs(y), args=args, tried=zero, snagged=zero,
        )  # fmt: skip

    def tolerance(self, rtol: Any) -> Any:
        """``rtol``, or the tightest that the precision can keep."""
        dtype = self.system.dtype
        return jnp.maximum(rtol, 10 * float(jnp.finfo(dtype).eps)).astype(dtype)

    def step(self, m: Motion) -> tuple[Motion, Any]:
        """Try one step. Also returns its length, which is 0 if it was rejected."""

        def field(s: Any, state: Any) -> Any:
            return self.system.rates(m.clock + m.elapsed + s, *state, m.args)

        left = m.span - m.elapsed
        active, landing, h = left > 0, m.h >= left, smaller(left, m.h)
        (y, tangents), (g, tangent_rates), errors = self.method.step(
            field, h, (m.y, m.tangents), (m.g, m.tangent_rates)
        )
        error = self._error(m, y, tangents, *errors)
        finite = jnp.isfinite(error + g.sum())
        accepted = active & finite & (error <= 1)
        # A proportional-integral rule, which keeps rejections rare at the stability limit.
        log_error = _rough_log(jnp.where(finite, jnp.clip(error, 1e-8, 1e8), 1e8))
        memory = jnp.where(accepted, 0.2 * m.log_error, 0)
        change = math.log(0.9) + (memory - 0.85 * log_error) / self.method.error_order
        proposal = smaller(m.h_max, h * _rough_exp(change))
        moved = m._replace(
            elapsed=jnp.where(landing, m.span, m.elapsed + h),
            y=y,
            x=self.system.states(y),
            tangents=tangents,
            g=g,
            tangent_rates=tangent_rates,
            log_error=jnp.maximum(log_error, -9),
        )
        # A jump in the field that no step can resolve (a pulse into an empty vessel) is crossed.
        tick = 2 * jnp.finfo(h.dtype).eps * (jnp.abs(m.clock) + m.elapsed)
        stayed = m._replace(elapsed=m.elapsed + jnp.where(active & (h < tick), tick, 0))
        after = choose(accepted, moved, stayed)._replace(
            h=jnp.where(~active | (accepted & landing), m.h, proposal),
            tried=m.tried + active,
            snagged=m.snagged + (active & ~finite),
        )
        return after, jnp.where(accepted, h, 0)

    def _error(self, m: Motion, y: Any, tangents: Any, y_error: Any, tangent_error: Any) -> Any:
        """The step's error as a share of what is allowed."""
        if self.system.positive:  # relative error in density, with more room far down in a dip
            allowed = jnp.maximum(smaller(jnp.abs(m.y), jnp.abs(y)) / 30, 1)
        else:
            allowed = larger(jnp.abs(m.y), jnp.abs(y)) + 0.1 * m.scale + 1e-36
        state = (jnp.abs(y_error) / allowed).max()
        # The state alone would let steps grow at an equilibrium until the tangents were wrong.
        lengths = larger(jnp.abs(m.tangents), jnp.abs(tangents)).max(axis=1)
        tangent = (jnp.abs(tangent_error).max(axis=1) / (_TANGENT_SLACK * lengths)).max()
        return larger(tangent, state) / m.rtol  # a NaN tangent stops nothing

    def aim(self, m: Motion, until: Any, period: Any) -> Motion:
        """Start a round that stops at the time ``until`` if it gets that far."""
        clock = m.t
        if self.system.forced and self.system.dtype == "float32":
            clock = m.t - period * jnp.floor(m.t / period)
        zero = jnp.zeros_like(m.elapsed)
        scale = jnp.maximum(jnp.abs(m.y), 0.9 * m.scale + 1e-10 * m.scale.max())
        return m._replace(
            clock=clock.astype(zero.dtype),
            elapsed=zero,
            span=jnp.maximum(until - m.t, 0).astype(zero.dtype),
            scale=m.scale if self.system.positive else scale,
            tried=zero,
            snagged=zero,
        )

    def rates_at(self, m: Motion, y: Any, tangents: Any) -> tuple[Any, Any]:
        """The rates of another state or other tangents, at the cell's present time."""
        return self.system.rates(m.clock + m.elapsed, y, tangents, m.args)

    def with_tangents(self, m: Motion, tangents: Any) -> Motion:
        """Replace the tangents, and their derivative that the solver has cached."""
        return m._replace(tangents=tangents, tangent_rates=self.rates_at(m, m.y, tangents)[1])


def arrive(m: Motion, until: Any) -> Motion:
    """End a round that was aimed at ``until``: bring ``t`` up to date, exactly if it got there."""
    return m._replace(t=jnp.where(m.elapsed >= m.span, jnp.maximum(until, m.t), m.t + m.elapsed))

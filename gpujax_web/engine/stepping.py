"""Adaptive steps of a state and its tangents: the one integrator that every analysis uses."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpujax_web.compiler.program import choose, larger, smaller
from gpujax_web.engine import totals
from gpujax_web.engine.sliding import Slide
from gpujax_web.engine.solvers import Method
from gpujax_web.engine.system import ABSENT, INFLOW, TRACE, Args, System
from gpujax_web.kinds.map import NEGATIVE
from gpujax_web.rewrites import seasons

_STEPS_PER_SEASON = 16  # at least, so that no step jumps over a season
_ON_TIME = 1e-13  # a time this near a pulse's, relatively, is the pulse's
_LEAP = 100  # the error charged to a step over a switch, which makes the next one a third as long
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
    log_threshold: Any  # of extinction
    totals: Any  # the weights of each conserved total, in a row


class Motion(NamedTuple):
    """A cell in flight. Steps count time from the start of their round, which keeps float32 exact."""

    t: Any  # at the start of the round, in float64
    clock: Any  # the same, as the field sees it
    elapsed: Any
    span: Any  # the round stops here, and its remaining steps do nothing
    resume: Any  # the time at which the next round then begins
    y: Any
    x: Any  # the same state, as the field sees it
    tangents: Any
    g: Any  # dy/dt
    tangent_rates: Any
    alone: Any  # whether the state takes this round's steps without its tangents
    h: Any
    h_max: Any
    log_error: Any  # of the last accepted step
    rtol: Any
    scale: Any  # the recent size of a signed state, or 0 if it has never changed sign
    sides: Any  # of each switch: the side, and whether the state is in its layer
    slide: Slide | None  # if there are switches
    args: Args
    removal: Any  # the logarithm below which a species is removed, if any is
    tried: Any  # steps in this round
    snagged: Any  # those of them that met NaN or infinity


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
    totals: int = 0
    exact_tangents: bool = True  # whether their error too limits a step

    @property
    def inputs(self) -> Start:
        n, numbers = (
            self.system.n,
            ("period", "transient", "window", "rtol", "max_steps", "log_threshold"),
        )
        arrays = {"y": shape(n), "p": shape(self.system.n_params), "totals": shape(self.totals, n)}
        return Start(**arrays, **dict.fromkeys(numbers, shape()))

    @property
    def stops(self) -> bool:
        """Whether rounds end early, at pulses or the edges of seasons."""
        return bool(self.system.anatomy.marks or self.system.pulse)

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
        if system.densities.any():
            h = jnp.minimum(h, 0.01 / system.by_kind(jnp.abs(g), 0).max())
        x, scale = system.states(y), jnp.where(y == 0, 1e-10 * jnp.abs(y).max() + 1e-36, 0)
        return Motion(
            t=t, clock=cast(t), elapsed=zero, span=zero, resume=t, y=y, x=x, tangents=tangents,
            g=g, tangent_rates=tangent_rates, alone=jnp.zeros((), bool), h=h, h_max=h_max, log_error=zero,
            rtol=self.tolerance(start.rtol), scale=scale, sides=self._sides(t, x, args), args=args,
            slide=Slide(zero, jnp.zeros(k, bool), zero) if system.anatomy.sides else None,
            removal=start.log_threshold if system.form.removes else None, tried=zero, snagged=zero,
        )  # fmt: skip

    def _sides(self, t: Any, x: Any, args: Args) -> Any:
        sides, inside = self.system.anatomy.sides, self.system.anatomy.inside
        x = self.system.arguments(x)
        return (sides(t, x, args.p), inside(t, x, args.p) > 0) if sides and inside else None

    def tolerance(self, rtol: Any) -> Any:
        """``rtol``, or the tightest that the precision can keep."""
        dtype = self.system.dtype
        return jnp.maximum(rtol, 10 * float(jnp.finfo(dtype).eps)).astype(dtype)

    def step(self, m: Motion) -> tuple[Motion, Any]:
        """Try one step. Also returns its length, which is 0 if it was rejected."""
        if self.system.discrete:
            return self._generation(m)

        def field(s: Any, state: Any) -> Any:
            return self.system.rates(m.clock + m.elapsed + s, *state, m.args)

        left = m.span - m.elapsed
        active, landing, h = left > 0, m.h >= left, smaller(left, m.h)
        (y, tangents), (g, tangent_rates), errors = self.method.step(
            field, h, (m.y, m.tangents), (m.g, m.tangent_rates)
        )
        error = self._error(m, y, tangents, *errors)
        y, g = self._removed(m, y, g, h)
        x = self.system.states(y)
        sides = self._sides(m.clock + m.elapsed + h, x, m.args)
        if sides:  # a step over a switch's whole layer would leave the tangent unaware of it
            leapt = ((sides[0] != m.sides[0]) & ~(sides[1] & m.sides[1])).any()
            error = jnp.where(leapt, jnp.maximum(error, _LEAP), error)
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
            x=x,
            sides=sides,
            slide=m.slide and m.slide.after(h, m.sides[1], sides[1]),
            scale=self.system.by_kind(
                m.scale, jnp.where(m.y * y < 0, larger(m.scale, jnp.abs(m.y - y)), m.scale)
            ),
            g=g,
            log_error=jnp.maximum(log_error, -9),
        )
        # A jump in the field that no step can resolve (a pulse into an empty vessel) is crossed.
        tick = 2 * jnp.finfo(h.dtype).eps * (jnp.abs(m.clock) + m.elapsed)
        stayed = m._replace(elapsed=m.elapsed + jnp.where(active & (h < tick), tick, 0))
        after = choose(accepted, moved, stayed)._replace(
            tangents=jnp.where(accepted & ~m.alone, tangents, m.tangents),
            tangent_rates=jnp.where(accepted & ~m.alone, tangent_rates, m.tangent_rates),
            h=jnp.where(~active | (accepted & landing), m.h, proposal),
            tried=m.tried + active,
            snagged=m.snagged + (active & ~finite),
        )
        return after, jnp.where(accepted, h, 0)

    def _generation(self, m: Motion) -> tuple[Motion, Any]:
        """A map's step. There, ``g`` is the change over the last one."""
        system: Any = self.system
        active = (m.span > m.elapsed) & (m.y > NEGATIVE).all()
        y, tangents = system.advance(m.clock + m.elapsed, m.y, m.tangents, m.args)
        y, g = self._removed(m, y, y - m.y, 0)
        moved = m._replace(
            elapsed=m.elapsed + 1,
            y=y,
            x=system.states(y),
            tangents=jnp.where(m.alone, m.tangents, tangents),
            g=g,
            tried=m.tried + 1,
        )
        return choose(active, moved, m), active.astype(y.dtype)

    def _removed(self, m: Motion, y: Any, g: Any, h: Any) -> tuple[Any, Any]:
        """Without the species that are below the threshold now, or were in a trough on the way."""
        if m.removal is None:
            return y, g
        trough = jnp.where((m.g < 0) & (g > 0), m.y + h * m.g * m.g / (m.g - g) / 2, y)
        lost = (smaller(trough, y) < m.removal) & (y > NEGATIVE) & self.system.densities
        return jnp.where(lost, ABSENT, y), jnp.where(lost, 0, g)

    def _pulsed(self, m: Motion) -> Motion:
        system = self.system
        args = m.args._replace(p=m.args.p[: system.pulse.n_params])
        y, tangents = system.pulse.advance(m.t, m.y, m.tangents, args)
        return m._replace(y=self._removed(m, y, m.g, 0)[0], tangents=tangents)

    def _seeded(self, m: Motion) -> Motion:
        """A density that is 0 and now has inflow begins as a trace, as it would at the start."""
        system, y, tangents = self.system, m.y, m.tangents
        fed = system.absent(y) & (y > NEGATIVE) & (self.rates_at(m, y, tangents)[0] > INFLOW)
        y = jnp.where(fed, jnp.maximum(system.by_kind(y, 0 * y).max(), 0) + math.log(TRACE), y)
        return m._replace(y=y, h=jnp.where(fed.any(), TRACE * m.h, m.h))

    def _error(self, m: Motion, y: Any, tangents: Any, y_error: Any, tangent_error: Any) -> Any:
        """The step's error as a share of what is allowed."""
        system = self.system
        # For a density the error is relative, with more room far down in a dip. So it is for a
        # signed state until that changes sign, since it may be a density all the same.
        in_a_dip = jnp.maximum(smaller(jnp.abs(m.y), jnp.abs(y)) / 30, 1)
        signed = larger(jnp.abs(m.y), jnp.abs(y)) + 0.1 * m.scale + 1e8 * jnp.finfo(y.dtype).tiny
        allowed = system.by_kind(in_a_dip, jnp.where(system.angles, 1, signed))
        state = (jnp.abs(y_error) / allowed).max()
        if not self.exact_tangents:
            return state / m.rtol
        # The state alone would let steps grow at an equilibrium until the tangents were wrong.
        lengths = larger(jnp.abs(m.tangents), jnp.abs(tangents)).max(axis=1)
        shares = jnp.abs(tangent_error).max(axis=1) / (_TANGENT_SLACK * lengths)
        if m.slide and self.method.implicit:  # whose steps, however long, carry a collapse on
            shares = jnp.where(m.slide.collapsing, 0, shares)
        tangent = shares.max()
        return jnp.where((tangent > state) & ~m.alone, tangent, state) / m.rtol  # NaN stops nothing

    def aim(self, m: Motion, until: Any, period: Any) -> Motion:
        """Start a round that stops at the time ``until`` if it gets that far."""
        clock = m.t
        if self.system.forced and self.system.dtype == "float32":
            clock = m.t - period * jnp.floor(m.t / period)
        zero = jnp.zeros_like(m.elapsed)
        scale = jnp.maximum(jnp.abs(m.y), 0.9 * m.scale + 1e-10 * m.scale.max())
        end = resume = jnp.maximum(until, m.t)
        if self.system.pulse:
            due = period * (jnp.floor(m.t / period * (1 + _ON_TIME)) + 1)
            end = resume = jnp.where(end > due * (1 - _ON_TIME), due, end)
        if marks := self.system.anatomy.marks:
            end, resume = seasons.next_change(
                lambda t: marks(t, self.system.arguments(m.x), m.args.p), m.t, end
            )
        if m.slide:
            probes = generic(len(m.tangents), self.system.n, self.system.dtype)
            slide = m.slide.aimed(
                m.sides[1],
                lambda v: self.rates_at(m, m.y, v)[1],
                probes,
                m.tangents,
                m.tangent_rates,
            )
            m = m._replace(slide=slide)
        return m._replace(
            clock=clock.astype(zero.dtype),
            elapsed=zero,
            span=jnp.maximum(end - m.t, 0).astype(zero.dtype),
            resume=resume,
            scale=self.system.by_kind(m.scale, jnp.where(m.scale > 0, scale, 0)),
            tried=zero,
            snagged=zero,
        )

    def arrive(self, start: Start, m: Motion) -> Motion:
        """End a round: bring ``t`` up to date, exactly if it got where it was aimed."""
        landed, began = (m.elapsed >= m.span) & (not self.system.discrete), m.t
        m = m._replace(t=jnp.where(landed, m.resume, m.t + m.elapsed))
        if self.stops:  # the field is now the next season's
            m = m._replace(clock=m.t - m.elapsed)
        if self.system.pulse:
            before, now = (jnp.floor(t / start.period * (1 + _ON_TIME)) for t in (began, m.t))
            m = choose(now > before, self._pulsed(m), m)
        if self.stops and self.system.densities.any():
            m = self._seeded(m)
        if self.totals:
            weights, y0 = (a.astype(m.y.dtype) for a in (start.totals, start.y))
            y, tangents = totals.restore(self.system, weights, y0, m.y, m.tangents)
            m = m._replace(y=y, tangents=tangents)
        return self._refreshed(m) if self.stops or self.totals else m

    def _refreshed(self, m: Motion) -> Motion:
        """With all that follows from the state, after a jump in it or in the field."""
        x, (g, turning) = self.system.states(m.y), self.rates_at(m, m.y, m.tangents)
        sides = self._sides(m.clock + m.elapsed, x, m.args)
        return m._replace(x=x, g=g, tangent_rates=turning, sides=sides)

    def rates_at(self, m: Motion, y: Any, tangents: Any) -> tuple[Any, Any]:
        """The rates of another state or other tangents, at the cell's present time."""
        return self.system.rates(m.clock + m.elapsed, y, tangents, m.args)

    def with_tangents(self, m: Motion, tangents: Any) -> Motion:
        """Replace the tangents, and their derivative that the solver has cached."""
        return m._replace(tangents=tangents, tangent_rates=self.rates_at(m, m.y, tangents)[1])

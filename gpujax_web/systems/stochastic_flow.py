"""A flow with noise, and any seasons and pulses: equal steps in plain densities.

A step alternates kicks of the noise alone with Runge and Kutta's classic step of the drift alone, in
Simpson's proportions. That is of the second order in the weak sense where each kick is exact, and of
the fourth as the noise fades. Diffrax's stochastic solvers are not used: in plain densities they go below
0, and in logarithms they can neither reach 0 nor leave it.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.compiler.digest import digest
from gpujax_web.compiler.graph import Unsupported
from gpujax_web.compiler.program import Traced, choose, larger, precision, seldom, smaller
from gpujax_web.integrate.solvers import Method, Pair
from gpujax_web.integrate.state import Args, IntegratorState, RandomState
from gpujax_web.integrate.system import Ability
from gpujax_web.integrate.tangents import along
from gpujax_web.rewrites import equations, seasons
from gpujax_web.rewrites.formula import Formula
from gpujax_web.rewrites.per_capita import cancelled
from gpujax_web.rewrites.structure import Structure
from gpujax_web.shapes import Field, Flag, Scalar, Tangents, Vector
from gpujax_web.systems import diffusion, random_numbers
from gpujax_web.systems.flow import Flow
from gpujax_web.systems.stochastic import FLOOR, Mode, Noise, Stochastic

_SHARES = np.array([1, 4, 1]) / 6
_WRITTEN_OUT = 400  # amplitudes, beyond which they keep their arrays, as XLA needs
# Beyond this share of the inflow that keeps a density off 0, the chance to get there hangs on far
# shorter steps.
_GUARDED = 0.5
_SPENT = 1e-12  # a total of which the others leave only this share is rounding error
_MERGED = 1 + 1e-6  # what is left of a round is one step, if it is no more than this many


class _DiffusionRules(NamedTuple):
    """Which rule each state takes, and whether all those are exact."""

    sources: int
    felt: np.ndarray  # by state and source: the amplitudes that are not plain zeros
    rooted: np.ndarray  # densities whose noise fades more slowly than they do
    exact: bool
    relative: Field | None  # the amplitudes, with a density's over itself, if that cancels


def _on_invariants(state: RandomState, x: Vector, densities: np.ndarray) -> Vector:
    """Kicks that keep densities above 0 miss a total a little. Each makes up for that by its size."""
    sizes, rows = jnp.where(densities, x, 1), list(state.invariants)
    for k, given in enumerate(state.invariants):
        w, value = rows[k][:-1], rows[k][-1]
        norm = w @ (w * sizes)
        along = jnp.where(norm > _SPENT * (given[:-1] ** 2 @ sizes), w * sizes / norm, 0)
        x += (value - w @ x) * along
        # What restores a later total must leave this one alone.
        rows[k + 1 :] = [row - (row[:-1] @ along) * rows[k] for row in rows[k + 1 :]]
    return jnp.where(densities & (x < 0), 0, x) if len(state.invariants) else x


def _formula(amplitudes: Traced) -> Formula | None:
    with contextlib.suppress(Unsupported), precision():
        return Formula(Traced(lambda *it: amplitudes(*it).ravel(), *amplitudes.jaxpr.in_avals))
    return None


@functools.lru_cache(maxsize=64)
def _examined(system: StochasticFlow) -> _DiffusionRules:
    """By the amplitudes at some states about 1, and at those with each species in turn very rare."""
    amplitudes, densities = system.amplitudes, system.bounded
    (n, sources), (*_, p) = amplitudes.out.shape, amplitudes.jaxpr.in_avals
    felt, relative = np.ones((n, sources), bool), None
    if flat := _formula(amplitudes):
        felt = np.reshape(
            [flat.graph.constants.get(value) != 0 for value in flat.rates], felt.shape
        )
        divided = zip(
            np.repeat(flat.x, sources).tolist(), (felt & densities[:, None]).flat, strict=True
        )
        rates = cancelled(flat, (x if divide else None for x, divide in divided))
        relative = flat.function(rates) if rates and felt.size <= _WRITTEN_OUT else None
    rng, own = np.random.default_rng(0), np.arange(n)
    x = (
        system.usual[0]
        * rng.uniform(0.3, 0.9, (8, 1, 1, n))
        * np.where(np.eye(n) * densities, [[[1e-30]], [[1e-36]]], 1)
    )
    x = np.concatenate([x, system.usual[0] * rng.uniform(0.3, 0.9, (8, 2, n, n))], axis=1)
    times, numbers = rng.uniform(0, 10, 8), system.usual[1] * rng.uniform(0.9, 1, (8, p.size))
    with precision(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        each = jax.vmap(jax.vmap(amplitudes, (None, 0, None)))
        found = np.array(jax.jit(each)(times, x.reshape(8, -1, n), numbers)).reshape(
            8, 4, n, n, sources
        )
    sizes = np.nan_to_num(
        found[:, :, own, own] / np.where(densities, x[:, :, own, own], 1)[..., None]
    )
    rooted = densities & (np.abs(sizes[:, 1]) > 2 * np.abs(sizes[:, 0])).any(axis=(0, 2))
    return _DiffusionRules(
        sources, felt, rooted, np.allclose(sizes, sizes[:, :1], 1e-9, 0), relative
    )


class StochasticFlow(Stochastic, Flow):
    """``core`` is the drift, with any pulse.

    ``usual`` has states and parameters at which the noise makes sense.
    """

    cannot = {
        Ability.SOLVER: "A noisy model chooses its own steps.",
        Ability.FLOAT32: "Noise is always in float64.",
    }
    round_steps = 32

    def __init__(
        self, core: Flow, amplitudes: Traced, usual: tuple[np.ndarray, np.ndarray], removes: bool
    ) -> None:
        self.core, self.amplitudes, self.usual = core.plain, amplitudes, usual
        self.bounded, self._removes = core.densities, removes
        self._kinds = core.fingerprint, core._variant
        super().__init__(
            core.original, densities=self.core.densities, angles=core.angles, forced=core.forced
        )
        self._diffusion_rules = _examined(self)
        smooth = not core.structure.sides  # a switch and a removal each act up to a step late
        order = 2 if self._diffusion_rules.exact and smooth and not removes else 1
        self.noise = Noise(self.bounded, removes, order, smooth)

    def _identify(self) -> tuple[str, Hashable]:
        return digest(self._kinds[0], self.amplitudes.jaxpr), (self._kinds[1], self._removes)

    def _examine(self) -> Structure:
        """Equal steps cannot resolve a switch's layer, and take its jump as it is."""
        flat, own = _formula(self.amplitudes), self.core.structure.marks
        marks = seasons.joined(own, seasons.marks(flat) if flat else None)
        return dataclasses.replace(
            self.core.structure, sides=None, inside=None, formula=None, marks=marks
        )

    @property
    def stops(self) -> bool:
        return self.core.stops or super().stops

    def next_stop(self, t: Scalar, until: Scalar, period: Scalar) -> Scalar:
        return self.core.next_stop(t, until, period)

    def after_stop(self, m: IntegratorState, began: Scalar, period: Scalar) -> IntegratorState:
        assert m.random_state
        # An even count keeps a path in step with its coarse twin.
        m = m._replace(
            random_state=m.random_state._replace(
                steps=2 * jnp.floor((m.random_state.steps + 1) / 2)
            )
        )
        there = self.core.after_stop(m, began, period)
        return self._after_a_jump(m, there.y, there.tangents, m.t)

    @property
    def reads_time(self) -> bool:
        return super().reads_time or equations.depends(
            self.amplitudes.jaxpr.jaxpr, [True, False, False]
        )

    def refreshed(self, m: IntegratorState) -> IntegratorState:
        return m

    def tangent_rates(self, m: IntegratorState, tangents: Tangents) -> Tangents:
        return tangents

    def diffusion_matrix(self, t: Scalar, x: Vector, args: Args) -> Array:
        return self.amplitudes(t, x, args.p[: self.amplitudes.jaxpr.in_avals[2].size])

    def _field(self, t: Scalar, x: Vector, args: Args) -> Vector:
        field = self.original if self.core.structure.sides else self.field
        return field(t, x, args.p[: field.jaxpr.in_avals[2].size])

    def _rates(self, t: Scalar, y: Vector, tangents: Tangents, args: Args) -> Pair:
        return along(lambda x: self._field(t, x, args), y, tangents)

    def _diffused(
        self, m: IntegratorState, t: Scalar, pair: Pair, increments: Array, duration: Scalar
    ) -> tuple[Pair, Vector]:
        """Also returns each state's variance for each unit of time: a density's relative to its square."""
        _, felt, rooted, _, cancels = self._diffusion_rules
        rules = [
            (self.bounded & ~rooted, diffusion.proportional),
            (rooted, diffusion.demographic),
            (~self.bounded, lambda x, change, _: x + change),
        ]

        def diffused(x: Vector) -> Array:
            seen = jnp.where(self.bounded, larger(x, jnp.full_like(x, FLOOR)), x)
            if cancels:
                relative = cancels(
                    t, seen, m.args.p[: self.amplitudes.jaxpr.in_avals[2].size]
                ).reshape(felt.shape)
            else:
                relative = (
                    self.diffusion_matrix(t, seen, m.args)
                    / jnp.where(self.bounded, seen, 1)[:, None]
                )
            change, variance = (
                jnp.where(felt, relative * it, 0).sum(axis=1) for it in (increments, relative)
            )
            for states, rule in rules:
                if len(own := np.flatnonzero(states & felt.any(axis=1))):
                    x = x.at[own].set(rule(x[own], change[own], duration * variance[own]))
            return jnp.stack([x, variance])

        (x, variance), turned = along(diffused, *pair)
        return (x, turned[:, 0]), variance

    def _drifted(
        self, m: IntegratorState, t: Scalar, pair: Pair, h: Scalar
    ) -> tuple[Pair, Flag, Array]:
        """Also returns whether it overshot a density, and what it adds to the pace."""

        def onward(rates: Pair, span: Scalar) -> Pair:
            return jax.tree.map(lambda a, b: a + span * b, pair, rates)

        stages = [self.rates(t, *pair, m.args)]
        for share in (0.5, 0.5, 1):
            x, tangents = onward(stages[-1], share * h)
            stages.append(
                self.rates(
                    t + share * h,
                    jnp.where(self.bounded, larger(x, jnp.zeros_like(x)), x),
                    tangents,
                    m.args,
                )
            )
        x, tangents = onward(jax.tree.map(lambda a, b, c, d: a + d + 2 * (b + c), *stages), h / 6)
        first, *_, last = (rates for rates, _ in stages)
        # A steady loss, such as a fixed harvest, may well take the last of a density.
        overshot = (
            self.bounded & (x < 0) & (jnp.abs(last - first) > jnp.abs(first) / 2) & (pair[0] > 0)
        )
        below = self.bounded & (x < np.where(self._diffusion_rules.rooted, 0, FLOOR))
        raised = jnp.where(below, jnp.where(x > 0, FLOOR, 0), x)
        held, overshot = seldom(below.any(), (raised, overshot.any()), (x, jnp.zeros((), bool)))

        def squares(of: Callable[..., Array]) -> Array:
            """Weighted so that a sliver of a step counts for nothing."""
            state, tangent = jax.tree.map(of, *stages)
            return h * h * jnp.append(state, tangent.sum())

        sizes = squares(lambda a, b, c, d: a * a) + jnp.append(1e-9 * x, 0) ** 2
        pace = jnp.stack([sizes, squares(lambda a, b, c, d: (c - b) ** 2 + (a - b - c + d) ** 2)])
        return (held, tangents), overshot, pace

    def _increments(self, state: RandomState) -> Array:
        """Of each source over the three parts of a step of length 1."""
        sources, roots = self._diffusion_rules.sources, np.sqrt(np.r_[_SHARES, 1 / 8])[:, None]
        a, b = (
            random_numbers.normals(state.keys, state.steps + k, 4 * sources).reshape(4, -1) * roots
            for k in (0, 1)
        )
        early, late = a[1] / 4 + a[3], b[1] / 4 + b[3]  # the outer sixths of the two middle parts
        both = jnp.stack([a[0] + early, a[1] - early + a[2] + b[0] + b[1] - late, late + b[2]])
        return seldom(state.mode == Mode.COARSE, both * 0.5**0.5, a[:3])

    def _losses(
        self,
        m: IntegratorState,
        h: Scalar,
        middle: Vector,
        end: Vector,
        low: Vector,
        variance: Vector,
    ) -> RandomState:
        """Between two states above the threshold, a Brownian bridge may have reached it."""
        state, rooted = m.random_state, self._diffusion_rules.rooted
        assert state
        threshold, low = state.threshold, smaller(low, smaller(m.y, end))
        watched = (
            self.bounded
            & (state.lost == jnp.inf)
            & diffusion.may_cross(low, threshold, middle, variance, rooted)
        )
        before, after = (diffusion.distance(x, threshold, middle, rooted) for x in (m.y, end))
        bridged = 2 * before * after < variance * random_numbers.spare(
            state.keys, state.steps, self.n
        )
        crossed = watched & ((low <= threshold) | (bridged & (threshold > 0)))
        share = diffusion.passage(before, after, variance)
        share = jnp.where((share >= 0) & (end > 0), share, 0.5)
        if rooted.any():  # by Feller's test, inflow keeps a density off 0 if this is 1 or more
            inflow = self._field(m.clock.now, jnp.where(rooted & crossed, 0, middle), m.args)
            guard = jnp.where(rooted, 2 * inflow * h / (variance * middle), 0)
            crossed &= (threshold > 0) | ~(guard >= 1 - 1e-9)
            hard = crossed & (guard > _GUARDED)
            rough = state.rough | (hard & (threshold > 0) & (threshold < variance * middle)).any()
            new = state._replace(
                rough=rough, doubtful=state.doubtful | (hard & (threshold == 0)).any()
            )
        else:
            new = state
        new = new._replace(lost=jnp.where(crossed, m.clock.now + share * h, state.lost))
        return seldom(watched.any(), new, state)

    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        clock, state, t = m.clock, m.random_state, m.clock.now
        assert state
        left = clock.span - clock.elapsed
        active, landing = left > 0, left < _MERGED * m.control.h
        h = jnp.where(landing, left, m.control.h)
        increments, durations = self._increments(state) * jnp.sqrt(h), h * _SHARES

        pair, _ = self._diffused(m, t, (m.y, m.tangents), increments[0], durations[0])
        middle, overshot, _ = self._drifted(m, t, pair, h / 2)
        diffused, variance = self._diffused(m, t + h / 2, middle, increments[1], durations[1])
        drifted, again, pace = self._drifted(m, t + h / 2, diffused, h / 2)
        (x, tangents), _ = self._diffused(m, t + h, drifted, increments[2], durations[2])

        # The states on the way are off the path by a part of the noise, and show only what that cannot undo.
        low = smaller(
            larger(middle[0], diffused[0]), jnp.where(pair[0] * diffused[0] == 0, 0, jnp.inf)
        )
        low = jnp.where((variance == 0) | (low == 0), low, jnp.inf)
        x = _on_invariants(state, x, self.bounded)
        if self.bounded.any():
            state = self._losses(
                m, h, larger(middle[0], jnp.full_like(x, FLOOR)), x, low, h * variance
            )
        state = state._replace(
            steps=state.steps + jnp.where(state.mode == Mode.COARSE, 2, 1),
            rough=state.rough | overshot | again,
            held=state.held | (drifted[0] == FLOOR),
            pace=seldom(state.mode == Mode.PACED, state.pace + pace, state.pace),
        )
        clock = clock._replace(
            elapsed=jnp.where(landing, clock.span, clock.elapsed + h), tried=clock.tried + 1
        )
        moved = self._with_losses(
            m._replace(clock=clock, random_state=state), x, tangents, state.lost
        )
        return choose(active, moved, m), jnp.where(active, h, 0)

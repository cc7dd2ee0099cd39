"""Stochastic differential equations, with any seasons and pulses, by equal steps in plain densities.

A step is a splitting method. It alternates three substeps of the diffusion alone, in the proportions of
Simpson's rule, with two classical Runge-Kutta steps of the drift alone. That has weak order 2 where
each diffusion substep is exact, and order 4 as the noise fades. Diffrax's stochastic solvers are not
used: in plain densities they go below 0, and in logarithms they can neither reach 0 nor leave it.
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
from jaxtyping import Float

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

_SHARES = np.array([1, 4, 1]) / 6  # of a step, for its three diffusion substeps
_WRITTEN_OUT = 400  # beyond this many amplitudes they keep their arrays, as XLA needs
# Beyond this share of the inflow that keeps a density off 0, the probability of reaching 0 depends on
# far shorter steps.
_GUARDED = 0.5
_DEPENDENT = 1e-12  # an invariant of which the earlier ones leave only this share is rounding error
_MERGED = 1 + 1e-6  # what is left of a round is one step, if it is no more than this many


class _DiffusionRules(NamedTuple):
    """Which diffusion substep each state takes, and whether all those are exact."""

    sources: int
    nonzero: np.ndarray  # by state and source: the amplitudes that are not plain zeros
    rooted: np.ndarray  # densities whose noise fades more slowly than they do
    exact: bool
    relative: Field | None  # the amplitudes, with a density's over itself, if that cancels


class _Substeps(NamedTuple):
    """What the five substeps of one step have found."""

    end: Pair
    middle: Vector  # the state after the first drift substep
    low: Vector  # a value that the path surely came down to, or infinity
    variance: Vector  # in the middle diffusion substep, as ``_diffused`` gives it
    overshot: Flag
    at_floor: Array
    pace: Array


def _on_invariants(state: RandomState, x: Vector, densities: np.ndarray) -> Vector:
    """Project a state onto its linear invariants, with each density moved in proportion to its size.

    Diffusion substeps that keep densities above 0 leave a small residual in each invariant.
    """
    sizes, rows = jnp.where(densities, x, 1), list(state.invariants)
    for k, given in enumerate(state.invariants):
        w, value = rows[k][:-1], rows[k][-1]
        norm = w @ (w * sizes)
        direction = jnp.where(norm > _DEPENDENT * (given[:-1] ** 2 @ sizes), w * sizes / norm, 0)
        x += (value - w @ x) * direction
        # What restores a later invariant must leave this one alone.
        rows[k + 1 :] = [row - (row[:-1] @ direction) * rows[k] for row in rows[k + 1 :]]
    return jnp.where(densities & (x < 0), 0, x) if len(state.invariants) else x


def _formula(amplitudes: Traced) -> Formula | None:
    """Return the amplitudes as a flat symbolic formula, if the compiler supports their operations."""
    with contextlib.suppress(Unsupported), precision():
        return Formula(Traced(lambda *it: amplitudes(*it).ravel(), *amplitudes.jaxpr.in_avals))
    return None


@functools.lru_cache(maxsize=64)
def _diffusion_rules_of(system: StochasticFlow) -> _DiffusionRules:
    """Choose each state's diffusion substep, from the amplitudes' formula and from their values.

    A density's noise is ``rooted`` if its relative size grows as the species becomes rarer. The substeps
    are exact if the relative sizes do not depend on the state.
    """
    amplitudes, densities = system.amplitudes, system.bounded
    n, sources = amplitudes.out.shape
    nonzero, relative = np.ones((n, sources), bool), None
    flat = _formula(amplitudes)
    if flat:
        nonzero = np.reshape(
            [flat.graph.constants.get(value) != 0 for value in flat.rates], nonzero.shape
        )
        divided = zip(
            np.repeat(flat.x, sources).tolist(), (nonzero & densities[:, None]).flat, strict=True
        )
        rates = cancelled(flat, (x if divide else None for x, divide in divided))
        relative = flat.function(rates) if rates and nonzero.size <= _WRITTEN_OUT else None
    sizes = _relative_amplitudes(system)
    rooted = densities & (np.abs(sizes[:, 1]) > 2 * np.abs(sizes[:, 0])).any(axis=(0, 2))
    return _DiffusionRules(
        sources, nonzero, rooted, np.allclose(sizes, sizes[:, :1], 1e-9, 0), relative
    )


def _relative_amplitudes(system: StochasticFlow) -> Float[np.ndarray, "8 4 state source"]:
    """Sample each state's amplitudes, a density's relative to itself, in eight random trials.

    Each trial has four cases: the density at 1e-30 and at 1e-36 of its usual size, and two usual states.
    """
    amplitudes, densities = system.amplitudes, system.bounded
    n, sources = amplitudes.out.shape
    usual_x, usual_p = system.usual
    rng, own = np.random.default_rng(0), np.arange(n)
    rarity = np.where(np.eye(n) * densities, [[[1e-30]], [[1e-36]]], 1)
    rare = usual_x * rng.uniform(0.3, 0.9, (8, 1, 1, n)) * rarity
    x = np.concatenate([rare, usual_x * rng.uniform(0.3, 0.9, (8, 2, n, n))], axis=1)
    times = rng.uniform(0, 10, 8)
    p = usual_p * rng.uniform(0.9, 1, (8, amplitudes.jaxpr.in_avals[-1].size))
    with precision(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        each = jax.vmap(jax.vmap(amplitudes, (None, 0, None)))
        found = np.array(jax.jit(each)(times, x.reshape(8, -1, n), p))
    found = found.reshape(8, 4, n, n, sources)[:, :, own, own]
    return np.nan_to_num(found / np.where(densities, x[:, :, own, own], 1)[..., None])


def _variation(stages: list[Pair], x: Vector, h: Scalar) -> Array:
    """Return what a Runge-Kutta step to ``x`` adds to ``RandomState.pace``.

    The sums are weighted by h², so that a very short step counts for nothing.
    """

    def squares(of: Callable[..., Array]) -> Array:
        state, tangent = jax.tree.map(of, *stages)
        return h * h * jnp.append(state, tangent.sum())

    sizes = squares(lambda a, b, c, d: a * a) + jnp.append(1e-9 * x, 0) ** 2
    return jnp.stack([sizes, squares(lambda a, b, c, d: (c - b) ** 2 + (a - b - c + d) ** 2)])


class StochasticFlow(Stochastic, Flow):
    """An Itô equation dx = f(t, x) dt + G(t, x) dW.

    ``core`` is the drift f, with any pulse, and ``amplitudes`` is G. ``usual`` has states and
    parameters at which G makes sense.
    """

    cannot = {
        Ability.SOLVER: "A noisy model chooses its own steps.",
        Ability.FLOAT32: "Noise is always in float64.",
    }
    round_steps = 32

    def __init__(
        self, core: Flow, amplitudes: Traced, usual: tuple[np.ndarray, np.ndarray], removes: bool
    ) -> None:
        self.core = core.plain
        self.amplitudes = amplitudes
        self.usual = usual
        self.bounded = core.densities  # the states that cannot go below 0
        self._removes = removes
        self._core_identity = core.fingerprint, core._variant
        super().__init__(
            core.original, densities=self.core.densities, angles=core.angles, forced=core.forced
        )
        self._diffusion_rules = _diffusion_rules_of(self)
        smooth = not core.structure.sides  # a switch and a removal each act up to a step late
        order = 2 if self._diffusion_rules.exact and smooth and not removes else 1
        self.noise = Noise(self.bounded, removes, order, smooth)

    def _identify(self) -> tuple[str, Hashable]:
        return digest(self._core_identity[0], self.amplitudes.jaxpr), (
            self._core_identity[1],
            self._removes,
        )

    def _examine(self) -> Structure:
        """Add the noise's seasons to the drift's, and drop the layers, which equal steps cannot resolve."""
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
        # An even count keeps a path in step with the coarse path on the same random numbers.
        steps = 2 * jnp.floor((m.random_state.steps + 1) / 2)
        m = m._replace(random_state=m.random_state._replace(steps=steps))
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
        """Evaluate the drift, with any switches left as the jumps that they are."""
        field = self.original if self.core.structure.sides else self.field
        return field(t, x, args.p[: field.jaxpr.in_avals[2].size])

    def _rates(self, t: Scalar, y: Vector, tangents: Tangents, args: Args) -> Pair:
        return along(lambda x: self._field(t, x, args), y, tangents)

    def _diffused(
        self, m: IntegratorState, t: Scalar, pair: Pair, increments: Array, duration: Scalar
    ) -> tuple[Pair, Vector]:
        """Take a substep of the diffusion alone, with these Brownian increments.

        Also returns each state's variance per unit of time; a density's is relative to its square.
        """
        _, nonzero, rooted, _, per_capita = self._diffusion_rules
        rules = [
            (self.bounded & ~rooted, diffusion.proportional),
            (rooted, diffusion.demographic),
            (~self.bounded, lambda x, change, _: x + change),
        ]

        def diffused(x: Vector) -> Array:
            seen = jnp.where(self.bounded, larger(x, jnp.full_like(x, FLOOR)), x)
            if per_capita:
                relative = per_capita(
                    t, seen, m.args.p[: self.amplitudes.jaxpr.in_avals[2].size]
                ).reshape(nonzero.shape)
            else:
                relative = (
                    self.diffusion_matrix(t, seen, m.args)
                    / jnp.where(self.bounded, seen, 1)[:, None]
                )
            change, variance = (
                jnp.where(nonzero, relative * it, 0).sum(axis=1) for it in (increments, relative)
            )
            for states, rule in rules:
                own = np.flatnonzero(states & nonzero.any(axis=1))
                if len(own):
                    x = x.at[own].set(rule(x[own], change[own], duration * variance[own]))
            return jnp.stack([x, variance])

        (x, variance), new_tangents = along(diffused, *pair)
        return (x, new_tangents[:, 0]), variance

    def _drifted(
        self, m: IntegratorState, t: Scalar, pair: Pair, h: Scalar
    ) -> tuple[Pair, Flag, Array]:
        """Take a classical fourth-order Runge-Kutta step of the drift alone.

        Also returns whether it took a density below 0 by being too long, and its ``_variation``.
        """

        def advanced(rates: Pair, span: Scalar) -> Pair:
            return jax.tree.map(lambda a, b: a + span * b, pair, rates)

        stages = [self.rates(t, *pair, m.args)]
        for share in (0.5, 0.5, 1):
            x, tangents = advanced(stages[-1], share * h)
            x = jnp.where(self.bounded, larger(x, jnp.zeros_like(x)), x)
            stages.append(self.rates(t + share * h, x, tangents, m.args))
        x, tangents = advanced(jax.tree.map(lambda a, b, c, d: a + d + 2 * (b + c), *stages), h / 6)
        first, *_, last = (rates for rates, _ in stages)
        # A steady loss, such as a fixed harvest, may well take the last of a density.
        overshot = (
            self.bounded & (x < 0) & (jnp.abs(last - first) > jnp.abs(first) / 2) & (pair[0] > 0)
        )
        below = self.bounded & (x < np.where(self._diffusion_rules.rooted, 0, FLOOR))
        raised = jnp.where(below, jnp.where(x > 0, FLOOR, 0), x)
        held, overshot = seldom(below.any(), (raised, overshot.any()), (x, jnp.zeros((), bool)))
        return (held, tangents), overshot, _variation(stages, x, h)

    def _increments(self, state: RandomState) -> Array:
        """Draw each source's Brownian increments over the three parts of a step of length 1.

        A coarse step joins those of two usual steps, so that both follow the same Brownian path. For
        that, a fourth number splits each middle part by a Brownian bridge.
        """
        sources = self._diffusion_rules.sources
        roots = np.sqrt(np.r_[_SHARES, 1 / 8])[:, None]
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
        """Record the time at which each species first reaches the threshold within a step.

        Between two states at distances a and b above it, a Brownian bridge of variance v has reached it
        with probability exp(-2 a b / v). That is tested against an exponential random number.
        """
        state, rooted = m.random_state, self._diffusion_rules.rooted
        assert state
        threshold = state.threshold
        low = smaller(low, smaller(m.y, end))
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
        new = state
        if rooted.any():
            new, crossed = self._feller_test(m, h, middle, variance, crossed)
        new = new._replace(lost=jnp.where(crossed, m.clock.now + share * h, state.lost))
        return seldom(watched.any(), new, state)

    def _feller_test(
        self, m: IntegratorState, h: Scalar, middle: Vector, variance: Vector, crossed: Array
    ) -> tuple[RandomState, Array]:
        """Drop the crossings of 0 that inflow rules out, and flag those that this step cannot resolve.

        By Feller's condition, dx = a dt + σ √x dW never reaches 0 if 2 a / σ² is 1 or more.
        """
        state, rooted = m.random_state, self._diffusion_rules.rooted
        assert state
        threshold = state.threshold
        inflow = self._field(m.clock.now, jnp.where(rooted & crossed, 0, middle), m.args)
        ratio = jnp.where(rooted, 2 * inflow * h / (variance * middle), 0)
        crossed &= (threshold > 0) | ~(ratio >= 1 - 1e-9)
        hard = crossed & (ratio > _GUARDED)
        rough = state.rough | (hard & (threshold > 0) & (threshold < variance * middle)).any()
        doubtful = state.doubtful | (hard & (threshold == 0)).any()
        return state._replace(rough=rough, doubtful=doubtful), crossed

    def _substeps(self, m: IntegratorState, h: Scalar) -> _Substeps:
        """Alternate diffusion over h/6, 2h/3 and h/6 with drift over h/2 and h/2."""
        assert m.random_state
        t = m.clock.now
        increments, durations = self._increments(m.random_state) * jnp.sqrt(h), h * _SHARES
        pair, _ = self._diffused(m, t, (m.y, m.tangents), increments[0], durations[0])
        middle, overshot, _ = self._drifted(m, t, pair, h / 2)
        diffused, variance = self._diffused(m, t + h / 2, middle, increments[1], durations[1])
        drifted, again, pace = self._drifted(m, t + h / 2, diffused, h / 2)
        end, _ = self._diffused(m, t + h, drifted, increments[2], durations[2])
        # The states on the way are off the path by a part of the noise, and show only what that cannot undo.
        low = smaller(
            larger(middle[0], diffused[0]), jnp.where(pair[0] * diffused[0] == 0, 0, jnp.inf)
        )
        low = jnp.where((variance == 0) | (low == 0), low, jnp.inf)
        return _Substeps(end, middle[0], low, variance, overshot | again, drifted[0] == FLOOR, pace)

    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        """Take one step of the fixed length, or the last of its round, and note any species lost in it."""
        clock, state = m.clock, m.random_state
        assert state
        left = clock.span - clock.elapsed
        active, last = left > 0, left < _MERGED * m.control.h
        h = jnp.where(last, left, m.control.h)
        taken = self._substeps(m, h)
        x, tangents = taken.end
        x = _on_invariants(state, x, self.bounded)
        if self.bounded.any():
            middle = larger(taken.middle, jnp.full_like(x, FLOOR))
            state = self._losses(m, h, middle, x, taken.low, h * taken.variance)
        state = state._replace(
            steps=state.steps + jnp.where(state.mode == Mode.COARSE, 2, 1),
            rough=state.rough | taken.overshot,
            held=state.held | taken.at_floor,
            pace=seldom(state.mode == Mode.PACED, state.pace + taken.pace, state.pace),
        )
        clock = clock._replace(
            elapsed=jnp.where(last, clock.span, clock.elapsed + h), tried=clock.tried + 1
        )
        moved = self._with_losses(
            m._replace(clock=clock, random_state=state), x, tangents, state.lost
        )
        return choose(active, moved, m), jnp.where(active, h, 0)

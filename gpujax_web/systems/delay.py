"""Differential equations with delays: a flow's steps, which read the stored steps before them.

On the host its states are the user's, and its rates those after a constant past. The form that is stepped
also has *echoes*: each delayed species as it was a delay ago, and at times between. The observers and the
tangents' lengths take these for states, which gives even one species a phase space to return in.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.digest import digest
from gpujax_web.compiler.program import Traced, precision, seldom, smaller
from gpujax_web.integrate import history_buffer as ring
from gpujax_web.integrate.coordinates import ABSENT, TURN
from gpujax_web.integrate.history_buffer import HistoryBuffer, View
from gpujax_web.integrate.solvers import Method, Pair, Step
from gpujax_web.integrate.state import Args, IntegratorState
from gpujax_web.integrate.system import Ability, Roots, System
from gpujax_web.integrate.tangents import Turn
from gpujax_web.rewrites import equations
from gpujax_web.rewrites.structure import Structure
from gpujax_web.shapes import Column, Either, Flag, Matrices, Scalar, States, Tangents, Vector
from gpujax_web.systems import characteristic
from gpujax_web.systems.flow import Flow

_PIECES = (8, 48, 256)  # of a past outside the kernels, tried in this order
_ROWS = (2**9, 2**13, 2**17)  # of stored steps, likewise
_EMBEDDED = 4  # states, short of which each delayed species gets an echo half way too
_FROM_HISTORY = 8  # exponents beyond one for each species, which are reported
_MOST_UNSTABLE = 120  # roots: more than the finest past can resolve
_WORTH_EXTRAPOLATING = 2  # delays. A step that is shorter does better to stop at one
_FARTHEST = 8  # times its own length, to which a step is extrapolated
_AFTER_A_JUMP = 1e-9  # of a step: the next, whose first stage is still the rate before the jump
_HISTORY_STEPS = 128  # at least, so that a short event in it is not stepped over
_HISTORY_TIMES = 256  # at which it is asked whether a species was ever there


class Sizes(NamedTuple):
    delayed_states: int = 0  # for each delayed species and delay
    pieces: int = _PIECES[0]
    rows: int = _ROWS[0]


class Delayed(Flow):
    """``core`` has the present and then each delay's past as its states, and rates for the first.

    A delay is a parameter's number or a time. ``history`` gives the state before time 0, if that is not
    the start's.
    """

    cannot = {
        Ability.FLOAT32: "A delay is always computed in float64.",
        Ability.JACOBIAN: "A perturbation's fate also depends on its past.",
    }

    def __init__(
        self,
        core: Flow,
        delays: Sequence[int | float],
        history: Traced | None,
        sizes: Sizes | None = None,
    ) -> None:
        self.core = core
        self.delays = tuple(delays)
        self.history = history
        self._sizes = sizes or Sizes()
        n, formula, each = (
            core.n // (1 + len(delays)),
            core.structure.formula,
            self._sizes.delayed_states,
        )
        read = np.isin(formula.x, formula.needed()) if formula else np.ones(core.n, bool)
        which, species = np.nonzero(read[n:].reshape(-1, n))
        if not len(which):  # so that there is a past to keep
            which, species = np.zeros((2, 1), int)
        self._which, self._species = which, species  # of each delayed state that the field reads
        self._kept, self._columns = np.unique(species, return_inverse=True)
        self._felt, self._lag_of = np.unique(which, return_inverse=True)
        owners = np.r_[np.arange(n), np.tile(species, each)]
        self._arguments = np.tile(np.arange(n), 1 + len(delays))
        if each:
            self._arguments[(which + 1) * n + species] = n + np.arange(len(which))
        densities, angles = core.densities[owners], core.angles[owners]
        super().__init__(
            core.original, densities=densities, angles=angles, forced=core.forced, owners=owners
        )
        self.dimension = self.modes + self.forced

    def _identify(self) -> tuple[str, Hashable]:
        history = [equations.fingerprint(self.history)] if self.history else []
        calls = self.history and equations.calls_back(self.history) and self.history
        variant = self.core._variant, calls, repr(self.delays), self._sizes
        return digest(self.core.fingerprint, len(self.delays), *history), variant

    def _examine(self) -> Structure:
        structure, own = self.core.structure, np.arange(self.n) < self.visible
        fragile = self.filled(structure.fragile.reshape(-1, self.visible).any(axis=0)) & own
        return dataclasses.replace(
            structure, fragile=fragile, overdrawn=self.filled(structure.overdrawn) & own
        )

    def _prepare(self) -> None:
        self.core = self.core.formed(**self.form._asdict())
        super()._prepare()

    # ---- Its forms

    def _with(self, **sizes: int) -> Delayed:
        other = Delayed(self.core, self.delays, self.history, self._sizes._replace(**sizes))
        return other.formed(**self.form._asdict())

    def stepped(self, tangents: int = 1) -> System:
        few = self.visible + len(self._which) < _EMBEDDED
        return _stepped(self, max(1 + few, tangents + (tangents > 1)))

    def finer(self) -> System | None:
        return next((self._with(pieces=n) for n in _PIECES if n > self._sizes.pieces), None)

    def roomier(self) -> System | None:
        return next((self._with(rows=n) for n in _ROWS if n > self._sizes.rows), None)

    @property
    def past_owners(self) -> np.ndarray:
        return np.tile(self._kept, 4 * self._sizes.pieces)

    @property
    def modes(self) -> int:
        return self.visible + _FROM_HISTORY

    def arguments(self, x: Array) -> Array:
        return x[..., self._arguments]

    def _lags(self, p: Either) -> Either:
        """Along a last axis: the delays that the field feels."""
        xp, delays = p.__array_namespace__(), (self.delays[k] for k in self._felt)
        each = [p[..., d] if isinstance(d, int) else xp.full(p.shape[:-1], d) for d in delays]
        return xp.stack(each, axis=-1)

    def _rates(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        """An echo's is not the field's to say, and is 0 here."""
        args = args._replace(plain=None if args.plain is None else self.arguments(args.plain))
        g, turning = self.core._rates(t, self.arguments(y), self.arguments(tangents), args)
        both = jnp.pad(
            jnp.vstack([g, turning])[:, : self.visible], [(0, 0), (0, self.n - self.visible)]
        )
        return both[0], both[1:]

    def response(self, m: IntegratorState, y: Vector, method: Method) -> Vector:
        return super().response(m, y, method).at[self.visible :].set(0)

    def refreshed(self, m: IntegratorState) -> IntegratorState:
        new = super().refreshed(m)
        return new._replace(
            state=new.state._replace(g=m.g.at[: self.visible].set(new.g[: self.visible]))
        )

    # ---- Its past

    def ages(self, p: np.ndarray) -> States:
        each = self._sizes.delayed_states
        shares = np.repeat(np.arange(each, 0, -1) / max(each, 1), len(self._lag_of))
        return np.pad(
            shares * self._lags(p)[:, np.tile(self._lag_of, each)], [(0, 0), (self.visible, 0)]
        )

    def first_past(self, p: np.ndarray) -> np.ndarray:
        return np.full((len(p), len(self.past_owners)), np.nan if self.history else 0)

    def _before(self, t: Scalar, p: Array) -> Vector:
        """The history, up to but not at time 0."""
        assert self.history
        _, x, own = self.history.jaxpr.in_avals
        return self.history(smaller(t, jnp.full((), -1e-300)), jnp.zeros(x.shape), p[: own.size])

    def with_history(self, x: States, p: np.ndarray) -> States:
        if not self.history:
            return self.filled(x)
        times = np.outer(self._lags(p).max(axis=1), np.linspace(-1, 0, _HISTORY_TIMES))
        with precision():
            greatest = jax.lax.map(
                lambda it: jax.vmap(self._before, (0, None))(*it).max(axis=0), (times, p)
            )
        return np.hstack([x, self.filled(np.where(x == 0, greatest, x))[:, self.visible :]])

    def undelayed(self, x: States, p: np.ndarray) -> States:
        return np.where(self.ages(p) == 0, x[:, self.owners], x)

    @np.errstate(invalid="ignore")
    def roughness(self, past: np.ndarray, sizes: States) -> Column:
        """A piece's error is a thousandth of the change in its last coefficient. The field averages it."""
        samples = past.reshape(len(past), -1, len(self._kept))
        pieces = np.lib.stride_tricks.sliding_window_view(
            np.pad(samples, [(0, 0), (0, 1), (0, 0)]), 5, 1
        )
        errors = 1e-3 * np.abs(np.diff(pieces[:, ::4] @ ring.FIT[-1], axis=1)).mean(axis=1)
        return (errors / sizes[:, self._kept]).max(axis=1)

    def opened(
        self, m: IntegratorState, past: Array, turned: Array | None, addressed: bool
    ) -> IntegratorState:
        kept, count, each = self._kept, 4 * self._sizes.pieces, self._sizes.delayed_states
        given, now = jnp.isnan(past[0]), jnp.vstack([m.y, m.tangents])[:, kept]
        if turned is None:  # several must differ in their pasts too
            times = (np.arange(count) // 4 + 1 + np.resize(ring.NODES[:-1], count)) / (
                count // 4
            ) - 1
            rng, k = np.random.default_rng(0), len(m.tangents)
            waves = np.sin(np.pi * np.outer(times, np.arange(1, k) / 2)) @ rng.normal(
                size=(k - 1, now[1:].size)
            )
            turned = now[1:] + waves.reshape(count, k, -1)
        before = (now[0] + jnp.where(given, 0, past).reshape(count, -1))[:, None]
        samples = jnp.vstack(
            [jnp.hstack([before, turned.reshape(count, -1, len(kept))]), now[None]]
        )
        lags = jnp.outer(np.arange(each, 0, -1) / each, self._lags(m.args.p)).ravel()
        order = jnp.where(given, ring.JUMP, ring.CORNER)
        stored = HistoryBuffer.of(
            samples, lags, order=order, rows=self._sizes.rows, addressed=addressed
        )
        stored = stored._replace(given=given, latest=jnp.zeros((5, self.visible)))
        delayed_states = [
            self._read(m, stored, lag, row, jnp.zeros(())) for lag, row in enumerate(stored.cursors)
        ]
        both, slopes = (self._as_delayed_states(part) for part in zip(*delayed_states, strict=True))
        both = jnp.vstack([m.y, m.tangents]).at[:, self.visible :].set(both)
        state = m.state._replace(g=m.g.at[self.visible :].set(slopes[0]))
        return self.refreshed(m._replace(state=state, past=stored).moved(both[0], both[1:]))

    def turned(self, m: IntegratorState, tangents: Tangents, turn: Turn) -> IntegratorState:
        assert m.past
        turn = turn._replace(among=turn.among[self._kept])
        return m.moved(m.y, tangents)._replace(past=m.past.turned(turn, tangents[:, self._kept]))

    def closed(
        self, m: IntegratorState, when: Flag, whole: bool
    ) -> tuple[IntegratorState, Float[Array, "1|3 sample"]]:
        assert m.past
        past, samples = m.past.sampled(self._sizes.pieces, when, whole)
        samples = samples.at[:, 0].add(-self._turns(m))
        return m._replace(past=past), samples.swapaxes(0, 1).reshape(samples.shape[1], -1)

    def _turns(self, m: IntegratorState) -> Float[Array, " kept"]:
        """What has been taken off each angle since the cell began, which its stored steps still have."""
        if not (m.past and self.angles[self._kept].any()):
            return jnp.zeros(len(self._kept))
        turns = jnp.floor((m.past.piece(m.past.head).curve[0, 0] - m.y[self._kept]) / TURN + 0.5)
        return jnp.where(self.angles[self._kept], TURN * turns, 0)

    def _read(
        self, m: IntegratorState, past: HistoryBuffer, lag: int, row: Scalar, s: Scalar
    ) -> tuple[Array, Array]:
        """The kept states over their tangents, ``lag`` before the time ``s`` from now; and their rates."""
        piece, u = past.place(row, s - past.lags[lag])
        both = ring.value(piece.curve, u).at[0].add(-self._turns(m))
        if self.history:
            x = self._before(past.age + s - past.lags[lag], m.args.p)[self._kept]
            y = jnp.where(self.densities[self._kept], jnp.where(x == 0, ABSENT, jnp.log(x)), x)
            early = past.given & (row < self._sizes.pieces) & (past.lags[lag] > 0)
            both = both.at[0].set(seldom(early, y - self._turns(m), both[0]))
        return both, ring.value(piece.slope, u)

    def _as_delayed_states(self, by_lag: Sequence[Array]) -> Array:
        """From the kept states at each of the first lags."""
        shares = jnp.stack(by_lag, axis=1).reshape(
            len(by_lag[0]), -1, len(self._felt), len(self._kept)
        )
        return shares[:, :, self._lag_of, self._columns].reshape(len(shares), -1)

    # ---- A step

    def _length(self, m: IntegratorState, past: HistoryBuffer, views: list[View]) -> Scalar:
        h = m.control.h
        for lag in past.lags[: len(self._felt)]:
            stop = jnp.where(
                h < _WORTH_EXTRAPOLATING * lag, lag, jnp.maximum(lag, _FARTHEST * past.length)
            )
            h = jnp.where(lag > 0, smaller(stop, h), h)
        if self.history:
            early = past.given & (past.age < past.span)
            h = jnp.where(early, smaller(past.span / _HISTORY_STEPS, h), h)
        reaches = (past.reach(view, lag < len(self._felt)) for lag, view in enumerate(views))
        return functools.reduce(smaller, reaches, smaller(m.clock.span - m.clock.elapsed, h))

    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        """Where a step outruns a delay, it takes from the extrapolated past only the change over that delay.

        So as a delay goes to 0, its steps become those of the equation without it.
        """
        past, n, kept, felt = m.past, self.visible, self._kept, len(self._felt)
        assert past
        views = [past.view(lag) for lag in range(len(past.lags))]
        h, now = self._length(m, past, views), jnp.vstack([m.y, m.tangents])
        outrun = h > past.lags[:felt]

        def foreseen(s: Scalar) -> tuple[Array, Array]:
            piece, u = past.place(past.head, s)
            return ring.value(piece.curve, u).at[0].add(-self._turns(m)), ring.value(piece.slope, u)

        def delayed_states(s: Scalar, present: Array, part: int = 0) -> list[Array]:
            read = (self._read(m, past, lag, views[lag].row(s), s)[part] for lag in range(felt))
            there = foreseen(s)[part]
            return [
                seldom(short, then - there + present[:, kept], then)
                for short, then in zip(outrun, read, strict=True)
            ]

        def field(s: Scalar, pair: Pair) -> Pair:
            delayed = self._as_delayed_states(delayed_states(s, jnp.vstack(pair)))
            both = jnp.pad(
                jnp.hstack([jnp.vstack(pair), delayed]), [(0, 0), (0, self.n - n - len(delayed[0]))]
            )
            g, turning = self.rates(m.clock.now + s, both[0], both[1:], m.args)
            return g[:n], turning[:, :n]

        rates = jnp.vstack([m.g, m.tangent.rates])[:, :n]
        step = method.step(field, h, (now[0, :n], now[1:, :n]), (rates[0], rates[1:]))
        end, end_rates, errors, dense_correction = map(jnp.vstack, step)
        curve = _curve(end - now[:, :n], h * rates, h * end_rates, dense_correction).at[0].set(end)
        resting = jnp.zeros_like(curve[:, 1:]).at[0].set(now[1:, :n])
        curve = curve.at[:, 1:].set(jnp.where(m.tangent.idle, resting, curve[:, 1:]))

        share = past.lags[:felt] / h
        weight = jnp.where(outrun, smaller(5 * share, jnp.ones(())) * (1 - share) / 2, 0).sum()
        missed = seldom(
            outrun.any(),
            weight * jnp.abs(end[:, kept] - foreseen(h)[0]),
            jnp.zeros_like(now[:, kept]),
        )
        errors = (jnp.abs(errors) + method.unfollowed(curve)).at[:, kept].add(missed)

        met = past.met(views[:felt], h)
        season = (h >= m.clock.span - m.clock.elapsed) & self.stops
        stored = curve[..., kept].at[0, 0].add(self._turns(m))
        after = past.after(h, views, jnp.where(season, ring.CORNER, met + 1), stored)
        after = after._replace(latest=curve[:, 0])
        between = [
            self._read(m, after, lag, after.cursors[lag], 0 * h) for lag in range(felt, len(views))
        ]
        whole = [
            jnp.hstack(
                [
                    present,
                    self._as_delayed_states(
                        delayed_states(h, present, part) + [it[part] for it in between]
                    ),
                ]
            )
            for part, present in enumerate((end, end_rates))
        ]
        whole[1] = whole[1].at[1:, n:].set(0)
        whole += [jnp.pad(errors, [(0, 0), (0, self.n - n)])] * 2
        new, taken = self._judged(
            m, h, Step(*((it[0], it[1:]) for it in whole)), method, exact_tangents
        )

        onward = jnp.where(
            (taken > 0) & (h < m.control.h), jnp.maximum(new.control.h, m.control.h), new.control.h
        )
        onward = jnp.where((taken > 0) & (met == ring.JUMP), _AFTER_A_JUMP * onward, onward)
        crossed = past._replace(age=past.age + (new.clock.elapsed - m.clock.elapsed))
        now_past = ring.kept_if(taken > 0, after, crossed)
        return new._replace(control=new.control._replace(h=onward), past=now_past), taken

    # ---- Its equilibria

    def eigenvalues(
        self, jacobians: Matrices, echoed: np.ndarray, p: np.ndarray, wanted: Roots
    ) -> np.ndarray:
        lags, felt = self._lags(p)[:, self._lag_of], echoed[..., : len(self._which)]
        count = {Roots.FIRST: 2, Roots.SEVERAL: self.modes, Roots.UNSTABLE: _MOST_UNSTABLE}[wanted]
        return characteristic.roots(jacobians, felt, self._species, lags, count, wanted)

    def stability(self, exponents: np.ndarray) -> dict[str, tuple[np.ndarray, tuple[str, ...]]]:
        """The leading characteristic roots. Routh's and Sil'nikov's criteria do not apply."""
        return {"eigenvalues": (exponents, ("mode",))}


@functools.lru_cache(maxsize=64)
def _stepped(system: Delayed, delayed_states: int) -> Delayed:
    return system._with(delayed_states=delayed_states)


def _curve(rise: Array, first: Array, last: Array, dense_correction: Array) -> Array:
    """Hermite's cubic plus ``bulge * u**2 * (1 + u)**2``, less the step's end."""
    cubic = first + last - 2 * rise
    return jnp.stack(
        [
            0 * rise,
            last,
            cubic + last - rise + dense_correction,
            cubic + 2 * dense_correction,
            dense_correction,
        ]
    )

"""Cycles by multiple shooting: a shot from each node must land on the next.

Without forcing, each shot's duration is unknown, and each node slides along the orbit as makes a step
shortest. So a fast node keeps its place and a slow one its time, which suits canards and passes by a saddle.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from gpujax_web.analyses.continuation.orbits import Equations, Invaders, Local, Orbit, Sight, Step
from gpujax_web.analyses.continuation.space import Place
from gpujax_web.execution.grid import Values, numbers_of
from gpujax_web.integrate.coordinates import TURN
from gpujax_web.solve.flow_map import FlowMapResult, Shot, shoot
from gpujax_web.solve.shooting import turns_of
from gpujax_web.trajectories import conserved, starts

_TRACE = -150  # the logarithm of an invader's density: too rare to matter, and well above the floor
_STEPS = 100_000  # for one shot. More are a wild guess of Newton's method
_PERIOD = 0.3  # the weight of a relative change in the period
_DIGITS = 30  # e-folds below the largest multiplier, beyond which rounding hides another
_FIRST_NODES, _LEAST_NODES, _MOST_NODES = 8, 4, 120
# A piece is cut if a perturbation grows by more e-folds than the first, an invader changes by more
# than the second, or it has more than the third share of the orbit's length.
_GROWTH, _GAIN, _SHARE = 3, 50, 0.3
_SENSITIVE = 30  # a response to the whole range of a parameter that counts as no growth yet
# The least share of the period for a piece, without forcing and with it: no cut would tame a pulse.
_BRIEFEST = 1e-7, 1e-3
_SLACK = 0.4  # two pieces are joined if their strains add up to less
_TURNING = 50  # about the Jacobian's size times the period, on a thin cycle
_LINGERING = 0.05  # the orbit's size, that its slowest speed would cover in a period


class _Pieces(NamedTuple):
    """The derivative of each shot among the present states, in the space's units."""

    across: np.ndarray  # without its part along the flow, and over exp(scale)
    scale: np.ndarray
    whole: np.ndarray
    flow: np.ndarray  # at the landing


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicOrbit(Equations):
    curve, fold = "cycle", "cycle_fold"
    tolerance, noise, difference, nearest = 2e-6, 1e-6, 1e-6, 1e-4

    @property
    def multiplies(self) -> bool:
        return True

    def oscillation(self, exponent: complex) -> str:
        return "flip" if abs(exponent.imag) == np.pi else "neimark_sacker"

    def period_of(self, orbit: Orbit) -> Orbit:
        return orbit

    @functools.cached_property
    def season(self) -> float:
        """The model's own forcing period. Durations are given as if it had not been varied."""
        runner = self.space.runner
        return runner.periods(Values(1, {}).table(numbers_of(runner.model)))[0]

    def _fired(
        self,
        p: np.ndarray,
        y: np.ndarray,
        t: np.ndarray,
        durations: np.ndarray,
        directions: np.ndarray,
    ) -> FlowMapResult[np.ndarray]:
        runner, each = self.space.runner, np.ones(len(y))
        start = starts.bare(runner, y, p)
        ratio = start.period / self.season if runner.system.forced else 1
        durations = ratio * durations
        start = start._replace(
            transient=0 * each, window=16 * durations + 1e-300, max_steps=_STEPS * each
        )
        shot = Shot(start, ratio * t, durations, start.rtol, self.space.units + 0 * y, directions)
        return runner.integrate(shoot, shot).values

    def _times(self, orbit: Orbit) -> np.ndarray:
        return np.cumsum(orbit.durations) - orbit.durations

    def at(self, orbit: Orbit, times: np.ndarray) -> FlowMapResult[np.ndarray]:
        """The orbit so long after its first node."""
        nodes = self._times(orbit)
        last = np.searchsorted(nodes, times, "right") - 1
        p = self.space.numbers(orbit.place[None])[0].repeat(len(times), axis=0)
        y = orbit.y[last]
        return self._fired(p, y, nodes[last], times - nodes[last], np.ones_like(y))

    def through(self, place: Place, y: np.ndarray, t: float, period: float) -> Orbit:
        """The nodes of the orbit that has this state at the time ``t``."""
        system, p = self.space.system, self.space.numbers(place[None])[0]
        count, y = _FIRST_NODES, y[None]
        if system.forced:
            season = self.space.runner.periods(p)[0]
            turns, phase = round(period / season), t % season * self.season / season
            period, count = turns * self.season, max(count // turns, 2) * turns
            if phase:
                y = self._fired(
                    p, y, np.array([phase]), np.array([self.season - phase]), 1 + 0 * y
                ).y
        times = np.unique(system.instants(period * np.arange(count) / count))
        y = self.at(Orbit(place, y, np.array([period])), times).y
        alike = (system.absent(y) != self.present).all(axis=1)  # a stage may be empty at times
        alike[0] = True
        return Orbit(place, y[alike], np.diff(times[alike], append=period))

    def linearised(self, orbit: Orbit) -> Local | None:
        space, present, system = self.space, self.present, self.space.system
        if not (orbit.durations > 0).all():
            return None
        (nodes, n), first = orbit.y.shape, int(present.argmax())
        places, steps = space.beside(orbit.place, self.difference)
        p, x0 = space.numbers(places)
        # By node: a shot along each state, and one more for each free range.
        along, rows = np.r_[np.arange(n), np.full(len(steps), first)], np.r_[[0] * n, 1 : len(p)]
        rare = np.where(present, orbit.y, _TRACE + np.log(space.typical))
        y = np.where(present[along, None, None], orbit.y, rare).reshape(-1, n)
        t, durations = (np.tile(a, len(along)) for a in (self._times(orbit), orbit.durations))
        flow_result = self._fired(
            p[rows.repeat(nodes)], y, t, durations, np.eye(n)[along.repeat(nodes)]
        )
        if flow_result.status_code.any():
            return None
        flow_result = jax.tree.map(
            lambda a: a.reshape(len(along), nodes, *a.shape[1:]), flow_result
        )
        base, pieces = (
            jax.tree.map(lambda a: a[first], flow_result),
            self._pieces(flow_result, first),
        )
        if present.any() and (system.absent(base.y) == present).any():
            return None
        ends, invariants = flow_result.y[[first, *range(n, len(along))]], space.invariants(p, x0)
        residuals = (
            system.wrapped(ends - np.roll(orbit.y, -1, axis=0))[..., present] / space.units[present]
        )
        if invariants.size and present.any():
            residuals, pieces = self._on_invariants(invariants, x0, ends, residuals, pieces)
        slopes = (residuals[1:] - residuals[0]) / steps[:, None, None]
        x, shares = system.to_states(orbit.y), orbit.durations / orbit.durations.sum()
        weights = self.weights(x, shares[:0] if system.forced else _PERIOD / shares**0.5)
        matrix = self._matrix(orbit, pieces, slopes, weights)
        invaders = self._invaders(flow_result, rare)
        if not np.isfinite(
            matrix.sum() + residuals.sum() + invaders.gains.sum() + invaders.shares.sum()
        ):
            return None
        return Local(
            np.r_[residuals[0].ravel(), np.zeros(len(matrix) - residuals[0].size)],
            matrix,
            weights,
            self._exponents(pieces, conserved.number(invariants[:1, :, present])[0]),
            self.by_species(invaders),
            invaders,
            self._sight(orbit, base, p[:1]),
            looseness=0
            if system.forced
            else _looseness(residuals[0], pieces.flow * orbit.durations.sum()),
            strain=self._strain(base, pieces, slopes, invaders, space.scale(x)),
        )

    def _pieces(self, flow_result: FlowMapResult[np.ndarray], first: int) -> _Pieces:
        present = np.flatnonzero(self.present)
        growth, flow = (
            flow_result.growth[present].T,
            (flow_result.g[first] / self.space.units)[:, present],
        )
        scale = growth.max(axis=1, initial=-700)
        across = flow_result.tangent[present][..., present].transpose(1, 2, 0)
        across = across * np.exp(growth - scale[:, None])[:, None]
        whole = across * np.exp(scale)[:, None, None]
        if self.space.system.forced:
            return _Pieces(across, scale, whole, np.zeros_like(flow))
        return _Pieces(
            across, scale, whole + flow[..., None] * flow_result.lead[present].T[:, None], flow
        )

    def _on_invariants(
        self,
        invariants: np.ndarray,
        x0: np.ndarray,
        ends: np.ndarray,
        residuals: np.ndarray,
        pieces: _Pieces,
    ) -> tuple[np.ndarray, _Pieces]:
        """Each landing is put back on the totals of ``x0``, which turns their multipliers from 1 to 0."""
        system, present, x = self.space.system, self.present, self.space.system.to_states(ends)
        sizes = np.where(system.densities, x, self.space.units)
        normals = (invariants[:, None] * sizes[:, :, None])[..., present]
        duals, excess = np.linalg.pinv(normals), invariants[:, None] @ (x - x0[:, None])[..., None]
        onto = np.eye(present.sum()) - duals[0] @ normals[0]
        pieces = pieces._replace(across=onto @ pieces.across, whole=onto @ pieces.whole)
        return residuals - (duals @ excess)[..., 0], pieces

    def _matrix(
        self, orbit: Orbit, pieces: _Pieces, slopes: np.ndarray, weights: Step
    ) -> np.ndarray:
        (nodes, size), each = pieces.flow.shape, np.arange(len(orbit.y))
        blocks, following = np.zeros((nodes, size, nodes, size)), (each + 1) % nodes
        blocks[each, :, each] = pieces.whole
        blocks[each, :, following] -= np.eye(size)
        inner, timed = nodes * size, nodes * (not self.space.system.forced)
        matrix = np.zeros((inner + timed, inner + timed + len(slopes)))
        matrix[:inner, :inner] = blocks.reshape(inner, inner)
        matrix[:inner, inner + timed :] = slopes.reshape(len(slopes), inner).T
        if timed:
            states = np.arange(inner).reshape(nodes, size)
            flow, sliding = pieces.flow * orbit.durations.sum(), matrix[inner:]
            matrix[states, inner + each[:, None]] = sliding[each[:, None], states[following]] = flow
            sliding[each, inner + each], sliding[each, inner + following] = 1, -1
            matrix[inner:] = _unit(sliding * weights**2)
        return matrix

    def _exponents(self, pieces: _Pieces, invariants: int) -> np.ndarray:
        """Of the product of the parts across the flow, which keep their digits however they shrink."""
        size = pieces.flow.shape[1]
        if (count := size - invariants - (not self.space.system.forced)) <= 0:
            return np.zeros(0, complex)
        product, scale = np.eye(size), pieces.scale.sum()
        for piece in pieces.across:
            product = piece @ product
            largest = np.abs(product).max() or 1e-300
            product, scale = product / largest, scale + np.log(largest)
        values = np.linalg.eigvals(product).astype(complex)
        logarithms = np.log(np.abs(values) + 1e-300)
        logarithms = np.where(logarithms > -_DIGITS, logarithms + scale, min(scale, 0) - _DIGITS)
        return -np.sort(-(logarithms + 1j * np.angle(values)))[:count]

    def _invaders(self, flow_result: FlowMapResult[np.ndarray], rare: np.ndarray) -> Invaders:
        absent = np.flatnonzero(~self.present)
        tangents = flow_result.tangent[absent] * np.exp(flow_result.growth[absent, :, None])
        tangents += flow_result.lead[absent, :, None] * flow_result.g[absent]
        gains = (flow_result.y[(~self.present).argmax()] - rare)[:, absent]
        shares = tangents[..., absent].transpose(1, 2, 0)
        # The shares are of traces that differ as the typical densities do.
        typical = self.space.typical[absent]
        return Invaders(gains.clip(-1e6), shares * typical[:, None] / typical)

    def _sight(self, orbit: Orbit, base: FlowMapResult[np.ndarray], p: np.ndarray) -> Sight:
        system, period, extent = self.space.system, orbit.durations.sum(), base.extent
        gaps = np.vstack([0 * orbit.y[0], orbit.y[1:] - base.y[:-1]]) * system.angles
        shift = np.cumsum(gaps - system.wrapped(gaps), axis=0)  # whole turns between the shots
        low, high = (extent.low - shift).min(axis=0), (extent.high - shift).max(axis=0)
        area = extent.area.sum(axis=0)
        if system.forced:
            turns = round(period / self.season)
            period = turns * self.space.runner.periods(p)[0]
        else:  # a shot counts a trough on its way as a peak at its end
            peaks = extent.peaks - ((base.g > 0) & ~(np.roll(base.g, 1, axis=0) > 0))
            spread = np.where(self.present, (high - low) / self.space.units, 0)
            turns = int(turns_of(spread, peaks.sum(axis=0)))
        there = ~system.absent(high) & self.present.any()  # or else the shots were an invader's
        mean = np.where(there, area / period - orbit.durations @ shift / orbit.durations.sum(), 0)
        low, high = (system.to_states(bound) * there for bound in (low, high))
        back = system.wrapped(mean) - mean
        winds = system.angles & (np.abs(base.y[-1] - shift[-1] - orbit.y[0]) > TURN / 2)
        low, high = np.where(winds, -np.pi, low + back), np.where(winds, np.pi, high + back)
        return Sight(period, low, high, np.where(winds, np.nan, mean + back), turns)

    def _strain(
        self,
        base: FlowMapResult[np.ndarray],
        pieces: _Pieces,
        slopes: np.ndarray,
        invaders: Invaders,
        scale: np.ndarray,
    ) -> np.ndarray:
        states, flow = self.space.system.to_states, _unit(pieces.flow)
        lengths = np.linalg.norm(
            (states(base.extent.high) - states(base.extent.low)) / scale, axis=1
        )
        # A shot that contracts and then expands shows that only in its response to a parameter.
        across = slopes - (slopes * flow).sum(axis=2, keepdims=True) * flow
        response = np.log(np.abs(across).max(axis=(0, 2), initial=1e-300) / _SENSITIVE)
        gain = np.abs(invaders.gains).max(axis=1, initial=0)
        share = lengths / (lengths.sum() + 1e-6) * (not self.space.system.forced)
        return np.max(
            [np.maximum(pieces.scale, response) / _GROWTH, gain / _GAIN, share / _SHARE], axis=0
        )

    def remeshed(self, orbit: Orbit, local: Local, heading: Step) -> tuple[Orbit, Step] | None:
        system, strain, times = self.space.system, local.strain, self._times(orbit)
        middles = system.instants(times + orbit.durations / 2)
        least = _BRIEFEST[system.forced] * orbit.durations.sum()
        cut = (strain > 1) & (middles > times + least)
        cut[np.argsort(-strain)[max(_MOST_NODES - len(times), 0) :]] = False
        kept = np.ones(len(times), bool)
        for node in range(1, len(times)) if not system.forced else ():
            slack = strain[node - 1] + strain[node] < _SLACK
            kept[node] = not (slack and kept[node - 1] and kept.sum() > _LEAST_NODES)
        if not cut.any() and (~kept).sum() < 2:
            return None
        new = self.at(orbit, middles[cut]).y if cut.any() else orbit.y[:0]
        alike = (system.absent(new) != self.present).all(axis=1)
        new, cut[np.flatnonzero(cut)[~alike]] = new[alike], False
        order = np.argsort(both := np.r_[times[kept], middles[cut]])
        durations = np.diff(both[order], append=orbit.durations.sum())
        states, longer, along = self.parts(orbit, heading)
        # Only what cannot have changed: the old nodes, the whole period and the place.
        states = np.vstack([states[kept], 0 * states[cut]])[order]
        if len(longer):
            longer = longer @ np.sqrt(orbit.durations) * np.sqrt(durations) / durations.sum()
        y = np.vstack([orbit.y[kept], new])[order]
        return Orbit(orbit.place, y, durations), np.r_[states.ravel(), longer, along]

    def margins(self, orbit: Orbit, local: Local) -> dict[str, float]:
        space, system, sight, found = self.space, self.space.system, local.sight, {}
        scale = space.scale(system.to_states(orbit.y))
        if not system.forced:
            found["hopf"] = ((sight.high - sight.low) / scale).max()
        if sight.turns > 1 and not (system.forced and sight.turns % 2):
            period = orbit.durations.sum()
            half = self.at(orbit, (self._times(orbit) + period / 2) % period).y
            found["flip"] = np.abs(
                system.wrapped(system.to_states(half) - system.to_states(orbit.y)) / scale
            ).max()
        return found

    def lingers(self, orbit: Orbit) -> bool:
        system, period = self.space.system, orbit.durations.sum()
        there = self.at(orbit, period * (np.arange(32) + 0.5) / 32)
        x = system.to_states(there.y)
        speeds = np.abs(there.g * np.where(system.densities, x, 1) / self.space.scale(x))[
            :, self.present
        ]
        return bool(speeds.max(axis=1).min() * period < _LINGERING)


def _looseness(residuals: np.ndarray, ways: np.ndarray) -> float:
    """The flow turns sharply where it is slow, so that a small gap there tilts the next section."""
    return _TURNING * (np.linalg.norm(residuals, axis=1) / np.linalg.norm(ways, axis=1)).max()


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)

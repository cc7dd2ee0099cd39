"""Closed orbits of any kind of model, by Newton's method on the return map."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from gpujax_web.compiler.program import concatenated, put, take
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate import solvers
from gpujax_web.integrate.coordinates import TURN
from gpujax_web.integrate.state import Extent, Start
from gpujax_web.integrate.system import Ability, System
from gpujax_web.shapes import Column, Either, Flags, States
from gpujax_web.solve import monodromy
from gpujax_web.solve.flow_map import FlowMapResult, Shot, shoot
from gpujax_web.trajectories import conserved


class _Level(NamedTuple):
    rtol: float
    margin: float  # a multiplier's logarithm within which this tolerance cannot tell it from 0
    alone: (
        float  # the same, for one that no other lies near: the solver's error splits a double one
    )


# Most orbits attract strongly, and need only the first. Each passes on what it cannot tell.
_LEVELS = _Level(1e-7, 0.02, 0.02), _Level(1e-10, 3e-3, 1e-4), _Level(1e-13, 0, 0)
# A logarithm that is 0: the solver's error splits a double multiplier by its square root.
_NEUTRAL = 3e-5
_ITERATIONS = 20  # enough for a multiple root, as exactly at a bifurcation
_CONVERGED = 1e-5  # Newton's step, beside the amplitude and the period
# After a step this small beside the amplitude, times the multiplier's logarithm, the derivative is kept.
_UNCHANGED, _UNCHANGED_IN_A_MAP = 1e-4, 1e-9
_MISS = 100  # times rtol: the solver's own error over a period
# A miss must shrink to this share in so many steps, or it is a torus's near return, which never closes.
_GAIN, _PATIENCE = 0.5, 3
# Times rtol: the solver's error after a pass by a saddle, which no step need shrink.
_AMPLIFIED = 1e4
_SMALL = 1e-3  # a relative range that the first level cannot tell from rest
_FLAT = 1e-9  # and one that is rest, beside 30 of Newton's last step
_SAME = 1e-3  # of the amplitude: a return that is worth solving for, as a shorter period
_OSCILLATING = 0.01  # of the largest range. The peaks of a state that moves less can be noise
# A multiplier under the first may be 0 but for rounding. Then a shift by the second changes it.
_TINY, _SHIFT = 1e-6, 1e-12


class Guess(NamedTuple):
    """A row for each cell."""

    start: Start[np.ndarray]  # whose ``y`` is near the orbit; absent states stay so
    t: Column
    period: Column
    sizes: States  # what each state is measured against
    amplitude: Column  # in those units
    reach: Column  # how many amplitudes away the orbit may be
    stiff: Flags


class Orbits(NamedTuple):
    solved: Flags
    y: States  # at the guess's time
    period: Column
    leading: Column  # the logarithm of the largest multiplier that is not trivial; complex
    neutral: Flags  # it cannot be told from 0
    flat: Flags  # the orbit is a point
    distance: Column  # from the guess, in amplitudes
    extent: Extent[np.ndarray]
    past: np.ndarray  # as a start's

    @property
    def exponent(self) -> Column:
        return np.where(self.neutral, 0, self.leading.real / self.period)


def unsolved(y: States, period: Column, past: np.ndarray) -> Orbits:
    no = np.zeros(len(y), bool)
    return jax.tree.map(
        np.array, Orbits(no, y, period, no + 0j, no, no, no + np.inf, Extent(y, y, y, y), past)
    )


def _fire(runner: Runner, stiff: bool, shot: Shot[np.ndarray]) -> FlowMapResult[np.ndarray]:
    method = solvers.Method(solvers.STIFF if stiff else solvers.DEFAULT)
    (y, past), owners = np.hsplit(shot.start.y, [runner.system.n]), runner.system.past_owners
    shot = shot._replace(start=shot.start._replace(y=y, past=past - y[:, owners]))
    flow_result = runner.integrate(
        shoot, shot, by=dataclasses.replace(runner.stepper(shot), method=method)
    ).values
    return flow_result._replace(
        extent=jax.tree.map(runner.system.with_past.filled, flow_result.extent)
    )


def _miss(
    system: System, shot: Shot[np.ndarray], flow_result: FlowMapResult[np.ndarray]
) -> tuple[States, States]:
    """Where the shot landed beside where it began, and the flow there. Both are in its units."""
    absent = system.absent(shot.start.y)
    residual = np.where(
        absent & system.absent(flow_result.y), 0, system.wrapped(flow_result.y - shot.start.y)
    )
    residual[flow_result.status_code > 0] = np.nan
    return residual / shot.sizes, np.where(absent | system.forced, 0, flow_result.g / shot.sizes)


def _step(
    found: monodromy.Monodromy, exponents: np.ndarray, residual: States, margin: Column
) -> tuple[States, Column]:
    """Newton's, and the lead that it adds. Along a family of orbits there is none."""
    factor = np.exp(np.nan_to_num(found.scale).clip(max=30))
    matrix = np.eye(found.leads.shape[1]) - factor[:, None, None] * found.matrix
    wanted, distance = np.einsum("cks,cs->ck", found.basis, residual), np.abs(exponents).min(axis=1)
    regular = (distance >= margin) & (np.linalg.det(matrix) != 0)
    z = np.linalg.solve(
        np.where(regular[:, None, None], matrix, np.eye(matrix.shape[1])), wanted[..., None]
    )[..., 0]
    left, values, right = np.linalg.svd(matrix[~regular])
    weights = np.where(
        values < margin[~regular, None], 0, np.einsum("ckj,ck->cj", left, wanted[~regular]) / values
    )
    z[~regular] = np.einsum("cj,cjk->ck", weights, right)
    # Outside the basis the map contracts, so there it is simply applied.
    mapped = residual + factor[:, None] * np.einsum("ck,cks->cs", z, found.images)
    inside = z - np.einsum("cks,cs->ck", found.basis, mapped)
    return mapped + np.einsum("ck,cks->cs", inside, found.basis), (z * found.leads).sum(axis=1)


def _newton(
    system: System, apply_flow_map: monodromy.Fire, guess: Guess, level: _Level
) -> tuple[Orbits, Flags]:
    """Also returns the cells that a tighter tolerance could clear up."""
    count = len(guess.t)
    rough = level == _LEVELS[0]
    orbits = unsolved(guess.start.y, guess.period, guess.start.past)
    rows, unclear, closed = np.arange(count), np.zeros(count, bool), np.full(count, rough)
    residuals = np.full((_ITERATIONS + _PATIENCE, count), np.inf)
    kept, found, inexact = np.zeros(count, bool), None, system.can(Ability.SOLVER)
    for number in range(_ITERATIONS):
        some, y, period = take(guess, rows), orbits.y[rows], orbits.period[rows]
        shot = Shot(
            some.start._replace(y=y), some.t, period, level.rtol + 0 * period, some.sizes, 0 * y
        )
        flow_result, free = apply_flow_map(shot), ~system.absent(y)
        whole, flow = _miss(system, shot, flow_result)
        residual, late = monodromy.onto_section(flow, whole)
        room = system.by_kind(np.maximum(np.abs(y) / 30, 1), 1.0)  # as in the solver's tolerance
        missed = residuals[number, rows] = np.abs(residual / room).max(axis=1)
        hopeful = missed < some.reach * some.amplitude  # or no derivative is worth its shots
        free &= hopeful[:, None]
        anew = monodromy.linearised(
            apply_flow_map, shot, flow, free & ~kept[:, None], np.nan_to_num(residual)
        )
        found = anew.with_rows(kept, found) if found and kept.any() else anew
        exponents = found.exponents()
        # Where the miss is the solver's own, a step in a weak direction would only magnify that.
        margin = np.maximum(level.margin * (missed < _MISS * level.rtol) * (not rough), _NEUTRAL)
        step, lead = _step(found, exponents, residual, margin)
        orbits.y[rows], orbits.period[rows] = y + step * some.sizes, period - late - lead
        # Where the totals and the flow leave no direction, every orbit nearby closes too.
        invariants = conserved.number(some.start.invariants)
        none_left = (invariants > 0) & (free.sum(axis=1) <= invariants + 1) & (not system.forced)
        leading = orbits.leading[rows] = np.where(none_left, 0, exponents[:, 0])
        double = (np.abs(exponents - leading[:, None]) < 2 * level.margin).sum(axis=1) != 1
        weak = np.abs(leading.real) < np.where(double, level.margin, level.alone)
        orbits.neutral[rows] = np.abs(leading.real) < _NEUTRAL
        put(orbits.extent, rows, flow_result.extent)

        length = np.abs(step / room).max(axis=1)
        spread = spread_of(system, flow_result.extent, some.sizes).max(axis=1)
        moved = np.abs((orbits.y[rows] - some.start.y) / some.sizes / room).max(axis=1)
        orbits.distance[rows] = moved / some.amplitude
        orbits.flat[rows] = spread < _FLAT + 30 * length
        gains = missed < np.maximum(
            _GAIN * residuals[number - _PATIENCE, rows], _AMPLIFIED * level.rtol
        )
        near = hopeful & gains & (moved <= some.reach * some.amplitude)
        near &= np.abs(orbits.period[rows] / some.period - 1) < 0.5
        closes = np.maximum(length / some.amplitude, np.abs(late + lead) / period) < _CONVERGED
        closes &= near & (missed < _MISS * level.rtol)
        vague = rough & (weak | (spread < _SMALL))
        orbits.solved[rows] = done = closes & closed[rows] & ~vague  # twice, if digits are wanted
        if not number:  # so near a return that the solver's error could have misled the first step
            promising = rough & (missed < _SAME * some.amplitude)
        promising[rows] |= weak & (missed < _MISS * level.rtol)
        closed[rows] = closes | rough
        unclear[rows] = np.where(done, weak & ~orbits.neutral[rows], near | promising[rows])
        stuck = np.abs(step).max(axis=1) < level.rtol  # on what no step along a family can close
        small = _UNCHANGED if inexact else _UNCHANGED_IN_A_MAP * (leading.real > math.log(_TINY))
        kept = (length < small * some.amplitude * np.abs(leading.real).clip(max=1)) & ~kept
        rows, kept, found = take((rows, kept, found), near & ~done & ~vague & (closes | ~stuck))
        if not len(rows):
            break
    return orbits, unclear


def spread_of(system: System, extent: Extent[np.ndarray], sizes: States) -> States:
    """Each state's relative range."""
    return np.where(system.absent(extent.high), 0, (extent.high - extent.low) / sizes)


def _solved(system: System, apply_flow_map: monodromy.Fire, guess: Guess) -> Orbits:
    orbits, rows = unsolved(guess.start.y, guess.period, guess.start.past), np.arange(len(guess.t))
    exact = not system.can(Ability.SOLVER)
    for level in _LEVELS[-1:] if exact else _LEVELS:
        part, unclear = _newton(system, apply_flow_map, take(guess, rows), level)
        put(orbits, rows[part.solved], take(part, part.solved))
        if not len(rows := rows[unclear]):
            break
    if exact and len(
        rows := np.flatnonzero(orbits.solved & (orbits.leading.real < math.log(_TINY)))
    ):
        some, y = take(guess, rows), orbits.y[rows]
        shot = Shot(
            some.start._replace(y=y + _SHIFT * some.sizes),
            some.t,
            some.period,
            some.t,
            some.sizes,
            y,
        )
        beside = monodromy.linearised(
            apply_flow_map, shot, 0 * y, ~system.absent(y), 0 * y
        ).exponents()[:, 0]
        orbits.leading[rows[np.abs(beside.real - orbits.leading[rows].real) > 1]] = -np.inf
    return orbits


def _primes(limit: int) -> list[int]:
    return [k for k in range(2, limit + 1) if all(k % j for j in range(2, math.isqrt(k) + 1))]


def _least(system: System, apply_flow_map: monodromy.Fire, guess: Guess, orbits: Orbits) -> None:
    """Reduces each orbit to its least period, in place."""
    rows = np.flatnonzero(orbits.solved)
    while len(rows):
        low, high, _, peaks = take(orbits.extent, rows)
        if system.forced:
            turns = np.round(orbits.period[rows] / guess.start.period[rows])
        else:  # an orbit that is gone round k times has k times the peaks, and the turns of an angle
            windings = np.round((high - low) * system.angles / TURN).max(axis=1)
            turns = np.maximum(
                turns_of(spread_of(system, take(orbits.extent, rows), guess.sizes[rows]), peaks),
                windings,
            )
        primes = np.array(_primes(int(turns.max())), int)
        possible = (
            turns.astype(int)[:, None] % primes == 0 if system.forced else turns[:, None] >= primes
        )
        cells, which = np.nonzero(possible)
        if not len(cells := rows[cells]):
            return
        part = take(guess, cells)
        part = part._replace(
            start=part.start._replace(y=orbits.y[cells]),
            period=orbits.period[cells] / primes[which],
        )
        shot = Shot(
            part.start,
            part.t,
            part.period,
            _LEVELS[0].rtol + 0 * part.t,
            part.sizes,
            0 * part.sizes,
        )
        back = (
            np.abs(_miss(system, shot, apply_flow_map(shot))[0]).max(axis=1)
            < _SAME * part.amplitude
        )
        if not back.any():
            return
        shorter, cells = _solved(system, apply_flow_map, take(part, back)), cells[back]
        # Just after a doubling, the shorter orbit is close by as well, but it repels.
        repels = (shorter.exponent > 0) & (orbits.exponent[cells] < 0)
        same = (
            shorter.solved
            & ~repels
            & ((shorter.distance < 10 * _CONVERGED) | (shorter.exponent < 0))
        )
        shorter.distance[:] += orbits.distance[cells]
        rows, first = np.unique(cells[same], return_index=True)
        put(orbits, rows, take(shorter, np.flatnonzero(same)[first]))


def turns_of(spread: Either, peaks: Either) -> Either:
    """The fewest peaks that an oscillating state has; 1 if none has any, as when angles just go round."""
    xp = peaks.__array_namespace__()
    oscillating = (spread > _OSCILLATING * spread.max(axis=-1, keepdims=True)) & (peaks > 0)
    return xp.where(oscillating.any(axis=-1), xp.where(oscillating, peaks, np.inf).min(axis=-1), 1)


@np.errstate(all="ignore")
def solve(runner: Runner, guess: Guess) -> Orbits:
    """The closed orbit near each guess, stable or not, with its least period and its stability."""
    parts, order, system = [], np.argsort(guess.stiff, kind="stable"), runner.system.with_past
    n, y = system.visible, system.filled(guess.start.y)
    y[:, n:] += guess.start.past
    start = guess.start._replace(y=y, past=guess.start.past[:, :0])
    guess = guess._replace(start=start, sizes=system.filled(guess.sizes))
    for stiff in np.unique(guess.stiff).tolist():
        apply_flow_map, some = (
            functools.partial(_fire, runner, stiff),
            take(guess, guess.stiff == stiff),
        )
        parts.append(_solved(system, apply_flow_map, some))
        _least(system, apply_flow_map, some, parts[-1])
    orbits = concatenated(parts)
    orbits = take(orbits, np.argsort(order))
    past = orbits.y[:, n:] - orbits.y[:, runner.system.past_owners]
    return jax.tree.map(lambda a: a[:, :n] if a.ndim > 1 else a, orbits)._replace(past=past)

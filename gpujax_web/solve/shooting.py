"""Finds periodic orbits of any kind of model by single shooting: Newton's method on the return map."""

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


class _Tolerance(NamedTuple):
    """One tolerance of the integrator, and how near to 1 a multiplier it can resolve."""

    rtol: float
    margin: float  # a multiplier's logarithm within which this tolerance cannot tell it from 0
    # The same, for a multiplier that no other lies near: the solver's error splits a double one.
    simple_margin: float


# Most orbits attract strongly, and need only the first. Each passes its unclear cells to the next.
_TOLERANCES = _Tolerance(1e-7, 0.02, 0.02), _Tolerance(1e-10, 3e-3, 1e-4), _Tolerance(1e-13, 0, 0)
# A logarithm below this counts as 0: the solver's error splits a double multiplier by its square root.
_NEUTRAL = 3e-5
_ITERATIONS = 20  # enough for a multiple root, as exactly at a bifurcation
_CONVERGED = 1e-5  # Newton's step, relative to the amplitude and the period
# The monodromy matrix is reused after a step that is this small, relative to the amplitude times the
# leading multiplier's logarithm.
_REUSE, _REUSE_IN_A_MAP = 1e-4, 1e-9
_SOLVER_ERROR = 100  # times rtol: the solver's own error over a period
# The residual must shrink to this share in so many steps. Otherwise the guess is a near return on a
# torus, which never closes.
_REDUCTION, _PATIENCE = 0.5, 3
# Times rtol: the solver's error after a pass by a saddle, which no step need shrink.
_AMPLIFIED = 1e4
_SMALL = 1e-3  # a relative range that the first tolerance cannot tell from an equilibrium
_FLAT = 1e-9  # a range below this, plus 30 times Newton's last step, is an equilibrium
_SAME = 1e-3  # of the amplitude: a return that is worth solving for, as a shorter period
_OSCILLATING = 0.01  # of the largest range. The peaks of a state that moves less can be noise
# A multiplier under the first may be 0 but for rounding. Then a shift by the second changes it.
_TINY, _SHIFT = 1e-6, 1e-12


class Guess(NamedTuple):
    """Where to look for a periodic orbit, with a row for each cell."""

    start: Start[np.ndarray]  # whose ``y`` is near the orbit; absent states stay so
    t: Column
    period: Column
    sizes: States  # what each state is measured against
    amplitude: Column  # in those units
    reach: Column  # how many amplitudes away the orbit may be
    stiff: Flags  # whether it needs the implicit solver


class Orbits(NamedTuple):
    """The periodic orbits that were found, with a row for each cell."""

    solved: Flags
    y: States  # at the guess's time
    period: Column
    leading: Column  # the logarithm of the largest multiplier that is not trivial; complex
    neutral: Flags  # that logarithm cannot be told from 0
    flat: Flags  # the orbit is a point
    distance: Column  # from the guess, in amplitudes
    extent: Extent[np.ndarray]
    past: np.ndarray  # as in ``Start.past``

    @property
    def exponent(self) -> Column:
        """The leading Floquet exponent, which is 0 for a neutral orbit."""
        return np.where(self.neutral, 0, self.leading.real / self.period)


def unsolved(y: States, period: Column, past: np.ndarray) -> Orbits:
    """Return a writable ``Orbits`` in which no cell is solved yet."""
    no = np.zeros(len(y), bool)
    return jax.tree.map(
        np.array, Orbits(no, y, period, no + 0j, no, no, no + np.inf, Extent(y, y, y, y), past)
    )


def _apply_flow_map(
    runner: Runner, stiff: bool, shot: Shot[np.ndarray]
) -> FlowMapResult[np.ndarray]:
    """Integrate shots whose ``y`` holds the state followed by the samples of its history."""
    method = solvers.Method(solvers.STIFF if stiff else solvers.DEFAULT)
    y, past = np.hsplit(shot.start.y, [runner.system.n])
    owners = runner.system.history.owners
    shot = shot._replace(start=shot.start._replace(y=y, past=past - y[:, owners]))
    flow_result = runner.integrate(
        shoot, shot, by=dataclasses.replace(runner.stepper(shot), method=method)
    ).values
    return flow_result._replace(
        extent=jax.tree.map(runner.system.with_past.filled, flow_result.extent)
    )


def _residual(
    system: System, shot: Shot[np.ndarray], flow_result: FlowMapResult[np.ndarray]
) -> tuple[States, States]:
    """Return the residual φ(y) - y, and the flow at φ(y), both in the shot's units.

    The residual is NaN where the integration failed, and the flow is 0 under forcing.
    """
    absent = system.absent(shot.start.y)
    residual = np.where(
        absent & system.absent(flow_result.y), 0, system.wrapped(flow_result.y - shot.start.y)
    )
    residual[flow_result.status_code > 0] = np.nan
    return residual / shot.sizes, np.where(absent | system.forced, 0, flow_result.g / shot.sizes)


def _newton_step(
    derivative: monodromy.Monodromy, exponents: np.ndarray, residual: States, margin: Column
) -> tuple[States, Column]:
    """Return Newton's step for a fixed point of the return map, and the lead in time that it adds.

    With M the monodromy matrix, r the residual, and the basis as the rows of B, it solves

        (I - B M Bᵀ) z = B r.

    The step is Bᵀ z within the basis. Outside it the map contracts, so the step there is that of a
    fixed-point iteration, r + M Bᵀ z, as in Newton-Picard methods. If a multiplier's logarithm is
    within ``margin`` of 0, a truncated SVD solves the system, so that no step is taken along a family
    of orbits.
    """
    factor = np.exp(np.nan_to_num(derivative.scale).clip(max=30))
    matrix = np.eye(derivative.leads.shape[1]) - factor[:, None, None] * derivative.matrix
    projected = np.einsum("cks,cs->ck", derivative.basis, residual)
    distance = np.abs(exponents).min(axis=1)
    regular = (distance >= margin) & (np.linalg.det(matrix) != 0)
    z = np.linalg.solve(
        np.where(regular[:, None, None], matrix, np.eye(matrix.shape[1])), projected[..., None]
    )[..., 0]
    left, values, right = np.linalg.svd(matrix[~regular])
    weights = np.where(
        values < margin[~regular, None],
        0,
        np.einsum("ckj,ck->cj", left, projected[~regular]) / values,
    )
    z[~regular] = np.einsum("cj,cjk->ck", weights, right)
    mapped = residual + factor[:, None] * np.einsum("ck,cks->cs", z, derivative.images)
    inside = z - np.einsum("cks,cs->ck", derivative.basis, mapped)
    step = mapped + np.einsum("ck,cks->cs", inside, derivative.basis)
    return step, (z * derivative.leads).sum(axis=1)


def _newton(
    system: System, apply_flow_map: monodromy.FlowMap, guess: Guess, tolerance: _Tolerance
) -> tuple[Orbits, Flags]:
    """Solve for periodic orbits at one tolerance. Also return the cells that a tighter one could settle.

    With φ_T the flow map over a time T, Newton's method solves

        φ_T(y) - y = 0.

    Under forcing T is fixed. Otherwise it is an unknown too, and the phase condition is that no step
    changes the fastest state: each iteration projects the residual along the flow onto that section,
    and corrects T by the time that this takes.

    A cell is given up if it leaves its ``reach``, if its period changes by half, or if its residual
    stops shrinking. The loosest tolerance accepts no orbit that is very small or has a multiplier near
    the unit circle.
    """
    count = len(guess.t)
    loosest = tolerance == _TOLERANCES[0]
    orbits = unsolved(guess.start.y, guess.period, guess.start.past)
    rows = np.arange(count)
    unclear = np.zeros(count, bool)
    converged_before = np.full(count, loosest)
    residuals = np.full((_ITERATIONS + _PATIENCE, count), np.inf)
    derivative = None
    reused = np.zeros(count, bool)  # the cells that keep their last derivative
    inexact = system.can(Ability.SOLVER)
    for iteration in range(_ITERATIONS):
        active, y, period = take(guess, rows), orbits.y[rows], orbits.period[rows]
        rtol = tolerance.rtol + 0 * period
        shot = Shot(active.start._replace(y=y), active.t, period, rtol, active.sizes, 0 * y)
        flow_result = apply_flow_map(shot)
        full_residual, flow = _residual(system, shot, flow_result)
        residual, overshoot = monodromy.onto_section(flow, full_residual)
        # Errors are weighted as in the solver's tolerance.
        weights = system.by_kind(np.maximum(np.abs(y) / 30, 1), 1.0)
        residual_norm = residuals[iteration, rows] = np.abs(residual / weights).max(axis=1)
        # Out of reach, the monodromy matrix is not worth its shots.
        in_reach = residual_norm < active.reach * active.amplitude
        free = ~system.absent(y) & in_reach[:, None]
        recomputed = monodromy.linearised(
            apply_flow_map, shot, flow, free & ~reused[:, None], np.nan_to_num(residual)
        )
        derivative = (
            recomputed.with_rows(reused, derivative) if derivative and reused.any() else recomputed
        )
        exponents = derivative.exponents()
        # Where the residual is the solver's own, a step in a weak direction would only magnify that.
        within_error = residual_norm < _SOLVER_ERROR * tolerance.rtol
        margin = np.maximum(tolerance.margin * within_error * (not loosest), _NEUTRAL)
        step, lead = _newton_step(derivative, exponents, residual, margin)
        orbits.y[rows] = y + step * active.sizes
        orbits.period[rows] = period - overshoot - lead
        # Where the linear invariants and the flow leave no direction, every orbit nearby closes too.
        invariants = conserved.number(active.start.invariants)
        none_left = (invariants > 0) & (free.sum(axis=1) <= invariants + 1) & (not system.forced)
        leading = orbits.leading[rows] = np.where(none_left, 0, exponents[:, 0])
        double = (np.abs(exponents - leading[:, None]) < 2 * tolerance.margin).sum(axis=1) != 1
        weak = np.abs(leading.real) < np.where(double, tolerance.margin, tolerance.simple_margin)
        orbits.neutral[rows] = np.abs(leading.real) < _NEUTRAL
        put(orbits.extent, rows, flow_result.extent)

        step_norm = np.abs(step / weights).max(axis=1)
        spread = relative_ranges(system, flow_result.extent, active.sizes).max(axis=1)
        offset = np.abs((orbits.y[rows] - active.start.y) / active.sizes / weights).max(axis=1)
        orbits.distance[rows] = offset / active.amplitude
        orbits.flat[rows] = spread < _FLAT + 30 * step_norm
        improving = residual_norm < np.maximum(
            _REDUCTION * residuals[iteration - _PATIENCE, rows], _AMPLIFIED * tolerance.rtol
        )
        near = in_reach & improving & (offset <= active.reach * active.amplitude)
        near &= np.abs(orbits.period[rows] / active.period - 1) < 0.5
        converged = (
            np.maximum(step_norm / active.amplitude, np.abs(overshoot + lead) / period) < _CONVERGED
        )
        converged &= near & within_error
        unresolved = loosest & (weak | (spread < _SMALL))
        # At the tighter tolerances, which are for digits, the test must pass twice in a row.
        orbits.solved[rows] = done = converged & converged_before[rows] & ~unresolved
        if not iteration:
            # So near a return that the solver's error could have misled the first step.
            promising = loosest & (residual_norm < _SAME * active.amplitude)
        promising[rows] |= weak & within_error
        converged_before[rows] = converged | loosest
        unclear[rows] = np.where(done, weak & ~orbits.neutral[rows], near | promising[rows])
        # No step along a family of orbits can remove what is left of the residual.
        stuck = np.abs(step).max(axis=1) < tolerance.rtol
        small = _REUSE if inexact else _REUSE_IN_A_MAP * (leading.real > math.log(_TINY))
        reused = (step_norm < small * active.amplitude * np.abs(leading.real).clip(max=1)) & ~reused
        rows, reused, derivative = take(
            (rows, reused, derivative), near & ~done & ~unresolved & (converged | ~stuck)
        )
        if not len(rows):
            break
    return orbits, unclear


def relative_ranges(system: System, extent: Extent[np.ndarray], sizes: States) -> States:
    """Return each state's range in units of ``sizes``, or 0 where it is absent."""
    return np.where(system.absent(extent.high), 0, (extent.high - extent.low) / sizes)


def _solve_with_tightening(
    system: System, apply_flow_map: monodromy.FlowMap, guess: Guess
) -> Orbits:
    """Run ``_newton`` at each tolerance in turn, on the cells that the one before left unclear.

    A map has no solver's error, and needs only the last. Its orbit is superstable, with a logarithm of
    -inf, if a tiny shift of the state changes a tiny multiplier by more than a factor of e.
    """
    orbits, rows = unsolved(guess.start.y, guess.period, guess.start.past), np.arange(len(guess.t))
    exact = not system.can(Ability.SOLVER)
    for tolerance in _TOLERANCES[-1:] if exact else _TOLERANCES:
        part, unclear = _newton(system, apply_flow_map, take(guess, rows), tolerance)
        put(orbits, rows[part.solved], take(part, part.solved))
        rows = rows[unclear]
        if not len(rows):
            break
    rows = np.flatnonzero(orbits.solved & (orbits.leading.real < math.log(_TINY)))
    if exact and len(rows):
        some, y = take(guess, rows), orbits.y[rows]
        shot = Shot(
            some.start._replace(y=y + _SHIFT * some.sizes),
            some.t,
            some.period,
            some.t,
            some.sizes,
            y,
        )
        shifted = monodromy.linearised(
            apply_flow_map, shot, 0 * y, ~system.absent(y), 0 * y
        ).exponents()[:, 0]
        orbits.leading[rows[np.abs(shifted.real - orbits.leading[rows].real) > 1]] = -np.inf
    return orbits


def _primes(limit: int) -> list[int]:
    return [k for k in range(2, limit + 1) if all(k % j for j in range(2, math.isqrt(k) + 1))]


def _reduce_to_least_period(
    system: System, apply_flow_map: monodromy.FlowMap, guess: Guess, orbits: Orbits
) -> None:
    """Reduce each orbit to its least period, in place.

    The period is divided by each prime that the orbit's number of turns allows. Where the state nearly
    returns after that time, the shorter orbit is solved for. It replaces the longer if it is the same
    orbit or attracts, and is then tried in the same way.
    """
    rows = np.flatnonzero(orbits.solved)
    while len(rows):
        low, high, _, peaks = take(orbits.extent, rows)
        if system.forced:
            turns = np.round(orbits.period[rows] / guess.start.period[rows])
        else:  # an orbit that is gone round k times has k times the peaks, and the turns of an angle
            windings = np.round((high - low) * system.angles / TURN).max(axis=1)
            turns = np.maximum(
                count_turns(
                    relative_ranges(system, take(orbits.extent, rows), guess.sizes[rows]), peaks
                ),
                windings,
            )
        primes = np.array(_primes(int(turns.max())), int)
        possible = (
            turns.astype(int)[:, None] % primes == 0 if system.forced else turns[:, None] >= primes
        )
        cells, which = np.nonzero(possible)
        cells = rows[cells]
        if not len(cells):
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
            _TOLERANCES[0].rtol + 0 * part.t,
            part.sizes,
            0 * part.sizes,
        )
        returns = (
            np.abs(_residual(system, shot, apply_flow_map(shot))[0]).max(axis=1)
            < _SAME * part.amplitude
        )
        if not returns.any():
            return
        shorter = _solve_with_tightening(system, apply_flow_map, take(part, returns))
        cells = cells[returns]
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


def count_turns(spread: Either, peaks: Either) -> Either:
    """Return an orbit's number of turns, which is the fewest peaks that an oscillating state has.

    It is 1 if no state has any, as when angles just go round. ``spread`` is each state's relative
    range.
    """
    xp = peaks.__array_namespace__()
    oscillating = (spread > _OSCILLATING * spread.max(axis=-1, keepdims=True)) & (peaks > 0)
    return xp.where(oscillating.any(axis=-1), xp.where(oscillating, peaks, np.inf).min(axis=-1), 1)


@np.errstate(all="ignore")
def solve(runner: Runner, guess: Guess) -> Orbits:
    """Return the periodic orbit near each guess, stable or not, with its least period and its stability.

    With delays, the samples of the history are unknowns too, and follow the state in one vector.
    """
    parts, order, system = [], np.argsort(guess.stiff, kind="stable"), runner.system.with_past
    n, y = system.visible, system.filled(guess.start.y)
    y[:, n:] += guess.start.past
    start = guess.start._replace(y=y, past=guess.start.past[:, :0])
    guess = guess._replace(start=start, sizes=system.filled(guess.sizes))
    for stiff in np.unique(guess.stiff).tolist():
        apply_flow_map = functools.partial(_apply_flow_map, runner, stiff)
        some = take(guess, guess.stiff == stiff)
        parts.append(_solve_with_tightening(system, apply_flow_map, some))
        _reduce_to_least_period(system, apply_flow_map, some, parts[-1])
    orbits = concatenated(parts)
    orbits = take(orbits, np.argsort(order))
    past = orbits.y[:, n:] - orbits.y[:, runner.system.history.owners]
    return jax.tree.map(lambda a: a[:, :n] if a.ndim > 1 else a, orbits)._replace(past=past)

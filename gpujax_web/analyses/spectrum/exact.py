"""Computes the whole Lyapunov spectrum of a confirmed equilibrium or cycle, which needs no long average."""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.analyses.equilibria import stability
from gpujax_web.analyses.regimes import attractor_state
from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.confirmation import confirmed
from gpujax_web.analyses.regimes.follow import FollowInput, default_input, follow
from gpujax_web.compiler.program import Program, Review, choose, take
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import RTOL
from gpujax_web.integrate.state import BATCHES, Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import Ability
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.shapes import Leaf, Scalar
from gpujax_web.solve import roots

_MOST_STATES = 12  # states for which a tangent each costs less than the whole time would
_SEPARATED = 9  # e-folds between two multipliers, from which one period has parted their directions
_MIXED = 1e-3  # what is then left of either in the other, at most
_LEAST_GROWTH = -18  # e-folds in one round, which cost a tangent half its digits


class _Orbit(NamedTuple, Generic[Leaf]):
    """A point on a periodic orbit, its time and the period."""

    start: Start[Leaf]
    t: Float[Leaf, ""]
    period: Float[Leaf, ""]
    plain: Float[Leaf, " state"]  # the lost species, whose tangents are in plain densities


class _Factors(NamedTuple, Generic[Leaf]):
    """The monodromy matrix as ``rotation @ diag(exp(growth)) @ triangular``, so that nothing underflows."""

    status_code: Float[Leaf, ""]
    least_growth: Float[Leaf, ""]  # of any tangent in one round
    rotation: Float[Leaf, "tangent tangent"]
    growth: Float[Leaf, " tangent"]
    triangular: Float[Leaf, "tangent tangent"]


class _Cell(NamedTuple):
    trajectory: Trajectory
    period: Scalar
    number: Scalar  # of periods gone
    first: Float[Array, "tangent state"]  # the tangents when this period began
    factors: _Factors


def _monodromy_program(stepper: Stepper) -> Program:
    """Return the program that finds the ``_Factors`` of a periodic orbit's monodromy matrix.

    This is the discrete QR method: a full set of tangents is orthonormalised after each round, and the
    triangular factors are multiplied up, with their diagonal kept apart as logarithms. The first period
    sorts the tangents by their growth, and the second is measured.
    """
    n, zero = stepper.system.n, jnp.zeros(())
    fresh = _Factors(zero, zero, jnp.eye(n), jnp.zeros(n), jnp.eye(n))

    def begin(orbit: _Orbit) -> _Cell:
        trajectory = Trajectory.begin(
            stepper, orbit.start, orbit.t + orbit.period, k=n, t=orbit.t, plain=orbit.plain > 0
        )
        return _Cell(trajectory, orbit.period, zero, trajectory.m.tangents, fresh)

    def step(cell: _Cell) -> _Cell:
        return cell._replace(trajectory=cell.trajectory.step(stepper))

    def review(cell: _Cell) -> Review:
        trajectory, status_code, gain = cell.trajectory.review(stepper)
        old = cell.factors
        growth = old.growth + gain
        upper = np.triu(np.ones((n, n), bool))
        weights = jnp.exp(jnp.where(upper, old.growth - growth[:, None], -jnp.inf))
        triangular = (
            trajectory.m.tangents @ cell.trajectory.m.tangents.T * weights
        ) @ old.triangular
        least_growth = jnp.minimum(old.least_growth, gain.min())
        factors = _Factors(
            status_code, least_growth, cell.first @ trajectory.m.tangents.T, growth, triangular
        )
        onward = trajectory.towards(stepper, trajectory.until + trajectory.arrived * cell.period)
        first, kept = choose(
            trajectory.arrived, (trajectory.m.tangents, fresh), (cell.first, factors)
        )
        cell = _Cell(onward, cell.period, cell.number + trajectory.arrived, first, kept)
        return Review(cell, factors, False, (cell.number > 1) | (status_code > 0))

    inputs = _Orbit(stepper.inputs, shape(), shape(), shape(n))
    return Program(inputs, begin, step, review, stepper.system.independent_steps)


def _log_multipliers(factors: _Factors[np.ndarray]) -> np.ndarray:
    """Return log |μ| of the Floquet multipliers in descending order, or NaN where they cannot be resolved.

    The matrix is cut into diagonal blocks wherever the growths are far apart and the tangents do not
    mix. Each block is scaled by its own largest growth before its eigenvalues are taken.
    """
    found, n = np.full_like(factors.growth, np.nan), factors.growth.shape[1]
    sound = (
        (factors.status_code == 0)
        & (factors.least_growth > _LEAST_GROWTH)
        & np.isfinite(factors.triangular).all(axis=(1, 2))
    )
    cuts = np.zeros((len(found), n - 1), bool)
    for k in range(1, n):
        gap = factors.growth[:, :k].min(axis=1) - factors.growth[:, k:].max(axis=1)
        cuts[:, k - 1] = (gap > _SEPARATED) & (
            np.abs(factors.rotation[:, k:, :k]).max(axis=(1, 2)) < _MIXED
        )
    for pattern in np.unique(cuts[sound], axis=0):
        rows = np.flatnonzero(sound & (cuts == pattern).all(axis=1))
        for group in np.split(np.arange(n), np.flatnonzero(pattern) + 1):
            growth, block = factors.growth[np.ix_(rows, group)], np.ix_(rows, group, group)
            top = growth.max(axis=1, keepdims=True)
            matrix = factors.rotation[block] @ (
                np.exp(growth - top)[..., None] * factors.triangular[block]
            )
            sizes = np.log(np.abs(np.linalg.eigvals(matrix)))
            found[np.ix_(rows, group)] = np.where(sizes > _LEAST_GROWTH, sizes + top, np.nan)
    return -np.sort(-np.where(np.isnan(found).any(axis=1, keepdims=True), np.nan, found))


def _trial_input(runner: Runner, start: Start[np.ndarray]) -> FollowInput[np.ndarray]:
    """Return the input for a classification whose windows add up to the model's one, with no threshold."""
    window = runner.system.whole(runner.model.window / (2**limit.WINDOWS - 1), BATCHES)
    start = start._replace(
        rtol=np.maximum(start.rtol, RTOL),
        window=window + 0 * start.rtol,
        log_threshold=np.full(len(start.y), -np.inf),
    )
    return default_input(runner.system, start)


@np.errstate(all="ignore")
def exact(runner: Runner, start: Start[np.ndarray], k: int) -> np.ndarray:
    """Return the largest ``k`` exponents of each cell that reaches a confirmed equilibrium or cycle.

    They are the real parts of an equilibrium's eigenvalues, or log |μ| / period for a cycle's
    multipliers. They are NaN for a cell in which neither is confirmed within the transient and window.
    """
    system, found = runner.system, np.full((len(start.y), k), np.nan)
    tangents_jump = system.structure.sides or system.jump or system.form.removes
    if tangents_jump or not system.can(Ability.JACOBIAN):  # a delay has infinitely many exponents
        return found
    inputs, side = _trial_input(runner, start), runner.uncounted()
    observed = side.integrate(follow, inputs).values
    label, orbits = confirmed(runner.on_cpu(), inputs, observed, extinct_too=True)
    lost, at_equilibrium = label.variables[attractor_state.LOST], label.at_equilibrium > 0
    # Where rates depend on the ratios of lost species, there is no Jacobian at 0.
    sound = ~((observed.losses.emptied > 0) | (lost & system.structure.depends_on_floor)).any(
        axis=1
    )
    cells = sound & at_equilibrium
    if not system.forced and cells.any():
        problem = roots.Problem(start.p, system.to_states(start.y), start.invariants)
        found[cells] = stability.exponents(side, take(problem, cells), label.x[cells]).real[:, :k]
    cells = sound & (
        ((label.on_a_cycle > 0) & (orbits.neutral == 0)) | (at_equilibrium & system.forced)
    )
    cells &= system.can(Ability.SOLVER) | ~lost.any(axis=1)
    if cells.any() and system.n <= _MOST_STATES and not start.invariants.size:
        there = start._replace(y=np.where(lost, observed.end.y - 4 * limit.RARE, orbits.y))
        cycles = take(_Orbit(there, observed.end.t, orbits.period, lost), cells)
        growth = _log_multipliers(side.integrate(_monodromy_program, cycles).values)
        found[cells] = growth[:, :k] / cycles.period[:, None]
    return found

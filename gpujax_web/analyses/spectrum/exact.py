"""The whole spectrum of a proved equilibrium or cycle, which needs no long average."""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.analyses.equilibria import stability
from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.analyses.regimes.follow import asked, follow
from gpujax_web.analyses.regimes.labels import confirmed
from gpujax_web.compiler.program import Program, Review, choose, take
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import RTOL
from gpujax_web.integrate.state import BATCHES, Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import Ability
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.shapes import Leaf, Scalar
from gpujax_web.solve import roots

_MOST = 12  # states for which a tangent each costs less than the whole time would
_APART = 9  # e-folds between two multipliers, from which one period has parted their directions
_MIXED = 1e-3  # what is then left of either in the other, at most
_FLATTENED = -18  # e-folds in one round, which cost a tangent half its digits


class _Round(NamedTuple, Generic[Leaf]):
    start: Start[Leaf]
    t: Float[Leaf, ""]
    period: Float[Leaf, ""]
    plain: Float[Leaf, " state"]


class _Factors(NamedTuple, Generic[Leaf]):
    """The monodromy matrix is ``turn @ diag(exp(growth)) @ shear``, of which no part can underflow."""

    status_code: Float[Leaf, ""]
    least: Float[Leaf, ""]  # growth in one round
    turn: Float[Leaf, "tangent tangent"]
    growth: Float[Leaf, " tangent"]
    shear: Float[Leaf, "tangent tangent"]


class _Cell(NamedTuple):
    v: Trajectory
    period: Scalar
    number: Scalar  # of periods gone
    first: Float[Array, "tangent state"]
    factors: _Factors


def _twice_round(stepper: Stepper) -> Program:
    """The first period sorts the tangents by their growth, and the second is measured."""
    n, zero = stepper.system.n, jnp.zeros(())
    fresh = _Factors(zero, zero, jnp.eye(n), jnp.zeros(n), jnp.eye(n))

    def begin(it: _Round) -> _Cell:
        v = Trajectory.begin(stepper, it.start, it.t + it.period, k=n, t=it.t, plain=it.plain > 0)
        return _Cell(v, it.period, zero, v.m.tangents, fresh)

    def review(c: _Cell) -> Review:
        (v, status_code, gain), old = c.v.review(stepper), c.factors
        growth, upper = old.growth + gain, np.triu(np.ones((n, n), bool))
        weights = jnp.exp(jnp.where(upper, old.growth - growth[:, None], -jnp.inf))
        shear = (v.m.tangents @ c.v.m.tangents.T * weights) @ old.shear
        least = jnp.minimum(old.least, gain.min())
        factors = _Factors(status_code, least, c.first @ v.m.tangents.T, growth, shear)
        onward = v.towards(stepper, v.until + v.arrived * c.period)
        first, kept = choose(v.arrived, (v.m.tangents, fresh), (c.first, factors))
        c = _Cell(onward, c.period, c.number + v.arrived, first, kept)
        return Review(c, factors, False, (c.number > 1) | (status_code > 0))

    inputs = _Round(stepper.inputs, shape(), shape(), shape(n))
    steps = stepper.system.independent_steps
    return Program(inputs, begin, lambda c: c._replace(v=c.v.step(stepper)), review, steps)


def _logarithms(f: _Factors[np.ndarray]) -> np.ndarray:
    """Of the multipliers' sizes, group by group; NaN where the groups have not come apart."""
    found, n = np.full_like(f.growth, np.nan), f.growth.shape[1]
    sound = (f.status_code == 0) & (f.least > _FLATTENED) & np.isfinite(f.shear).all(axis=(1, 2))
    cuts = np.zeros((len(found), n - 1), bool)
    for k in range(1, n):
        gap = f.growth[:, :k].min(axis=1) - f.growth[:, k:].max(axis=1)
        cuts[:, k - 1] = (gap > _APART) & (np.abs(f.turn[:, k:, :k]).max(axis=(1, 2)) < _MIXED)
    for pattern in np.unique(cuts[sound], axis=0):
        rows = np.flatnonzero(sound & (cuts == pattern).all(axis=1))
        for group in np.split(np.arange(n), np.flatnonzero(pattern) + 1):
            growth, block = f.growth[np.ix_(rows, group)], np.ix_(rows, group, group)
            top = growth.max(axis=1, keepdims=True)
            matrix = f.turn[block] @ (np.exp(growth - top)[..., None] * f.shear[block])
            sizes = np.log(np.abs(np.linalg.eigvals(matrix)))
            found[np.ix_(rows, group)] = np.where(sizes > _FLATTENED, sizes + top, np.nan)
    return -np.sort(-np.where(np.isnan(found).any(axis=1, keepdims=True), np.nan, found))


@np.errstate(all="ignore")
def exact(runner: Runner, start: Start[np.ndarray], k: int) -> np.ndarray:
    """The largest ``k`` exponents of each cell; NaN where none is proved in the transient and window."""
    system, found = runner.system, np.full((len(start.y), k), np.nan)
    if (
        system.structure.sides
        or system.jump
        or system.form.removes
        or not system.can(Ability.JACOBIAN)
    ):
        return found  # whose tangents jump, or have no end
    watched = start._replace(
        rtol=np.maximum(start.rtol, RTOL),
        window=system.whole(runner.model.window / (2**limit.WINDOWS - 1), BATCHES) + 0 * start.rtol,
        log_threshold=np.full(len(found), -np.inf),
    )
    question, side = asked(system, watched), runner.uncounted()
    a = side.integrate(follow, question).values
    a, confirmations, point = confirmed(runner.on_cpu(), question, a, extinct_too=True)
    lost, orbits = a.losses.lost > 0, confirmations.orbits
    # Where rates depend on the ratios of lost species, there is no Jacobian at 0.
    sound = ~((a.losses.emptied > 0) | (lost & system.structure.feels_the_floor)).any(axis=1)
    if not system.forced and (cells := sound & point.stable).any():
        problem = roots.Problem(start.p, system.to_states(start.y), start.invariants)
        found[cells] = stability.exponents(side, take(problem, cells), point.x[cells]).real[:, :k]
    cells = sound & ((confirmations.cycle & ~orbits.neutral) | (point.stable & system.forced))
    cells &= system.can(Ability.SOLVER) | ~lost.any(axis=1)
    if cells.any() and system.n <= _MOST and not start.invariants.size:
        there = start._replace(y=np.where(lost, a.end.y - 4 * limit.RARE, orbits.y))
        laps = take(_Round(there, a.end.t, orbits.period, lost), cells)
        growth = _logarithms(side.integrate(_twice_round, laps).values)
        found[cells] = growth[:, :k] / laps.period[:, None]
    return found

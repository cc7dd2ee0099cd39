"""Searches for the equilibria at which a given set of species is present."""

from __future__ import annotations

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gpujax_web.compiler.program import Program, Review, choose, take
from gpujax_web.execution.grid import Values, numbers_of, start_axes
from gpujax_web.execution.runner import NEARLY_ZERO, Runner
from gpujax_web.integrate.state import Args
from gpujax_web.integrate.stepping import shape
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Either, Leaf
from gpujax_web.solve import newton as rest
from gpujax_web.trajectories import conserved, starts

_ITERATIONS = 40
_NEAR, _FAR = (-2, 1.5), (-3, 6)  # decades from x0 within which guesses lie
_SOFTNESS = 0.3 ** np.arange(1, 14)  # Newton's method follows a root as switches sharpen
_AT_CORNERS = 12  # times as many guesses about the last hint, if the field has a maximum or minimum
_IN_A_KERNEL = 10  # states, beyond which a written-out elimination takes too long to compile
_SAME = 1e-5  # two roots that differ by less than this share are one


class Problem(NamedTuple):
    """A row for each cell."""

    p: np.ndarray
    x0: np.ndarray
    invariants: np.ndarray


def problem_of(runner: Runner, values: Values) -> Problem:
    p, x0 = values.table(numbers_of(runner.model)), values.table(start_axes(runner.model))
    return Problem(p, x0, starts.invariants(runner, x0, p))


def linearised(
    runner: Runner, problem: Problem, x: np.ndarray, free: np.ndarray, softness: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The rates of change and their Jacobian, held to the start's totals."""
    return conserved.held(
        runner.system,
        problem.invariants,
        problem.x0,
        x,
        free,
        *runner.linearise(0.0, x, problem.p, softness),
    )


def _per_capita(f: Either, jacobian: Either, x: Either, divided: Either) -> Either:
    """The Jacobian for solving f/x = 0, which has no root at which a present species is 0."""
    own = f.__array_namespace__().where(divided, f / x, 0)
    return jacobian - own[..., None] * np.eye(x.shape[-1])


class _Search(NamedTuple, Generic[Leaf]):
    x: Float[Leaf, " state"]
    p: Float[Leaf, " parameter"]
    first: Float[Leaf, " state"]
    sizes: Float[Leaf, " state"]
    free: Float[Leaf, " state"]
    divided: Float[Leaf, " state"]
    left: Float[Leaf, ""]  # iterations


def _newton(system: System) -> Program:
    """Newton's method, with an iteration in each round."""

    def review(s: _Search) -> Review:
        beside = jnp.where(s.x == 0, NEARLY_ZERO, s.x)  # where zeros give 0/0
        (f, columns), (g, others) = (
            system.rates(jnp.zeros(()), x, jnp.eye(system.n), Args(s.p)) for x in (s.x, beside)
        )
        f, columns = choose(jnp.isfinite(f.sum() + columns.sum()), (f, columns), (g, others))
        f, jacobian = system.net(f), columns.T
        jacobian = _per_capita(f, jacobian, s.x, s.divided > 0)
        x, converged, going = rest.stepped(f, jacobian, s.x, s.free > 0, s.sizes, s.first)
        return Review(
            s._replace(x=x, left=s.left - 1), (x, converged), False, ~going | (s.left < 2)
        )

    each = shape(system.n)
    inputs = _Search(each, shape(system.n_params), each, each, each, each, shape())
    return Program(inputs, lambda s: s, lambda s: s, review, 1)


@np.errstate(all="ignore")
def refine(
    runner: Runner,
    problem: Problem,
    x: np.ndarray,
    present: np.ndarray,
    *,
    any_sign: bool,
    softness: float = 0,
) -> np.ndarray:
    """The equilibrium that Newton's method reaches from each row of ``x``, or NaN."""
    densities, free = runner.system.densities, np.broadcast_to(present, x.shape)

    def linearise(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, jacobian = linearised(runner, take(problem, rows), x, free[rows], softness)
        return f, _per_capita(f, jacobian, x, present & densities)

    def newton(x: np.ndarray, sizes: np.ndarray, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        if problem.invariants.size or runner.system.n > _IN_A_KERNEL:
            return rest.newton(linearise, x, free, sizes, iterations)
        p, left = runner.layered(problem.p, softness), np.full(len(x), iterations)
        search = _Search(x, p, x, sizes, free, free & densities, left)
        x, converged = runner.solve(_newton, search).values
        return x, converged > 0

    sizes = np.abs(x) + 1e-3 * ~densities
    fixed = np.where(densities & (not any_sign), np.nan, sizes)
    x, found = newton(np.where(free, x, 0), fixed, _ITERATIONS)
    if found.any() and not np.isnan(fixed).all():  # again, on the root's own scale
        again = np.where(np.isnan(fixed), np.nan, np.abs(x) + 1e-3 * ~densities)
        x, polished = newton(np.where(found[:, None], x, np.nan), again, 4)
        found &= polished
    if softness:
        return np.where(found[:, None], x, np.nan)
    if not present.all():
        f, _ = runner.linearise(0.0, x[found], problem.p[found])
        found[found] = (present | (np.abs(f) < 1e-80)).all(axis=1)  # nothing flows into the absent
    found &= (~(free & densities) | (np.abs(x) > 1e-9 * sizes) | (not any_sign)).all(axis=1)
    found &= (~(free & densities) | (np.abs(x) > NEARLY_ZERO)).all(axis=1)  # or its rate underflows
    excess = np.abs(problem.invariants @ (x - problem.x0)[..., None])
    found &= (
        excess <= _SAME * np.abs(problem.invariants) @ np.abs(problem.x0)[..., None] + 1e-12
    ).all(axis=(1, 2))
    return np.where(found[:, None], runner.system.wrapped(x), np.nan)


def is_possible(runner: Runner, problem: Problem, present: np.ndarray) -> bool:
    """Not if there is always flow into one of the absent species."""
    x = np.where(present, np.abs(problem.x0) + 0.1, 0)
    f = np.minimum(*(runner.field(0.0, factor * x, problem.p) for factor in (1e-6, 1e3)))
    return bool((present | ~(f > 1e-80)).all(axis=1).any())


def _guesses(runner: Runner, count: int, decades: tuple[float, float]) -> np.ndarray:
    system, x0, rng = runner.system, np.array(runner.model.x0), np.random.default_rng(0)
    typical = np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1)
    # One in each of equal parts of the range, for each state.
    shares = rng.permuted(
        (np.arange(count)[:, None] + rng.random((count, len(x0)))) / count, axis=0
    )
    spread = typical * 10 ** (decades[0] + shares * (decades[1] - decades[0]))
    spread = np.where(system.angles, np.pi * shares, spread)
    signs = np.where(system.densities, 1, rng.choice([-1, 1], spread.shape))
    first = np.where(system.densities, typical, x0)
    mirrored = np.where(system.densities, spread[::-1], -spread * signs)[
        : count * (not system.densities.all())
    ]
    return np.vstack([first, spread * signs, mirrored])


def search(
    runner: Runner, problem: Problem, present: np.ndarray, guesses: int, hints: np.ndarray
) -> np.ndarray:
    """Distinct equilibria, by cell, rank and species: feasible ones first, then NaN.

    ``hints`` has further guesses for each cell.
    """
    system, (count, n) = runner.system, problem.x0.shape
    guesses = max(1, guesses * present.sum() // n)

    def from_each(x: np.ndarray, any_sign: bool = False, softness: float = 0) -> np.ndarray:
        x = np.broadcast_to(x, (count, *x.shape[-2:]))
        each = take(problem, np.repeat(np.arange(count), x.shape[1]))
        return refine(
            runner, each, x.reshape(-1, n), present, any_sign=any_sign, softness=softness
        ).reshape(x.shape)

    near = _guesses(runner, guesses, _NEAR)
    spread = np.vstack([near, _guesses(runner, guesses, _FAR)[1:]])
    found = [from_each(np.hstack([np.broadcast_to(spread, (count, *spread.shape)), hints]))]
    if system.structure.cornered:  # each side of a corner has its own roots, and its own basin
        rng, shape = np.random.default_rng(0), (_AT_CORNERS * guesses, n)
        raised = 10 ** (rng.uniform(0, 1.3, shape) * (rng.random(shape) < 0.4))
        found.append(
            from_each(np.where(np.isnan(hints[:, -1:]), hints[:, :1], hints[:, -1:]) * raised)
        )
    if system.structure.sides:
        x = np.hstack([hints, np.broadcast_to(near, (count, *near.shape))])
        for softness in _SOFTNESS:
            x = from_each(x, softness=softness)
        found.append(from_each(x))
    if system.densities.any():
        found.append(from_each(near[: 1 + guesses // 4], any_sign=True))
    roots = distinct(runner, np.hstack(found), present)
    # A root that repels Newton's method from afar often lies between two others.
    if roots.shape[1] > 1:
        between = [share * roots[:, 1:] + (1 - share) * roots[:, :-1] for share in (0.1, 0.5, 0.9)]
        roots = distinct(runner, np.hstack([roots, from_each(np.hstack(between))]), present)
    return roots


def distinct(runner: Runner, roots: np.ndarray, present: np.ndarray) -> np.ndarray:
    system = runner.system
    # Among signed states, differences count beside the largest; among densities, beside each.
    largest = np.abs(roots).max(axis=2, keepdims=True) + 1e-3 * (np.abs(runner.model.x0).max() or 1)
    sizes = np.where(system.densities, np.abs(roots), np.where(system.angles, 1, largest))
    for k in range(1, roots.shape[1]):
        apart = np.abs(system.wrapped(roots[:, :k] - roots[:, k, None]))
        roots[(apart <= _SAME * sizes[:, k, None]).all(axis=2).any(axis=1), k] = np.nan
    infeasible = ((roots < 0) & system.densities).any(axis=2)
    order = np.lexsort((roots[..., np.argmax(present)], infeasible, np.isnan(roots[..., 0])))
    most = np.isfinite(roots[..., 0]).sum(axis=1).max()
    return np.take_along_axis(roots, order[:, :most, None], axis=1)

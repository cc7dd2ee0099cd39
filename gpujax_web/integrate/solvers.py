"""One step of a Diffrax solver, in the form that the engine needs.

Diffrax's Runge-Kutta solvers loop over their stages and index arrays of them, which costs several
times more than the field of a small food web. The two classes here step by a solver's
own tableau, written out.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.compiler.program import subroutine
from gpujax_web.compiler.tapes import repeat
from gpujax_web.shapes import Flag, Scalar, Tangents, Vector

Solver: TypeAlias = "diffrax.AbstractSolver[Any]"
Pair: TypeAlias = tuple[Vector, Tangents]  # a state and its tangents, or their rates or errors
PairField: TypeAlias = Callable[[Scalar, Pair], Pair]  # its time starts at 0

DEFAULT = diffrax.Tsit5()
STIFF = diffrax.Kvaerno5()

_KVAERNO = diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5
_CHORD_ITERATIONS = 5
_IN_LOOPS = 16  # states, from which an implicit step written out takes many seconds to compile

T = TypeVar("T")


class Step(NamedTuple):
    end: Pair
    rates: Pair  # there
    error: Pair
    dense_correction: (
        Pair  # 16 times what Hermite's cubic falls short by half way; 0 if the stages do not tell
    )


def _combine(
    h: Scalar | float, weights: np.ndarray | Sequence[float], stages: Sequence[Pair]
) -> Pair:
    def weighted(*ks: Array) -> Array | float:
        return h * sum(float(w) * k for w, k in zip(weights, ks, strict=True) if w)

    return jax.tree.map(weighted, *stages)


def _plus(a: Pair, b: Pair) -> Pair:
    return jax.tree.map(jnp.add, a, b)


def _advanced(
    y: Pair, h: Scalar, weights: np.ndarray | Sequence[float], stages: Sequence[Pair]
) -> Pair:
    """Adding the stages to ``y`` one by one is quicker, but rounds too often for float32."""
    if h.dtype != "float64":
        return _plus(y, _combine(h, weights, stages))
    terms = (_combine(float(w) * h, [1], [k]) for w, k in zip(weights, stages, strict=True) if w)
    return functools.reduce(_plus, terms, y)


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan without pivoting. If that goes badly, so does the step, which is rejected."""
    n = len(matrix)
    table = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    for i in range(n):
        row = table[i, 1:] / table[i, 0]
        table = jnp.where((jnp.arange(n) == i)[:, None], row, table[:, 1:] - table[:, :1] * row)
    return table


def _in_turns(count: int, turn: Callable[[T], T], carried: T) -> T:
    def counted(it: tuple[Scalar, T]) -> tuple[Flag, tuple[Scalar, T]]:
        return it[0] + 1 < count, (it[0] + 1, turn(it[1]))

    return repeat(jnp.ones((), bool), counted, (jnp.zeros(()), carried))[1]


def _eliminated(a: Array) -> Array:
    """Gauss-Jordan in place on the first row and column, which then go to the back."""
    row = a[0].at[0].set(1) / a[0, 0]
    return jnp.roll(jnp.vstack([row, a[1:].at[:, 0].set(0) - a[1:, :1] * row]), (-1, -1), (0, 1))


def _solver(rates: Callable[[Vector], Vector], y: Vector, h: Scalar) -> Callable[[Array], Array]:
    """Multiplies by the inverse of ``1 - h J``. Written out, that grows as the cube of the states."""
    n, eye = len(y), jnp.eye(len(y), dtype=h.dtype)
    if n < _IN_LOOPS:
        inverse = _inverse(eye - h * jax.jacfwd(rates)(y))
        return lambda v: (inverse * v[..., None, :]).sum(axis=-1)

    def column(it: tuple[Vector, Array]) -> tuple[Vector, Array]:
        unit, found = it
        return jnp.roll(unit, 1), jnp.vstack(
            [found[1:], unit - h * jax.jvp(rates, (y,), (unit,))[1]]
        )

    inverse = _in_turns(n, _eliminated, _in_turns(n, column, (eye[0], 0 * eye))[1].T)
    return lambda v: jnp.stack([_times(inverse, row) for row in v.reshape(-1, n)]).reshape(v.shape)


_times = subroutine(lambda matrix, vector: matrix @ vector)


@dataclasses.dataclass(frozen=True)
class Unrolled:
    """For explicit Runge-Kutta solvers."""

    tableau: diffrax.ButcherTableau

    @functools.cached_property
    def dense_correction(self) -> np.ndarray | None:
        """The stages' weights for a midpoint of the fourth order that is nearest to the fifth, if any."""
        tableau, count = self.tableau, len(self.tableau.b_sol)
        a = np.diag(np.zeros(count) if tableau.a_diagonal is None else tableau.a_diagonal)
        for number, row in enumerate(tableau.a_lower, 1):
            a[number, :number] = row
        c = a.sum(axis=1)
        ac, acc = a @ c, a @ c**2
        # Each rooted tree's weights, its order and its density.
        trees = [(c**0, 1, 1), (c, 2, 2), (c**2, 3, 3), (ac, 3, 6), (c**3, 4, 4), (c * ac, 4, 8)]
        trees += [(acc, 4, 12), (a @ ac, 4, 24), (c**4, 5, 5), (c**2 * ac, 5, 10), (c * acc, 5, 15)]
        trees += [(a @ c**3, 5, 20), (a @ acc, 5, 60), (a @ a @ ac, 5, 120)]
        rows, orders, densities = map(np.array, zip(*trees, strict=True))
        wanted, counts = 0.5**orders / densities, np.where(orders < 5, 1, 1e-7)
        middle = np.linalg.lstsq(rows * counts[:, None], wanted * counts, rcond=1e-10)[0]
        if (
            np.abs(rows @ middle - wanted)[orders < 5].max() > 1e-10
            or np.abs(a[-1] - tableau.b_sol).max() > 1e-14
        ):
            return None
        return 16 * middle - 8 * tableau.b_sol - 2 * (np.eye(count)[0] - np.eye(count)[-1])

    def _bulging(self, h: Scalar, stages: Sequence[Pair]) -> Pair:
        if self.dense_correction is None:
            return jax.tree.map(jnp.zeros_like, stages[0])
        return _combine(h, self.dense_correction, stages)

    def advance(self, field: PairField, h: Scalar, y0: Pair, f0: Pair) -> Step:
        tableau, stages = self.tableau, [f0]
        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            y1 = _advanced(y0, h, weights, stages)
            stages.append(field(float(c) * h, y1))
        f1 = stages[-1]
        if not tableau.fsal:
            y1 = _advanced(y0, h, tableau.b_sol, stages)
            f1 = field(h, y1)
        return Step(y1, f1, _combine(h, tableau.b_error, stages), self._bulging(h, stages))


class UnrolledImplicit(Unrolled):
    """For stiffly accurate ESDIRK solvers (Kvaerno's), on a pair of a state and its tangents.

    Each stage takes a fixed number of chord iterations, so that no lane waits for another, and
    what they leave counts as error. The tangents share the state's matrix.
    """

    def advance(self, field: PairField, h: Scalar, y0: Pair, f0: Pair) -> Step:
        tableau, (state, tangents) = self.tableau, y0
        assert tableau.a_diagonal is not None
        diagonal = float(tableau.a_diagonal[-1]) * h
        solve = _solver(lambda y: field(0 * h, (y, tangents))[0], state, diagonal)

        def stage(t: Scalar, known: Pair, guess: Pair) -> tuple[Pair, Pair]:
            def correction(rise: Array, base: Array, f: Array) -> Array:
                return solve(base + diagonal * f - rise)

            def iterate(_: int, carry: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
                change = jax.tree.map(correction, carry[0], known, field(t, _plus(y0, carry[0])))
                return _plus(carry[0], change), change

            if len(state) < _IN_LOOPS:
                return jax.lax.fori_loop(0, _CHORD_ITERATIONS, iterate, (guess, guess))
            return _in_turns(_CHORD_ITERATIONS, functools.partial(iterate, 0), (guess, guess))

        rise = left = jax.tree.map(jnp.zeros_like, y0)
        stages, last_c = [f0], 1.0
        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            known = _combine(h, weights, stages)
            rise, change = stage(float(c) * h, known, _combine(1, [c / last_c], [rise]))
            left, last_c = _plus(left, jax.tree.map(jnp.abs, change)), c
            # In a stiff field, evaluating the derivative afresh would magnify the state's error.
            stages.append(_combine(1 / diagonal, [1, -1], [rise, known]))
        error = jax.tree.map(jnp.abs, _combine(h, tableau.b_error, stages))
        return Step(_plus(y0, rise), stages[-1], _plus(error, left), self._bulging(h, stages))


@dataclasses.dataclass(frozen=True)
class Method:
    """A Diffrax solver that has been checked to suit the engine."""

    solver: Solver

    def __post_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise TypeError(
                f"solver must be an instance such as diffrax.Tsit5(), not {self.solver!r}."
            )
        if self.solver.term_structure is not diffrax.AbstractTerm:
            raise ValueError(
                f"{self.name} needs a split field. Use a solver such as diffrax.Tsit5()."
            )
        if self.implicit and not self._unrolled():
            raise ValueError(
                f"Of the implicit solvers, use diffrax.Kvaerno3, 4 or 5, not {self.name}."
            )

    @property
    def name(self) -> str:
        solver, names = self.solver, [type(self.solver).__name__]
        while isinstance(solver, diffrax.AbstractWrappedSolver):
            solver = solver.solver
            names.append(type(solver).__name__)
        return "(".join(names) + ")" * (len(names) - 1)

    @property
    def implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def _adaptive(self) -> Solver:
        """A solver with no error estimate gets one by halving its steps."""
        adaptive = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        return self.solver if adaptive else diffrax.HalfSolver(self.solver)

    @property
    def error_order(self) -> float:
        return float(self._adaptive.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 1)

    def _unrolled(self) -> Unrolled | None:
        solver = self.solver
        tableau = getattr(solver, "tableau", None)
        if type(solver).step is not diffrax.AbstractRungeKutta.step or not isinstance(
            tableau, diffrax.ButcherTableau
        ):
            return None
        if isinstance(solver, diffrax.AbstractERK):
            return Unrolled(tableau)
        return UnrolledImplicit(tableau) if isinstance(solver, _KVAERNO) else None

    def interpolation_error(self, curve: Array) -> Array | float:
        """The error of a step's quartic, where its own error does not bound that: its highest term's size.

        An implicit solver, or one of a high order, takes steps that no quartic could follow.
        """
        degree = (
            3 if (unrolled := self._unrolled()) is None or unrolled.dense_correction is None else 4
        )
        return (
            jnp.abs(curve[degree]) / 16 if self.implicit or self.error_order > degree + 1 else 0.0
        )

    def step(self, field: PairField, h: Scalar, y0: Pair, f0: Pair) -> Step:
        if unrolled := self._unrolled():
            return unrolled.advance(field, h, y0, f0)
        term, t0 = diffrax.ODETerm(lambda t, y, args: field(jnp.asarray(t), y)), jnp.zeros_like(h)
        state = self._adaptive.init(term, t0, h, y0, None)
        y1, error, *_ = self._adaptive.step(term, t0, h, y0, None, state, False)
        return Step(y1, field(h, y1), cast(Pair, error), jax.tree.map(jnp.zeros_like, y0))

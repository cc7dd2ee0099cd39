"""One step of a Diffrax solver, in the form that the engine needs.

Diffrax's Runge-Kutta solvers loop over their stages and index arrays of them, which costs several
times more than the field of a small food web. The two classes here step by a solver's
own tableau, written out.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.shapes import Scalar, Tangents, Vector

Solver: TypeAlias = "diffrax.AbstractSolver[Any]"
Pair: TypeAlias = tuple[Vector, Tangents]  # a state and its tangents, or their rates or errors
PairField: TypeAlias = Callable[[Scalar, Pair], Pair]  # its time starts at 0

DEFAULT = diffrax.Tsit5()
STIFF = diffrax.Kvaerno5()

_KVAERNO = diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5
_CHORD_ITERATIONS = 5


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


@dataclasses.dataclass(frozen=True)
class Unrolled:
    """For explicit Runge-Kutta solvers."""

    tableau: diffrax.ButcherTableau

    def advance(self, field: PairField, h: Scalar, y0: Pair, f0: Pair) -> tuple[Pair, Pair, Pair]:
        tableau, stages = self.tableau, [f0]
        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            y1 = _advanced(y0, h, weights, stages)
            stages.append(field(float(c) * h, y1))
        f1 = stages[-1]
        if not tableau.fsal:
            y1 = _advanced(y0, h, tableau.b_sol, stages)
            f1 = field(h, y1)
        return y1, f1, _combine(h, tableau.b_error, stages)


class UnrolledImplicit(Unrolled):
    """For stiffly accurate ESDIRK solvers (Kvaerno's), on a pair of a state and its tangents.

    Each stage takes a fixed number of chord iterations, so that no lane waits for another, and
    what they leave counts as error. The tangents share the state's matrix.
    """

    def advance(self, field: PairField, h: Scalar, y0: Pair, f0: Pair) -> tuple[Pair, Pair, Pair]:
        tableau, (state, tangents) = self.tableau, y0
        assert tableau.a_diagonal is not None
        diagonal = float(tableau.a_diagonal[-1]) * h
        jacobian = jax.jacfwd(lambda y: field(0 * h, (y, tangents))[0])(state)
        inverse = _inverse(jnp.eye(len(state), dtype=h.dtype) - diagonal * jacobian)

        def stage(t: Scalar, known: Pair, guess: Pair) -> tuple[Pair, Pair]:
            def correction(rise: Array, base: Array, f: Array) -> Array:
                return (inverse * (base + diagonal * f - rise)[..., None, :]).sum(axis=-1)

            def iterate(_: int, carry: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
                change = jax.tree.map(correction, carry[0], known, field(t, _plus(y0, carry[0])))
                return _plus(carry[0], change), change

            return jax.lax.fori_loop(0, _CHORD_ITERATIONS, iterate, (guess, guess))

        rise = left = jax.tree.map(jnp.zeros_like, y0)
        stages, last_c = [f0], 1.0
        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            known = _combine(h, weights, stages)
            rise, change = stage(float(c) * h, known, _combine(1, [c / last_c], [rise]))
            left, last_c = _plus(left, jax.tree.map(jnp.abs, change)), c
            # In a stiff field, evaluating the derivative afresh would magnify the state's error.
            stages.append(_combine(1 / diagonal, [1, -1], [rise, known]))
        error = jax.tree.map(jnp.abs, _combine(h, tableau.b_error, stages))
        return _plus(y0, rise), stages[-1], _plus(error, left)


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

    def step(self, field: PairField, h: Scalar, y0: Pair, f0: Pair) -> tuple[Pair, Pair, Pair]:
        """The state and derivative after ``h``, and the error."""
        if unrolled := self._unrolled():
            return unrolled.advance(field, h, y0, f0)
        term, t0 = diffrax.ODETerm(lambda t, y, args: field(jnp.asarray(t), y)), jnp.zeros_like(h)
        state = self._adaptive.init(term, t0, h, y0, None)
        y1, error, *_ = self._adaptive.step(term, t0, h, y0, None, state, False)
        return y1, field(h, y1), cast(Pair, error)

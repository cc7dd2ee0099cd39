"""One step of a Diffrax solver, in the form that the engine needs.

Diffrax's Runge-Kutta solvers loop over their stages and index arrays of them, which costs several
times more than the field of a small food web. The two wrappers here step by the wrapped solver's
own tableau, written out. Their solver state is the derivative at the current point.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

DEFAULT = diffrax.Tsit5()
STIFF = diffrax.Kvaerno5()

_CHORD_ITERATIONS = 5


def _combine(h: Any, weights: Any, stages: Sequence[Any]) -> Any:
    def weighted(*ks: Any) -> Any:
        return h * sum(float(w) * k for w, k in zip(weights, ks, strict=True) if w)

    return jax.tree.map(weighted, *stages)


def _plus(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.add, a, b)


def _advanced(y: Any, h: Any, weights: Any, stages: Sequence[Any]) -> Any:
    """Adding the stages to ``y`` one by one is quicker, but rounds too often for float32."""
    if h.dtype != "float64":
        return _plus(y, _combine(h, weights, stages))
    terms = (_combine(float(w) * h, [1], [k]) for w, k in zip(weights, stages, strict=True) if w)
    return functools.reduce(_plus, terms, y)


def _inverse(matrix: Any) -> Any:
    """Gauss-Jordan without pivoting. If that goes badly, so does the step, which is rejected."""
    n = len(matrix)
    table = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    for i in range(n):
        row = table[i, 1:] / table[i, 0]
        table = jnp.where((jnp.arange(n) == i)[:, None], row, table[:, 1:] - table[:, :1] * row)
    return table


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """For explicit Runge-Kutta solvers."""

    solver: Any
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        def field(t: Any, y: Any) -> Any:
            return terms.vf(t0 + t, y, args)

        y1, f1, error = self.advance(field, t1 - t0, y0, solver_state)
        return y1, error, {"y0": y0, "y1": y1}, f1, diffrax.RESULTS.successful

    def advance(self, field: Callable[[Any, Any], Any], h: Any, y0: Any, f0: Any) -> Any:
        tableau, stages = self.solver.tableau, [f0]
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

    def advance(self, field: Callable[[Any, Any], Any], h: Any, y0: Any, f0: Any) -> Any:
        tableau, (state, tangents) = self.solver.tableau, y0
        diagonal = float(tableau.a_diagonal[-1]) * h
        jacobian = jax.jacfwd(lambda y: field(0 * h, (y, tangents))[0])(state)
        inverse = _inverse(jnp.eye(len(state), dtype=h.dtype) - diagonal * jacobian)

        def stage(t: Any, known: Any, guess: Any) -> Any:
            def correction(rise: Any, base: Any, f: Any) -> Any:
                return (inverse * (base + diagonal * f - rise)[..., None, :]).sum(axis=-1)

            def iterate(_: Any, carry: Any) -> Any:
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

    solver: Any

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
    def _adaptive(self) -> Any:
        """A solver with no error estimate gets one by halving its steps."""
        adaptive = isinstance(self.solver, diffrax.AbstractAdaptiveSolver)
        return self.solver if adaptive else diffrax.HalfSolver(self.solver)

    @property
    def error_order(self) -> float:
        return float(self._adaptive.error_order(diffrax.ODETerm(lambda t, y, args: y)))

    def _unrolled(self) -> Unrolled | None:
        solver = self.solver
        if type(solver).step is not diffrax.AbstractRungeKutta.step:
            return None
        if isinstance(solver, diffrax.AbstractERK):
            return Unrolled(solver)
        kvaerno = isinstance(solver, diffrax.Kvaerno3 | diffrax.Kvaerno4 | diffrax.Kvaerno5)
        return UnrolledImplicit(solver) if kvaerno else None

    def step(
        self, field: Callable[[Any, Any], Any], h: Any, y0: Any, f0: Any
    ) -> tuple[Any, Any, Any]:
        """The state and derivative after ``h``, and the error. ``field``'s time starts at 0."""
        term, t0 = diffrax.ODETerm(lambda t, y, args: field(t, y)), jnp.zeros_like(h)
        if unrolled := self._unrolled():
            y1, error, _, f1, _ = unrolled.step(term, t0, h, y0, None, f0, False)
            return y1, f1, error
        state = self._adaptive.init(term, t0, h, y0, None)
        y1, error, *_ = self._adaptive.step(term, t0, h, y0, None, state, False)
        return y1, field(h, y1), error

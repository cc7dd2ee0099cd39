"""One step of a Diffrax solver, in the form that the engine needs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix

DEFAULT = diffrax.Tsit5()
STIFF = diffrax.Kvaerno5()


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """An explicit Runge-Kutta solver with its tableau written out as straight-line arithmetic.

    Diffrax loops over the stages and indexes arrays of them, which costs several times more than
    the field of a small food web. The solver's state is the derivative at the current point.
    """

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
        tableau, h, stages = self.solver.tableau, t1 - t0, [solver_state]

        def increment(weights: Any) -> Any:
            def weighted(*ks: Any) -> Any:
                return h * sum(float(w) * k for w, k in zip(weights, ks, strict=True) if w)

            return jax.tree.map(weighted, *stages)

        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            y1 = jax.tree.map(jnp.add, y0, increment(weights))
            stages.append(terms.vf(t0 + float(c) * h, y1, args))
        f1 = stages[-1]
        if not tableau.fsal:
            y1 = jax.tree.map(jnp.add, y0, increment(tableau.b_sol))
            f1 = terms.vf(t1, y1, args)
        return y1, increment(tableau.b_error), {"y0": y0, "y1": y1}, f1, diffrax.RESULTS.successful


@dataclasses.dataclass(frozen=True)
class Method:
    """A Diffrax solver that has been checked to suit the engine."""

    solver: Any

    def __post_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise TypeError(
                f"solver must be an instance such as diffrax.Tsit5(), not {self.solver!r}."
            )
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                f"{self.name} has no error estimate, so it cannot step adaptively. Use a solver such "
                f"as diffrax.Tsit5(), or wrap this one: diffrax.HalfSolver(diffrax.{self.name}())."
            )
        if self.solver.term_structure is not diffrax.AbstractTerm:
            raise ValueError(
                f"{self.name} needs a split field. Use a solver such as diffrax.Tsit5()."
            )

    @property
    def name(self) -> str:
        return type(self.solver).__name__

    @property
    def implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def error_order(self) -> float:
        return float(self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)))

    def step(
        self, field: Callable[[Any, Any], Any], h: Any, y0: Any, f0: Any
    ) -> tuple[Any, Any, Any]:
        """The state and derivative after ``h``, and the error. ``field``'s time starts at 0."""
        solver = self.solver
        if (
            isinstance(solver, diffrax.AbstractERK)
            and type(solver).step is diffrax.AbstractERK.step
        ):
            term = diffrax.ODETerm(lambda t, y, args: field(t, y))
            y1, error, _, f1, _ = Unrolled(solver).step(term, 0.0, h, y0, None, f0, False)
            return y1, f1, error
        if self.implicit:
            newton = diffrax.VeryChord(rtol=1e-6, atol=1e-6, norm=optimistix.max_norm)
            solver = eqx.tree_at(lambda s: s.root_finder, solver, newton)
        # With h folded into the field, the root finder's tolerance is free of the unit of time.
        term = diffrax.ODETerm(lambda s, y, args: jax.tree.map(lambda f: h * f, field(h * s, y)))
        t0, t1 = jnp.zeros_like(h), jnp.ones_like(h)
        state = solver.init(term, t0, t1, y0, None)
        y1, error, dense, _, result = solver.step(term, t0, t1, y0, None, state, False)
        error = jax.tree.map(
            lambda e: jnp.where(result == diffrax.RESULTS.successful, e, 1e30), error
        )
        if isinstance(solver, diffrax.AbstractESDIRK) and solver.tableau.fsal:
            # In a stiff field, evaluating the derivative afresh would magnify the state's error.
            return y1, jax.tree.map(lambda k: k[-1] / h, dense["k"]), error
        return y1, field(h, y1), error

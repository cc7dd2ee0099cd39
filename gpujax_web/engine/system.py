"""A traced field in the coordinates that the engine steps in.

Densities are stepped as logarithms. They can then never be negative, errors and tangents are
relative, a dip to 1e-5000 is an ordinary number, and a steady decline is a straight line that
takes almost no steps. The field itself still sees plain densities, but none below ``FLOOR``:
down there a species' growth rate no longer depends on how rare it is.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gpujax_web.compiler.digest import digest, equations
from gpujax_web.compiler.per_capita import per_capita
from gpujax_web.compiler.program import Traced, precision, quick_exp, subroutine

FLOOR = {"float64": math.log(1e-100), "float32": math.log(1e-18)}
ABSENT = -1e30  # the logarithm of a density of exactly 0: no step can change it


def is_absent(y: Any) -> Any:
    return y < ABSENT / 2


class Args(NamedTuple):
    """What the rates depend on besides time and state."""

    p: Any
    plain: Any = None  # species whose tangent is δx rather than δx/x


class System:
    """Two systems are equal if their equations are, so a redefined field is never mistaken."""

    def __init__(self, field: Traced, *, positive: bool, forced: bool) -> None:
        self.field = self.original = field
        self.positive = positive
        self.forced = forced
        _, x, p = field.jaxpr.in_avals
        self.n, self.n_params, self.dtype = x.shape[0], p.shape[0], x.dtype.name
        self.densities = np.full(self.n, positive)  # the states that are stepped as logarithms
        self.dimension = self.n + forced  # of the phase space
        self.floor = FLOOR[self.dtype]
        self.rates = subroutine(self._rates)
        self.fingerprint = self._fingerprint()
        self._identity: Any = self.fingerprint, _calls_back(field) and field

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self._identity == other._identity

    def verbatim(self) -> System:
        """The same system, with no part of it rewritten by the compiler."""
        other = copy.copy(self)
        other._per_capita, other._identity = None, (self.fingerprint, self._identity)
        other.rates = subroutine(other._rates)
        return other

    def from_states(self, x: np.ndarray) -> np.ndarray:
        """The engine's states from the user's, on the host."""
        return self.by_kind(np.log(x, out=np.full_like(x, ABSENT), where=x > 0), x)

    def by_kind(self, density: Any, signed: Any) -> Any:
        """For each state, the value that suits its kind."""
        if self.densities.all() or not self.densities.any():
            return density if self.densities.all() else signed
        traced = isinstance(density, jax.Array) or isinstance(signed, jax.Array)
        return (jnp if traced else np).where(self.densities, density, signed)

    def absent(self, y: Any) -> Any:
        return is_absent(y) & self.densities

    def sizes(self, top: Any) -> Any:
        """What differences are measured against, from each state's greatest size so far."""
        largest = self.by_kind(0 * top, top).max(axis=-1, keepdims=True)
        return self.by_kind(np.ones(self.n), top + 1e-9 * largest + 1e-36)

    def states(self, y: Any) -> Any:
        """The states that the field sees."""
        return quick_exp(jnp.maximum(y, self.floor)) if self.positive else y

    def to_states(self, y: np.ndarray) -> np.ndarray:
        """The user's states from the engine's, on the host."""
        with np.errstate(over="ignore"):
            return np.exp(y) if self.positive else y

    @property
    def reads_time(self) -> bool:
        jaxpr = self.field.jaxpr.jaxpr
        return _depends(jaxpr, [True, False, False])

    def _rates(self, t: Any, y: Any, tangents: Any, args: Args) -> tuple[Any, Any]:
        """``dy/dt``, and the rate of change of each row of ``tangents``."""

        def along(x: Any, directions: Any, field: Any = self.field) -> tuple[Any, Any]:
            def one(direction: Any) -> Any:
                return jax.jvp(lambda x: field(t, x, args.p), (x,), (direction,))

            return jax.vmap(one, out_axes=(None, 0))(directions)

        if not self.positive:
            return along(y, tangents)
        x = self.states(y)
        relative = jnp.where(y > self.floor, tangents, 0)
        if args.plain is None and self._per_capita:
            return along(x, x * relative, self._per_capita)
        plain = False if args.plain is None else args.plain
        f, df = along(x, jnp.where(plain, tangents, x * relative))
        return f / x, jnp.where(plain, df, (df - f * relative) / x)

    @functools.cached_property
    def _per_capita(self) -> Callable[..., Any] | None:
        return per_capita(self.field)

    def _fingerprint(self) -> str:
        return digest(self.densities, self.forced, _equations(self.field))


@functools.lru_cache(maxsize=1)  # a field's systems are made one after the other
def _equations(field: Traced) -> str:
    """A hash of the field and its derivative."""

    def linearised(t: Any, x: Any, p: Any, direction: Any) -> Any:
        return jax.jvp(lambda x: field(t, x, p), (x,), (direction,))

    t, x, p = field.jaxpr.in_avals
    with precision(x.dtype.name):
        parts = [Traced(linearised, t, x, p, x).jaxpr]
        if _calls_back(field):  # Python's part of the work shows only in its results
            draws = np.random.default_rng(0).uniform(0.1, 2, (4, 1 + x.size + p.size))
            for draw in draws.astype(x.dtype):
                parts.append(field(draw[0], draw[1 : 1 + x.size], draw[1 + x.size :]))
    return digest(*parts)


def _calls_back(field: Traced) -> bool:
    return any("callback" in eqn.primitive.name for eqn in equations(field.jaxpr))


def _depends(jaxpr: Any, marked: list[bool]) -> bool:
    """Whether any output depends on the marked inputs, looking inside jitted functions."""
    reached = {id(var) for var, mark in zip(jaxpr.invars, marked, strict=True) if mark}
    for eqn in jaxpr.eqns:
        marks = [id(var) in reached for var in eqn.invars]
        jitted = eqn.primitive.name in ("jit", "pjit")
        if any(marks) and (not jitted or _depends(eqn.params["jaxpr"].jaxpr, marks)):
            reached.update(map(id, eqn.outvars))
    return any(id(var) in reached for var in jaxpr.outvars)

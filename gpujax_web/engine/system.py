"""A traced field in the coordinates that the engine steps in.

Densities are stepped as logarithms. They can then never be negative, errors and tangents are
relative, a dip to 1e-5000 is an ordinary number, and a steady decline is a straight line that
takes almost no steps. The field itself still sees plain densities, but none below ``FLOOR``:
down there a species' growth rate seldom depends on how rare it is. Where it does, the *deep* form
of the system evaluates the field on numbers of any size.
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
from gpujax_web.compiler.program import Traced, precision, quick_exp, subroutine
from gpujax_web.rewrites import wide
from gpujax_web.rewrites.anatomy import Anatomy, examine

FLOOR = {"float64": math.log(1e-100), "float32": math.log(1e-18)}
TRACE = 1e-20  # where a density that is 0 and has inflow starts, beside the largest
INFLOW = 1e50  # a growth rate that only inflow gives a species at the floor
TURN = 2 * math.pi
ABSENT = -1e30  # the logarithm of a density of exactly 0: no step can change it


def is_absent(y: Any) -> Any:
    return y < ABSENT / 2


class Args(NamedTuple):
    """What the rates depend on besides time and state."""

    p: Any
    plain: Any = None  # species whose tangent is δx rather than δx/x


class Form(NamedTuple):
    """Ways to evaluate the same equations."""

    plain: bool = False  # no state is a logarithm
    deep: bool = False  # there is no floor
    verbatim: bool = False  # no factor is cancelled by the compiler
    sealed: bool = False  # nothing flows into a species that is absent
    removes: bool = False  # a species that falls below the threshold becomes absent


class System:
    """Two systems are equal if their equations are, so a redefined field is never mistaken."""

    discrete = False

    def __init__(
        self,
        field: Traced,
        *,
        densities: np.ndarray,
        angles: np.ndarray,
        forced: bool,
        pulse: Any = None,
    ) -> None:
        self.original, self.forced, self.pulse, self.form = field, forced, pulse, Form()
        self.densities, self.angles = densities, angles  # the first are stepped as logarithms
        kind = densities, angles, forced, self.discrete, pulse and pulse.fingerprint
        self.fingerprint = digest(*kind, _equations(field))
        self._identity: Any = self.fingerprint, _calls_back(field) and field
        self.anatomy = _anatomy(self)
        self.field = self.anatomy.field
        _, x, p = self.field.jaxpr.in_avals
        self.n, self.n_params, self.dtype = x.shape[0], p.shape[0], x.dtype.name
        self.dimension = self.n + forced  # of the phase space
        self.visible, self.owners = self.n, np.arange(self.n)  # the user's states come first
        self.floor = FLOOR[self.dtype]
        self._prepare()

    def _prepare(self) -> None:
        self.rates: Any = subroutine(self._rates)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, System) and self._identity == other._identity
        return same and self.form == getattr(other, "form", None)

    def formed(self, **changes: bool) -> System:
        other = copy.copy(self)
        other.form = self.form._replace(**changes)
        other.densities = self.densities & (not other.form.plain)
        other.pulse = self.pulse and self.pulse.formed(**changes)
        other._prepare()
        return other

    def filled(self, x: np.ndarray) -> np.ndarray:
        """The user's states, followed by a constant history if there are delays."""
        return x[..., self.owners]

    def arguments(self, x: Any) -> Any:
        """What the traced field takes as its states."""
        return x

    def by_kind(self, density: Any, signed: Any) -> Any:
        """For each state, the value that suits its kind."""
        if self.densities.all() or not self.densities.any():
            return density if self.densities.all() else signed
        return _arrays(density, signed).where(self.densities, density, signed)

    def absent(self, y: Any) -> Any:
        return is_absent(y) & self.densities

    def sizes(self, top: Any) -> Any:
        """What differences are measured against, from each state's greatest size so far."""
        largest = self.by_kind(0 * top, top).max(axis=-1, keepdims=True)
        sizes = self.by_kind(np.ones(self.n), top + 1e-9 * largest + 1e-36)
        return _arrays(top).where(self.angles, 1, sizes) if self.angles.any() else sizes

    def wrapped(self, y: Any) -> Any:
        """States, or differences of them, with each angle between -π and π."""
        if not self.angles.any():
            return y
        xp = _arrays(y)
        return xp.where(self.angles, y - TURN * xp.floor(y / TURN + 0.5), y)

    def states(self, y: Any) -> Any:
        """The states that the field sees."""
        return self.by_kind(quick_exp(jnp.maximum(y, self.floor)), y)

    def to_states(self, y: np.ndarray) -> np.ndarray:
        """The user's states from the engine's, on the host."""
        with np.errstate(over="ignore"):
            return self.by_kind(np.exp(y), y)

    def from_states(self, x: np.ndarray) -> np.ndarray:
        return self.by_kind(np.log(x, out=np.full_like(x, ABSENT), where=x > 0), x)

    @property
    def reads_time(self) -> bool:
        return _depends(self.original.jaxpr.jaxpr, [True, False, False])

    def _rates(self, t: Any, y: Any, tangents: Any, args: Args) -> tuple[Any, Any]:
        """``dy/dt``, and the rate of change of each row of ``tangents``."""
        g, turning = (self._deep if self.form.deep else self._floored)(t, y, tangents, args)
        if self.form.sealed or self.form.deep:
            held = self.absent(y) & ((g < INFLOW) | self.form.sealed)
            return jnp.where(held, 0, g), jnp.where(held, 0, turning)
        return g, turning

    def _floored(self, t: Any, y: Any, tangents: Any, args: Args) -> tuple[Any, Any]:
        def field(x: Any) -> Any:
            return self.field(t, x, args.p)

        if not self.densities.any():
            return along(field, y, tangents)
        x, felt = self.states(y), self.anatomy.feels_the_floor
        relative = jnp.where(y > self.floor, tangents, 0) if felt else tangents
        directions, growth = self.by_kind(x * relative, tangents), self.anatomy.per_capita
        if args.plain is None and growth and not self.form.verbatim:
            return along(lambda x: growth(t, x, args.p), x, directions)
        plain = ~self.densities if args.plain is None else args.plain | ~self.densities
        f, df = along(field, x, jnp.where(plain, tangents, directions))
        return self.by_kind(f / x, f), jnp.where(plain, df, (df - f * relative) / x)

    def wide_field(self, t: Any, y: Any, p: Any) -> wide.Wide:
        assert self.anatomy.formula
        x = [
            wide.Wide(1.0, v) if logged else v for v, logged in zip(y, self.densities, strict=True)
        ]
        return wide.rates(self.anatomy.formula, t, x, p)

    def _deep(self, t: Any, y: Any, tangents: Any, args: Args) -> tuple[Any, Any]:
        def growth(y: Any) -> Any:
            digits, scale = self.wide_field(t, y, args.p)
            # A density that is emptied in finite time falls no faster than it would at the floor.
            return digits * jnp.exp(jnp.minimum(scale - self.by_kind(y, 0), -self.floor))

        g, turning = along(growth, y, tangents)
        return g, self._as_absolute(turning, g, tangents, args)

    def _as_absolute(self, turning: Any, g: Any, tangents: Any, args: Args) -> Any:
        """δx grows faster than δx/x by the species' own rate."""
        return turning if args.plain is None else turning + jnp.where(args.plain, g * tangents, 0)


def along(function: Callable[[Any], Any], x: Any, directions: Any) -> tuple[Any, Any]:
    """A function's value, and its derivative along each row of ``directions``."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(directions)


def _arrays(*values: Any) -> Any:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


@functools.lru_cache(maxsize=64)
def _anatomy(system: System) -> Anatomy:
    return examine(system.original, system.densities, flows=not system.discrete)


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

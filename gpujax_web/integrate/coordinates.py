"""The coordinates that every kind of model is stepped in: densities, signed states and angles.

Densities are stepped as logarithms. They can then never be negative, errors and tangents are
relative, a dip to 1e-5000 is an ordinary number, and a steady decline is a straight line that
takes almost no steps. The field itself still sees plain densities, but none below ``FLOOR``:
down there a species' growth rate seldom depends on how rare it is. Where it does, the *deep* form
of a system evaluates the field on numbers of any size.
"""

from __future__ import annotations

import math
from types import ModuleType
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpujax_web.compiler.program import quick_exp
from gpujax_web.shapes import Either, Vector

FLOOR = {"float64": math.log(1e-100), "float32": math.log(1e-18)}
TRACE = 1e-20  # the start of a density that is 0 and has inflow, relative to the largest
INFLOW = 1e50  # a growth rate that only inflow gives a species at the floor
TURN = 2 * math.pi  # the period of an angle
ABSENT = -1e30  # the logarithm of a density of exactly 0: no step can change it
NEGATIVE = -math.inf  # stands for the logarithm of a density below 0


def is_absent(y: Either) -> Either:
    return y < ABSENT / 2


def array_module(*values: object) -> ModuleType:
    """Return ``jax.numpy`` if any of the values is JAX's, and else ``numpy``."""
    return jnp if any(isinstance(value, Array) for value in values) else np


class Coordinates:
    """Converts between the user's states ``x`` and the integrator's ``y``.

    The last axis of each argument runs over states.
    """

    def __init__(self, densities: np.ndarray, angles: np.ndarray, dtype: str) -> None:
        self.densities = densities
        self.angles = angles
        self.n = len(densities)
        self.dtype = dtype
        self.floor = FLOOR[dtype]

    def by_kind(self, density: Either, signed: Either | float) -> Either:
        """Select ``density`` for the states that are densities, and ``signed`` for the others."""
        if self.densities.all():
            return density
        if not self.densities.any():
            return cast(Either, signed)
        return array_module(density, signed).where(self.densities, density, signed)

    def absent(self, y: Either) -> Either:
        """Tell which states are densities of exactly 0."""
        return is_absent(y) & self.densities

    def sizes(self, top: Either) -> Either:
        """Return the scale of differences in each state, given its greatest magnitude ``top`` so far."""
        xp = array_module(top)
        largest = xp.where(self.densities | self.angles, 0, top).max(axis=-1, keepdims=True)
        sizes = self.by_kind(xp.ones(self.n), top + 1e-9 * largest + 1e-36)
        return xp.where(self.angles, 1, sizes) if self.angles.any() else sizes

    def wrapped(self, y: Either) -> Either:
        """Wrap the angles among states, or among differences of them, to between -π and π."""
        if not self.angles.any():
            return y
        xp = array_module(y)
        return xp.where(self.angles, y - TURN * xp.floor(y / TURN + 0.5), y)

    def states(self, y: Vector) -> Vector:
        """Return the states that the field sees, with no density below the floor."""
        return self.by_kind(quick_exp(jnp.maximum(y, self.floor)), y)

    def to_states(self, y: Either) -> Either:
        """Convert the integrator's states to the user's, with no floor."""
        with np.errstate(over="ignore"):
            return self.by_kind(array_module(y).exp(y), y)

    def from_states(self, x: Either) -> Either:
        """Convert the user's states to the integrator's."""
        xp = array_module(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.by_kind(xp.where(x > 0, xp.log(x), ABSENT), x)


class PhaseSpace(Coordinates):
    """All that a routine needs to know of a system, if it never evaluates the field.

    It compares by value, so such a routine is traced and compiled once for many models.
    """

    def __init__(self, of: Coordinates, *, forced: bool, exact: bool, is_a_line: bool) -> None:
        super().__init__(of.densities, of.angles, of.dtype)
        self.forced = forced
        self.exact = exact  # whether steps have no error but rounding
        self.is_a_line = is_a_line  # whether it has just one dimension
        self._key = of.densities.tobytes(), of.angles.tobytes(), of.dtype, forced, exact, is_a_line

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PhaseSpace) and self._key == other._key

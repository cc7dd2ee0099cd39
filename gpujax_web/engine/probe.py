"""The field and its Jacobian at many points, compiled like any other program."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from gpujax_web.compiler.program import Program, Review
from gpujax_web.engine.stepping import shape
from gpujax_web.engine.system import Args, System


class Point(NamedTuple):
    t: Any
    x: Any
    p: Any


def linearise(system: System) -> Program:
    """Reports the field and one column of its Jacobian in each round."""

    def review(state: tuple[Point, Any]) -> Review:
        point, column = state
        direction = (jnp.arange(float(system.n)) == column).astype(float)
        f, df = system.rates(point.t, point.x, direction[None], Args(point.p))
        return Review((point, column + 1), (f, df[0]), True, column + 1 >= system.n)

    inputs = Point(shape(), shape(system.n), shape(system.n_params))
    return Program(inputs, lambda point: (point, jnp.zeros(())), lambda state: state, review, 1)

"""Properties of a traced field as a whole: a hash of its equations, and what it depends on."""

from __future__ import annotations

import functools

import jax
import numpy as np
from jax.extend.core import Jaxpr

from gpujax_web.compiler.digest import digest, equations
from gpujax_web.compiler.program import Traced, precision
from gpujax_web.shapes import Parameters, Scalar, Vector


@functools.lru_cache(maxsize=1)  # a field's systems are made one after the other
def fingerprint(field: Traced) -> str:
    """Return a hash of the field and its derivative."""

    def linearised(t: Scalar, x: Vector, p: Parameters, direction: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda x: field(t, x, p), (x,), (direction,))

    t, x, p = field.jaxpr.in_avals
    with precision(x.dtype.name):
        parts = [Traced(linearised, t, x, p, x).jaxpr]
        if calls_back(field):  # Python's part of the work shows only in its results
            draws = np.random.default_rng(0).uniform(0.1, 2, (4, 1 + x.size + p.size))
            for draw in draws.astype(x.dtype):
                parts.append(field(draw[0], draw[1 : 1 + x.size], draw[1 + x.size :]))
    return digest(*parts)


def calls_back(field: Traced) -> bool:
    """Return whether the field calls back into Python."""
    return any("callback" in eqn.primitive.name for eqn in equations(field.jaxpr))


def depends(jaxpr: Jaxpr, marked: list[bool]) -> bool:
    """Return whether any output depends on the marked inputs, looking inside jitted functions."""
    reached = {id(var) for var, mark in zip(jaxpr.invars, marked, strict=True) if mark}
    for eqn in jaxpr.eqns:
        marks = [id(var) in reached for var in eqn.invars]
        jitted = eqn.primitive.name in ("jit", "pjit")
        if any(marks) and (not jitted or depends(eqn.params["jaxpr"].jaxpr, marks)):
            reached.update(map(id, eqn.outvars))
    return any(id(var) in reached for var in jaxpr.outvars)

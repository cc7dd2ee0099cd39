"""Programs that evaluate the field or its Jacobian at many points, compiled like any other."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from gpujax_web.compiler import links
from gpujax_web.compiler.links import Linked
from gpujax_web.compiler.program import Program, Review
from gpujax_web.integrate.state import Args
from gpujax_web.integrate.stepping import shape
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Leaf, Parameters, Scalar, Vector


class EvaluationPoint(NamedTuple, Generic[Leaf]):
    """A time, a state and parameters at which to linearise."""

    t: Float[Leaf, ""]
    x: Float[Leaf, " state"]
    p: Float[Leaf, " parameter"]


def args_of(p: Parameters, linked: Linked, dtype: str) -> Args:
    """Split a cell's parameters into numbers and shared sparse matrices."""
    numbers, matrices = links.split_links(p, linked)
    return Args(numbers.astype(dtype), links=matrices)


def linearise(system: System, linked: Linked = ()) -> Program:
    """Build a program that reports the field and one column of its Jacobian in each round."""

    def review(state: tuple[EvaluationPoint, Scalar]) -> Review:
        point, column = state
        direction = (jnp.arange(float(system.n)) == column).astype(float)
        f, df = system.rates(
            point.t, point.x, direction[None], args_of(point.p, linked, system.dtype)
        )
        return Review((point, column + 1), (f, df[0]), True, column + 1 >= system.n)

    inputs = EvaluationPoint(shape(), shape(system.n), shape(links.width(system.n_params, linked)))
    return Program(inputs, lambda point: (point, jnp.zeros(())), lambda state: state, review, 1)


class Sample(NamedTuple, Generic[Leaf]):
    """A point at which to evaluate the rates, with one tangent direction."""

    t: Float[Leaf, ""]
    y: Float[Leaf, " state"]
    p: Float[Leaf, " parameter"]
    direction: Float[Leaf, " state"]


def sampled_rates(system: System, sample: Sample, linked: Linked = ()) -> tuple[Vector, Vector]:
    """Return the rates of a sample's state and of its tangent."""
    t, y, _, direction = jax.tree.map(lambda a: a.astype(system.dtype), sample)
    g, tangent_rates = system.rates(t, y, direction[None], args_of(sample.p, linked, system.dtype))
    return g, tangent_rates[0]


def evaluated_once(system: System, linked: Linked, report: Callable[[Sample], object]) -> Program:
    """Build a program that takes no steps, and reports one function of its sample."""
    p = shape(links.width(system.n_params, linked))
    return Program(
        Sample(shape(), shape(system.n), p, shape(system.n)),
        begin=lambda sample: sample,
        step=lambda sample: sample,
        review=lambda sample: Review(sample, report(sample), True, True),
        steps=1,
    )


def rates(system: System, linked: Linked = ()) -> Program:
    """Build a program that reports the rates of a state and a tangent, just as a step computes them."""
    return evaluated_once(system, linked, lambda sample: sampled_rates(system, sample, linked))

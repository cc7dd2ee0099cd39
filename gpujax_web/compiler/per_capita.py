"""Divides each rate of a small rational field by its own density, by cancelling the factor.

The engine steps ``f(x) / x``. Where every term of ``f_i`` holds a factor ``x_i``, as in most food
webs, dropping that factor saves the divisions, which XLA would repeat in many of its loops.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from gpujax_web.compiler.graph import Graph, Unsupported
from gpujax_web.compiler.program import Traced
from gpujax_web.compiler.scalarise import Library, Scalariser

_RATIONAL: dict[str, Callable[..., Any]] = {
    name: getattr(operator, "truediv" if name == "div" else name)
    for name in ("add", "sub", "mul", "div", "neg")
}
_MOST_NODES = 400  # larger fields keep their arrays, which XLA needs


def _cancel(graph: Graph, rate: int, density: int) -> int | None:
    @functools.cache
    def without(value: int) -> int | None:
        if value == density:
            return graph.like(1, value)
        op, _, args, _ = graph.nodes[value]
        if op == "mul":
            for factor, other in (args, args[::-1]):
                if (rest := without(factor)) is not None:
                    return graph.apply("mul", rest, other)
        if op == "div" and (rest := without(args[0])) is not None:
            return graph.apply("div", rest, args[1])
        if op in ("add", "sub", "neg"):
            terms = [term for term in map(without, args) if term is not None]
            if len(terms) == len(args):
                return graph.apply(op, *terms)
        return None

    return without(rate)


def per_capita(field: Traced) -> Callable[..., Any] | None:
    """A JAX function equal to ``field(t, x, p) / x`` that does not divide by ``x``, if there is one."""
    builder = Scalariser(Library())
    graph, inputs = builder.graph, builder.load(field.jaxpr.in_avals, 0)
    try:
        (rates,) = builder.evaluate(field.jaxpr, inputs)
    except Unsupported:
        return None
    if len(graph.nodes) > _MOST_NODES:
        return None
    for slot, (rate, density) in enumerate(zip(rates.tolist(), inputs[1].tolist(), strict=True)):
        if (cancelled := _cancel(graph, rate, density)) is None:
            return None
        graph.stores[slot] = cancelled
    live = graph.live()
    if any(graph.nodes[index].op not in (*_RATIONAL, "load", "constant") for index in live):
        return None

    def growth(t: Any, x: Any, p: Any) -> Any:
        slots, values = [t, *x, *p], dict[int, Any](graph.constants)
        for index in live:
            op, _, args, slot = graph.nodes[index]
            if op != "constant":
                values[index] = (
                    slots[slot] if op == "load" else _RATIONAL[op](*(values[arg] for arg in args))
                )
        return jnp.stack([values[index] for index in graph.stores.values()])

    return growth

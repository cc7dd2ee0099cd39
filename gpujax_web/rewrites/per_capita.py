"""Divides rates of a small rational field by their own states, by cancelling the factor.

The integrator steps ``f(x) / x``. Where every term of ``f_i`` holds a factor ``x_i``, dropping that
factor saves the divisions, which XLA would repeat in many of its loops.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable

from gpujax_web.compiler.graph import Graph
from gpujax_web.rewrites.formula import Formula
from gpujax_web.shapes import Field

_RATIONAL = ("add", "sub", "mul", "div", "neg", "load", "constant")
_MOST_NODES = 400  # larger fields keep their arrays, which XLA needs


def _cancel(graph: Graph, rate: int, state: int) -> int | None:
    """Return ``rate / state`` with the factor taken out of every term, or ``None`` if one lacks it."""

    @functools.cache
    def without(value: int) -> int | None:
        if value == state:
            return graph.like(1, value)
        op, _, args, _ = graph.nodes[value]
        if op == "mul":
            for factor, other in (args, args[::-1]):
                if (reduced := without(factor)) is not None:
                    return graph.apply("mul", reduced, other)
        if op == "div" and (reduced := without(args[0])) is not None:
            return graph.apply("div", reduced, args[1])
        if op in ("add", "sub", "neg"):
            terms = [term for term in map(without, args) if term is not None]
            if len(terms) == len(args):
                return graph.apply(op, *terms)
        return None

    return without(rate)


def cancelled(formula: Formula, divisors: Iterable[int | None]) -> list[int] | None:
    """Return each rate over its divisor, or ``None`` if any divisor does not cancel.

    A divisor of ``None`` leaves its rate as it is.
    """
    rates = []
    for rate, divisor in zip(formula.rates, divisors, strict=True):
        quotient = rate if divisor is None else _cancel(formula.graph, rate, divisor)
        if quotient is None:
            return None
        rates.append(quotient)
    return rates


def per_capita(formula: Formula, divided: Iterable[bool]) -> Field | None:
    """Return the field with some rates ``divided`` by their states, as a JAX function.

    The result is ``None`` unless the field is small and rational, and each of those states cancels.
    """
    needed = formula.needed()
    if len(needed) > _MOST_NODES or any(formula.graph.nodes[i].op not in _RATIONAL for i in needed):
        return None
    rates = cancelled(
        formula, (x if divide else None for x, divide in zip(formula.x, divided, strict=True))
    )
    return formula.function(rates) if rates else None

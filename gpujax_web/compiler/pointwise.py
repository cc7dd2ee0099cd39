"""Scalarisation rules for JAX's elementwise primitives."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive

from gpujax_web.compiler.elementary import FUNCTIONS
from gpujax_web.compiler.graph import BOOL, COMPARISONS, F64, LIBM, Graph, Term, Unsupported, where

_DIRECT = {"add", "sub", "mul", "neg", "max", "min", "and", "or", "xor"}
_REAL = {"div", "abs", "sqrt", "floor", "ceil", *LIBM, *FUNCTIONS}


class Atom(Protocol):
    """A variable or a literal of a jaxpr."""

    aval: ShapedArray


class Equation(Protocol):
    """A ``JaxprEqn`` of arrays. JAX's own type does not promise them a shape or a dtype."""

    primitive: Primitive
    params: dict[str, Any]
    invars: list[Atom]
    outvars: list[Atom]
    effects: set[object]


def converted(x: Term, dtype: np.dtype) -> Term:
    """Convert to ``dtype``. As in XLA, a real saturates at the integers' limits, and NaN becomes 0."""
    if (x.dtype.kind, dtype.kind) != ("f", "i"):
        return x.astype(dtype)
    limits = np.iinfo(dtype)
    whole = where((x > float(limits.min)) & (x < -float(limits.min)), x, 0).astype(dtype)
    whole = where(x.op("le", float(limits.min)), limits.min, whole)
    return where(x.op("ge", -float(limits.min)), limits.max, whole)


def choice(which: Term, *cases: Term) -> Term:
    """Return the case that a flag or an index selects. An index out of range selects the nearest."""
    if which.dtype == BOOL:
        return where(which, cases[1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = where(which.op("ge", number), case, chosen)
    return chosen


def _round(x: Term, to_even: bool) -> Term:
    """Round to the nearest whole number, with ties to even or else away from 0."""
    size = abs(x)
    below = size.op("floor")
    up = (size - below).op("ge", 0.5)
    if to_even:
        up = (size - below > 0.5) | (up & (below * 0.5).op("ne", (below * 0.5).op("floor")))
    size = where(up, below + 1, below)
    return where(x < 0, -size, size)


def _quotient(a: Term, b: Term) -> Term:
    """Divide integers, rounding towards 0. This goes by way of float64, so is exact up to 2**53."""
    return where(b.eq(0), -1, converted(a.astype(F64).op("quotient", b.astype(F64)), a.dtype))


def _shifted(how: str, x: Term, by: Term) -> Term:
    """Shift an integer by a constant number of bits. ``how`` is "shl", "ashr" or "logical"."""
    width = 8 * x.dtype.itemsize
    bits = int(x.graph.constants.get(by.index, -1))
    if not 0 < bits < width:
        raise Unsupported("shift by an amount that varies")
    if how == "logical":
        return x.op("ashr", by).op("and", 2 ** (width - bits) - 1)
    return x.op(how, by)


_ANY: dict[str, Callable[..., Term]] = {
    "add_any": lambda a, b: a + b,
    "not": lambda x: x.op("xor", -1),
    "square": lambda x: x * x,
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, x)),
    "select_n": choice,
    "clamp": lambda low, x, high: x.clip(low, high),
    "is_finite": lambda x: abs(x) < np.inf,
}
_OF_REALS: dict[str, Callable[..., Term]] = {
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms: functools.reduce(lambda a, b: a * x + b, reversed(terms)),
    "rsqrt": lambda x: 1 / x.op("sqrt"),
}
_OF_INTEGERS: dict[str, Callable[..., Term]] = {
    "abs": lambda x: where(x < 0, -x, x),
    "div": _quotient,
    "shift_left": functools.partial(_shifted, "shl"),
    "shift_right_arithmetic": functools.partial(_shifted, "ashr"),
    "shift_right_logical": functools.partial(_shifted, "logical"),
    "rem": lambda a, b: a - b * _quotient(a, b),
}


def _integer_power(x: Term, exponent: int) -> Term:
    return x**exponent if exponent >= 0 else (1 / x) ** -exponent


def _rule(name: str, params: Mapping[str, int], dtype: np.dtype) -> Callable[..., Term] | None:
    """Return a primitive as a function of terms, or ``None`` if it has no rule for this type."""
    real = dtype.kind == "f"
    if name in COMPARISONS:
        return lambda a, b: a.op(name, b)
    if name in _DIRECT or (real and name in _REAL):
        return lambda x, *others: x.astype(dtype).op(name, *(y.astype(dtype) for y in others))
    if name == "convert_element_type":
        return lambda x: converted(x, dtype)
    if name == "integer_pow":
        return lambda x: _integer_power(x, params["y"])
    if name == "round":
        return lambda x: _round(x, to_even=int(params["rounding_method"]) == 1)
    return (_ANY | (_OF_REALS if real else _OF_INTEGERS)).get(name)


def rule(graph: Graph, eqn: Equation) -> Callable[..., int] | None:
    """Return the equation as a function of graph values, or ``None`` unless it is elementwise and known."""
    name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
    if name == "bitcast_convert_type":
        same = dtype.itemsize == eqn.invars[0].aval.dtype.itemsize >= 4
        return functools.partial(graph.apply, "bitcast", dtype=dtype) if same else None
    if name in _DIRECT and all(atom.aval.dtype == dtype for atom in eqn.invars):
        return functools.partial(graph.apply, name)  # most of a program, so worth the short cut
    function = _rule(name, eqn.params, dtype)
    if function is None:
        return None
    return lambda *values: function(*(Term(graph, v) for v in values)).index

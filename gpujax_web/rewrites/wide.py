"""Evaluates a formula in extended-range arithmetic, with each number held as ``digits * exp(scale)``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gpujax_web.compiler.graph import COMPARISONS, Node
from gpujax_web.rewrites.formula import Formula, compute
from gpujax_web.shapes import Parameters, Scalar

Plain = jax.Array | float

_NOTHING = -1e290  # the scale of exp(-inf)
# E-folds by which the slope of a 0 may exceed what is added to it, short of overflow.
_STEEPEST = 200
_LINEAR_BELOW = -40  # the scale under which sin(x), tanh(x) and their like are x
_LIKE_X = ("expm1", "log1p", "sin", "tan", "tanh", "sinh", "asin", "atan", "asinh", "atanh")


class Wide(NamedTuple):
    """The number ``digits * exp(scale)``."""

    digits: Plain
    scale: Plain


def _wide(value: Wide | Plain) -> Wide:
    return value if isinstance(value, Wide) else Wide(value, 0.0)


def plain(value: Wide | Plain) -> Plain:
    """Return a number as an ordinary float, which may underflow or overflow."""
    return value.digits * jnp.exp(value.scale) if isinstance(value, Wide) else value


def _aligned(a: Wide, b: Wide) -> tuple[Scalar, Scalar, Scalar]:
    """Return the digits of two numbers on their larger scale, and that scale.

    The scale of a 0 is not used, since what is added to it could underflow. But the 0 keeps its slope,
    as 1 - x has one at x = 1.
    """
    first = jnp.where((a.digits == 0) == (b.digits == 0), a.scale > b.scale, b.digits == 0)
    gap = jnp.where(first, b.scale - a.scale, a.scale - b.scale)
    share = jnp.exp(jnp.minimum(gap, _STEEPEST))
    shares = jnp.where(first, 1, share), jnp.where(first, share, 1)
    return a.digits * shares[0], b.digits * shares[1], jnp.where(first, a.scale, b.scale)


def _chosen(which: Plain, a: Wide, b: Wide) -> Wide:
    return jax.tree.map(lambda u, v: jnp.where(which, u, v), a, b)


def _operation(node: Node, args: Sequence[Wide | Plain]) -> Wide | Plain:
    """Compute one operation. Only an exponential turns plain numbers into a ``Wide`` one."""
    op = node.op
    if op == "exp":
        return Wide(1.0, jnp.maximum(plain(args[0]), _NOTHING))
    if not any(isinstance(arg, Wide) for arg in args):
        return compute(node, args, jnp)
    a, b = _wide(args[0]), _wide(args[-1])
    if op in ("mul", "div"):
        scale = a.scale + b.scale if op == "mul" else a.scale - b.scale
        return Wide(compute(node, [a.digits, b.digits], jnp), scale)
    if op in ("neg", "abs", "sqrt"):
        return Wide(compute(node, [a.digits], jnp), a.scale / 2 if op == "sqrt" else a.scale)
    if op in ("add", "sub", *COMPARISONS, "max", "min"):
        u, v, scale = _aligned(a, b)
        if op in ("max", "min"):
            return _chosen(u > v if op == "max" else u < v, a, b)
        result = compute(node, [u, v], jnp)
        return result if op in COMPARISONS else Wide(result, scale)
    if op == "select":
        return _chosen(plain(args[0]), _wide(args[1]), b)
    if op == "log":
        return jnp.log(a.digits) + a.scale
    if op == "pow":
        return Wide(a.digits ** plain(args[1]), a.scale * plain(args[1]))
    result = compute(node, [plain(arg) for arg in args], jnp)
    return _chosen(a.scale < _LINEAR_BELOW, a, _wide(result)) if op in _LIKE_X else result


def rates(formula: Formula, t: Scalar, x: Sequence[Wide | Plain], p: Parameters) -> Wide:
    """Evaluate the formula's rates, from states that are each ``Wide`` or a plain number."""
    values = formula.evaluate(formula.rates, [t, *x, *p], _operation)
    found = (_wide(values[rate]) for rate in formula.rates)
    return Wide(*(jnp.array(part, float) for part in zip(*found, strict=True)))

"""Finds and mends differences that lose their digits as a state nears 0, such as ``1 - exp(-x)``.

Each value is split into its limit at 0 and the rest, which is computed without subtracting. Where
two limits cancel, the rest is the whole value.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpujax_web.compiler.graph import Term, where
from gpujax_web.rewrites.formula import Formula

_POINTS = 6
_TINY = 1e-40  # a state at which any such loss is complete
_NOISE = 1e-14  # in every operation
_RUINED = 1e-3  # the change by that noise, of a rate over its state, that shows a loss

Split = tuple[Term, Term]


def fragile(formula: Formula, positive: np.ndarray) -> list[np.ndarray]:
    """The sets of positive states near whose 0 a rate loses its digits: single ones, or all."""
    n, usual = len(positive), formula.draw(positive, _POINTS, 0.3)
    groups = [*np.eye(n, dtype=bool)[positive], positive, np.zeros(n, bool)]
    points = np.repeat(usual[:, None], len(groups), axis=1)
    points[1 : 1 + n] *= np.where(np.transpose(groups), _TINY, 1)[..., None]
    sizes = np.where(positive[:, None, None], points[1 : 1 + n], 1)
    with np.errstate(all="ignore"):
        rates, noisy = (formula.at(formula.rates, points, noise) / sizes for noise in (0, _NOISE))
        ruined = np.abs(noisy - rates) > _RUINED * (np.abs(rates) + np.abs(rates[:, -1:]) + 1)
    found = [g for g, bad in zip(groups[:-1], ruined.any(axis=(0, 2)), strict=False) if bad]
    return found[:-1] if len(found) > 1 and found[-1] is positive else found


def mend(formula: Formula, positive: np.ndarray, vanishing: np.ndarray) -> None:
    """Rewrite the rates for where the ``vanishing`` states are near 0."""
    points, states = formula.draw(positive, _POINTS, 0.3), np.array(formula.x)[vanishing].tolist()
    moving, zero = formula.following(states), formula.term(formula.t).like(0)
    new, splits = dict[int, int](), dict[int, Split]()

    def is_zero(limit: Term, *beside: Term) -> bool:
        value, *others = np.abs(formula.at([t.index for t in (limit, *beside)], points))
        return bool((value <= _NOISE * sum(others)).all())

    for index in formula.needed():
        node = formula.graph.nodes[index]
        if index not in moving:
            continue
        value = formula.term(formula.rebuilt(index, new) if node.args else index)
        new[index] = value.index
        if node.dtype != zero.dtype:
            continue
        args = [formula.term(new.get(arg, arg)) for arg in node.args]
        parts = [splits.get(a, (x, zero)) for a, x in zip(node.args, args, strict=True)]
        split = (zero, value) if index in states else _split(node.op, args, parts, value)
        if split is None:  # its limit is whatever it comes to, and has no known rest
            split = value, zero
        elif node.op in ("add", "sub", "log") and is_zero(split[0], *(c for c, _ in parts)):
            if any(c.index != zero.index for c, _ in parts):
                new[index] = where(abs(split[1]) < np.inf, split[1], value).index
            split = zero, formula.term(new[index])
        if node.op in ("add", "sub") and (tail := _tail_of_tanh(node.op, args)) is not None:
            new[index], split = tail.index, (zero, tail)
        splits[index] = split
    formula.rates = [new.get(rate, rate) for rate in formula.rates]


def _tail_of_tanh(op: str, args: Sequence[Term]) -> Term | None:
    """``1 + tanh(u)`` or ``1 - tanh(u)``."""
    for one, other in (args, args[::-1])[: 2 if op == "add" else 1]:
        node = other.graph.nodes[other.index]
        if one.graph.constants.get(one.index) == 1 and node.op == "tanh":
            return 2 * (Term(other.graph, node.args[0]) * (2 if op == "add" else -2)).op("logistic")
    return None


def _split(op: str, args: Sequence[Term], parts: Sequence[Split], value: Term) -> Split | None:
    (c, d), (c2, d2), zero = parts[0], parts[-1], value.like(0)
    none, none2 = (limit.index == zero.index for limit in (c, c2))
    if op in ("add", "sub"):
        return c.op(op, c2), d.op(op, d2)
    if op == "neg":
        return (zero if none else -c), -d
    if op == "mul":
        return (zero, value) if none or none2 else (c * c2, c * d2 + d * args[1])
    if op == "div" and not none2:
        return (zero, value) if none else (c / c2, (d - c / c2 * d2) / args[1])
    if op == "exp":
        return c.op("exp"), c.op("exp") * d.op("expm1")
    if op == "log" and not none:
        return c.op("log"), (d / c).op("log1p")
    if op == "sqrt":
        return (zero, value) if none else (c.op("sqrt"), d / (c.op("sqrt") + value))
    if op == "pow" and not none:
        rise = args[1] * (d / c).op("log1p") + d2 * c.op("log")
        return c.op("pow", c2), c.op("pow", c2) * rise.op("expm1")
    if op in ("cos", "cosh") and none:
        return zero.like(1), (d * 0.5).op("sin" + op[3:]) ** 2 * (-2 if op == "cos" else 2)
    if op in ("pow", "expm1", "log1p", "tanh", "sin", "sinh", "atan", "abs") and none:
        return zero, value
    return None

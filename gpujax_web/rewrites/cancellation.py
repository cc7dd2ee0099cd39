"""Finds and removes catastrophic cancellation as a state nears 0, such as that of ``1 - exp(-x)``.

Each value is split into its limit at 0 and a remainder, which is computed without subtracting. Where
two limits cancel, the remainder is the whole value.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpujax_web.compiler.graph import Term, where
from gpujax_web.rewrites.formula import Formula

_POINTS = 6
_TINY = 1e-40  # a state at which any such loss is complete
_ROUNDING = 1e-14  # the relative error that is put into every operation, as a test
_LOSS = 1e-3  # the relative change of a per-capita rate by that error, which shows a loss of digits

Split = tuple[Term, Term]  # a limit, and a remainder


def cancelling_sets(formula: Formula, positive: np.ndarray) -> list[np.ndarray]:
    """Return the sets of positive states near whose 0 a rate loses its digits.

    Each state is made tiny in turn, and the rates are evaluated with and without added rounding error.
    The set of all positive states is returned only if no single one shows a loss.
    """
    n = len(positive)
    groups = [
        *np.eye(n, dtype=bool)[positive],
        positive,
        np.zeros(n, bool),
    ]  # the last is for scale
    points = np.repeat(formula.draw(positive, _POINTS, 0.3)[:, None], len(groups), axis=1)
    points[1 : 1 + n] *= np.where(np.transpose(groups), _TINY, 1)[..., None]
    sizes = np.where(positive[:, None, None], points[1 : 1 + n], 1)
    with np.errstate(all="ignore"):
        rates = formula.at(formula.rates, points) / sizes
        perturbed = formula.at(formula.rates, points, _ROUNDING) / sizes
        lost = np.abs(perturbed - rates) > _LOSS * (np.abs(rates) + np.abs(rates[:, -1:]) + 1)
    found = [g for g, bad in zip(groups[:-1], lost.any(axis=(0, 2)), strict=False) if bad]
    return found[:-1] if len(found) > 1 and found[-1] is positive else found


def rewrite(formula: Formula, positive: np.ndarray, vanishing: np.ndarray) -> None:
    """Rewrite the rates in place, to keep their digits where the ``vanishing`` states are near 0."""
    points = formula.draw(positive, _POINTS, 0.3)
    states = np.array(formula.x)[vanishing].tolist()
    dependent = formula.following(states)
    zero = formula.term(formula.t).like(0)
    new, splits = dict[int, int](), dict[int, Split]()

    for index in formula.needed():
        node = formula.graph.nodes[index]
        if index not in dependent:
            continue
        value = formula.term(formula.rebuilt(index, new) if node.args else index)
        new[index] = value.index
        if node.dtype != zero.dtype:
            continue
        args = [formula.term(new.get(arg, arg)) for arg in node.args]
        parts = [splits.get(a, (x, zero)) for a, x in zip(node.args, args, strict=True)]
        split = (zero, value) if index in states else _split(node.op, args, parts, value)
        if split is None:  # its limit is whatever it comes to, and has no known remainder
            split = value, zero
        elif node.op in ("add", "sub", "log") and _cancels(formula, split, parts, points):
            if any(c.index != zero.index for c, _ in parts):
                new[index] = where(abs(split[1]) < np.inf, split[1], value).index
            split = zero, formula.term(new[index])
        if node.op in ("add", "sub") and (tail := _tail_of_tanh(node.op, args)) is not None:
            new[index], split = tail.index, (zero, tail)
        splits[index] = split
    formula.rates = [new.get(rate, rate) for rate in formula.rates]


def _cancels(formula: Formula, split: Split, parts: Sequence[Split], points: np.ndarray) -> bool:
    """Return whether a limit is only rounding error, beside the limits of its arguments."""
    value, *others = np.abs(formula.at([limit.index for limit, _ in (split, *parts)], points))
    return bool((value <= _ROUNDING * sum(others)).all())


def _tail_of_tanh(op: str, args: Sequence[Term]) -> Term | None:
    """Rewrite ``1 + tanh(u)`` as ``2 logistic(2u)``, and ``1 - tanh(u)`` as ``2 logistic(-2u)``."""
    for one, other in [args, args[::-1]] if op == "add" else [args]:
        node = other.graph.nodes[other.index]
        if one.graph.constants.get(one.index) == 1 and node.op == "tanh":
            return 2 * (Term(other.graph, node.args[0]) * (2 if op == "add" else -2)).op("logistic")
    return None


def _split(op: str, args: Sequence[Term], parts: Sequence[Split], value: Term) -> Split | None:
    """Return an operation's limit and remainder, from those of its arguments, if there is a rule.

    The first argument is ``c + d`` and the last ``c2 + d2``. For example, ``exp(c + d)`` splits into
    ``exp(c)`` and ``exp(c) * expm1(d)``.
    """
    (c, d), (c2, d2) = parts[0], parts[-1]
    zero = value.like(0)
    vanishes, vanishes2 = c.index == zero.index, c2.index == zero.index
    if op in ("add", "sub"):
        return c.op(op, c2), d.op(op, d2)
    if op == "neg":
        return (zero if vanishes else -c), -d
    if op == "mul":
        return (zero, value) if vanishes or vanishes2 else (c * c2, c * d2 + d * args[1])
    if op == "div" and not vanishes2:
        return (zero, value) if vanishes else (c / c2, (d - c / c2 * d2) / args[1])
    if op == "exp":
        return c.op("exp"), c.op("exp") * d.op("expm1")
    if op == "log" and not vanishes:
        return c.op("log"), (d / c).op("log1p")
    if op == "sqrt":
        return (zero, value) if vanishes else (c.op("sqrt"), d / (c.op("sqrt") + value))
    if op == "pow" and not vanishes:
        rise = args[1] * (d / c).op("log1p") + d2 * c.op("log")
        return c.op("pow", c2), c.op("pow", c2) * rise.op("expm1")
    if op in ("cos", "cosh") and vanishes:
        sine, factor = ("sin", -2) if op == "cos" else ("sinh", 2)
        return zero.like(1), (d * 0.5).op(sine) ** 2 * factor
    if op in ("pow", "expm1", "log1p", "tanh", "sin", "sinh", "atan", "abs") and vanishes:
        return zero, value
    return None

"""Finds quotients whose two parts vanish together, such as ``(1 - x**a) / a``, and fills in their 0/0.

Near where the divisor is 0, such a quotient becomes the mean of its values a little way to each side.
"""

from __future__ import annotations

import numpy as np

from gpujax_web.compiler.graph import Term, where
from gpujax_web.rewrites.formula import Formula

_POINTS, _PAIRS = 96, 6  # drawn; and for each divisor, pairs of them where its sign differs
_NEAR, _FAR = 1e-7, 1e-4  # shares of the way between a pair, at which a pole's values would differ
_SHIFT = 1e-4  # relative. The mean's error is its square, and so is rounding's in the derivative


def _points(formula: Formula, positive: np.ndarray, signed: bool) -> np.ndarray:
    points = formula.draw(positive, _POINTS, 1.0)
    if signed:
        points[1 + len(positive) :] *= np.random.default_rng(1).choice(
            [-1, 1], (len(formula.p), _POINTS)
        )
    return points


@np.errstate(all="ignore")
def _bounded(formula: Formula, quotients: list[int], points: np.ndarray) -> list[int]:
    """Those that stay bounded where their divisor passes through 0."""
    nodes = formula.graph.nodes
    if quotients:
        signs = formula.at([nodes[index].args[1] for index in quotients], points) > 0
        mixed = signs.any(axis=1) & ~signs.all(axis=1)
        quotients, signs = np.array(quotients)[mixed].tolist(), signs[mixed]
    if not quotients:
        return []
    divisors, own = [nodes[index].args[1] for index in quotients], np.arange(len(quotients))
    order = np.argsort(signs, axis=1, kind="stable")
    a, b = points[:, order[:, :_PAIRS]], points[:, order[:, -_PAIRS:]]
    low, high = np.zeros(a.shape[1:]), np.ones(a.shape[1:])

    def at(outputs: list[int], share: np.ndarray) -> np.ndarray:
        return formula.at(outputs, a + share * (b - a))[own, own]

    for _ in range(30):
        middle = (low + high) / 2
        above = at(divisors, middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    near, far = (
        np.abs([at(divisors, high + way), at(quotients, high + way)]) for way in (_NEAR, _FAR)
    )
    vanishes, steady = near[0] < far[0] / 100, np.abs(near[1] / far[1] - 1) < 0.1
    return [
        index
        for index, found in zip(quotients, (vanishes & steady).any(axis=1), strict=True)
        if found
    ]


def mend(formula: Formula, positive: np.ndarray) -> None:
    nodes, needed, moving = formula.graph.nodes, formula.needed(), formula.following(formula.x)
    # Only a sum, or a function other than a product, can vanish along with the divisor.
    summed = formula.following(
        i for i in needed if nodes[i].op not in ("load", "constant", "mul", "div", "neg")
    )
    quotients = [i for i in needed if nodes[i].op == "div" and nodes[i].args[0] in summed]
    changes = {}
    for by_state in (True, False):
        some = [i for i in quotients if (nodes[i].args[1] in moving) == by_state]
        for index in (
            _bounded(formula, some, _points(formula, positive, not by_state)) if some else ()
        ):
            changes[index] = _filled(formula, index, positive if by_state else None).index
    if changes:
        formula.rates = formula.substituted(changes)


def _filled(formula: Formula, index: int, positive: np.ndarray | None) -> Term:
    """By shifting the states, or else the parameters."""
    divisor, rng, shifts = formula.graph.nodes[index].args[1], np.random.default_rng(0), {}
    read = set(formula.needed([divisor]))
    for k, load in enumerate(formula.p if positive is None else formula.x):
        if load in read:
            size = abs(formula.term(load))
            least = 1e-8 if positive is None else _SHIFT * (not positive[k])
            shifts[load] = where(size < least, 1, size) * (_SHIFT * rng.uniform(0.3, 1))
    sides = []
    for sign in (-1, 1):
        moved = {load: (formula.term(load) + sign * shift).index for load, shift in shifts.items()}
        sides.append([*map(formula.term, formula.substituted(moved, [index, divisor]))])
    (before, under), (after, over) = sides
    near = abs(formula.term(divisor)) < 0.1 * abs(over - under)
    return where(near, (before + after) * 0.5, formula.term(index))

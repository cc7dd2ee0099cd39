"""Finds removable singularities, as in ``(1 - x**a) / a``, and fills in their 0/0.

Near where the divisor is 0, such a quotient becomes the mean of its values a little way to each side.
"""

from __future__ import annotations

import numpy as np

from gpujax_web.compiler.graph import Term, where
from gpujax_web.rewrites.formula import Formula

_POINTS = 96  # test points
_PAIRS = 6  # of test points at which a divisor has opposite signs
_NEAR, _FAR = 1e-7, 1e-4  # shares of the way between a pair, at which a pole's values would differ
_SHIFT = 1e-4  # relative. The mean's error is its square, and so is rounding's in the derivative


def _points(formula: Formula, positive: np.ndarray, signed: bool) -> np.ndarray:
    """Return test points. If ``signed``, the parameters take either sign."""
    points = formula.draw(positive, _POINTS, 1.0)
    if signed:
        points[1 + len(positive) :] *= np.random.default_rng(1).choice(
            [-1, 1], (len(formula.p), _POINTS)
        )
    return points


@np.errstate(all="ignore")
def _bounded(formula: Formula, quotients: list[int], points: np.ndarray) -> list[int]:
    """Return the quotients that stay bounded where their divisor passes through 0.

    The divisor's zero is found by bisection between pairs of points, and the quotient is compared at
    two distances from it.
    """
    nodes = formula.graph.nodes
    signs = formula.at([nodes[index].args[1] for index in quotients], points) > 0
    mixed = signs.any(axis=1) & ~signs.all(axis=1)
    quotients = np.array(quotients)[mixed].tolist()
    if not quotients:
        return []
    divisors = [nodes[index].args[1] for index in quotients]
    order = np.argsort(signs[mixed], axis=1, kind="stable")
    a, b = points[:, order[:, :_PAIRS]], points[:, order[:, -_PAIRS:]]

    def at(outputs: list[int], share: np.ndarray) -> np.ndarray:
        """Evaluate each output between its own pairs."""
        own = np.arange(len(outputs))
        return formula.at(outputs, a + share * (b - a))[own, own]

    low, high = np.zeros(a.shape[1:]), np.ones(a.shape[1:])
    for _ in range(30):
        middle = (low + high) / 2
        above = at(divisors, middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    vanishes = np.abs(at(divisors, high + _NEAR)) < np.abs(at(divisors, high + _FAR)) / 100
    ratio = np.abs(at(quotients, high + _NEAR)) / np.abs(at(quotients, high + _FAR))
    removable = (vanishes & (np.abs(ratio - 1) < 0.1)).any(axis=1)
    return np.array(quotients)[removable].tolist()


def rewrite(formula: Formula, positive: np.ndarray) -> None:
    """Rewrite the rates in place, with each removable singularity filled in."""
    nodes, needed = formula.graph.nodes, formula.needed()
    of_state = formula.following(formula.x)
    # Only a sum, or a function other than a product, can vanish along with the divisor.
    summed = formula.following(
        i for i in needed if nodes[i].op not in ("load", "constant", "mul", "div", "neg")
    )
    quotients = [i for i in needed if nodes[i].op == "div" and nodes[i].args[0] in summed]
    changes = {}
    for by_state in (True, False):
        some = [i for i in quotients if (nodes[i].args[1] in of_state) == by_state]
        if some:
            for index in _bounded(formula, some, _points(formula, positive, not by_state)):
                changes[index] = _filled(formula, index, positive if by_state else None).index
    if changes:
        formula.rates = formula.substituted(changes)


def _filled(formula: Formula, index: int, positive: np.ndarray | None) -> Term:
    """Return a quotient that, near its divisor's zero, is the mean of its values at two shifted points.

    The states that the divisor reads are shifted, or if ``positive`` is ``None``, the parameters.
    """
    divisor = formula.graph.nodes[index].args[1]
    rng = np.random.default_rng(0)
    shifts = {}
    read = set(formula.needed([divisor]))
    for k, load in enumerate(formula.p if positive is None else formula.x):
        if load in read:
            size = abs(formula.term(load))
            least = 1e-8 if positive is None else 0.0 if positive[k] else _SHIFT
            shifts[load] = where(size < least, 1, size) * (_SHIFT * rng.uniform(0.3, 1))
    sides = []
    for sign in (-1, 1):
        moved = {load: (formula.term(load) + sign * shift).index for load, shift in shifts.items()}
        sides.append([*map(formula.term, formula.substituted(moved, [index, divisor]))])
    (before, under), (after, over) = sides
    near = abs(formula.term(divisor)) < 0.1 * abs(over - under)
    return where(near, (before + after) * 0.5, formula.term(index))

"""Finds the surfaces on which a formula jumps with its state, and blends each over a thin layer.

``jax.jvp`` sees no jump, but it does see the layer. As that thins, the tangent across it tends to
the saltation matrix's, and an orbit held within it to Filippov's sliding motion.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gpujax_web.compiler.graph import Term, where
from gpujax_web.rewrites.formula import Formula

_POINTS, _PAIRS = 512, 12  # drawn; and for each surface, pairs of them on either side
_DECADES = np.linspace(0.3, 3.5, _POINTS) ** 2  # about 1: from a factor of 1.2 to one of 1e12
# Of the way between a pair: a continuous field changes more over this than at a point.
_BESIDE = 1e-9


class _Surface(NamedTuple):
    node: int
    gap: Term  # 0 on it
    tie: int  # the sign of the gap on the side whose value the node has exactly on it
    side: Term  # what changes across it
    other: Term  # the node's value on the other side
    terms: tuple[Term, ...]  # whose sizes the gap is measured against


class Layers(NamedTuple):
    sides: list[int]
    inside: list[int]  # whether the state is within each layer


def _surface(formula: Formula, index: int) -> _Surface | None:
    op, dtype, args, _ = formula.graph.nodes[index]
    value, terms = formula.term(index), tuple(map(formula.term, args))
    if not terms or terms[0].dtype.kind != "f":
        return None
    if op in ("lt", "le", "gt", "ge"):
        tie = 1 if op in ("lt", "ge") else -1
        return _Surface(index, terms[0] - terms[1], tie, value, value.op("xor", True), terms)
    if op in ("floor", "ceil", "rem") or (op == "convert" and dtype.kind == "i"):
        u = terms[0] / terms[1] if op == "rem" else terms[0]
        gap, tie = u - (u + 0.5).op("floor"), -1 if op == "ceil" else 1
        mirrored = terms[0] - where(gap.eq(0), tie / 2, 2 * gap) * (terms[1] if op == "rem" else 1)
        if op == "rem":
            other = terms[0] - mirrored + mirrored.op("rem", terms[1])
        else:
            other = mirrored.op(op, dtype=dtype)
        return _Surface(index, gap, tie, u.op("floor"), other, (u.like(1),))
    return None


def _points(formula: Formula, positive: np.ndarray) -> np.ndarray:
    """In the last quarter, the parameters too take either sign."""
    points, last = formula.draw(positive, _POINTS, np.resize(_DECADES[::4], _POINTS)), _POINTS // 4
    signs = np.random.default_rng(1).choice([-1, 1], (len(formula.p), last))
    points[1 + len(positive) :, -last:] *= signs
    return points


def _crossed(formula: Formula, surfaces: list[_Surface], positive: np.ndarray) -> list[_Surface]:
    """Without guards such as ``x > 0``, which part nothing where states are positive."""
    points = _points(formula, positive)
    sides = formula.at([s.side.index for s in surfaces], points)
    points[1 : 1 + len(positive)] *= np.where(positive, 1e-200, 1)[:, None]
    at_zero = np.abs(formula.at([s.gap.index for s in surfaces], points[:, :8])).max(axis=1) < 1e-50
    usual = slice(-_POINTS // 4)
    parted = np.where(at_zero, np.ptp(sides[:, usual], axis=1), np.ptp(sides, axis=1)) != 0
    return [surface for surface, parts in zip(surfaces, parted, strict=True) if parts]


@np.errstate(all="ignore")
def _jumping(formula: Formula, surfaces: list[_Surface], positive: np.ndarray) -> list[_Surface]:
    """Those across which a rate jumps, found by bisection. A kink needs no layer."""
    points, own = _points(formula, positive), np.arange(len(surfaces))
    wanted = [surface.side.index for surface in surfaces]
    sides = formula.at(wanted, points)
    order = np.argsort(sides == sides[:, :1], axis=1, kind="stable")
    count = (sides != sides[:, :1]).sum(axis=1, keepdims=True).clip(max=_POINTS - 1)
    spaced = np.linspace(0, 0.999, _PAIRS) ** 2
    picks = spaced * count, count + spaced * (_POINTS - count)
    a, b = (points[:, np.take_along_axis(order, pick.astype(int), 1)] for pick in picks)
    first, low, high = formula.at(wanted, a)[own, own], np.zeros(a.shape[1:]), np.ones(a.shape[1:])

    def between(share: np.ndarray) -> np.ndarray:
        return np.sinh(np.arcsinh(1e15 * a) * (1 - share) + np.arcsinh(1e15 * b) * share) / 1e15

    for _ in range(50):
        middle = (low + high) / 2
        same = formula.at(wanted, between(middle))[own, own] == first
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    f = formula.at(
        formula.rates, np.stack([*map(between, (low - _BESIDE, low, high, high + _BESIDE))], 1)
    )
    steps = np.abs(np.diff(f, axis=1))
    jumps = steps[:, 1] > steps[:, 0] + steps[:, 2] + 1e-11 * np.abs(f[:, 1])
    return [s for s, jump in zip(surfaces, jumps.any(axis=(0, 2)), strict=True) if jump]


@np.errstate(all="ignore")
def _grouped(
    formula: Formula, surfaces: list[_Surface], positive: np.ndarray
) -> list[list[_Surface]]:
    """``x > c`` and ``c - x >= 0`` are one surface. Each group's gaps get the same sign."""
    gaps = formula.at([s.gap.index for s in surfaces], formula.draw(positive, 8, 1.0))
    groups: dict[bytes, list[_Surface]] = {}
    for surface, gap in zip(surfaces, gaps, strict=True):
        turned = surface if gap[0] > 0 else surface._replace(gap=-surface.gap, tie=-surface.tie)
        groups.setdefault((gap / gap[0]).astype("float32").tobytes(), []).append(turned)
    return list(groups.values())


def _either_side(formula: Formula, group: list[_Surface]) -> tuple[list[int], list[int]]:
    """The rates on the state's side, and on the other. Exactly on the surface, the first node's counts.

    A sliding state does come to rest exactly there, if the two sides push it equally hard.
    """
    own, other = {}, {each.node: each.other.index for each in group}
    for each in (each for each in group if each.tie != group[0].tie):
        on_it, value = each.gap.eq(0), formula.term(each.node)
        own[each.node] = where(on_it, each.other, value).index
        other[each.node] = where(on_it, value, each.other).index
    return formula.substituted(own) if own else formula.rates, formula.substituted(other)


def blend(formula: Formula, positive: np.ndarray) -> Layers | None:
    """Rewrites the rates, if they jump. They then take two more parameters.

    Those are the layers' relative width, and a typical size for states that pass through 0.
    """
    moving = formula.following(formula.x)
    surfaces = [s for i in formula.needed() if i in moving and (s := _surface(formula, i))]
    for select in (_crossed, _jumping):
        if not surfaces or not (surfaces := select(formula, surfaces, positive)):
            return None
    width, unit = formula.parameter(), formula.parameter()
    signed = set(np.array(formula.x)[~positive].tolist())

    @functools.cache
    def size(index: int) -> Term:
        """Of a value's terms, which does not vanish where they cancel."""
        op, _, args, _ = formula.graph.nodes[index]
        if op in ("add", "sub", "mul"):
            return size(args[0]).op("mul" if op == "mul" else "add", size(args[1]))
        if op in ("neg", "abs", "div"):
            return size(args[0]) / abs(formula.term(args[1])) if op == "div" else size(args[0])
        passes_zero = op in ("sin", "cos", "tanh", "log", "atan", "atan2")
        return abs(formula.term(index)) + (unit if index in signed else float(passes_zero))

    rates, layers = [*map(formula.term, formula.rates)], Layers([], [])
    for group in _grouped(formula, surfaces, positive):
        surface = group[0]
        gap = surface.tie * surface.gap
        distance = where(gap < 0, -gap, gap)  # abs, with the tie's own slope at 0
        depth = 1 - distance / (width * sum(size(term.index) for term in surface.terms))
        inside, share = depth > 0, 0.5 * depth * depth
        for k, values in enumerate(zip(formula.rates, *_either_side(formula, group), strict=True)):
            rate, own, other = map(formula.term, values)
            if other.index != rate.index:
                change = share * (other - own) + (0 if own.index == rate.index else own - rate)
                rates[k] = rates[k] + where(inside & change.eq(change), change, 0)
        layers.sides.append(surface.side.index)
        layers.inside.append(inside.index)
    formula.rates = [rate.index for rate in rates]
    return layers

"""Finds, locates and names what happens within one step along a branch."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpujax_web.analyses.continuation.conditions import PAIRED, Condition, roots_of
from gpujax_web.analyses.continuation.corrector import Point, corrected
from gpujax_web.analyses.continuation.orbits import Step

_ROUGH = 1e-4  # of a step: how well a point is placed that is only a start
_CROSSES = 1e-2  # of a reading's size at the step's ends. More is left at a jump or a pole
_SAME = 1e-5  # of a step: two crossings that are one, as a pair's or a symmetry's are
_TURNED = 1e-4  # the least slope of the parameter on either side of a point that is not a fold


class Event(NamedTuple):
    distance: float
    point: Point
    special: str  # empty, if it has no name
    crossing: Condition | None  # the bifurcation that holds there, beside any of the whole curve
    exponent: complex = 0
    # The tangent on the way there. Where branches cross, the point's own could be either's.
    before: Step = np.zeros(0)


class _Lost(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class ContinuationStep:
    """From one point to the next."""

    first: Point
    last: Point
    length: float
    bend: Step  # the departure from the tangent, over the square of the distance

    def at(self, s: float) -> Point | None:
        first, equations = self.first, self.first.equations
        guess = equations.moved(first.orbit, s * first.tangent + s * s * self.bend)
        return corrected(
            equations, first.condition, guess, first.heading, not equations.space.rough
        )

    def located(self, reading: Callable[[Point], float]) -> tuple[float, Point] | None:
        """Where a reading that changes sign is 0, unless it jumps."""
        from scipy.optimize import brentq  # slow to import

        first, equations = self.first, self.first.equations
        seen = {0.0: (reading(first), first), self.length: (reading(self.last), self.last)}
        ends, rough = [abs(value) for value, _ in seen.values()], equations.space.rough

        def at(s: float) -> float:
            if s not in seen:
                point = self.at(s)
                if not point or np.isnan(value := reading(point)):
                    raise _Lost
                seen[s] = value, point
            return seen[s][0]

        with contextlib.suppress(_Lost):  # as exactly where two branches cross
            tolerance = self.length * (_ROUGH if rough else equations.tolerance / 2)
            brentq(at, 0, self.length, xtol=tolerance, maxiter=40, disp=False)
        s = min(seen, key=lambda s: abs(seen[s][0]))
        nearest = sorted(seen, key=lambda other: abs(other - s))
        # At a jump, the nearest reading of the other sign stays large.
        beyond = next((it for it in nearest if seen[it][0] * seen[s][0] <= 0), s)
        if abs(beyond - s) < 100 * tolerance:
            crosses = abs(seen[beyond][0]) < _CROSSES * max(ends)
        else:
            crosses = abs(seen[s][0]) < _CROSSES * min(ends)
        return (s, seen[s][1]) if crosses else None


def growth(point: Point) -> np.ndarray:
    """What changes sign where stability does: the invasion rates, and then the exponents."""
    real = point.exponents.real
    return np.r_[point.invasion, np.tanh(real / 2) if point.equations.multiplies else real]


def rotation(point: Point) -> float:
    if point.condition and point.condition.kind in PAIRED:
        return point.condition.rotation(point.equations, point.local)
    return np.nan


def critical(point: Point) -> complex:
    """The exponent that a curve of Hopf or Neimark-Sacker points holds on the axis."""
    if not rotation(point) > point.noise**2 / point.equations.noise or not point.condition:
        return 0
    root = point.condition.root
    return np.log(1 + root) if point.equations.multiplies else root


@functools.lru_cache(maxsize=8)
def coefficient(point: Point) -> float:
    return point.coefficient(critical(point))


def is_tangled(first: Point, last: Point) -> bool:
    """Whether one exponent has crossed each way, so that their count shows nothing."""

    def counts(point: Point) -> tuple[int, int]:
        unstable = point.exponents[point.exponents.real > point.noise]
        return len(unstable), int((unstable.imag == 0).sum()) % 2

    (before, odd), (after, still) = counts(first), counts(last)
    return before == after and odd != still


def _growth_of(k: int, point: Point) -> float:
    return rates[k] if k < len(rates := growth(point)) else np.nan


def _crossings(stride: ContinuationStep) -> Iterator[Event]:
    first, last, equations = stride.first, stride.last, stride.first.equations
    n, places = len(equations.present), list[float]()
    for k, (before, after) in enumerate(zip(growth(first), growth(last), strict=False)):
        on_the_edge = abs(after) < last.noise and np.isin(last.orbit.place, (0, 1)).any()
        if (
            not before * after < 0
            or max(abs(before), abs(after)) < min(first.noise, last.noise)
            or on_the_edge
        ):
            continue
        twin = k and [before, after] == [growth(first)[k - 1], growth(last)[k - 1]]
        if (twin and k > n) or not (found := stride.located(functools.partial(_growth_of, k))):
            continue
        s, point = found
        if k < n:
            yield Event(s, point, "transcritical", Condition("transcritical", k))
        elif all(abs(s - other) > _SAME * stride.length for other in places):
            places.append(s)
            exponent = point.exponents[k - n]
            kind = equations.oscillation(exponent) if exponent.imag else equations.fold
            slopes = first.along @ last.along, np.abs([first.along, last.along]).min()
            if not (exponent.imag or first.condition) and slopes[0] > 0 and slopes[1] > _TURNED:
                kind = "pitchfork"  # or transcritical, as the other branch will show
            root = roots_of(equations, np.array([exponent]))[0]
            yield Event(
                s,
                point,
                kind,
                Condition(kind, root=complex(root.real, abs(root.imag))),
                exponent,
                first.tangent,
            )


def _of_two(curve: str, event: Event) -> str:
    """The name of a point at which a second bifurcation holds."""
    kinds = {curve, event.special}
    if "hopf" in kinds and kinds & {"fold", "transcritical", "pitchfork"}:
        return "zero_hopf"
    return "bogdanov_takens" if kinds == {"fold"} and not event.point.equations.multiplies else ""


def within(stride: ContinuationStep) -> list[Event]:
    first, last, curve = stride.first, stride.last, stride.first.condition
    found = list(_crossings(stride))
    if not curve:
        return sorted(found, key=lambda event: event.distance)
    found = [event._replace(special=_of_two(curve.kind, event)) for event in found]
    if curve.kind == first.equations.fold and first.along @ last.along < 0:
        at = stride.located(lambda point: point.along @ first.along)
        # Where the place all but stands still, as in a canard, noise alone can turn its tangent.
        ways = np.diff([it.orbit.place for it in (first, at[1] if at else first, last)], axis=0)
        halts = (
            at and np.abs(at[1].along).max() < _CROSSES * np.abs([first.along, last.along]).max()
        )
        if (
            at
            and halts
            and ways[0] @ first.along > 0 < ways[1] @ last.along
            and ways[0] @ ways[1] < 0
        ):
            found.append(Event(*at, "cusp", None))
    if coefficient(first) * coefficient(last) < 0 and (at := stride.located(coefficient)):
        found.append(Event(*at, "bautin" if curve.kind == "hopf" else "", None))
    return sorted(found, key=lambda event: event.distance)

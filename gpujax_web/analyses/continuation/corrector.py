"""Newton's method across a branch, which gives a point on it and its direction there."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from gpujax_web.analyses.continuation.conditions import Condition, roots_of
from gpujax_web.analyses.continuation.criticality import first_lyapunov
from gpujax_web.analyses.continuation.equilibrium import Equilibrium
from gpujax_web.analyses.continuation.orbits import Equations, Local, Orbit, Step

_ITERATIONS = 10
_RARE = 0.01  # the least weight of an unknown in the size of Newton's step
_WILD = 1  # a step of that size is cut back to it
_STAGNANT = 100  # times the tolerance: steps that no longer shrink are the solver's error
_ROUNDING = 1e-11  # a residual that is none
_CLOSED = 0.01  # of the tolerance
_LOOSE = 50  # times the tolerance: the error that an orbit's gaps may leave in its exponents
# Where the parameter moves by less than this, as along a family of neutral cycles, so much more is noise.
_UPRIGHT, _FAMILY = 1e-4, 1e4
_SLOW = 0.2  # a step that is more than this share of the last asks for a new slope


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    equations: Equations
    condition: Condition | None  # on a curve of bifurcations
    orbit: Orbit
    local: Local
    tangent: Step  # of length 1, by the weights
    correction: Step  # from the guess
    iterations: int

    @property
    def heading(self) -> Step:
        return self.tangent * self.local.weights

    @property
    def along(self) -> np.ndarray:
        """The tangent's part in the free ranges."""
        return self.tangent[-len(self.equations.space.free) :]

    def reversed(self) -> Point:
        return dataclasses.replace(self, tangent=-self.tangent)

    @functools.cached_property
    def exponents(self) -> np.ndarray:
        """Those that are free to change sign."""
        return (
            self.condition.others(self.equations, self.local)
            if self.condition
            else self.local.exponents
        )

    @functools.cached_property
    def invasion(self) -> np.ndarray:
        """Likewise. NaN for the others."""
        rates = self.local.invasion
        if not self.condition or self.condition.invader < 0:
            return rates
        return np.where(rates == rates[self.condition.invader], np.nan, rates)

    @functools.cached_property
    def noise(self) -> float:
        """The size below which an exponent is 0."""
        upright = not self.condition and np.abs(self.along).max() < _UPRIGHT
        noise = self.equations.noise * (_FAMILY if upright else 1)
        return noise * (1 if self.equations.multiplies else self.local.pace)

    @property
    def stable(self) -> bool:
        return not (np.r_[self.exponents.real, self.invasion] >= -self.noise / 100).any()

    def coefficient(self, exponent: complex) -> float:
        """The first Lyapunov coefficient of an equilibrium whose exponent is on the imaginary axis."""
        if not isinstance(self.equations, Equilibrium) or not 0 < abs(exponent.imag) != np.pi:
            return np.nan
        if (np.abs(roots_of(self.equations, self.local.exponents)) < 100 * self.noise).any():
            return 0  # a further exponent is 0, and the formula does not hold
        return first_lyapunov(self.equations, self.orbit, abs(exponent.imag))


def _slope(equations: Equations, condition: Condition, orbit: Orbit, local: Local) -> Step | None:
    """Of the condition, by the weights, within the surface of solutions.

    Off that surface it can change far faster, so each orbit is first put back on it.
    """
    size, slope = len(local.matrix), np.zeros(len(local.weights))
    basis, triangle = np.linalg.qr(condition.regular(local).T, "complete")
    headings, mix = np.linalg.qr(local.weights[:, None] * basis[:, size:])

    def closed(orbit: Orbit, local: Local | None) -> float | None:
        if local and np.abs(local.residual).max(initial=0) > _ROUNDING:
            back = basis[:, :size] @ np.linalg.solve(triangle[:size].T, local.residual)
            local = equations.linearised(equations.moved(orbit, -back))
        return condition.value(equations, local) if local else None

    if (here := closed(orbit, local)) is None:
        return None
    for heading, direction in zip(
        headings.T, np.linalg.solve(mix.T, basis[:, size:].T), strict=True
    ):
        step = 100 * equations.difference / max(1, _RARE * np.abs(direction).max())
        for h in (step, -step):  # the model may have no numbers beyond the end of a range
            beside = equations.moved(orbit, h * direction)
            if (there := closed(beside, equations.linearised(beside))) is not None:
                slope += heading * (there - here) / h
                break
        else:
            return None
    return slope


def corrected(
    equations: Equations,
    condition: Condition | None,
    orbit: Orbit,
    heading: Step,
    strict: bool = False,
) -> Point | None:
    """The solution across the ``heading`` from ``orbit``. Its tangent points the same way."""
    try:
        return _newton(
            equations, condition, orbit, heading, equations.tolerance / (30 if strict else 1)
        )
    except np.linalg.LinAlgError:
        return None


def _newton(
    equations: Equations, condition: Condition | None, orbit: Orbit, heading: Step, tolerance: float
) -> Point | None:
    total, slope, sizes = np.zeros(len(heading)), None, [np.inf, np.inf]
    for number in range(_ITERATIONS):
        if not (local := equations.linearised(orbit)):
            return None
        rows = [local.matrix]
        if condition:
            if len(local.exponents) < len(condition.critical(np.ones(2))):
                return None
            condition = condition.tracked(equations, local)
            if slope is None or (number > 1 and sizes[-1] > _SLOW * sizes[-2]):
                slope = _slope(equations, condition, orbit, local)
            if slope is None:
                return None
            rows = [condition.regular(local), slope * local.weights]
        wanted, weights = np.zeros((len(heading), 3)), np.maximum(local.weights, _RARE)
        wanted[: len(local.residual), 0] = -local.residual
        wanted[len(local.residual), 1] = wanted[-1, 2] = 1
        step, across, tangent = np.linalg.solve(
            np.vstack([*rows, heading * local.weights]), wanted
        ).T
        there: Local | None = local
        if condition:  # which means something only once the orbit closes
            closed = np.abs(step * weights).max() < _CLOSED * tolerance
            if not (
                there := local if closed else equations.linearised(equations.moved(orbit, step))
            ):
                return None
            step -= condition.value(equations, there) * across
        size = np.abs(step * weights).max()
        stagnant = _SLOW * sizes[-1] < size < _STAGNANT * equations.tolerance and number > 2
        if not np.isfinite(size) or (size > max(tolerance, *sizes[-2:]) and not stagnant):
            return None
        step /= max(1, size / _WILD)
        orbit, total = equations.moved(orbit, step), total + step
        sizes.append(size)
        if stagnant or (
            size < tolerance and there and (there.looseness < _LOOSE * tolerance or number > 3)
        ):
            assert there
            tangent /= np.linalg.norm(tangent * there.weights)
            return Point(equations, condition, orbit, there, tangent, total, number + 1)
    return None

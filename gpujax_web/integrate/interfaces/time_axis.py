"""At which times a kind of model has a state, and what that state is within a step."""

from __future__ import annotations

import abc

from jax import Array

from gpujax_web.integrate.state import Clock, Extent, State
from gpujax_web.shapes import Either, Scalar, Vector


class TimeAxis(abc.ABC):
    """Continuous or discrete time, and dense output. The defaults are those of continuous time."""

    @abc.abstractmethod
    def arrival(self, clock: Clock) -> Scalar:
        """Return the time that a finished round has reached."""

    @abc.abstractmethod
    def between(self, before: State, after: State, h: Scalar, share: Array) -> Vector:
        """Interpolate the state at the fraction ``share`` of a step."""

    @abc.abstractmethod
    def step_extent(self, before: State, after: State, h: Scalar) -> Extent:
        """Return the bounds, the integral and the number of peaks of each state over a step."""

    def time_at(self, t: Scalar, h: Scalar, share: float) -> Scalar:
        """Return the time of the state that ``between`` gives, in a step from ``t``."""
        return t + share * h

    def instants(self, times: Either) -> Either:
        """Round times down to those at which there is a state."""
        return times

    def whole(self, duration: float, parts: int) -> float:
        """Round a duration up to one that can be cut into ``parts`` equal parts."""
        return duration

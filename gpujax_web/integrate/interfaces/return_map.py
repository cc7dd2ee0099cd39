"""What a kind of model says about its return map, and about the jumps within one period of it."""

from __future__ import annotations

import abc
import math
from typing import ClassVar

from gpujax_web.integrate.state import IntegratorState
from gpujax_web.shapes import Scalar


class ReturnMap(abc.ABC):
    """The return map is over a whole period if the system is ``forced``, and else to a Poincaré section."""

    own_period: ClassVar[float] = math.inf  # used unless the model has a forcing period
    forced: bool

    @property
    @abc.abstractmethod
    def stops(self) -> bool:
        """Whether rounds end early, at the times when the state or the field jumps."""

    def next_stop(self, t: Scalar, until: Scalar, period: Scalar) -> Scalar:
        """Return ``until``, or the time of the state's next jump if that comes first."""
        return until

    def after_stop(self, m: IntegratorState, began: Scalar, period: Scalar) -> IntegratorState:
        """Apply any jump that is due at the end of a round which started at the time ``began``."""
        return m

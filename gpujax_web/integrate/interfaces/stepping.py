"""How a kind of model advances its state and its tangents."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import ClassVar

from gpujax_web.integrate.solvers import Method, Pair
from gpujax_web.integrate.state import Args, IntegratorState, Start
from gpujax_web.shapes import Scalar, Tangents, Vector


class Steppable(abc.ABC):
    """The rates of a system, and one step along them. The defaults suit a differential equation."""

    independent_steps: ClassVar[int]  # so few that several tangents stay independent over them
    round_steps: ClassVar[int]  # steps between a sweep's reviews, which cost about a tenth of them
    empties: ClassVar[bool] = False  # whether a density may jump to exactly 0, and be refilled
    random_inputs: ClassVar[int] = 0  # the length of ``Start.random_state``
    rates: Callable[[Scalar, Vector, Tangents, Args], Pair]  # ``_rates``, as programs call it

    @abc.abstractmethod
    def _rates(self, t: Scalar, y: Vector, tangents: Tangents, args: Args) -> Pair:
        """Return the rate of change of the state, and of each tangent."""

    @abc.abstractmethod
    def step(
        self, m: IntegratorState, method: Method, exact_tangents: bool
    ) -> tuple[IntegratorState, Scalar]:
        """Attempt one step. Return the new state and the step's length, which is 0 if it was rejected."""

    @abc.abstractmethod
    def refreshed(self, m: IntegratorState) -> IntegratorState:
        """Recompute all that is derived from the state, after a jump in it or in the field."""

    def initialised(self, m: IntegratorState, start: Start) -> IntegratorState:
        """Add to a new integrator state whatever else this kind of model carries."""
        return m

    def rates_at(self, m: IntegratorState, y: Vector, tangents: Tangents) -> Pair:
        """Return the rates of another state or other tangents, at the cell's present time."""
        return self.rates(m.clock.now, y, tangents, m.args)

    def tangent_rates(self, m: IntegratorState, tangents: Tangents) -> Tangents:
        """Return the rates of other tangents. A kind whose steps do not need them returns the tangents."""
        return self.rates_at(m, m.y, tangents)[1]

    def response(self, m: IntegratorState, y: Vector, method: Method) -> Vector:
        """Return by how much each growth rate would be greater at the state ``y``."""
        return self.rates_at(m, y, m.tangents)[0] - self.rates_at(m, m.y, m.tangents)[0]

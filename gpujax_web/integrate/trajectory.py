"""Plain integration to a given time, for analyses that need no decision tree."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gpujax_web.integrate import health
from gpujax_web.integrate.state import IntegratorState, Start
from gpujax_web.integrate.stepping import Stepper
from gpujax_web.integrate.tangents import change_of_basis, orthonormalise
from gpujax_web.shapes import Field, Flag, Mask, Scalar


class Trajectory(NamedTuple):
    """One cell on its way to the time ``until``, with orthonormal tangents."""

    start: Start
    m: IntegratorState
    health: health.Health
    until: Scalar

    @classmethod
    def begin(
        cls,
        stepper: Stepper,
        start: Start,
        until: Scalar,
        k: int = 1,
        t: Scalar | float = 0.0,
        plain: Mask | None = None,
        direction: Array | None = None,
    ) -> Trajectory:
        """Create the cell as ``Stepper.begin`` does, and start its first round."""
        start, m = stepper.begin(start, k, t, plain, direction)
        return cls(start, m, health.begin(stepper, start, m), until).towards(stepper, until)

    def towards(self, stepper: Stepper, until: Scalar, also: Field | None = None) -> Trajectory:
        """Start the next round, which goes no further than ``until``, or than a change of ``also``."""
        m = stepper.begin_round(self.m, until, self.start.period, also)
        return self._replace(m=m, until=jnp.asarray(until))

    def without_tangent(self, stepper: Stepper) -> Trajectory:
        """Set the flag under which an explicit solver's steps leave the tangent out."""
        tangent = self.m.tangent._replace(idle=jnp.asarray(not stepper.method.implicit))
        return self._replace(m=self.m._replace(tangent=tangent))

    def with_steps_up_to(self, longest: Scalar) -> Trajectory:
        control = self.m.control._replace(h_max=jnp.minimum(self.m.control.h_max, longest))
        return self._replace(m=self.m._replace(control=control))

    def step(self, stepper: Stepper) -> Trajectory:
        return self._replace(m=stepper.step(self.m)[0])

    def review(self, stepper: Stepper) -> tuple[Trajectory, Scalar, Float[Array, " tangent"]]:
        """End a round. Return the trajectory, its ``StatusCode``, and the log of each tangent's growth."""
        m = stepper.finish_round(self.start, self.m)
        diagnostics, status_code = health.review(stepper, self.start, m, self.health, low=m.y)
        tangents, growth = orthonormalise(m.tangents)
        if m.past and stepper.exact_tangents:
            m = stepper.system.history.replace_tangents(
                m, tangents, change_of_basis(m.tangents, tangents, m.t > self.m.t)
            )
        return (
            self._replace(m=stepper.with_tangents(m, tangents), health=diagnostics),
            status_code,
            growth,
        )

    @property
    def arrived(self) -> Flag:
        return self.m.t >= self.until

"""Plain travel to a given time, for analyses that need no decision tree."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from gpujax_web.engine import health
from gpujax_web.engine.stepping import Motion, Start, Stepper
from gpujax_web.engine.tangents import orthonormalise


class Trajectory(NamedTuple):
    start: Start
    m: Motion
    health: health.Health
    until: Any

    @classmethod
    def begin(cls, stepper: Stepper, start: Start, until: Any, **options: Any) -> Trajectory:
        m = stepper.begin(start, **options)
        start = start._replace(p=None)  # the motion has them, and they can be thousands
        return cls(start, m, health.begin(stepper, start, m), until).towards(stepper, until)

    def towards(self, stepper: Stepper, until: Any) -> Trajectory:
        """Start the next round."""
        return self._replace(
            m=stepper.aim(self.m, until, self.start.period), until=jnp.asarray(until)
        )

    def step(self, stepper: Stepper) -> Trajectory:
        return self._replace(m=stepper.step(self.m)[0])

    def review(self, stepper: Stepper) -> tuple[Trajectory, Any, Any]:
        """End a round. Also returns the ``Trouble``, and the log of each tangent's growth."""
        m = stepper.arrive(self.start, self.m)
        well, trouble = health.review(stepper, self.start, m, self.health, low=m.y)
        tangents, growth = orthonormalise(m.tangents)
        return self._replace(m=stepper.with_tangents(m, tangents), health=well), trouble, growth

    @property
    def arrived(self) -> Any:
        return self.m.t >= self.until

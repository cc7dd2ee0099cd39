"""A flow whose state is replaced by a map's, once in each forcing period."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np

from gpujax_web.compiler.program import Traced, choose
from gpujax_web.integrate.solvers import Method
from gpujax_web.integrate.state import Args, IntegratorState
from gpujax_web.integrate.system import Ability
from gpujax_web.rewrites.structure import Structure
from gpujax_web.shapes import Scalar, Vector
from gpujax_web.systems.flow import Flow
from gpujax_web.systems.map import Map

_ON_TIME = 1e-13  # a time this near a pulse's, relatively, is the pulse's


class Pulsed(Flow):
    """An impulsive differential equation: ``jump`` is applied at the end of each forcing period."""

    cannot = {
        Ability.FLOAT32: "A pulse is always computed in float64.",
        Ability.EQUILIBRIA: "Pulses keep a model from resting, so it has no equilibria to list. "
        "Use gw.sweep.",
    }
    jump: Map
    empties = True
    chaotic_from = Map.chaotic_from  # a pulse can fold a line onto itself

    def __init__(self, field: Traced, jump: Map) -> None:
        self.jump = jump
        super().__init__(field, densities=jump.densities, angles=jump.angles, forced=True)

    def _identify(self) -> tuple[str, Hashable]:
        return self._hashed(False, self.jump.fingerprint)

    def _examine(self) -> Structure:
        """Mark no state as overdrawn: a density of 0 may have been harvested, and is no sign of a trait."""
        return dataclasses.replace(super()._examine(), driven_negative=np.zeros(self.n, bool))

    def _prepare(self) -> None:
        self.jump = self.jump.formed(**self.form._asdict())
        super()._prepare()

    @property
    def stops(self) -> bool:
        return True

    def _jump_args(self, args: Args) -> Args:
        """Return the arguments without the parameters of the flow's switches."""
        return Args(args.p[: self.jump.n_params], args.plain)

    def next_stop(self, t: Scalar, until: Scalar, period: Scalar) -> Scalar:
        due = period * (jnp.floor(t / period * (1 + _ON_TIME)) + 1)
        return jnp.where(until > due * (1 - _ON_TIME), due, until)

    def after_stop(self, m: IntegratorState, began: Scalar, period: Scalar) -> IntegratorState:
        before, now = (jnp.floor(t / period * (1 + _ON_TIME)) for t in (began, m.t))
        y, tangents = self.jump.advance(m.t, m.y, m.tangents, self._jump_args(m.args))
        return choose(now > before, m.moved(self.removed(m, y, m.g, 0)[0], tangents), m)

    def response(self, m: IntegratorState, y: Vector, method: Method) -> Vector:
        """Add the pulse's response to the flow's, since a pulse may restock a species."""
        args = self._jump_args(m.args)
        there, here = (self.jump.rates(m.t, at, m.tangents, args)[0] for at in (y, m.y))
        restocked = jnp.where(self.absent(m.y), 0, there - here) / m.control.h_max
        return super().response(m, y, method) + restocked

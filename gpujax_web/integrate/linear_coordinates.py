"""Lets a map take its rounds of steps in plain densities, between reviews in logarithms.

A map's field is often cheaper than the conversion to logarithms and back. A cell in which a density
comes near the limits of a float, or is emptied, is run again in logarithms throughout.
"""

from __future__ import annotations

import jax.numpy as jnp

from gpujax_web.integrate.coordinates import ABSENT
from gpujax_web.integrate.observers import Section
from gpujax_web.integrate.state import Extent, IntegratorState
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Flag, Vector

_WIDEST = 1e100  # and its inverse: the densities whose products and tangents still fit a float


def entered(system: System, m: IntegratorState) -> IntegratorState:
    """Convert the state and its tangents from logarithms to plain densities."""
    x = m.state.x
    return m.moved(x, m.tangents * system.by_kind(x, 1))


def section_for(system: System, section: Section) -> Section:
    """Convert a section likewise. Near its anchor, a relative difference is one of logarithms."""
    anchor = system.states(section.anchor)
    return section._replace(
        anchor=anchor, weight=section.weight / system.by_kind(anchor + 1e-300, 1)
    )


def left(
    system: System, m: IntegratorState, extent: Extent
) -> tuple[IntegratorState, Extent, Flag]:
    """Convert the state and a round's extent back to logarithms, and tell whether they stayed in range.

    The rates are not converted, so only their signs are meaningful.
    """

    def logged(x: Vector) -> Vector:
        return system.by_kind(jnp.where(x == 0, ABSENT, jnp.log(x)), x)

    x, low, high = m.y, extent.low, extent.high
    fits = ((low > 1 / _WIDEST) & (high < _WIDEST)) | ((low == 0) & (high == 0))
    tangents = system.by_kind(jnp.where(x == 0, 0, m.tangents / x), m.tangents)
    m = m._replace(state=m.state._replace(x=x)).moved(logged(x), tangents)
    in_range = ((fits & jnp.isfinite(x)) | ~system.densities).all()
    return m, extent._replace(low=logged(low), high=logged(high)), in_range

"""Turns a model into the system of its kind."""

from __future__ import annotations

import numpy as np

from gpujax_web.engine.system import System
from gpujax_web.kinds.delay import Delayed
from gpujax_web.kinds.flow import Flow
from gpujax_web.kinds.map import Map
from gpujax_web.kinds.pulse import Pulsed
from gpujax_web.model import parameters
from gpujax_web.model.model import Model, before_the_start, densities_of
from gpujax_web.model.tracing import trace


def system_of(model: Model, dtype: str = "float64") -> System:
    """The model's equations as they are at this moment."""
    copies = 1 + len(model.delays)
    densities = np.tile(densities_of(model), copies)
    angles = np.tile(np.isin(model.species, model.angles), copies)
    forced = model.forcing_period is not None
    field = trace(model.field, model.species, model.params, dtype, len(model.delays))
    system: System
    if model.discrete:
        system = Map(field, densities=densities, angles=angles, forced=True)
    elif model.pulse:
        jump = trace(model.pulse, model.species, model.params, dtype)
        system = Pulsed(field, Map(jump, densities=densities, angles=angles, forced=True))
    else:
        system = core = Flow(field, densities=densities, angles=angles, forced=forced)
        if model.delays:
            names = list(parameters.flat(model.params))
            delays = [names.index(d) if isinstance(d, str) else d for d in model.delays]
            history = (
                trace(before_the_start(model), model.species, model.params, dtype)
                if model.history
                else None
            )
            system = Delayed(core, delays, history)
    return system.formed(sealed=True, removes=True) if model.remove_extinct else system

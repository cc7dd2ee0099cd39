"""The bioenergetic model of Yodzis and Innes (1992), with rates from body size.

The web itself is in array parameters, so all webs of one size have the same equations.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpujax_web.model import checks
from gpujax_web.shapes import Named, Rates, Scalar, Vector

# For invertebrates, from Brose, Williams and Martinez (2006).
CONSTANTS = {"Z": 10, "hill": 2, "B0": 0.5, "interference": 0, "y": 8, "r": 1, "K": 1}
CONSTANTS |= {"e_herbivore": 0.45, "e_carnivore": 0.85}
LABELS = {
    "Z": "predator-prey mass ratio", "hill": "Hill exponent", "B0": "half-saturation biomass",
    "interference": "predator interference", "y": "maximum ingestion", "r": "producers' growth rate",
    "K": "carrying capacity",
}  # fmt: skip
_METABOLISM = 0.314
BySpecies: TypeAlias = ArrayLike | Mapping[str, float]  # in order, or by name in a dict or Series


def field(t: Scalar, B: Vector, p: Named) -> Rates:
    producer, diet = p["producer"], p["diet"]
    pace = p["pace"] * jnp.exp(-0.25 * jnp.log(p["Z"]) * p["height"])  # mass ** -0.25
    metabolism = _METABOLISM * pace * (1 - producer)
    # B ** hill, in a form whose derivative at 0 is right for hill = 1 too.
    seen = B * jnp.exp((p["hill"] - 1) * jnp.log(jnp.where(B > 0, B, jnp.finfo(B.dtype).tiny)))
    food = diet @ seen
    appetite = metabolism * p["y"] * B
    effort = appetite / (jnp.exp(p["hill"] * jnp.log(p["B0"])) * (1 + p["interference"] * B) + food)
    taken = producer / p["e_herbivore"] + (1 - producer) / p["e_carnivore"]
    own = producer * p["r"] * pace * (1 - B / p["K"]) - metabolism
    return own * B + effort * food - taken * seen * (effort @ diet)


def structure(
    species: Sequence[str], eats: np.ndarray, levels: np.ndarray, mass: BySpecies | None
) -> dict[str, np.ndarray]:
    """The array parameters. A species' mass is ``pace ** -4 * Z ** height``."""
    producer, n = ~eats.any(axis=1), len(species)
    if not producer.any():
        raise ValueError(
            "The web has no producer: every species eats another. Check the links' direction."
        )
    found = {
        "diet": eats / np.maximum(eats.sum(axis=1, keepdims=True), 1),
        "producer": 1.0 * producer,
    }
    if mass is None:
        return found | {"height": levels - 1, "pace": np.ones(n)}
    if isinstance(mass, Mapping | pd.Series):
        if missing := [name for name in species if name not in mass]:
            raise ValueError(
                f"mass has no value for {', '.join(missing)}. Give one for each species."
            )
        mass = [mass[name] for name in species]
    if len(mass := checks.vector("mass", mass)) != n or (mass <= 0).any():
        raise ValueError(f"mass must have {n} positive values, or be a dict by species.")
    return found | {"height": np.zeros(n), "pace": (mass / mass[producer].min()) ** -0.25}

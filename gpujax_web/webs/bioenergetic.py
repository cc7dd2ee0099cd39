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
    "Z": "predator-prey mass ratio",
    "hill": "Hill exponent",
    "B0": "half-saturation biomass",
    "interference": "predator interference",
    "y": "maximum ingestion",
    "r": "producers' growth rate",
    "K": "carrying capacity",
}
_METABOLISM = 0.314  # a consumer's metabolic rate over the growth rate of a producer of its mass
BySpecies: TypeAlias = ArrayLike | Mapping[str, float]  # in order, or by name in a dict or Series


def field(t: Scalar, B: Vector, p: Named) -> Rates:
    """Return the rates of change of the biomasses ``B``.

        dB_i/dt = g_i B_i + sum_j x_i y B_i F_ij - sum_k x_k y B_k F_ki / e_i
        F_ij = diet_ij B_j^hill / (B0^hill (1 + interference B_i) + sum_l diet_il B_l^hill)

    A consumer has the metabolic rate ``x_i = 0.314 mass_i^-0.25``, and ``g_i = -x_i``. A producer has
    ``x_i = 0`` and ``g_i = r mass_i^-0.25 (1 - B_i / K)``. The efficiency ``e_i`` is ``e_herbivore`` if
    the prey ``i`` is a producer, and otherwise ``e_carnivore``.
    """
    producer, diet = p["producer"], p["diet"]
    pace = p["pace"] * jnp.exp(-0.25 * jnp.log(p["Z"]) * p["height"])  # mass ** -0.25
    metabolism = _METABOLISM * pace * (1 - producer)
    # B ** hill, in a form whose derivative at 0 is right for hill = 1 too.
    available = B * jnp.exp((p["hill"] - 1) * jnp.log(jnp.where(B > 0, B, jnp.finfo(B.dtype).tiny)))
    food = diet @ available
    max_ingestion = metabolism * p["y"] * B
    effort = max_ingestion / (
        jnp.exp(p["hill"] * jnp.log(p["B0"])) * (1 + p["interference"] * B) + food
    )
    loss_per_gain = producer / p["e_herbivore"] + (1 - producer) / p["e_carnivore"]
    net_growth = producer * p["r"] * pace * (1 - B / p["K"]) - metabolism
    return net_growth * B + effort * food - loss_per_gain * available * (effort @ diet)


def structure(
    species: Sequence[str], eats: np.ndarray, levels: np.ndarray, mass: BySpecies | None
) -> dict[str, np.ndarray]:
    """Return the array parameters of a web: ``diet``, ``producer``, ``height`` and ``pace``.

    A species' mass is ``pace ** -4 * Z ** height``. Measured masses go into ``pace``, relative to the
    lightest producer's. Without them, ``height`` is the trophic level less 1.
    """
    n = len(species)
    producer = ~eats.any(axis=1)
    if not producer.any():
        raise ValueError(
            "The web has no producer: every species eats another. Check the links' direction."
        )
    arrays = {
        "diet": eats / np.maximum(eats.sum(axis=1, keepdims=True), 1),
        "producer": 1.0 * producer,
    }
    if mass is None:
        return arrays | {"height": levels - 1, "pace": np.ones(n)}
    if isinstance(mass, Mapping | pd.Series):
        if missing := [name for name in species if name not in mass]:
            raise ValueError(
                f"mass has no value for {', '.join(missing)}. Give one for each species."
            )
        mass = [mass[name] for name in species]
    mass = checks.vector("mass", mass)
    if len(mass) != n or (mass <= 0).any():
        raise ValueError(f"mass must have {n} positive values, or be a dict by species.")
    return arrays | {"height": np.zeros(n), "pace": (mass / mass[producer].min()) ** -0.25}

"""Functional responses: what one consumer eats of each of its prey, per head and unit of time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gpujax_web.model.checks import index_of
from gpujax_web.shapes import Rates, Scalar

Rate: TypeAlias = Scalar | float  # a parameter, or the number that stands for one left out
ByPrey: TypeAlias = Float[Array, " prey"]
Custom: TypeAlias = Callable[[ByPrey, Scalar, dict[str, Array]], Rates]  # a user's response
# Each takes the prey's effective densities, and the attack and saturation rates of their links.
Response = Callable[[Sequence[Scalar], Sequence[Rate], Sequence[Rate]], list[Scalar]]


def _linear(prey: Sequence[Scalar], a: Sequence[Rate], b: Sequence[Rate]) -> list[Scalar]:
    """Return the intake ``a_i x_i`` of each prey."""
    return [rate * x for rate, x in zip(a, prey, strict=True)]


def _capped(prey: Sequence[Scalar], a: Sequence[Rate], b: Sequence[Rate]) -> list[Scalar]:
    """Return Holling's type I intake of each prey, ``a_i x_i / max(1, sum_j b_j x_j)``."""
    saturation = sum(_linear(prey, b, ()))
    return [eaten / jnp.maximum(1, saturation) for eaten in _linear(prey, a, ())]


def _saturating(prey: Sequence[Scalar], a: Sequence[Rate], b: Sequence[Rate]) -> list[Scalar]:
    """Return Holling's type II intake of each prey, ``a_i x_i / (1 + sum_j b_j x_j)``.

    Type III is the same, with each density already raised to a power.
    """
    saturation = sum(_linear(prey, b, ()))
    return [eaten / (1 + saturation) for eaten in _linear(prey, a, ())]


RESPONSES: Mapping[str, Response] = {
    "linear": _linear,
    "I": _capped,
    "II": _saturating,
    "III": _saturating,
}


def canonical(name: object) -> str:
    """Return a response's standard name: "II" for ``2``, "ii", "type II" or "Holling 2"."""
    word = str(name).casefold()
    for filler in ("holling", "type", " ", "-", "_", ".0"):
        word = word.replace(filler, "")
    word = {"1": "I", "2": "II", "3": "III", "linear": "linear"}.get(word, word.upper())
    index_of("response", word if word in RESPONSES else str(name), list(RESPONSES))
    return word


def power(x: Scalar, exponent: Scalar) -> Scalar:
    """Return ``x ** exponent``, with a finite derivative at ``x = 0``."""
    return jnp.where(
        x > 0, jnp.where(x > 0, x, 1) ** exponent, (exponent == 0) + (exponent == 1) * x
    )


def effort_shares(
    prey: Sequence[Scalar], preferences: Sequence[Rate], switching: Scalar
) -> list[Scalar]:
    """Share a consumer's effort among prey, in proportion to ``preference * prey ** switching``."""
    weights = [w * power(x, switching) for w, x in zip(preferences, prey, strict=True)]
    total = sum(weights)
    return [weight / jnp.where(total > 0, total, 1) for weight in weights]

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
    return [rate * x for rate, x in zip(a, prey, strict=True)]


def _capped(prey: Sequence[Scalar], a: Sequence[Rate], b: Sequence[Rate]) -> list[Scalar]:
    load = sum(_linear(prey, b, ()))
    return [eaten / jnp.maximum(1, load) for eaten in _linear(prey, a, ())]


def _saturating(prey: Sequence[Scalar], a: Sequence[Rate], b: Sequence[Rate]) -> list[Scalar]:
    load = sum(_linear(prey, b, ()))
    return [eaten / (1 + load) for eaten in _linear(prey, a, ())]


RESPONSES: Mapping[str, Response] = {
    "linear": _linear,
    "I": _capped,
    "II": _saturating,
    "III": _saturating,
}


def canonical(name: object) -> str:
    """``"II"`` from ``2``, ``"ii"``, ``"type II"`` or ``"Holling 2"``."""
    word = str(name).casefold()
    for noise in ("holling", "type", " ", "-", "_", ".0"):
        word = word.replace(noise, "")
    word = {"1": "I", "2": "II", "3": "III", "linear": "linear"}.get(word, word.upper())
    index_of("response", word if word in RESPONSES else str(name), list(RESPONSES))
    return word


def power(x: Scalar, exponent: Scalar) -> Scalar:
    """``x ** exponent``, with a finite derivative at ``x = 0``."""
    return jnp.where(
        x > 0, jnp.where(x > 0, x, 1) ** exponent, (exponent == 0) + (exponent == 1) * x
    )


def attention(
    prey: Sequence[Scalar], preferences: Sequence[Rate], switching: Scalar
) -> list[Scalar]:
    """Shares of a consumer's effort, in proportion to ``preference * prey ** switching``."""
    pulls = [w * power(x, switching) for w, x in zip(preferences, prey, strict=True)]
    total = sum(pulls)
    return [pull / jnp.where(total > 0, total, 1) for pull in pulls]

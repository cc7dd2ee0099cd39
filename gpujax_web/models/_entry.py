"""What the catalogue's entries have in common."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, TypeVar

from gpujax_web.model.checks import index_of
from gpujax_web.model.model import Equations, Model

T = TypeVar("T")


RATE, PER_DENSITY = "per time", "per density and time"
USUAL = {
    "r": ("growth rate", RATE), "K": ("carrying capacity", "density"), "a": ("attack rate", PER_DENSITY),
    "b": ("saturation", "per density"), "e": ("efficiency", ""), "m": ("mortality", RATE),
    "d": ("mortality", RATE), "alpha": ("competition", ""), "beta": ("competition", ""),
}  # fmt: skip
LOTKA_VOLTERRA = {"a": ("interaction", PER_DENSITY), "b": ("intrinsic rate", RATE)}


def _label(name: str, meanings: Mapping[str, tuple[str, str]]) -> tuple[str, str]:
    """By the symbol that the name begins with."""
    words, units = meanings[re.split(r"[_\d]", name)[0]]
    return f"{words} {name}", units


def entry(
    field: Equations,
    species: str,
    defaults: Mapping[str, float],
    params: Mapping[str, float],
    meanings: Mapping[str, tuple[str, str]],
    **settings: Any,
) -> Model:
    """A model named after its field, that starts from 0.5 for every species."""
    names = species.split()
    settings = {"x0": [0.5] * len(names), "name": field.__name__.lstrip("_"), **settings}
    settings["labels"] = {name: _label(name, meanings) for name in defaults}
    return Model(field, species=names, params=defaults, **settings).replace(params=params)


def pick(figures: Mapping[str, T], figure: str) -> T:
    index_of("figure", figure, list(figures))
    return figures[figure]

"""What the catalogue's entries have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from gpujax_web.model.checks import index_of
from gpujax_web.model.model import Model

T = TypeVar("T")


def entry(
    field: Callable[..., Any],
    species: str,
    defaults: Mapping[str, float],
    params: Mapping[str, float],
    **settings: Any,
) -> Model:
    """A model named after its field, that starts from 0.5 for every species."""
    names = species.split()
    settings = {"x0": [0.5] * len(names), "name": field.__name__.lstrip("_"), **settings}
    return Model(field, species=names, params=defaults, **settings).replace(params=params)


def pick(figures: Mapping[str, T], figure: str) -> T:
    index_of("figure", figure, list(figures))
    return figures[figure]

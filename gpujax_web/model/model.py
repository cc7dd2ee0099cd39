"""The model: a vector field with names, defaults and times."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpujax_web.model import checks
from gpujax_web.model.tracing import trace


class _Frozen(Mapping[str, float]):
    """A read-only dict that can be pickled."""

    def __init__(self, items: dict[str, float]) -> None:
        self._items = items

    def __getitem__(self, name: str) -> float:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Model:
    """A system of ordinary differential equations. Immutable.

    Parameters
    ----------
    field
        ``field(t, x, p)`` returns ``dx/dt`` for one cell, written with ``jax.numpy``. ``x`` holds
        the species in order, and ``p`` is a dict of scalars.
    species
        The names of the states.
    params
        Each parameter's default value.
    x0
        The initial state: a sequence, or a dict by species.
    extinction_threshold
        A species that falls below it after the transient counts as extinct. At 0, only true
        extinction counts.
    positive
        Whether states are densities. ``False`` allows any sign, and nothing goes extinct. A list
        says so for each state.
    signed
        The states that may take any sign and never go extinct, such as traits.
    angles
        Signed states that are the same after 2π.
    forcing_period
        For a field that depends on ``t``: its period, as a number or a parameter's name.
    transient, window
        Time discarded, then time observed, in the model's own units.
    name
        Shown in plots and stored in results. By default, the field's name.

    Examples
    --------
    >>> def logistic(t, x, p):
    ...     return p["r"] * x * (1 - x)
    >>> gw.Model(logistic, species=["N"], params={"r": 2}, x0=[0.1]).params
    {'r': 2.0}
    """

    field: Callable[..., Any] = dataclasses.field(repr=False)
    name: str
    species: tuple[str, ...]
    params: Mapping[str, float]
    x0: tuple[float, ...]
    extinction_threshold: float
    positive: bool
    forcing_period: float | str | None
    transient: float
    window: float
    # Pickles of version 0.1 lack these.
    signed: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()

    def __init__(
        self,
        field: Callable[..., Any],
        *,
        species: Sequence[str],
        params: Mapping[str, float],
        x0: Any,
        extinction_threshold: float = 0.0,
        positive: bool | Sequence[bool] = True,
        forcing_period: float | str | None = None,
        transient: float = 2000.0,
        window: float = 5000.0,
        name: str | None = None,
        signed: Sequence[str] = (),
        angles: Sequence[str] = (),
    ) -> None:
        if not callable(field):
            raise TypeError(f"field must be a function field(t, x, p), not {field!r}.")
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dict of names and numbers, not {params!r}.")
        species = checks.names("species", species)
        values = {
            key: checks.number(f"Parameter {key!r}", params[key])
            for key in checks.names("parameter", list(params))
        }
        if clash := [key for key in values if key.startswith("x0_") and key[3:] in species]:
            raise ValueError(
                f"{clash[0]!r} is the axis of an initial density. Rename the parameter."
            )
        densities = checks.kinds(species, positive, signed, angles)
        positive = bool(densities.any())
        threshold = checks.number("extinction_threshold", extinction_threshold, at_least=0)
        if threshold and not positive:
            raise ValueError("With positive=False nothing goes extinct. Drop extinction_threshold.")
        if isinstance(forcing_period, str):
            checks.index_of("parameter in forcing_period", forcing_period, list(values))
            checks.number(f"The forcing_period {forcing_period!r}", values[forcing_period], above=0)
        elif forcing_period is not None:
            forcing_period = checks.number("forcing_period", forcing_period, above=0)
        self.__dict__.update(
            field=field,
            name=str(name or getattr(field, "__name__", "model")).strip("<>"),
            species=species,
            params=_Frozen(values),
            x0=checks.start(x0, species, densities),
            extinction_threshold=threshold,
            positive=positive,
            signed=tuple(np.array(species)[~densities].tolist()) if positive else (),
            angles=tuple(angles),
            forcing_period=forcing_period,
            transient=checks.number("transient", transient, at_least=0),
            window=checks.number("window", window, above=0),
        )
        trace(field, species, list(values), "float64")

    def replace(self, **changes: Any) -> Model:
        """A copy with other values for any of the constructor's arguments.

        ``params``, and ``x0`` as a dict, need only name what changes.

        Examples
        --------
        >>> gw.models.tritrophic_chain().replace(params={"K": 1.5}, x0={"P": 1}).x0
        (0.5, 0.5, 1.0)
        """
        if "params" in changes:
            if not isinstance(changes["params"], Mapping):
                raise TypeError(f"params must be a dict, not {changes['params']!r}.")
            for name in changes["params"]:
                checks.index_of("parameter", name, list(self.params))
            changes["params"] = {**self.params, **changes["params"]}
        if isinstance(changes.get("x0"), Mapping) and "species" not in changes:
            changes["x0"] = {**dict(zip(self.species, self.x0, strict=True)), **changes["x0"]}
        if "positive" in changes or "signed" in changes:
            changes = {"positive": True, "signed": ()} | changes
        return dataclasses.replace(self, **changes)


def densities_of(model: Model) -> np.ndarray:
    """Which states are densities."""
    return ~np.isin(model.species, model.signed) & model.positive


def override(model: Model, **changes: Any) -> Model:
    """The model with an analysis's keywords applied. ``None`` keeps the model's own value."""
    if not isinstance(model, Model):
        hint = "Call it first, as in gw.models.tritrophic_chain(), or wrap a field in gw.Model."
        remedy = hint if callable(model) else "A FoodWeb gives one by its .model()."
        raise TypeError(f"Expected a gw.Model, not {model!r}. {remedy}")
    changes = {key: value for key, value in changes.items() if value is not None}
    return model.replace(**changes) if changes else model

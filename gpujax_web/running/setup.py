"""What every analysis starts from: a model and its numerical settings, traced once."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from gpujax_web.engine import solvers
from gpujax_web.engine.system import System
from gpujax_web.kinds.delay import Delayed
from gpujax_web.kinds.map import Map
from gpujax_web.model import checks
from gpujax_web.model.model import Model, densities_of, override
from gpujax_web.model.parameters import flat
from gpujax_web.model.tracing import trace
from gpujax_web.results import provenance

RTOL = 1e-5
MAX_STEPS = 5_000_000
_KEYWORDS = ("rtol", "solver", "max_steps", "dtype", "shortcuts", "starts", "survivors")
_OF_THE_MODEL = ("params", "x0", "transient", "window", "extinction_threshold")


@dataclasses.dataclass(frozen=True)
class Setup:
    """The fields are the public calls' keywords, and travel together as far as a Dask worker."""

    model: Model
    rtol: float = RTOL
    solver: Any = None
    max_steps: int = MAX_STEPS
    dtype: str = "float64"
    shortcuts: bool = True
    starts: Any = None  # initial states, or their number
    survivors: bool = False
    # The rest are no keywords.
    models: tuple[Model, ...] = ()  # an ensemble, of which ``model`` is the first
    history: int = 0  # points for each delay; without any, all delays are taken as 0
    instant: tuple[bool, ...] = ()  # the delays that are 0
    sealed: bool = False

    @classmethod
    def of(cls, model: Any, *, several: bool = False, **keywords: Any) -> Setup:
        """From a public call's keywords, some of which replace the model's own values."""
        changes, models = (
            {name: keywords.pop(name, None) for name in _OF_THE_MODEL},
            tuple[Model, ...](),
        )
        if several and isinstance(model, list | tuple):
            models = _alike([override(each, **changes) for each in model])
        model = models[0] if models else override(model, **changes)
        for name in keywords:
            if name not in _KEYWORDS:
                raise TypeError(checks.unknown("keyword", name, _KEYWORDS))
        if keywords.get("rtol") is None:
            keywords["rtol"] = RTOL
        with contextlib.suppress(TypeError, KeyError):
            keywords["dtype"] = np.dtype(keywords["dtype"]).name
        return cls(model, models=models, **keywords)

    def __post_init__(self) -> None:
        if not 1e-14 <= checks.number("rtol", self.rtol) <= 1e-2:
            raise ValueError(f"rtol must be between 1e-14 and 1e-2, not {self.rtol:g}.")
        if self.dtype not in ("float64", "float32"):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        checks.count("max_steps", self.max_steps)
        self.method  # noqa: B018 (checks the solver)

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _KEYWORDS}

    def __reduce__(self) -> tuple[Any, ...]:  # without what is traced, which a worker does again
        return Setup, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def method(self) -> solvers.Method:
        return solvers.Method(solvers.DEFAULT if self.solver is None else self.solver)

    def varied(self, **changes: Any) -> Setup:
        """For the same equations, which are not traced again."""
        other = dataclasses.replace(self, **changes)
        vars(other)["_core"] = self._core
        return other

    def _system(self, dtype: str) -> System:
        model, copies = self.model, 1 + len(self.model.delays)
        kinds: dict[str, Any] = {
            "densities": np.tile(densities_of(model), copies),
            "angles": np.tile(np.isin(model.species, model.angles), copies),
            "forced": model.forcing_period is not None or model.discrete,
        }
        pulse = model.pulse and Map(trace(model.pulse, model.species, model.params, dtype), **kinds)
        field = trace(model.field, model.species, model.params, dtype, len(model.delays))
        return (Map if model.discrete else System)(field, pulse=pulse, **kinds)

    @functools.cached_property
    def _core(self) -> System:
        return self._system("float64")

    @functools.cached_property
    def system(self) -> System:
        model, system = self.model, self._core
        if model.delays:
            names, instant = list(flat(model.params)), self.instant or [True] * len(model.delays)
            lags = [
                None if zero else names.index(delay) if isinstance(delay, str) else delay
                for delay, zero in zip(model.delays, instant, strict=True)
            ]
            system = Delayed(system, lags, self.history or 1)
        if self.sealed or model.remove_extinct:
            system = system.formed(sealed=True, removes=model.remove_extinct)
        return system

    @property
    def runs_in_single(self) -> bool:
        """Only smooth differential equations do."""
        model = self.model
        plain = not (model.discrete or model.delays or model.pulse or self.system.form.sealed)
        return self.dtype == "float32" and plain and self.system.anatomy.smooth

    @functools.cached_property
    def single(self) -> System:
        return self._system("float32")

    @functools.cached_property
    def plain(self) -> System:
        return self.system.formed(plain=True, sealed=False, removes=False)

    def describe(
        self, kind: str, varied: Collection[str], device: str = "", kernel: str = ""
    ) -> dict[str, Any]:
        """A result's attributes."""
        return provenance.describe(self.model, kind, varied) | {
            "equations": self.system.fingerprint,
            "rtol": float(self.rtol),
            "solver": self.method.name,
            "max_steps": int(self.max_steps),
            "device": device,
            "kernel": kernel,
        }


def _alike(models: list[Model]) -> tuple[Model, ...]:
    if not models:
        raise ValueError("The list of models is empty. Give at least one.")
    for number, model in enumerate(models):
        if len(model.species) != len(models[0].species):
            raise ValueError(
                f"Model {number} has {len(model.species)} species, and model 0 has "
                f"{len(models[0].species)}. Sweep each size by itself."
            )
        if (model.forcing_period is None) != (models[0].forcing_period is None):
            raise ValueError(
                f"Only one of models 0 and {number} has a forcing_period. Sweep them apart."
            )
    return tuple(models)

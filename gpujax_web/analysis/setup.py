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
from gpujax_web.model import checks
from gpujax_web.model.model import Model, densities_of, override
from gpujax_web.model.tracing import trace
from gpujax_web.results import provenance

RTOL = 1e-5
MAX_STEPS = 5_000_000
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

    @classmethod
    def of(cls, model: Model, **keywords: Any) -> Setup:
        """From a public call's keywords, some of which replace the model's own values."""
        model = override(model, **{name: keywords.pop(name, None) for name in _OF_THE_MODEL})
        for name in keywords:
            if name not in (known := [field.name for field in dataclasses.fields(cls)[1:]]):
                raise TypeError(checks.unknown("keyword", name, known))
        if keywords.get("rtol") is None:
            keywords["rtol"] = RTOL
        with contextlib.suppress(TypeError, KeyError):
            keywords["dtype"] = np.dtype(keywords["dtype"]).name
        return cls(model, **keywords)

    def __post_init__(self) -> None:
        if not 1e-14 <= checks.number("rtol", self.rtol) <= 1e-2:
            raise ValueError(f"rtol must be between 1e-14 and 1e-2, not {self.rtol:g}.")
        if self.dtype not in ("float64", "float32"):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}.")
        checks.count("max_steps", self.max_steps)
        self.method  # noqa: B018 (checks the solver)

    @property
    def keywords(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}

    def __reduce__(self) -> tuple[Any, ...]:  # without what is traced, which a worker does again
        return Setup, (self.model, *self.keywords.values())

    @property
    def method(self) -> solvers.Method:
        return solvers.Method(solvers.DEFAULT if self.solver is None else self.solver)

    def _system(self, dtype: str) -> System:
        model = self.model
        field = trace(model.field, model.species, list(model.params), dtype)
        angles, forced = np.isin(model.species, model.angles), model.forcing_period is not None
        return System(field, densities=densities_of(model), angles=angles, forced=forced)

    @functools.cached_property
    def system(self) -> System:
        return self._system("float64")

    @functools.cached_property
    def single(self) -> System:
        return self._system("float32")

    @functools.cached_property
    def plain(self) -> System:
        return self.system.formed(plain=True)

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

"""A model with its numerical settings: traced once for each precision."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

from gpujax_web.engine import solvers
from gpujax_web.engine.system import System
from gpujax_web.model import checks
from gpujax_web.model.model import Model
from gpujax_web.model.tracing import trace

MAX_STEPS = 5_000_000


@dataclasses.dataclass(frozen=True)
class Setup:
    model: Model
    rtol: float
    solver: Any = None
    max_steps: int = MAX_STEPS

    def __post_init__(self) -> None:
        if not 1e-14 <= checks.number("rtol", self.rtol) <= 1e-2:
            raise ValueError(f"rtol must be between 1e-14 and 1e-2, not {self.rtol:g}.")
        checks.count("max_steps", self.max_steps)
        self.method  # noqa: B018 (checks the solver)

    def __reduce__(self) -> tuple[Any, ...]:  # without what is traced, which a worker does again
        return Setup, (self.model, self.rtol, self.solver, self.max_steps)

    @property
    def method(self) -> solvers.Method:
        return solvers.Method(solvers.DEFAULT if self.solver is None else self.solver)

    def _system(self, dtype: str) -> System:
        model = self.model
        field = trace(model.field, model.species, list(model.params), dtype)
        return System(field, positive=model.positive, forced=model.forcing_period is not None)

    @functools.cached_property
    def system(self) -> System:
        return self._system("float64")

    @functools.cached_property
    def single(self) -> System:
        return self._system("float32")

    @functools.cached_property
    def plain(self) -> System:
        return System(self.system.field, positive=False, forced=self.system.forced)

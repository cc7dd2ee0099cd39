"""A model with its numerical settings: what every analysis needs to put cells on the engine."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from gpujax_web.analysis.cells import Values, start_axes
from gpujax_web.engine import solvers
from gpujax_web.engine.health import Trouble
from gpujax_web.engine.probe import Point, linearise
from gpujax_web.engine.program import Program, Rows, take
from gpujax_web.engine.stepping import Start, Stepper
from gpujax_web.engine.system import ABSENT, System
from gpujax_web.execution.monitor import Monitor
from gpujax_web.execution.places import Place, for_one_cell, local_places
from gpujax_web.model import checks
from gpujax_web.model.model import Model
from gpujax_web.model.tracing import trace

MAX_STEPS = 5_000_000
_TRACE = 1e-20  # where a density that starts at 0 and has inflow starts, beside the largest
_NEARLY_ZERO = 1e-100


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
    def _plain(self) -> System:
        return System(self.system.field, positive=False, forced=self.system.forced)

    def starts(self, values: Values, place: Place | None = None) -> Start:
        """The engine's inputs for some cells."""
        model = self.model
        p, x = values.table(model.params), values.table(start_axes(model))
        period: Any = model.forcing_period or np.inf
        if isinstance(period, str):
            period = p[:, list(model.params).index(period)]
        settings = (period, model.transient, model.window, self.rtol, self.max_steps)
        start = Start(x, p, *(np.broadcast_to(value, values.count) for value in settings))
        if not model.positive:
            return start
        x = self._with_inflow(start, place)
        return start._replace(y=np.log(x, out=np.full_like(x, ABSENT), where=x > 0))

    def _with_inflow(self, start: Start, place: Place | None) -> np.ndarray:
        """Zeros stay exactly 0, unless something can flow into them: those start as a trace."""
        x, rng = start.y.copy(), np.random.default_rng(0)
        span = np.minimum(start.period, start.transient + start.window)
        tries = 64 if self.system.reads_time else 8
        factors = 10 ** rng.uniform(-1, 1, (tries, x.shape[1]))
        factors[0] = 1
        cells = np.flatnonzero((x == 0).any(axis=1))
        while len(cells):
            fed = np.zeros(x[cells].shape, bool)
            for k, factor in enumerate(factors):
                f, _ = self.linearise(
                    span[cells] * k / tries, x[cells] * factor, start.p[cells], place
                )
                fed |= (x[cells] == 0) & (f > _NEARLY_ZERO * 1e20)
            largest = x[cells].max(axis=1, keepdims=True)
            x[cells] = np.where(fed, _TRACE * np.where(largest > 0, largest, 1), x[cells])
            cells = cells[fed.any(axis=1) & (x[cells] == 0).any(axis=1)]
        return x

    def linearise(
        self, t: Any, x: np.ndarray, p: np.ndarray, place: Place | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The field and its Jacobian at each row of ``x``. Where zeros give 0/0, just beside it."""
        place, n = place or for_one_cell(), x.shape[1]

        def at(points: Point) -> tuple[np.ndarray, np.ndarray]:
            f, columns = place.run(linearise, (self._plain,), points, Monitor()).values
            return f[::n], columns.reshape(-1, n, n).swapaxes(1, 2)

        points = Point(np.broadcast_to(t, len(x)), x, p)
        f, jacobian = at(points)
        again = ~np.isfinite(f.sum(axis=1) + jacobian.sum(axis=(1, 2))) & (x == 0).any(axis=1)
        if again.any():
            beside = points._replace(x=np.where(x == 0, _NEARLY_ZERO, x))
            f[again], jacobian[again] = at(take(beside, again))
        return f, jacobian

    def integrate(
        self,
        build: Callable[..., Program],
        inputs: Any,
        *key: Hashable,
        place: Place | None = None,
        monitor: Monitor | None = None,
    ) -> Rows:
        """Run ``build(stepper, *key)``, and again with an implicit solver where cells are stiff."""
        place, monitor = place or local_places()[0], monitor or Monitor()
        rows = place.run(build, (Stepper(self.system, self.method), *key), inputs, monitor)
        stiff = np.unique(rows.cell[rows.values.trouble == Trouble.STIFF])
        if not len(stiff):
            return rows
        stepper = Stepper(self.system, solvers.Method(solvers.STIFF))
        again = place.run(build, (stepper, *key), take(inputs, stiff), monitor.uncounted())
        parts = take(rows, ~np.isin(rows.cell, stiff)), again._replace(cell=stiff[again.cell])
        rows = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        return take(rows, np.argsort(rows.cell, kind="stable"))

    def check_forcing(self, values: Values) -> None:
        """Regimes are defined only for a field that is constant in time, or repeats as declared."""
        if not self.system.reads_time:
            return
        if self.model.forcing_period is None:
            raise ValueError(
                "The field depends on t, but the model has no forcing_period. Build it with "
                "gw.Model(..., forcing_period=...), a number or a parameter's name."
            )
        start = self.starts(values)
        x = self.system.to_states(start.y) * 0.7 + 0.01
        phases = np.random.default_rng(0).uniform(0, 3, 8)
        now, later = (
            np.array(
                [self.linearise((phase + shift) * start.period, x, start.p)[0] for phase in phases]
            )
            for shift in (0, 1)
        )
        swing = np.ptp(now, axis=0) + 1e-6 * np.abs(now).max(axis=0)
        if (np.abs(later - now) > 1e-4 * swing).any():
            raise ValueError(
                f"The field does not repeat after forcing_period={self.model.forcing_period!r}. Give "
                "the exact period, such as 2 * math.pi / omega, after which all forcing repeats."
            )

"""Puts a model's cells on the engine, at one backend."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from gpujax_web.analysis import trust
from gpujax_web.analysis.cells import Values, start_axes
from gpujax_web.analysis.setup import Setup
from gpujax_web.compiler.program import Program, Rows, take
from gpujax_web.engine import solvers
from gpujax_web.engine.health import Trouble
from gpujax_web.engine.probe import Point, Sample, linearise, rates
from gpujax_web.engine.stepping import Start, Stepper
from gpujax_web.engine.system import System
from gpujax_web.kernels.backends import Backend, for_one_cell
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.model.model import Model

_TRACE = 1e-20  # where a density that starts at 0 and has inflow starts, beside the largest
_NEARLY_ZERO = 1e-100


@dataclasses.dataclass(frozen=True)
class Runner:
    setup: Setup
    backend: Backend = dataclasses.field(default_factory=for_one_cell)
    monitor: Monitor = dataclasses.field(default_factory=Monitor)

    @property
    def model(self) -> Model:
        return self.setup.model

    @property
    def system(self) -> System:
        return self.setup.system

    def on_cpu(self) -> Runner:
        """For checks on the side, which are neither worth a card nor counted as work."""
        return Runner(self.setup, self.backend.on_cpu())

    def uncounted(self) -> Runner:
        """For cells that run a second time."""
        return dataclasses.replace(self, monitor=self.monitor.uncounted())

    def run(self, build: Callable[..., Program], inputs: Any, *key: Hashable) -> Rows:
        """Run ``build(*key)``, where the key begins with a system or its stepper."""
        backend, (subject, *rest) = self.backend, key
        system: Any = getattr(subject, "system", subject)
        if backend.compiler != "xla" and (
            reason := trust.objection(system, self.model, backend.on_cpu())
        ):
            self.monitor.notice(reason)
            backend, system = backend.with_xla(), system.verbatim()
            subject = Stepper(system, subject.method) if isinstance(subject, Stepper) else system
        return backend.run(build, (subject, *rest), inputs, self.monitor)

    def periods(self, p: np.ndarray) -> np.ndarray:
        """Of the forcing, for each row of parameters. Infinite if there is none."""
        period = self.model.forcing_period or np.inf
        if isinstance(period, str):
            return p[:, list(self.model.params).index(period)]
        return np.full(len(p), period)

    def field(self, t: Any, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """At each row of ``x``."""
        points = Sample(np.broadcast_to(t, len(x)), x, p, np.zeros_like(x))
        return self.uncounted().run(rates, points, self.setup.plain).values[0]

    def starts(self, values: Values) -> Start:
        """The engine's inputs for some cells."""
        model = self.model
        p, x = values.table(model.params), values.table(start_axes(model))
        period = self.periods(p)
        settings = (period, model.transient, model.window, self.setup.rtol, self.setup.max_steps)
        start = Start(x, p, *(np.broadcast_to(value, values.count) for value in settings))
        if not model.positive:
            return start
        return start._replace(y=self.system.from_states(self._with_inflow(start)))

    def _with_inflow(self, start: Start) -> np.ndarray:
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
                f, _ = self.on_cpu().linearise(
                    span[cells] * k / tries, x[cells] * factor, start.p[cells]
                )
                fed |= (x[cells] == 0) & (f > _NEARLY_ZERO * 1e20)
            largest = x[cells].max(axis=1, keepdims=True)
            x[cells] = np.where(fed, _TRACE * np.where(largest > 0, largest, 1), x[cells])
            cells = cells[fed.any(axis=1) & (x[cells] == 0).any(axis=1)]
        return x

    def linearise(self, t: Any, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field and its Jacobian at each row of ``x``. Where zeros give 0/0, just beside it."""
        n = x.shape[1]

        def at(points: Point) -> tuple[np.ndarray, np.ndarray]:
            f, columns = self.uncounted().run(linearise, points, self.setup.plain).values
            return f[::n], columns.reshape(-1, n, n).swapaxes(1, 2)

        points = Point(np.broadcast_to(t, len(x)), x, p)
        f, jacobian = at(points)
        again = ~np.isfinite(f.sum(axis=1) + jacobian.sum(axis=(1, 2))) & (x == 0).any(axis=1)
        if again.any():
            beside = points._replace(x=np.where(x == 0, _NEARLY_ZERO, x))
            f[again], jacobian[again] = at(take(beside, again))
        return f, jacobian

    def integrate(self, build: Callable[..., Program], inputs: Any, *key: Hashable) -> Rows:
        """Run ``build(stepper, *key)``, and again with an implicit solver where cells are stiff."""
        rows = self.run(build, inputs, Stepper(self.system, self.setup.method), *key)
        stiff = np.unique(rows.cell[rows.values.trouble == Trouble.STIFF])
        if not len(stiff):
            return rows
        stepper = Stepper(self.system, solvers.Method(solvers.STIFF))
        again = self.uncounted().run(build, take(inputs, stiff), stepper, *key)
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

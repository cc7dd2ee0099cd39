"""Puts a model's cells on the engine, at one backend."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from gpujax_web.backends.dispatch import Backend, for_one_cell
from gpujax_web.backends.monitor import Monitor, in_threads
from gpujax_web.compiler import links
from gpujax_web.compiler.overlay import Overlay
from gpujax_web.compiler.program import Program, Rows, concatenated, take
from gpujax_web.execution import trust
from gpujax_web.execution.grid import Values, numbers_of, start_axes
from gpujax_web.execution.setup import Setup
from gpujax_web.integrate import solvers
from gpujax_web.integrate.coordinates import TURN
from gpujax_web.integrate.health import StatusCode
from gpujax_web.integrate.probe import EvaluationPoint, Sample, diffusion_term, linearise, rates
from gpujax_web.integrate.state import Start
from gpujax_web.integrate.stepping import Stepper
from gpujax_web.integrate.system import Roots, System
from gpujax_web.model.model import Model, densities_of
from gpujax_web.model.parameters import axis_name
from gpujax_web.shapes import Column, Matrices, States

T = TypeVar("T")

NEARLY_ZERO = 1e-100
_PART, _LEAST_PART = 2**22, 64  # numbers, and cells, of work on the host at one time
_EACH = slice(None)
# A list of links is quicker for a matrix of so many entries, of which under this share is not 0.
_LARGE, _SPARSE = 200, 0.4
_HUGE = 2000  # entries, from which that holds even if each lane follows a list of its own
# A switch's layer is this many times rtol wide, so that steps resolve it; within limits that keep
# it clear of rounding, and its bias small.
_LAYER, _THINNEST, _THICKEST = 10, 1e-7, 1e-3


def _start(inputs: tuple[object, ...]) -> Start[np.ndarray]:
    return jax.tree.leaves(inputs, lambda part: isinstance(part, Start))[0]


def _sparse(model: Model, p: Overlay, on_a_gpu: bool = False) -> links.Linked:
    """The matrices that are better held as links, for cells with these parameters.

    On a card even a dense one is, since a copy for each thread would not stay in its caches.
    """
    found, first = [], 0
    for value in map(np.asarray, model.params.values()):
        place, first = links.Place(first, value.shape), first + value.size
        if value.ndim == 2 and value.size >= _LARGE and len(p):
            sparse = np.mean(p[:1].distinct(place.entries)[0] != 0) < _SPARSE
            if (sparse and value.size >= _HUGE) or (
                (sparse or on_a_gpu) and (p.distinct(place.entries)[0] == value.ravel()).all()
            ):
                found.append(place)
    return tuple(found)


@dataclasses.dataclass(frozen=True)
class Runner:
    setup: Setup
    backend: Backend = dataclasses.field(default_factory=for_one_cell)
    monitor: Monitor = dataclasses.field(default_factory=Monitor)
    form: System | None = None  # of the setup's system, if another is wanted

    @property
    def model(self) -> Model:
        return self.setup.model

    @property
    def system(self) -> System:
        return self.form or self.setup.system

    def on_cpu(self) -> Runner:
        """For checks on the side, which are neither worth a card nor counted as work."""
        return Runner(self.setup, self.backend.on_cpu(), self.monitor.aside(), self.form)

    def in_parts(self, work: Callable[[slice], T], count: int) -> list[T]:
        """For work that holds a matrix for each cell. A card's block has too many cells for that."""
        size = max(_LEAST_PART, _PART // (self.system.n * (self.system.n + 20)))
        firsts, found = iter(range(0, max(count, 1), size)), dict[int, T]()

        def drain(_: int) -> None:
            for first in firsts:
                found[first] = work(slice(first, first + size))

        in_threads(drain, min(self.backend.threads, -(-count // size)), self.monitor)
        return [found[first] for first in sorted(found)]

    def using(self, system: System) -> Runner:
        return dataclasses.replace(self, form=system)

    def uncounted(self) -> Runner:
        """For cells that run a second time."""
        return dataclasses.replace(self, monitor=self.monitor.uncounted())

    def _suited(self, system: System) -> tuple[Backend, System]:
        """XLA and the equations as they are written, where the fast kernels may not run them."""
        backend, checked = self.backend, self.system if system.form.plain else system
        if backend.compiler != "xla" and (
            reason := trust.objection(checked, self.model, backend.on_cpu())
        ):
            self.monitor.notice(reason)
            return backend.with_xla(), system.formed(verbatim=True)
        return backend, system

    def run(
        self,
        build: Callable[..., Program],
        inputs: tuple[object, ...],
        stepper: Stepper,
        *key: Hashable,
    ) -> Rows:
        """Run ``build(stepper, *key)`` on each cell of ``inputs``."""
        (backend, system), start = self._suited(stepper.system), _start(inputs)
        stepper, remembers = dataclasses.replace(stepper, system=system), bool(start.past.size)
        if remembers and backend.compiler != "xla":  # a card's threads have no tapes
            backend = backend.on_cpu()
        addressed = dataclasses.replace(
            stepper,
            linked=_sparse(self.model, Overlay.of(start.p), bool(backend.gpu)),
            addressed=remembers,
        )
        if addressed == stepper or not backend.has_addresses(build, addressed, *key):
            return backend.run(build, (stepper, *key), inputs, self.monitor)
        parts, whole = jax.tree.flatten(inputs, lambda part: isinstance(part, Start))
        p, lists = links.taken_out(Overlay.of(start.p), addressed.linked)
        inputs = jax.tree.unflatten(whole, [start._replace(p=p), *parts[1:]])
        return backend.run(build, (addressed, *key), inputs, self.monitor, lists)

    def solve(self, build: Callable[..., Program], inputs: tuple[object, ...]) -> Rows:
        """Run ``build`` of the user's own equations, which takes no steps."""
        backend, system = self._suited(self.system.plain)
        return backend.run(build, (system,), inputs, self.monitor.uncounted())

    def _probed(
        self,
        build: Callable[..., Program],
        system: System,
        points: EvaluationPoint[np.ndarray] | Sample[np.ndarray],
        cells: np.ndarray | slice = _EACH,
    ) -> Rows:
        """``cells`` says which row of parameters each point has."""
        backend, system = self._suited(system)
        backend = backend.without_gpu()  # one evaluation never repays the way there
        linked = _sparse(self.model, Overlay.of(points.p))
        if linked and not backend.has_addresses(build, system, linked):
            linked = ()
        p, lists = (
            links.taken_out(Overlay.of(points.p), linked) if linked else (points.p, links.NO_LISTS)
        )
        return backend.run(
            build, (system, linked), points._replace(p=p[cells]), self.monitor.uncounted(), lists
        )

    def eigenvalues(
        self,
        jacobians: Matrices,
        x: States,
        p: np.ndarray,
        sizes: States | None = None,
        wanted: Roots = Roots.FIRST,
    ) -> np.ndarray:
        """At fixed points, from their Jacobians in units of ``sizes``. A size of 0 leaves a state out."""
        stepped, n, echoed = self.system.stepped(), self.system.n, jacobians[..., :0]
        if stepped.n > n:
            echoed = self.using(stepped).linearise(0.0, stepped.filled(x), p)[1][:, :n, n:]
        if sizes is not None:
            with np.errstate(all="ignore"):
                echoed = echoed * stepped.filled(sizes)[:, None, n:] / sizes[..., None]
        return self.system.eigenvalues(
            jacobians, np.where(np.isfinite(echoed), echoed, 0), p, wanted
        )

    def periods(self, p: np.ndarray) -> np.ndarray:
        """Of the forcing, for each row of parameters. Infinite if there is none."""
        period = self.model.forcing_period or self.system.own_period
        if isinstance(period, str):
            column = list(numbers_of(self.model)).index(axis_name(period))
            return Overlay.of(p).at(np.array([column]))[:, 0]
        return np.full(len(p), period)

    def field(
        self,
        t: Column | float,
        x: States,
        p: np.ndarray,
        jump: bool = False,
        cells: np.ndarray | slice = _EACH,
    ) -> States:
        """The rates at each row of ``x``, or the change at a ``jump``. ``cells`` picks its row of ``p``."""
        system, p = self.system.plain, self.layered(p, _THINNEST)
        if jump and system.jump:
            p, system = Overlay.of(p).at(np.arange(system.jump.n_params)), system.jump
        points = Sample(np.broadcast_to(t, len(x)), x, p, np.zeros_like(x))
        return self._probed(rates, system, points, cells).values[0]

    def diffusion_terms(
        self, t: Column, x: States, p: np.ndarray, cells: np.ndarray, mix: Column
    ) -> States:
        """How the noise moves each row of ``x``. Each ``mix`` weighs its sources in another way."""
        points = Sample(t, x, self.layered(p, _THINNEST), mix[:, None] + 0 * x)
        return self._probed(diffusion_term, self.system, points, cells).values

    def layered(self, p: np.ndarray, width: float | None = None) -> np.ndarray:
        """With the two further parameters of a field that has switches."""
        if p.shape[1] == self.system.n_params:
            return p
        width = width or float(np.clip(_LAYER * self.setup.rtol, _THINNEST, _THICKEST))
        unit = np.abs(self.model.x0)[~densities_of(self.model)].max(initial=0) or 1
        if isinstance(p, Overlay):
            return p.beside([width, unit])
        return np.hstack([p, np.broadcast_to([width, unit], (len(p), 2))])

    def linearise(
        self, t: Column | float, x: np.ndarray, p: np.ndarray, softness: float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The field and its Jacobian at each row of ``x``. Where zeros give 0/0, just beside it.

        With ``softness``, switches are blended over that relative width.
        """
        n, system, p = x.shape[1], self.system.plain, self.layered(p, softness)

        def at(points: EvaluationPoint[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            f, columns = self._probed(linearise, system, points).values
            return f[::n], columns.reshape(-1, n, n).swapaxes(1, 2)

        points = EvaluationPoint(np.broadcast_to(t, len(x)), x, p)
        f, jacobian = at(points)
        again = ~np.isfinite(f.sum(axis=1) + jacobian.sum(axis=(1, 2))) & (x == 0).any(axis=1)
        if again.any():
            beside = points._replace(x=np.where(x == 0, NEARLY_ZERO, x))
            f[again], jacobian[again] = at(take(beside, again))
        return system.net(f), jacobian

    def stepper(self, inputs: tuple[object, ...], system: System | None = None) -> Stepper:
        return Stepper(
            system or self.system.stepped(), self.setup.method, _start(inputs).invariants.shape[1]
        )

    def integrate(
        self,
        build: Callable[..., Program],
        inputs: tuple[object, ...],
        *key: Hashable,
        by: Stepper | None = None,
    ) -> Rows:
        """Run ``build(stepper, *key)``, and again by other means where cells are in such trouble."""
        stepper = by or self.stepper(inputs)
        rows, others = self.run(build, inputs, stepper, *key), {}
        if not rows.values.status_code.any():
            return rows
        if not stepper.method.implicit:
            others[StatusCode.STIFF] = dataclasses.replace(
                stepper, method=solvers.Method(solvers.STIFF)
            )
        if stepper.system.structure.formula and not stepper.system.form.deep:
            deep = stepper.system.formed(deep=True)
            others[StatusCode.TOO_DEEP] = dataclasses.replace(stepper, system=deep)
        if (rows.values.status_code == StatusCode.CROWDED).any() and (
            roomier := stepper.system.roomier()
        ):
            others[StatusCode.CROWDED] = dataclasses.replace(stepper, system=roomier)
        for status_code, other in others.items():
            if len(cells := np.unique(rows.cell[rows.values.status_code == status_code])):
                again = self.uncounted().integrate(build, take(inputs, cells), *key, by=other)
                parts = (
                    take(rows, ~np.isin(rows.cell, cells)),
                    again._replace(cell=cells[again.cell]),
                )
                rows = concatenated(parts)
                rows = take(rows, np.argsort(rows.cell, kind="stable"))
        return rows

    def unchanged_by_a_turn(self) -> np.ndarray:
        """The signed states that the field depends on, but only as it would on angles."""
        n, p = self.system.n, np.array([list(numbers_of(self.model).values())])
        rng = np.random.default_rng(0)
        shifts = np.vstack([np.zeros(n), np.eye(n), TURN * np.eye(n)])
        x = np.abs(self.model.x0) * 0.7 + rng.uniform(0.01, 0.5, (4, n)) + shifts[:, None]
        x = x.reshape(-1, n)
        f = self.field(self.system.instants(np.array([0.3])), x, np.repeat(p, len(x), axis=0))
        f = f.reshape(len(shifts), -1, n)
        change = np.abs(self.system.net(f[1:] - f[0]))
        same = ~(change > 1e-8 * np.abs(f[0]) + 1e-10 * np.abs(f[0]).max()).any(axis=(1, 2))
        return same[n:] & (~same[:n] | self.system.angles) & ~self.system.densities

    def check_angles(self) -> None:
        if (
            self.system.angles.any()
            and (wrong := self.system.angles & ~self.unchanged_by_a_turn()).any()
        ):
            raise ValueError(
                f"The field changes when 2π is added to {self.model.species[wrong.argmax()]!r}. Measure "
                "that state in radians, or name it in signed= and not in angles=."
            )

    def check_forcing(self, values: Values) -> None:
        """Regimes are defined only for a field that is constant in time, or repeats as declared."""
        if not self.system.reads_time:
            return
        if self.model.forcing_period is None:
            raise ValueError(
                "The field depends on t, but the model has no forcing_period. Build it with "
                "gw.Model(..., forcing_period=...), a number or a parameter's name."
            )
        p = values.table(numbers_of(self.model))
        x = values.table(start_axes(self.model)) * 0.7 + 0.01
        period = self.periods(p)
        times = np.random.default_rng(0).uniform(0, 3, (8, 1)) * period
        times = self.system.instants(times)
        now, later = (
            np.array([self.field(t + shift * period, x, p) for t in times]) for shift in (0, 1)
        )
        swing = np.ptp(now, axis=0) + 1e-6 * np.abs(now).max(axis=0)
        if (np.abs(later - now) > 1e-4 * swing).any():
            raise ValueError(
                f"The field does not repeat after forcing_period={self.model.forcing_period!r}. Give "
                "the exact period, such as 2 * math.pi / omega, after which all forcing repeats."
            )

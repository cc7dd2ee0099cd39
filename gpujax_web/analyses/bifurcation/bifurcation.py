"""``bifurcation``: the points of an orbit diagram."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
import xarray as xr

from gpujax_web.analyses.bifurcation import crossings
from gpujax_web.analyses.bifurcation.carry import with_carried_states
from gpujax_web.analyses.regimes import regions, shared_starts
from gpujax_web.backends import interrupts
from gpujax_web.compiler.program import concatenated, precision
from gpujax_web.execution import ensemble
from gpujax_web.execution.analysis import (
    CellAnalysis,
    Coordinates,
    Footprint,
)
from gpujax_web.execution.executor import execute
from gpujax_web.execution.grid import Grid, Values, lattice, numbers_of
from gpujax_web.execution.progress import Progress
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import MAX_STEPS, Setup, Starts
from gpujax_web.integrate.solvers import Solver
from gpujax_web.integrate.system import Ability
from gpujax_web.model import checks, limits, parameters
from gpujax_web.model.model import Model
from gpujax_web.results.layout import STATUS, Variable
from gpujax_web.results.saved import FilePath
from gpujax_web.shapes import (
    Attributes,
    Axes,
    Initial,
    Named,
    Scalar,
    Table,
)
from gpujax_web.trajectories.starts import start_off_symmetry

if TYPE_CHECKING:
    from distributed import Client

Level: TypeAlias = float | Callable[[Named], float | Scalar]
_BLOCK = 512
_NAMES = (
    "maxima",
    "minima",
    "crossings",
    "iterates",
    "status",
    "species",
    "point",
    "start",
    "start_state",
)


def _levels(model: Model, values: Values, level: Level, density: bool) -> np.ndarray:
    """Return the section's level in each cell, in the integrator's coordinates. NaN is never crossed."""
    if callable(level):
        with precision():
            cells = values.table(numbers_of(model))
            levels = np.array([float(level(parameters.shaped(model.params, p))) for p in cells])
    else:
        lowest = 0 if density else -np.inf
        levels = np.full(values.count, checks.number("The section's level", level, above=lowest))
    return np.log(np.where(levels > 0, levels, np.nan)) if density else levels


@dataclasses.dataclass(frozen=True)
class _Bifurcation(CellAnalysis):
    name = "bifurcation"

    points: int
    direction: int
    section: str | None = None  # a species, or "season"
    level: Level | None = None  # of that species

    @property
    def _iterated(self) -> bool:
        return not self.setup.system.can(Ability.SECTION)

    def variables(self) -> dict[str, Variable]:
        start = () if self.setup.starts is None else ("start",)
        names = ["crossings"] if self.section is not None else ["maxima", "minima"]
        if self._iterated and self.section is None:
            names.append("iterates")
        each = Variable(dims=(*start, "species", "point"))
        return dict.fromkeys(names, each) | {"status": STATUS._replace(dims=start)}

    def sizes(self) -> dict[str, int]:
        return super().sizes() | {"point": self.points, "start": shared_starts.count(self.setup)}

    def coordinates(self) -> Coordinates:
        return super().coordinates() | shared_starts.coordinates(self.setup)

    def attributes(self, varied: Collection[str]) -> Attributes:
        section = {} if self.section is None else {"section": self.section}
        return section | super().attributes(varied)

    def settings(self, grid: Grid) -> dict[str, object]:
        levels = None
        if self.level is not None:  # a function is known by its values
            found = _levels(self.setup.model, grid.probes(), self.level, density=False)
            levels = [f"{level:.10g}" for level in found]
        own = {"points": self.points, "direction": self.direction}
        return own | {"section": self.section, "level": levels}

    def footprint(self) -> Footprint:
        n, starts = len(self.setup.model.species), max(shared_starts.count(self.setup), 1)
        return Footprint(n * n * self.points * starts, cpu_block=max(_BLOCK // starts, 1))

    def prepared(self, grid: Grid, store: FilePath | None) -> Self:
        return dataclasses.replace(self, setup=shared_starts.drawn(self.setup, grid, store))

    def compute(self, runner: Runner, values: Values) -> Table:
        if self.setup.carry:  # a block is then whole lines, whose events may not all fit in memory
            values = with_carried_states(runner, values)
            parts = np.array_split(np.arange(values.count), 1 + values.count // _BLOCK)
            return concatenated([self._events(runner, values.take(cells)) for cells in parts])
        if self.setup.starts is None:
            return self._events(runner, values)
        found = self._events(runner, regions.in_each_cell(runner, values, self.setup.states))
        return {name: it.reshape(values.count, -1, *it.shape[1:]) for name, it in found.items()}

    def _events(self, runner: Runner, values: Values) -> Table:
        if self.section is not None and self.level is None:
            return crossings.at_each_season(runner, values, self.points)
        species = self.setup.model.species
        # A map reports every generation, and needs several for each extremum.
        across = np.array([self._iterated or name == self.section for name in species], float)
        kept = 4 * self.points + 2 if self._iterated else self.points
        level = 1.0 if self.level is None else self.level
        each = np.ones(values.count)
        wanted = crossings.Wanted(
            start=start_off_symmetry(runner, values),
            across=np.outer(each, across),
            level=_levels(runner.model, values, level, bool(across @ runner.system.densities)),
            direction=self.direction * each,
            points=kept * each,
        )
        found = crossings.collect(runner, wanted, kept, every_step=self._iterated)
        return crossings.of_a_map(found, self.points) if self._iterated else found


def _checked_section(setup: Setup, section: object) -> tuple[str | None, Level | None]:
    """Return the section's species and level; ``("season", None)``; or ``(None, None)``."""
    if section is None:
        return None, None
    if isinstance(section, str) and section == "season":
        if setup.model.forcing_period is None:
            raise ValueError(
                "section='season' needs a model with a forcing_period. Give a species and its level."
            )
        return "season", None
    setup.system.require(Ability.SECTION)
    if not isinstance(section, Mapping) or len(section) != 1:
        raise ValueError(
            f"section must be one species and its level, as {{'C': 0.2}}, or 'season', not {section!r}."
        )
    ((name, level),) = section.items()
    checks.index_of("species", name, setup.model.species)
    if not callable(level):
        checks.number("The section's level", level, above=-np.inf)
    return name, level


@interrupts.never_lost()
def bifurcation(
    model: Model | Sequence[Model],
    axes: Axes,
    *,
    section: Mapping[str, Level] | str | None = None,
    direction: int = 1,
    points: int = 100,
    params: Mapping[str, float] | None = None,
    x0: Initial | None = None,
    transient: float | None = None,
    window: float | None = None,
    rtol: float = 1e-8,
    solver: Solver | None = None,
    max_steps: int = MAX_STEPS,
    starts: Starts | None = None,
    carry: str | None = None,
    progress: Progress = False,
    store: FilePath | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    """Find the local extrema after the transient, or the crossings of a Poincaré section.

    Parameters
    ----------
    model, axes, params, x0, transient, window, rtol, solver, max_steps, carry, progress, store, client
        As for ``sweep``.
    starts
        As for ``sweep``. They add a dimension ``start``, and are drawn in one diagram.
    section
        ``{species: level}``, where the level is a number or a function of the parameter dict; or
        ``"season"``, for the state as each forcing period begins.
    direction
        Crossings on the way up (1), on the way down (-1), or both (0).
    points
        The most to keep for each cell and species.

    Returns
    -------
    xarray.Dataset
        ``maxima`` and ``minima``, or ``crossings``, over the axes, ``species`` and ``point``, in
        order of time and padded with NaN; and ``status``. All are interpolated within steps. A map also has
        ``iterates``, its first generations after the transient.

    Examples
    --------
    >>> ds = gw.bifurcation(gw.models.tritrophic_chain(), {"K": [0.6]})
    >>> round(float(ds.maxima.sel(species="C").max()), 4)
    0.125
    """
    setup = Setup.of(
        model,
        params=params,
        x0=x0,
        transient=transient,
        window=window,
        rtol=rtol,
        solver=solver,
        max_steps=max_steps,
        starts=starts,
        several=True,
    )
    if len({alone.system.can(Ability.SECTION) for alone in ensemble.members(setup)}) > 1:
        raise ValueError("Maps and flows have different diagrams. Pass a list of one kind.")
    grid = lattice(setup.model, axes, params, (*_NAMES, *ensemble.reserved(setup)))
    setup = shared_starts.with_carry(setup, grid, carry)
    points = limits.within("points", checks.count("points", points))
    if direction not in (1, -1, 0):
        raise ValueError(f"direction must be 1 (up), -1 (down) or 0 (both), not {direction!r}.")
    analysis = _Bifurcation(setup, points, int(direction), *_checked_section(setup, section))
    return execute(analysis, grid, progress=progress, store=store, client=client)

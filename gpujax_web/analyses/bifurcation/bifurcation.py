"""``bifurcation``: the points of an orbit diagram."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Float

from gpujax_web.analyses.bifurcation.carry import handed_on
from gpujax_web.analyses.regimes import regions
from gpujax_web.backends import interrupts
from gpujax_web.compiler.program import Program, Review, precision
from gpujax_web.execution import study
from gpujax_web.execution.grid import Grid, Values, lattice, numbers_of
from gpujax_web.execution.lattice import Lattice
from gpujax_web.execution.memory import check_memory
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import MAX_STEPS, Setup, Starts
from gpujax_web.integrate.health import status_of
from gpujax_web.integrate.observers import turns_at_a_jump
from gpujax_web.integrate.solvers import Solver
from gpujax_web.integrate.state import IntegratorState, Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import Ability, System
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.model import checks, limits, parameters
from gpujax_web.model.model import Model
from gpujax_web.results import provenance, reporting
from gpujax_web.results.layout import STATUS, Status
from gpujax_web.shapes import (
    Attributes,
    Axes,
    Flag,
    Initial,
    Leaf,
    Mask,
    Named,
    Scalar,
    Table,
    Vector,
)
from gpujax_web.trajectories.sampling import sample_trajectory
from gpujax_web.trajectories.starts import apart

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


class _Wanted(NamedTuple, Generic[Leaf]):
    start: Start[Leaf]
    across: Float[Leaf, " state"]  # 1 for the section's species; all 0 if extrema are wanted
    level: Float[Leaf, ""]
    direction: Float[Leaf, ""]
    points: Float[Leaf, ""]


class _Event(NamedTuple):
    status_code: Scalar
    peak: Mask
    trough: Mask
    crossing: Flag
    high: Vector  # each species at its peak, or the state at the crossing
    low: Vector
    final: Vector


_Cell: TypeAlias = tuple[
    Trajectory, IntegratorState, _Wanted, Float[Array, "2 state"]
]  # counts of events


def _crossing(
    system: System, wanted: _Wanted, before: IntegratorState, after: IntegratorState, h: Scalar
) -> tuple[Flag, Vector]:
    """Whether the step crossed the section in the right direction, and the state there."""

    def side(y: Vector) -> Scalar:
        return (wanted.across * system.wrapped(y - wanted.level)).sum()

    side0, side1 = side(before.y), side(after.y)
    share = side0 / (side0 - side1)
    for _ in range(6):
        share = jnp.clip(
            share + side(system.between(before.state, after.state, h, share)) / (side0 - side1),
            0,
            1,
        )
    crossed = ((side0 < 0) != (side1 < 0)) & (wanted.direction * (side1 - side0) >= 0)
    crossed &= (jnp.abs(side1 - side0) < np.pi) | ~(wanted.across * system.angles).any()
    return crossed, jnp.where(
        wanted.across > 0, wanted.level, system.between(before.state, after.state, h, share)
    )


def _events(stepper: Stepper) -> Program:
    n, stepper = stepper.system.visible, dataclasses.replace(stepper, exact_tangents=False)

    def begin(wanted: _Wanted) -> _Cell:
        v = Trajectory.begin(stepper, wanted.start, wanted.start.transient + wanted.start.window)
        across = jnp.pad(wanted.across, (0, stepper.system.n - n))
        return (
            v,
            v.m._replace(past=None),
            wanted._replace(start=v.start, across=across),
            jnp.zeros((2, n)),
        )

    def review(state: _Cell) -> Review:
        v, before, wanted, counts = state
        stepped, on_section = v.m, wanted.across.sum() > 0
        v, problem, _ = v.review(stepper)
        room = (before.t >= v.start.transient) & (counts < wanted.points)
        rising, risen, h = before.g > 0, stepped.g > 0, stepped.clock.elapsed
        turns = jnp.stack([rising & ~risen, ~rising & risen])
        high = low = stepper.system.between(
            before.state, stepped.state, h, before.g / (before.g - stepped.g)
        )
        if stepper.system.stops:
            high = jnp.where(turns[0], high, jnp.maximum(stepped.y, v.m.y))
            low = jnp.where(turns[1], low, jnp.minimum(stepped.y, v.m.y))
            turns |= jnp.stack(turns_at_a_jump(stepped, v.m))
        peak, trough = room & ~on_section & turns[:, :n]
        crossed, point = _crossing(stepper.system, wanted, before, stepped, h)
        crossed &= room[0, 0] & on_section
        if not stepper.system.can(Ability.SECTION):  # every generation is reported
            crossed, point = room[0, 0], stepped.y
        high = jnp.where(on_section, point, high)
        counts += jnp.stack([peak, trough]) | crossed
        done = v.arrived | (problem > 0) | (counts >= wanted.points).all()
        v = v.towards(stepper, v.until)
        row = _Event(problem, peak, trough, crossed, high[:n], low[:n], v.m.y[:n])
        return Review(
            (v, v.m._replace(past=None), wanted, counts), row, (peak | trough).any() | crossed, done
        )

    inputs = _Wanted(stepper.inputs, shape(n), shape(), shape(), shape())
    return Program(inputs, begin, lambda s: (s[0].step(stepper), *s[1:]), review, 1)


def _levels(model: Model, values: Values, level: Level, density: bool) -> np.ndarray:
    """The section's level in each cell, in the engine's coordinates. NaN is never crossed."""
    if callable(level):
        with precision():
            cells = values.table(numbers_of(model))
            levels = np.array([float(level(parameters.shaped(model.params, p))) for p in cells])
    else:
        lowest = 0 if density else -np.inf
        levels = np.full(values.count, checks.number("The section's level", level, above=lowest))
    return np.log(np.where(levels > 0, levels, np.nan)) if density else levels


def _padded(cell: np.ndarray, values: np.ndarray, count: int, points: int) -> np.ndarray:
    """Values sorted by cell, as a row for each cell that ends in NaN."""
    rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
    table = np.full((count, points), np.nan)
    table[cell[rank < points], rank[rank < points]] = values[rank < points]
    return table


def _collect(runner: Runner, wanted: _Wanted[np.ndarray], points: int) -> dict[str, np.ndarray]:
    rows = runner.integrate(_events, wanted)
    (cell, events), last = rows, rows.last
    status = status_of(events.status_code[last])
    system = runner.system
    high, low, final = (
        system.to_states(system.wrapped(y)) for y in (events.high, events.low, events.final[last])
    )
    if wanted.across.any():
        marks = {"crossings": np.broadcast_to(events.crossing[:, None], high.shape)}
    else:
        marks = {"maxima": events.peak, "minima": events.trough}
    found = {"status": status}
    for name, marked in marks.items():
        columns = zip(marked.T > 0, (low if name == "minima" else high).T, strict=True)
        table = np.stack([_padded(cell[m], v[m], len(last), points) for m, v in columns], axis=1)
        if name != "crossings":  # a species that never turns is shown where it ends
            table[..., 0] = np.where(np.isnan(table[..., 0]), final, table[..., 0])
        table[status != Status.OK] = np.nan
        found[name] = table
    return found


def _seasons(runner: Runner, values: Values, points: int) -> Table:
    start, system = apart(runner, values), runner.system
    counts = np.floor(start.window / start.period).clip(1, points)
    seen = sample_trajectory(
        runner,
        start,
        first=start.period * np.ceil(start.transient / start.period),
        gap=0,
        count=counts,
    )
    x = system.to_states(system.wrapped(seen.y[..., : system.n]))
    x = np.where((np.arange(x.shape[1]) < counts[:, None])[..., None], x, np.nan)
    x = np.pad(x, [(0, 0), (0, points - x.shape[1]), (0, 0)], constant_values=np.nan)
    return {"crossings": x.swapaxes(1, 2), "status": status_of(seen.status_code)}


def _of_a_map(found: dict[str, np.ndarray], points: int) -> dict[str, np.ndarray]:
    """The first generations, and the extrema among more of them."""
    x = found.pop("crossings")
    rising = np.diff(x) > 0
    for name, turns in {
        "maxima": rising[..., :-1] & ~rising[..., 1:],
        "minima": ~rising[..., :-1] & rising[..., 1:],
    }.items():
        order = np.argsort(~turns, axis=-1, kind="stable")[..., :points]
        found[name] = np.take_along_axis(np.where(turns, x[..., 1:-1], np.nan), order, -1)
        found[name][..., 0] = np.where(turns.any(axis=-1), found[name][..., 0], x[..., 0])
    return found | {"iterates": x[..., :points]}


@interrupts.heard()
def bifurcation(
    model: Model,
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
) -> xr.Dataset:
    """Local extrema after the transient, or the crossings of a Poincaré section.

    Parameters
    ----------
    model, axes, params, x0, transient, window, rtol, solver, max_steps, carry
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
        model, params=params, x0=x0, transient=transient, window=window, rtol=rtol, solver=solver,
        max_steps=max_steps, starts=starts,
    )  # fmt: skip
    model, n = setup.model, len(model.species)
    cells = lattice(model, axes, params, _NAMES)
    setup = study.with_carry(setup, cells, carry)
    points = limits.within("points", checks.count("points", points))
    if direction not in (1, -1, 0):
        raise ValueError(f"direction must be 1 (up), -1 (down) or 0 (both), not {direction!r}.")
    attrs: Attributes = {}
    level: Level = 1.0
    across = np.zeros(n)
    if seasonal := isinstance(section, str) and section == "season":
        if model.forcing_period is None:
            raise ValueError(
                "section='season' needs a model with a forcing_period. Give a species and its level."
            )
        attrs["section"] = "season"
    elif section is not None:
        setup.system.require(Ability.SECTION)
        if not isinstance(section, Mapping) or len(section) != 1:
            raise ValueError(
                f"section must be one species and its level, as {{'C': 0.2}}, or 'season', not {section!r}."
            )
        ((name, level),) = section.items()
        attrs["section"] = name
        across[checks.index_of("species", name, model.species)] = 1
    iterated = not setup.system.can(Ability.SECTION)
    states = None if starts is None else study.drawn(setup, cells)
    check_memory(
        cells.count * (1 if states is None else len(states)),
        32 * n * points,
        "Use fewer cells or points.",
    )

    def block(runner: Runner, values: Values) -> Table:
        values = values if states is None else regions.in_each_cell(runner, values, states)
        if seasonal:
            return _seasons(runner, values, points)
        each, marked = np.ones(values.count), across + iterated
        levels = _levels(model, values, level, bool(marked @ runner.system.densities))
        kept = 4 * points + 2 if iterated else points
        wanted = _Wanted(
            apart(runner, values),
            np.outer(each, marked),
            levels,
            direction * each,
            kept * each,
        )
        found = _collect(runner, wanted, kept)
        return _of_a_map(found, points) if iterated else found

    job = Lattice(setup, cells)
    if setup.carry:
        runner = Runner(setup, job.backends[0], job.monitor)
        runner.check_angles()
        values = handed_on(runner, cells, setup.carry)
        parts = [
            block(runner, values.take(it))
            for it in np.array_split(np.arange(cells.count), 1 + cells.count // _BLOCK)
        ]
    else:
        parts = job.map(
            block, max(_BLOCK // (1 if states is None else len(states)), 1), 8 * n * n * points
        )
    if states is not None:
        cells = Grid(
            cells.sizes | {"start": len(states)},
            cells.coords | {"start": ("start", np.arange(len(states)))},
        )
    attrs |= job.describe("bifurcation")
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    status = found.pop("status")
    reporting.warn_of(reporting.count_statuses(status))
    variables: dict[str, Any] = {
        name: cells.shaped(table, "species", "point") for name, table in found.items()
    }
    variables["status"] = *cells.shaped(status), STATUS.attrs
    ds = xr.Dataset(variables, {**cells.coords, "species": list(model.species)}, attrs)
    if states is not None:
        ds = ds.assign_coords(start_state=(("start", "species"), states))
    return provenance.named(ds, model)

"""Finds an orbit's local extrema, or its crossings of a Poincaré section, within the solver's steps."""

from __future__ import annotations

import dataclasses
from typing import Generic, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.program import Program, Review
from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.health import status_of
from gpujax_web.integrate.observers import turns_at_a_jump
from gpujax_web.integrate.state import IntegratorState, Start
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.integrate.system import System
from gpujax_web.integrate.trajectory import Trajectory
from gpujax_web.results.layout import Status
from gpujax_web.shapes import (
    Flag,
    Leaf,
    Mask,
    Scalar,
    Table,
    Vector,
)
from gpujax_web.trajectories.sampling import sample_trajectory
from gpujax_web.trajectories.starts import start_off_symmetry

_ITERATIONS = 6  # of the chord method, on a step's interpolant


class Wanted(NamedTuple, Generic[Leaf]):
    """One cell's inputs."""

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
    Trajectory, IntegratorState, Wanted, Float[Array, "2 state"]
]  # counts of events


def _crossing(
    system: System, wanted: Wanted, before: IntegratorState, after: IntegratorState, h: Scalar
) -> tuple[Flag, Vector]:
    """Return whether the step crossed the section in the right direction, and the state there.

    The share ``s`` of the step solves ``side(y(s)) = 0`` on its interpolant, by the chord method:
    ``s <- s + side(y(s)) / (side(y(0)) - side(y(1)))``.
    """

    def side(y: Vector) -> Scalar:
        return (wanted.across * system.wrapped(y - wanted.level)).sum()

    side0, side1 = side(before.y), side(after.y)
    share = side0 / (side0 - side1)
    for _ in range(_ITERATIONS):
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


def events_program(stepper: Stepper, every_step: bool = False) -> Program:
    """Build the program that takes one step in each round, and reports the events after the transient.

    A species has an extremum where its rate changes sign, which is located by linear interpolation.
    """
    n, stepper = stepper.system.visible, dataclasses.replace(stepper, exact_tangents=False)

    def begin(wanted: Wanted) -> _Cell:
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
        if every_step:  # as of a map, whose every generation is reported
            crossed, point = room[0, 0], stepped.y
        high = jnp.where(on_section, point, high)
        counts += jnp.stack([peak, trough]) | crossed
        done = v.arrived | (problem > 0) | (counts >= wanted.points).all()
        v = v.towards(stepper, v.until)
        row = _Event(problem, peak, trough, crossed, high[:n], low[:n], v.m.y[:n])
        return Review(
            (v, v.m._replace(past=None), wanted, counts), row, (peak | trough).any() | crossed, done
        )

    inputs = Wanted(stepper.inputs, shape(n), shape(), shape(), shape())
    return Program(inputs, begin, lambda s: (s[0].step(stepper), *s[1:]), review, 1)


def _padded(cell: np.ndarray, values: np.ndarray, count: int, points: int) -> np.ndarray:
    """Arrange values that are sorted by cell as a row for each cell that ends in NaN."""
    rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
    table = np.full((count, points), np.nan)
    table[cell[rank < points], rank[rank < points]] = values[rank < points]
    return table


def collect(runner: Runner, wanted: Wanted[np.ndarray], points: int, every_step: bool) -> Table:
    """Return ``status``, and the first ``crossings`` or ``maxima`` and ``minima`` by cell and species."""
    rows = runner.integrate(events_program, wanted, every_step)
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


def at_each_season(runner: Runner, values: Values, points: int) -> Table:
    """Return the stroboscopic section: the state as each forcing period after the transient begins."""
    start, system = start_off_symmetry(runner, values), runner.system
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


def of_a_map(found: dict[str, np.ndarray], points: int) -> dict[str, np.ndarray]:
    """Turn a map's generations into its first ``iterates``, and the extrema among all of them."""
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

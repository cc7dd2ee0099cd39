"""Computes all the cells of a study: checks them, shares them out, and collects the result."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from gpujax_web.analyses.regimes import regions
from gpujax_web.analyses.regimes.classify import PLACE
from gpujax_web.backends import dispatch
from gpujax_web.backends.monitor import Monitor
from gpujax_web.execution import blocks, cluster, ensemble, identity
from gpujax_web.execution.grid import (
    Grid,
    Values,
    checked_name,
    checked_values,
    numbers_of,
    start_axes,
)
from gpujax_web.execution.jobs import job_of
from gpujax_web.execution.memory import Memory, bytes_per_cell, check_memory
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import Setup
from gpujax_web.model import checks, limits
from gpujax_web.model.parameters import axis_name
from gpujax_web.results import layout, provenance, reporting, saved
from gpujax_web.trajectories import starts

if TYPE_CHECKING:
    from distributed import Client


Progress: TypeAlias = bool | Callable[[int, int], object]
Place: TypeAlias = str | os.PathLike[str]


def drawn(setup: Setup, cells: Grid, store: Place | None = None) -> np.ndarray:
    """The starts. A store keeps its own, which another release or another CPU might not draw again."""
    assert setup.starts is not None
    if varied := [k for k in cells.coords if k in start_axes(setup.model)]:
        raise ValueError(f"starts= and the axis {varied[0]!r} both set the start. Use one of them.")
    if not isinstance(count := regions.listed(setup.model, setup.starts), int):
        return count
    if any(other.x0 != setup.model.x0 for other in setup.models):
        raise ValueError(
            "These models differ in x0, and starts= is the same for all. Give it as a list."
        )
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, ImportError):
        if store and os.path.isdir(store):
            stored = np.array(saved.coordinate(store, "start_state"))
            if len(stored) == count:
                return stored
    parts = ensemble.parts(setup, regions.scouts(cells))
    tops = np.max([regions.reach(Runner(alone), values) for alone, values, _ in parts], axis=0)
    return regions.spread(Runner(setup), tops, count)


def variables(setup: Setup) -> dict[str, layout.Variable]:
    return job_of(setup).variables(setup)


def with_carry(setup: Setup, cells: Grid, carry: str | None) -> Setup:
    if carry is None:
        return setup
    if not isinstance(carry, str):
        raise TypeError(f"carry must be the name of an axis, such as carry='K', not {carry!r}.")
    checks.index_of(
        "axis in carry",
        name := axis_name(carry.replace(", ", ",") if "[" in carry else carry),
        list(cells.sizes),
    )
    if setup.starts is not None:
        raise ValueError("carry= and starts= both set the start. Use one of them.")
    x0, p = (Values(1, {}).table(it(setup.model)) for it in (start_axes, numbers_of))
    if name in start_axes(setup.model) and not starts.invariants(Runner(setup), x0, p).size:
        raise ValueError(
            f"A carried state takes the place of {name!r}. Carry along a parameter instead."
        )
    return dataclasses.replace(setup, carry=name)


def reserved(setup: Setup) -> set[str]:
    extra = () if setup.starts is None else ("start", "start_state")
    return {*variables(setup), "species", *extra, *(ensemble.RESERVED if setup.models else ())}


def _skeleton(setup: Setup, cells: Grid, kind: str, device: str) -> xr.Dataset:
    """The result without its variables."""
    coords: dict[str, Any] = {dim: np.arange(size) for dim, size in cells.sizes.items()}
    coords |= {**cells.coords, "species": list(setup.model.species)}
    coords |= ensemble.coordinates(setup, cells)
    if setup.starts is not None:
        coords["start"] = np.arange(len(setup.states))
        coords["start_state"] = ("start", "species"), setup.states
    ds = xr.Dataset(coords=coords, attrs=identity.description(setup, kind, cells.coords, device))
    return provenance.named(ds, setup.model)


def check(setup: Setup, cells: Grid) -> None:
    """What can be told wrong with each set of equations before any work."""
    job = job_of(setup)
    others = {*job.inputs, *([ensemble.DIMENSION] if setup.models else [])}
    for alone in ensemble.members(setup):
        alone.traced_measures  # noqa: B018 (checks them)
        for name, (_, values) in cells.coords.items():
            if name not in others:
                checked_values(alone.model, checked_name(alone.model, name, (), ()), values)
        Runner(alone).check_angles()
        if job.labels:
            Runner(alone).check_forcing(
                cells.values(np.linspace(0, cells.count - 1, 16).astype(int))
            )


@contextlib.contextmanager
def progress_monitor(
    progress: Progress, total: int, done: int, device: str, unit: str = "cell"
) -> Iterator[Monitor]:
    shown = bool(progress) and not callable(progress)
    # A log keeps every state of the bar, so it gets one a minute.
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    pace = {"mininterval": 0.1 if live else 60, "maxinterval": 10 if live else 600}
    with tqdm(total=total, initial=done, desc=device, unit=unit, disable=not shown, **pace) as bar:

        def advance(cells: int) -> None:
            nonlocal done
            done += cells
            bar.set_description_str(monitor.device, refresh=False)
            bar.update(cells)
            if callable(progress):
                progress(done, total)

        yield (monitor := Monitor(advance, reporting.warner(), device))


def run(
    setup: Setup,
    cells: Grid,
    kind: str,
    *,
    progress: Progress,
    store: Place | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    if store is None:  # before anything is compiled
        given = 0 if setup.starts is None else regions.listed(setup.model, setup.starts)
        sizes = {
            "species": len(setup.model.species),
            "start": given if isinstance(given, int) else len(given),
        }
        size = bytes_per_cell(sizes, variables(setup))
        check_memory(
            cells.count, size, "Pass store='run.zarr' to write it to disk, or use fewer cells."
        )
    limits.within("cells", cells.count)
    check(setup, cells)
    if setup.starts is not None:
        setup = dataclasses.replace(setup, starts=drawn(setup, cells, store))
    whole = list(cells.sizes).index(setup.carry) if setup.carry else None

    def values(numbers: np.ndarray) -> Values:
        found = cells.values(numbers)
        if whole is not None:
            found.columns[PLACE] = np.unravel_index(numbers, cells.shape)[whole]
        return found

    job = job_of(setup)
    execute: Callable[..., None]
    if client is None:
        here = dispatch.local_backends()
        device, execute = dispatch.describe(here), functools.partial(blocks.run_here, backends=here)
    else:
        cluster.check_client(client)
        device = f"dask ({len(client.nthreads())} workers)"
        execute = functools.partial(cluster.run_on_dask, client=client)
    description = (_skeleton(setup, cells, kind, device), tuple(cells.sizes), variables(setup))
    with contextlib.ExitStack() as stack:
        sink: blocks.Sink[Any]  # each has its own kind of block
        if store is None:
            sink = Memory(*description, whole)
        else:
            from gpujax_web.execution.store import open_store  # an optional extra

            reproduces = functools.partial(identity.reproduces, setup, varied=cells.coords)
            sink = stack.enter_context(open_store(store, *description, reproduces, whole))
        monitor = stack.enter_context(
            progress_monitor(progress, cells.count, int(sink.counts.sum()), device)
        )
        n = len(setup.model.species)
        words = blocks.Footprint(20 * n, len(numbers_of(setup.model)) + n * n)
        if setup.system.past_owners.size:  # such cells hold all of it throughout
            words = blocks.Footprint(sum(words), 0)
        work = functools.partial(job.compute, setup)
        if client is not None:
            work = functools.partial(identity.as_sent, job.compute, setup, description[0].attrs)
        execute(work, values, sink, monitor=monitor, count=cells.count, words=words)
        ds = sink.dataset()
    job.warn(setup, cells, ds, sink.counts)
    return ds

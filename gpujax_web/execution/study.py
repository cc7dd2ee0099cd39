"""Labels all the cells of a study: checks them, shares them out, and collects the result."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from gpujax_web.execution import blocks, cluster, identity
from gpujax_web.execution.memory import Memory, bytes_per_cell, check_memory
from gpujax_web.kernels import backends
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.model import checks, limits
from gpujax_web.regimes import advice
from gpujax_web.regimes.classify import classify
from gpujax_web.results import layout, provenance, trouble
from gpujax_web.running import ensemble
from gpujax_web.running.cells import (
    Cells,
    checked_name,
    checked_values,
    numbers_of,
    start_axes,
)
from gpujax_web.running.runner import Runner
from gpujax_web.running.setup import Setup, Starts
from gpujax_web.running.starts import spread

if TYPE_CHECKING:
    from distributed import Client


Progress: TypeAlias = bool | Callable[[int, int], object]
Place: TypeAlias = str | os.PathLike[str]


def _starts(setup: Setup, starts: Starts) -> np.ndarray:
    model = setup.model
    if isinstance(starts, Collection) and not isinstance(starts, str):
        if not limits.within("starts", len(starts)):
            raise ValueError("starts is empty. Give a list of initial states, or their number.")
        return np.array([model.replace(x0=x0).x0 for x0 in starts])
    if any(other.x0 != model.x0 for other in setup.models):
        raise ValueError(
            "These models differ in x0, and starts= is the same for all. Give it as a list."
        )
    return spread(Runner(setup), limits.within("starts", checks.count("starts", starts)))


def _variables(setup: Setup) -> dict[str, layout.Variable]:
    forced = setup.model.forcing_period is not None
    return layout.variables(
        forced=forced, starts=setup.starts is not None, survivors=setup.survivors
    )


def reserved(setup: Setup) -> set[str]:
    extra = () if setup.starts is None else ("start", "start_state")
    return {*_variables(setup), "species", *extra, *(ensemble.RESERVED if setup.models else ())}


def _sizes(setup: Setup) -> dict[str, np.ndarray]:
    return {"species": np.arange(len(setup.model.species)), "start": np.arange(len(setup.states))}


def _skeleton(setup: Setup, cells: Cells, kind: str, device: str) -> xr.Dataset:
    """The result without its variables."""
    coords: dict[str, Any] = {dim: np.arange(size) for dim, size in cells.sizes.items()}
    coords |= {**cells.coords, "species": list(setup.model.species)}
    coords |= ensemble.coordinates(setup, cells)
    if setup.starts is not None:
        if varied := [name for name in cells.coords if name in start_axes(setup.model)]:
            raise ValueError(
                f"starts= and the axis {varied[0]!r} both set the start. Use one of them."
            )
        coords["start"] = np.arange(len(setup.states))
        coords["start_state"] = ("start", "species"), setup.states
    ds = xr.Dataset(coords=coords, attrs=identity.description(setup, kind, cells.coords, device))
    return provenance.named(ds, setup.model)


def _check(setup: Setup, cells: Cells) -> None:
    """What can be told wrong with each set of equations before any work."""
    for alone in ensemble.members(setup):
        for name, (_, values) in cells.coords.items():
            if name != ensemble.DIMENSION or not setup.models:
                checked_values(alone.model, checked_name(alone.model, name, (), ()), values)
        Runner(alone).check_angles()
        Runner(alone).check_forcing(cells.values(np.linspace(0, cells.count - 1, 16).astype(int)))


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

        yield (monitor := Monitor(advance, trouble.warner(), device))


def run(
    setup: Setup,
    cells: Cells,
    kind: str,
    *,
    progress: Progress,
    store: Place | None = None,
    client: Client | None = None,
) -> xr.Dataset:
    if setup.starts is not None:
        setup = dataclasses.replace(setup, starts=_starts(setup, setup.starts))
    if store is None:  # before anything is compiled
        size = bytes_per_cell(xr.Dataset(coords=_sizes(setup)), _variables(setup))
        check_memory(
            cells.count, size, "Pass store='run.zarr' to write it to disk, or use fewer cells."
        )
    limits.within("cells", cells.count)
    _check(setup, cells)
    execute: Callable[..., None]
    if client is None:
        here = backends.local_backends()
        device, execute = backends.describe(here), functools.partial(blocks.run_here, backends=here)
    else:
        cluster.check_client(client)
        device = f"dask ({len(client.nthreads())} workers)"
        execute = functools.partial(cluster.run_on_dask, client=client)
    description = (_skeleton(setup, cells, kind, device), tuple(cells.sizes), _variables(setup))
    with contextlib.ExitStack() as stack:
        sink: blocks.Sink[Any]  # each has its own kind of block
        if store is None:
            sink = Memory(*description)
        else:
            from gpujax_web.execution.store import open_store  # an optional extra

            reproduces = functools.partial(identity.reproduces, setup, varied=cells.coords)
            sink = stack.enter_context(open_store(store, *description, reproduces))
        monitor = stack.enter_context(
            progress_monitor(progress, cells.count, int(sink.counts.sum()), device)
        )
        n = len(setup.model.species)
        words = blocks.Footprint(20 * n, len(numbers_of(setup.model)) + n * n)
        if setup.system.past_owners.size:  # such cells hold all of it throughout
            words = blocks.Footprint(sum(words), 0)
        work = functools.partial(classify, setup)
        if client is not None:
            work = functools.partial(identity.classify_as_sent, setup, description[0].attrs)
        execute(work, cells.values, sink, monitor=monitor, count=cells.count, words=words)
        ds = sink.dataset()
    drifting = sink.counts[layout.Status.STILL_DRIFTING]
    times = advice.for_drifting(setup, ds, cells.coords) if drifting else ""
    further = advice.about_angles(Runner(setup), ds), advice.about_survivors(ds)
    trouble.warn_of(sink.counts, times, " ".join(filter(None, further)))
    return ds

"""``sweep`` and ``sample``: the regime of every cell of a lattice, or of scattered points."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from gpujax_web.execution import blocks, cluster, identity
from gpujax_web.execution.memory import Memory, bytes_per_cell, check_memory
from gpujax_web.kernels import backends
from gpujax_web.kernels.monitor import Monitor
from gpujax_web.model import checks, limits
from gpujax_web.model.model import Model
from gpujax_web.regimes import advice
from gpujax_web.regimes.classify import classify
from gpujax_web.results import layout, provenance, trouble
from gpujax_web.running import conserved, ensemble
from gpujax_web.running.cells import (
    Cells,
    Values,
    checked_name,
    checked_values,
    lattice,
    numbers_of,
    start_axes,
)
from gpujax_web.running.runner import Runner
from gpujax_web.running.setup import MAX_STEPS, Setup


def sweep(
    model: Model | Sequence[Model],
    axes: Mapping[str, Any],
    *,
    params: Mapping[str, float] | None = None,
    x0: Any = None,
    transient: float | None = None,
    window: float | None = None,
    extinction_threshold: float | None = None,
    rtol: float | None = None,
    dtype: str = "float64",
    solver: Any = None,
    progress: Any = True,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    starts: Any = None,
    shortcuts: bool = True,
    max_steps: int = MAX_STEPS,
    survivors: bool = False,
) -> xr.Dataset:
    """Label every cell of a lattice: extinction, equilibrium, cycle, quasi-periodic or chaos.

    Parameters
    ----------
    model
        The system; or a list of them with as many species each, which gives a first dimension ``model``.
    axes
        Names and their 1-D values, which become the result's dimensions. A name is a parameter,
        or ``"x0_R"`` for the initial density of species ``R``.
    params, x0, transient, window, extinction_threshold
        Replace the model's own values.
    rtol
        The relative error allowed in a step, 1e-5 by default. Closed orbits and doubtful cells
        are measured with a tenth of it, and cells already extinct with ten times it.
    dtype
        ``"float32"`` is for GPUs that are slow in float64. Cells that it cannot settle are done
        again in float64.
    solver
        An adaptive Diffrax solver; ``Tsit5()`` by default. Stiff cells go to ``Kvaerno5()``.
    progress
        Whether to show a progress bar, or a function to call with the cells done and the total.
    store
        The path of a Zarr store that receives blocks as they finish. The same call resumes it.
    client
        A ``dask.distributed`` client whose workers do the computing.
    starts
        Look for several attractors: a list of initial states, or a number of them, which is
        ``x0`` and seeded random states from a hundredth of it to ten times it, on the same
        conserved totals. The usual variables describe the first, and ``multistable``
        marks cells where outcomes differ.
    shortcuts
        ``False`` follows every cell through the whole transient and window, even if it has settled.
    max_steps
        A cell that needs more solver steps than this is given up.
    survivors
        Also follow what remains after an extinction, with the lost species taken out. That adds
        ``survivors_regime``, ``survivors_lyapunov`` and ``richness``.

    Returns
    -------
    xarray.Dataset
        ``regime``, ``lyapunov`` and the other variables of ``docs/format.md``.

    Examples
    --------
    >>> ds = gw.sweep(gw.models.tritrophic_chain(), {"K": [0.6, 1.0, 1.5]}, progress=False)
    >>> [gw.Regime(code).name for code in ds.regime.values]
    ['EQUILIBRIUM', 'CYCLE', 'CHAOS']
    """
    setup = Setup.of(
        model, params=params, x0=x0, transient=transient, window=window,
        extinction_threshold=extinction_threshold, rtol=rtol, dtype=dtype, solver=solver,
        starts=starts, shortcuts=shortcuts, max_steps=max_steps, survivors=survivors, several=True,
    )  # fmt: skip
    cells = lattice(setup.model, axes, params, _reserved(setup))
    return run(
        setup,
        ensemble.with_models(setup, cells),
        "sweep",
        progress=progress,
        store=store,
        client=client,
    )


def sample(
    model: Model | Sequence[Model],
    ranges: Mapping[str, tuple[float, float]],
    n: int,
    seed: int = 0,
    *,
    params: Mapping[str, float] | None = None,
    x0: Any = None,
    transient: float | None = None,
    window: float | None = None,
    extinction_threshold: float | None = None,
    progress: Any = True,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Label ``n`` scrambled Sobol points, for more parameters than a lattice can hold.

    Parameters
    ----------
    model
        The system; or a list of them with as many species each, which gives a first dimension ``model``.
    ranges
        ``{name: (low, high)}``, with names as for the axes of ``sweep``.
    n, seed
        The number of points (powers of two are the most even), and the seed that scrambles them.
    params, x0, transient, window, extinction_threshold, progress, store, client, **settings
        The keywords of ``sweep``.

    Returns
    -------
    xarray.Dataset
        The variables of a sweep over a ``sample`` dimension, with the points as coordinates.
        ``.gw.summary()`` gives confidence intervals for the shares.
    """
    setup = Setup.of(
        model, params=params, x0=x0, transient=transient, window=window,
        extinction_threshold=extinction_threshold, several=True, **settings,
    )  # fmt: skip
    n = limits.within("samples", checks.count("n", n))
    check_memory(n, 64, "Use fewer samples.")
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError(f"ranges must be a dict such as {{'K': (0.5, 2.0)}}, not {ranges!r}.")
    from scipy.stats import qmc  # slow to import

    sobol = qmc.Sobol(len(ranges), seed=checks.count("seed", seed, at_least=0))
    unit, coords = sobol.random_base2((n - 1).bit_length())[:n], {}
    for given, column in zip(ranges, unit.T, strict=True):
        name = checked_name(setup.model, given, params, {*_reserved(setup), "sample"})
        ends = checked_values(setup.model, name, ranges[given])
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(f"The range of {name!r} must be (low, high), not {ranges[given]!r}.")
        coords[name] = "sample", ends[0] + column * (ends[1] - ends[0])
    cells = ensemble.with_models(setup, Cells({"sample": n}, coords))
    return run(setup, cells, "sample", progress=progress, store=store, client=client)


def _starts(setup: Setup) -> np.ndarray:
    model, starts, densities = setup.model, setup.starts, setup.system.densities
    if not np.isscalar(starts):
        if not limits.within("starts", len(starts)):
            raise ValueError("starts is empty. Give a list of initial states, or their number.")
        return np.array([model.replace(x0=x0).x0 for x0 in starts])
    if any(other.x0 != model.x0 for other in setup.models):
        raise ValueError(
            "These models differ in x0, and starts= is the same for all. Give it as a list."
        )
    x0 = np.array([model.x0])
    count = limits.within("starts", checks.count("starts", starts))
    draws = np.random.default_rng(0).random((count - 1, x0.size))
    signed = (2 * draws - 1) * np.where(
        setup.system.angles, np.pi, 3 * np.where(x0 == 0, np.abs(x0).max() or 1, x0)
    )
    x = np.where(densities, x0 * 10 ** (3 * draws - 2), signed)
    weights = Runner(setup).totals(x0, Values(1, {}).table(numbers_of(model)))
    return np.vstack([x0, conserved.moved(np.repeat(weights, len(x), axis=0), x, x0, densities)])


def _variables(setup: Setup) -> dict[str, layout.Variable]:
    forced = setup.model.forcing_period is not None
    return layout.variables(
        forced=forced, starts=setup.starts is not None, survivors=setup.survivors
    )


def _reserved(setup: Setup) -> set[str]:
    extra = () if setup.starts is None else ("start", "start_state")
    return {*_variables(setup), "species", *extra, *(ensemble.RESERVED if setup.models else ())}


def _sizes(setup: Setup) -> dict[str, np.ndarray]:
    starts = 0 if setup.starts is None else len(setup.starts)
    return {"species": np.arange(len(setup.model.species)), "start": np.arange(starts)}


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
        coords["start"] = np.arange(len(setup.starts))
        coords["start_state"] = ("start", "species"), setup.starts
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
def progress_monitor(progress: Any, total: int, done: int, device: str) -> Iterator[Monitor]:
    shown = bool(progress) and not callable(progress)
    # A log keeps every state of the bar, so it gets one a minute.
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    pace = {"mininterval": 0.1 if live else 60, "maxinterval": 10 if live else 600}
    with tqdm(
        total=total, initial=done, desc=device, unit="cell", disable=not shown, **pace
    ) as bar:

        def advance(cells: int) -> None:
            nonlocal done
            done += cells
            bar.update(cells)
            if callable(progress):
                progress(done, total)

        yield Monitor(advance, trouble.warner())


def run(
    setup: Setup,
    cells: Cells,
    kind: str,
    *,
    progress: Any,
    store: Any = None,
    client: Any = None,
) -> xr.Dataset:
    if setup.starts is not None:
        setup = dataclasses.replace(setup, starts=_starts(setup))
    if store is None:  # before anything is compiled
        size = bytes_per_cell(xr.Dataset(coords=_sizes(setup)), _variables(setup))
        check_memory(
            cells.count, size, "Pass store='run.zarr' to write it to disk, or use fewer cells."
        )
    limits.within("cells", cells.count)
    _check(setup, cells)
    if client is None:
        here = backends.local_backends()
        device, execute = backends.describe(here), functools.partial(blocks.run_here, backends=here)
    else:
        cluster.check_client(client)
        device = f"dask ({len(client.nthreads())} workers)"
        execute = functools.partial(cluster.run_on_dask, client=client)
    description = (
        _skeleton(setup, cells, kind, device),
        tuple(cells.sizes),
        _variables(setup),
    )
    with contextlib.ExitStack() as stack:
        sink: Any = Memory(*description) if store is None else None
        if store is not None:
            from gpujax_web.execution.store import open_store  # an optional extra

            reproduces = functools.partial(identity.reproduces, setup, varied=cells.coords)
            sink = stack.enter_context(open_store(store, *description, reproduces))
        monitor = stack.enter_context(
            progress_monitor(progress, cells.count, int(sink.counts.sum()), device)
        )
        n = len(setup.model.species)
        words = len(numbers_of(setup.model)) + n * (n + 20)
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

"""``attractors``: each cell's alternative states, and their shares of the starts."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpujax_web.analyses.attractors import matching
from gpujax_web.analyses.regimes import advice, regions
from gpujax_web.analyses.regimes.classify import classification_pass
from gpujax_web.analyses.regimes.measuring import measured
from gpujax_web.analyses.regimes.registry import NONE, AttractorRegistry
from gpujax_web.backends import dispatch, interrupts
from gpujax_web.compiler.program import take
from gpujax_web.execution import study
from gpujax_web.execution.grid import Grid, Values, lattice, numbers_of, start_axes
from gpujax_web.execution.memory import check_memory
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import MAX_STEPS, Setup, Starts
from gpujax_web.execution.study import Progress
from gpujax_web.integrate.solvers import Solver
from gpujax_web.model import checks
from gpujax_web.model.measures import Measure
from gpujax_web.model.model import Model
from gpujax_web.results import provenance, reporting
from gpujax_web.results.layout import Variable
from gpujax_web.shapes import Axes, Initial, States
from gpujax_web.trajectories import starts as beginnings

_BLOCK, _GPU_BLOCK = 2**19, 2**22  # starts times states, at one time
_OWN = {
    "count": Variable("number of attractors", "int32"),
    "undecided": Variable("share of the starts that are undecided or failed"),
    "share": Variable("share of the starts"),
    "share_error": Variable("standard error of the share"),
    "basin": Variable("attractor that this start reaches", "int32"),
}
_OF_A_START = ("status", "steps")
_NAMES = ("attractor", "species", "start", "start_state")


def _part(cells: Grid, names: list[str]) -> Grid:
    return Grid({k: cells.sizes[k] for k in names}, {k: cells.coords[k] for k in names})


def _states(runner: Runner, cells: Grid, starts: Starts, region: object, seed: int) -> States:
    given = regions.listed(runner.model, starts)
    if not isinstance(given, int):
        if region is not None:
            raise ValueError(
                "A list of starts leaves nothing to draw in region=. Pass one of them."
            )
        return given
    if region is not None:
        return regions.within(runner, region, given, seed)
    return regions.spread(runner, regions.reach(runner, regions.scouts(cells)), given, seed)


def _counted(
    registry: AttractorRegistry, cells: Grid, states: States, advance: Runner, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """How many starts reach each attractor; and which the first of each cell does, or all if ``whole``."""
    runner, counts, kept = registry.runner, np.zeros(0, int), []
    size = max((_GPU_BLOCK if runner.backend.wide else _BLOCK) // (4 * runner.system.n + 20), 1)
    many = max(size // len(states), 1)
    for first in range(0, cells.count, many):
        some = np.arange(first, min(first + many, cells.count))
        for part in np.split(states, range(size, len(states), size)):
            values = cells.values(some)
            if whole:
                values = values.take(np.arange(len(some)).repeat(len(part)))
                given = dict(
                    zip(start_axes(runner.model), np.tile(part, (len(some), 1)).T, strict=True)
                )
                values = dataclasses.replace(values, columns=values.columns | given)
            else:
                values = regions.in_each_cell(runner, values, part)
            numbers = registry.reached(some.repeat(len(part)), values)
            found = np.bincount(numbers[numbers != NONE], minlength=registry.count)
            counts = found + np.pad(counts, (0, registry.count - len(counts)))
            kept.append(numbers if whole else numbers[:: len(part)])
            advance.monitor.advance(len(numbers), {})
    return counts, np.concatenate(kept)


def _by_index(
    variable: Variable,
    column: np.ndarray,
    cells: np.ndarray,
    index: np.ndarray,
    shape: tuple[int, int],
) -> np.ndarray:
    array = np.full((*shape, *column.shape[1:]), variable.fill, variable.dtype)
    array[cells, index] = column
    return array


@interrupts.heard()
def attractors(
    model: Model,
    axes: Axes | None = None,
    *,
    starts: Starts = 32,
    region: Mapping[str, tuple[float, float]] | None = None,
    seed: int = 0,
    progress: Progress = True,
    measures: Mapping[str, Measure] | None = None,
    params: Mapping[str, float] | None = None,
    x0: Initial | None = None,
    transient: float | None = None,
    window: float | None = None,
    extinction_threshold: float | None = None,
    rtol: float | None = None,
    solver: Solver | None = None,
    max_steps: int = MAX_STEPS,
    store: None = None,
    client: None = None,
) -> xr.Dataset:
    """The distinct attractors of each cell, and the share of the starts that reaches each.

    Parameters
    ----------
    model, axes
        As for ``sweep``. Axes such as ``"x0_R"`` map the basins, and then give the starts.
    progress, measures, params, x0, transient, window, extinction_threshold, rtol, solver, max_steps
        As for ``sweep``.
    starts
        How many there are in each cell, or a list of them.
    region
        ``{species: (low, high)}``: starts are uniform there, and other states are those of ``x0``. By default
        they are ``x0``, and states up to twice as large as any attractor that a few trial runs find.
    seed
        Of the starts, which are the same in every cell.
    store, client
        Refused, since each cell needs its neighbours' attractors.

    Returns
    -------
    xarray.Dataset
        ``count`` and ``undecided`` over the axes. Over those and ``attractor``: ``share``,
        ``share_error``, and a
        sweep's variables. With ``x0_`` axes, also ``basin``. See ``docs/attractors.md``.

    Examples
    --------
    >>> allee = gw.Model(lambda t, x, p: x * (x - 0.25) * (1 - x), species=["N"], params={}, x0=[0.5])
    >>> gw.attractors(allee, region={"N": (0, 1)}, progress=False).share.values.tolist()
    [0.75, 0.25]
    """
    if store is not None or client is not None:
        raise ValueError(
            "gw.attractors takes neither store= nor client=, since each cell needs its neighbours' "
            "attractors. Save the result with .gw.save, or use gw.sweep(..., starts=32), which takes both."
        )
    setup = Setup.of(
        model, params=params, x0=x0, transient=transient, window=window, measures=measures,
        extinction_threshold=extinction_threshold, rtol=rtol, solver=solver, max_steps=max_steps,
    )  # fmt: skip
    model, seed = setup.model, checks.count("seed", seed, at_least=0)
    variables = {k: v for k, v in study.variables(setup).items() if k not in _OF_A_START}
    lattice_of_all = lattice(
        model, {} if axes is None else axes, params, {*variables, *_OWN, *_NAMES}
    )
    check_memory(lattice_of_all.count, 2000 + 1000 * len(model.species), "Use fewer cells.")
    study.check(setup, lattice_of_all)

    here = dispatch.local_backends()[:1]
    runner = Runner(setup, here[0])
    of_starts = [k for k in lattice_of_all.sizes if k in start_axes(model)]
    x0s, p = Values(1, {}).table(start_axes(model)), Values(1, {}).table(numbers_of(model))
    # A start that sets a conserved total is a parameter like any other.
    mapped = [] if beginnings.invariants(runner, x0s, p).size else of_starts
    if of_starts and (region is not None or not np.isscalar(starts)):
        raise ValueError(
            f"The axis {of_starts[0]!r} sets the start. Drop it, or drop region= and the list of starts."
        )
    cells = _part(lattice_of_all, [k for k in lattice_of_all.sizes if k not in mapped])
    states = (
        _part(lattice_of_all, mapped).values().table(start_axes(model))
        if mapped
        else _states(runner, cells, starts, region, seed)
    )

    with study.progress_monitor(
        progress, cells.count * len(states), 0, dispatch.describe(here), "start"
    ) as monitor:
        runner = Runner(setup, here[0], monitor)
        registry = AttractorRegistry(runner, cells.count, classification_pass)
        counts, basins = _counted(registry, cells, states, runner, bool(mapped))
        pairs = matching.passed_on(registry, cells)
        counts = np.bincount(registry.resolved(np.arange(len(counts))), counts, registry.count)
        ds = _dataset(
            registry,
            cells,
            variables,
            counts,
            pairs,
            len(states),
            basins if of_starts else None,
            _part(lattice_of_all, mapped),
        )
    ds = ds.assign(
        {
            k: v.expand_dims({name: lattice_of_all.sizes[name] for name in mapped})
            for k, v in ds.items()
            if k != "basin"
        }
    )
    ds = ds.transpose(*lattice_of_all.sizes, ...).assign_coords(lattice_of_all.coords)
    ds = ds.assign_coords(species=list(model.species), attractor=np.arange(ds.sizes["attractor"]))
    if not mapped:
        ds = ds.assign_coords(
            start=np.arange(len(states)), start_state=(("start", "species"), states)
        )
    ds.attrs = setup.describe("attractors", lattice_of_all.coords, monitor.device, monitor.kernels)
    ds.attrs |= {"seed": seed} | (
        {"region": json.dumps({k: [*map(float, v)] for k, v in region.items()})} if region else {}
    )
    if void := advice.about_measures(ds, setup.measures or ()):
        reporting.warn(void)
    if missed := cells.count * len(states) - int(counts.sum()):
        reporting.warn(
            f"{missed} of {cells.count * len(states)} starts are undecided or failed; see "
            "`undecided`. Raise transient "
            "and window, or keep region= where the model holds. gw.sweep with such an x0 says why."
        )
    return provenance.named(ds, model)


def _dataset(
    registry: AttractorRegistry,
    cells: Grid,
    variables: dict[str, Variable],
    counts: np.ndarray,
    pairs: np.ndarray,
    starts: int,
    basins: np.ndarray | None,
    mapped: Grid,
) -> xr.Dataset:
    n, table, index = registry.runner.system.n, {"cell": np.zeros(0, int)}, np.zeros(0, int)
    if registry.count:
        index = matching.indices(registry, cells, pairs, counts + 1e-3)
        table = take(registry.table, index != NONE)
        table |= measured(registry.runner, cells.values(table["cell"]), table)
    where, share = (table["cell"], index[index != NONE]), counts[index != NONE] / starts
    shape, arrays = (cells.count, index.max(initial=0) + 1), {}
    for name, variable in variables.items():
        column = table.get(name, np.zeros((0, n)[: 1 + len(variable.dims)]))
        arrays[name] = (
            *cells.shaped(_by_index(variable, column, *where, shape), "attractor", *variable.dims),
            variable.attrs,
        )
    # With one more start on each side, so that a share of 0 or 1 is not taken for exact.
    likely = (share * starts + 1) / (starts + 2)
    for name, column in {
        "share": share,
        "share_error": np.sqrt(likely * (1 - likely) / starts),
    }.items():
        arrays[name] = (
            *cells.shaped(np.nan_to_num(_by_index(_OWN[name], column, *where, shape)), "attractor"),
            _OWN[name].attrs,
        )
    own = {
        "count": np.bincount(where[0], minlength=cells.count).astype("int32"),
        "undecided": 1 - np.bincount(where[0], counts[index != NONE], cells.count) / starts,
    }
    ds = xr.Dataset(
        {name: (*cells.shaped(it), _OWN[name].attrs) for name, it in own.items()} | arrays
    )
    if basins is None:
        return ds
    basin = (
        np.append(index, NONE)[registry.resolved(basins)]
        .astype("int32")
        .reshape(cells.shape + mapped.shape)
    )
    return ds.assign(basin=((*cells.sizes, *mapped.sizes), basin, _OWN["basin"].attrs))

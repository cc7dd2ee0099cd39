"""``equilibria``: steady states, their local stability, and Hopf points."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpujax_web.analyses.equilibria import neighbours, stability
from gpujax_web.analyses.equilibria.subsets import search_among, subsets_of
from gpujax_web.backends import interrupts
from gpujax_web.execution.grid import lattice, start_axes
from gpujax_web.execution.lattice import Lattice
from gpujax_web.execution.memory import check_memory
from gpujax_web.execution.runner import Runner
from gpujax_web.execution.setup import Setup
from gpujax_web.integrate.system import Ability
from gpujax_web.model import checks, limits
from gpujax_web.model.model import Model
from gpujax_web.results import provenance
from gpujax_web.shapes import Axes, States
from gpujax_web.solve import roots
from gpujax_web.trajectories import conserved

_BLOCK = 1024
_MOST_SPECIES = 10  # whose 2**n subsets are searched
_NAMES = {"state", "eigenvalues", "routh_hurwitz", "found", "feasible", "stable", "silnikov"}
_NAMES |= {"interior", "equilibrium", "species", "mode", "order"}
_NAMES |= {"hopf", "hopf_point", "hopf_frequency", "hopf_equilibrium"}
_NAMES |= {"multipliers", "flip", "neimark_sacker"}


def _branches(
    job: Lattice, problem: roots.Problem, subsets: list[np.ndarray], guesses: int
) -> dict[str, tuple[np.ndarray, States]]:
    """By label: which species are present, and the state in every cell."""
    model, branches, n = job.setup.model, {}, len(subsets[0])
    beside = job.cells.neighbours()
    charts = [neighbours.Chart(Runner(job.setup), problem, present, beside) for present in subsets]
    wanted, searched = neighbours.seeds(job.cells, guesses), np.zeros(job.cells.count, bool)
    while len(cells := np.flatnonzero(wanted & ~searched)):
        searched[cells] = True
        search = functools.partial(search_among, subsets, guesses)
        blocks = job.map(search, _BLOCK, guesses * n**2, cells)
        for chart, parts in zip(charts, zip(*blocks, strict=True), strict=True):
            chart.spread(cells, neighbours.stacked(parts))
        wanted = np.any([chart.lacking() for chart in charts], axis=0)
    for present, chart in zip(subsets, charts, strict=True):
        name = " + ".join(np.array(model.species)[present]) or "none"
        for rank, states in enumerate(chart.roots.swapaxes(0, 1)):
            branches[f"{name} #{rank + 1}" if rank else name] = present, states
    return branches


@interrupts.heard()
def equilibria(
    model: Model,
    axes: Axes | None = None,
    *,
    params: Mapping[str, float] | None = None,
    boundary: bool = True,
    guesses: int = 12,
) -> xr.Dataset:
    """Equilibria and their stability, in one cell or over a lattice.

    For each subset of the species, Newton's method starts from seeded guesses near ``x0`` and far
    from it, and from its orbit. On a large lattice only some cells do so, and pass their roots on to
    their neighbours. That can miss a root; raise ``guesses`` to make sure. Where totals
    are conserved, equilibria have those of ``x0``, and one eigenvalue fewer for each.

    Parameters
    ----------
    model, axes, params
        As for ``sweep``.
    boundary
        ``False`` looks only for equilibria with every species present. Over 10 species need that.
    guesses
        The number of starting points for the interior; smaller subsets get fewer.

    Returns
    -------
    xarray.Dataset
        Over the axes and ``equilibrium``, whose labels name the species present (``"R + C"``, then
        ``"R + C #2"`` for a second one) and whose coordinate ``interior`` marks those with all:
        ``state``; ``found``; ``feasible`` (no density is negative); ``eigenvalues``, complex and
        leading first; ``stable``; ``routh_hurwitz``, the characteristic polynomial's coefficients;
        and ``silnikov``, true at a saddle-focus that meets Sil'nikov's eigenvalue condition.
        With one axis, ``hopf`` lists its Hopf points, with ``hopf_frequency`` (angular) and
        ``hopf_equilibrium``. With delays, ``eigenvalues`` has the leading characteristic roots.
        A map has ``multipliers``, largest first, and in the place of Hopf points ``flip`` and
        ``neimark_sacker``, likewise with their frequencies and equilibria.

    Examples
    --------
    >>> ds = gw.equilibria(gw.models.tritrophic_chain(), {"K": [0.6, 0.8]})
    >>> ds.hopf.round(5).values.tolist(), ds.hopf_equilibrium.values.tolist()
    ([0.70401], ['R + C + P'])
    """
    setup = Setup.of(model, params=params, rtol=1e-8)
    model, n = setup.model, len(model.species)
    cells = lattice(model, {} if axes is None else axes, params, _NAMES)
    guesses = limits.within("guesses", checks.count("guesses", guesses))
    setup.system.require(Ability.EQUILIBRIA)
    if setup.system.reads_time:
        raise ValueError("The field depends on t, so it has no equilibria to list. Use gw.sweep.")
    runner, densities = Runner(setup), setup.system.densities
    runner.check_angles()
    subsets = [np.ones(n, bool)]
    if boundary:
        if (count := int(densities.sum())) > _MOST_SPECIES:
            raise ValueError(
                f"{count} species have {2**count:,} subsets to search. Pass boundary=False."
            )
        subsets = subsets_of(densities)
    check_memory(cells.count, 100 * n * (len(subsets) + 16), "Use fewer cells, or boundary=False.")
    problem = roots.problem_of(runner, cells.values())
    if not problem.invariants.size and (
        start := [k for k in cells.sizes if k in start_axes(model)]
    ):
        raise ValueError(f"Equilibria do not depend on the start. Remove the axis {start[0]!r}.")
    job = Lattice(setup, cells)
    branches = _branches(job, problem, subsets, guesses)
    present = np.array([mask for mask, _ in branches.values()], bool).reshape(-1, n)
    x = (
        np.array([state for _, state in branches.values()])
        .reshape(-1, cells.count, n)
        .swapaxes(0, 1)
    )
    values = np.empty((*x.shape[:2], runner.system.modes), complex)
    for branch in range(len(branches)):
        values[:, branch] = stability.exponents(runner, problem, x[:, branch])
    values = values[..., : max(1, values.shape[2] - conserved.number(problem.invariants).min())]
    found = np.isfinite(x[..., 0])
    variables = {
        "state": cells.shaped(x, "equilibrium", "species"),
        "found": cells.shaped(found, "equilibrium"),
        "feasible": cells.shaped(found & ~((x < 0) & densities).any(axis=2), "equilibrium"),
        "stable": cells.shaped(
            values[..., 0].real < -1e-12 * np.abs(np.nan_to_num(values)).max(axis=2), "equilibrium"
        ),
    }
    for name, (array, dims) in runner.system.stability(values).items():
        variables[name] = cells.shaped(array, "equilibrium", *dims)
    coords = {
        **cells.coords,
        "equilibrium": np.array(list(branches), str),
        "interior": ("equilibrium", present.all(axis=1)),
        "species": list(model.species),
        "order": np.arange(1, values.shape[2] + 1),
    }
    ds = provenance.named(xr.Dataset(variables, coords, job.describe("equilibria")), model)
    if len(cells.sizes) != 1:
        return ds
    return ds.assign(stability.bifurcations(runner, ds, next(iter(cells.sizes)), present, values))

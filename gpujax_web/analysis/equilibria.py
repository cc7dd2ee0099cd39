"""``equilibria``: steady states, their local stability, and Hopf points."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpujax_web.analysis import roots
from gpujax_web.analysis.cells import Values, lattice, start_axes
from gpujax_web.analysis.lattice import Lattice
from gpujax_web.analysis.runner import Runner
from gpujax_web.analysis.setup import Setup
from gpujax_web.analysis.simulate import waypoints
from gpujax_web.compiler.program import take
from gpujax_web.execution.memory import check_memory
from gpujax_web.model import checks
from gpujax_web.model.model import Model
from gpujax_web.regimes import conserved

_BLOCK = 1024
_ON_THE_ORBIT, _HINT_STEPS = 32, 2000  # states noted, and the steps that they may take
_MOST_SPECIES = 10  # whose 2**n subsets are searched
_NAMES = {"state", "eigenvalues", "routh_hurwitz", "found", "feasible", "stable", "silnikov"}
_NAMES |= {"interior", "equilibrium", "species", "mode", "order"}
_NAMES |= {"hopf", "hopf_point", "hopf_frequency", "hopf_equilibrium"}


def _problem(runner: Runner, values: Values) -> roots.Problem:
    p, x0 = values.table(runner.model.params), values.table(start_axes(runner.model))
    return roots.Problem(p, x0, runner.totals(x0, p))


def _eigenvalues(runner: Runner, problem: roots.Problem, x: np.ndarray) -> np.ndarray:
    """For each row of ``x``, in falling order of real part. NaN stands for each total's 0."""
    values = np.full(x.shape, np.nan, complex)
    rows = np.flatnonzero(np.isfinite(x).all(axis=1))
    jacobians = roots.linearised(runner, take(problem, rows), x[rows], np.ones(x.shape[1], bool))[1]
    smooth = np.isfinite(jacobians).all(axis=(1, 2))
    values[rows[smooth]] = -np.sort(-np.linalg.eigvals(jacobians[smooth]).astype(complex))
    modes = x.shape[1] - conserved.number(problem.totals)
    return np.where(np.arange(x.shape[1]) < modes[:, None], values, np.nan)


def _coefficients(values: np.ndarray) -> np.ndarray:
    """σ1 ... σn of the characteristic polynomial λⁿ + σ1 λⁿ⁻¹ + ... + σn."""
    polynomial = np.zeros((*values.shape[:-1], values.shape[-1] + 1), complex)
    polynomial[..., 0] = 1
    for value in np.moveaxis(values, -1, 0):
        polynomial[..., 1:] -= value[..., None] * polynomial[..., :-1]
    return polynomial[..., 1:].real


def _silnikov(values: np.ndarray) -> np.ndarray:
    """A saddle-focus whose real direction is faster than its spiral."""
    nearest = [np.where(sign * values.real > 0, np.abs(values.real), np.inf) for sign in (1, -1)]
    out, back = (
        np.take_along_axis(values, d.argmin(axis=-1)[..., None], -1)[..., 0] for d in nearest
    )
    spiral, straight = np.where(out.imag != 0, (out, back), (back, out))
    saddle = (out.real > 0) & (back.real < 0)
    return (
        saddle
        & (spiral.imag != 0)
        & (straight.imag == 0)
        & (np.abs(straight) > np.abs(spiral.real))
    )


def _hopf_points(runner: Runner, ds: xr.Dataset, axis: str, present: np.ndarray) -> dict[str, Any]:
    """Bisect wherever a feasible equilibrium gains or loses two unstable directions."""
    ds, found = ds.sortby(axis), []
    unstable, feasible = (ds["eigenvalues"].real > 0).sum("mode").values, ds["feasible"].values
    change = (np.abs(np.diff(unstable, axis=0)) == 2) & feasible[1:] & feasible[:-1]
    for k, branch in np.argwhere(change):
        ends, states = (
            ds[axis].values[k : k + 2].astype(float),
            ds["state"].values[k : k + 2, branch].copy(),
        )
        for _ in range(45):
            problem = _problem(runner, Values(1, {axis: ends.mean(keepdims=True)}))
            guess = states.mean(axis=0, keepdims=True)
            x = roots.refine(runner, problem, guess, present[branch], any_sign=False)
            values = _eigenvalues(runner, problem, x)[0]
            side = int((values.real > 0).sum() != unstable[k, branch])
            ends[side], states[side] = ends.mean(), x[0]
        critical = values[np.argmin(np.nan_to_num(np.abs(values.real), nan=np.inf))]
        if abs(critical.real) < 1e-6 * abs(critical.imag):
            found.append((ends.mean(), abs(critical.imag), str(ds["equilibrium"].values[branch])))
    names = {"hopf": float, "hopf_frequency": float, "hopf_equilibrium": str}
    return {
        name: ("hopf_point", np.array([point[i] for point in found], kind))
        for i, (name, kind) in enumerate(names.items())
    }


def _hints(runner: Runner, values: Values) -> np.ndarray:
    """By cell: states on the orbit from x0, their mean and quantiles. Orbits wind about equilibria."""
    system = runner.system
    start = runner.starts(values)._replace(rtol=np.full(values.count, 1e-4))
    start = start._replace(max_steps=np.full(values.count, _HINT_STEPS))
    x = system.to_states(waypoints(runner, start, _ON_THE_ORBIT))
    levels = np.quantile(x, [0, 0.1, 0.25, 0.5, 0.75], axis=1).swapaxes(0, 1)
    return np.hstack([x[:, :: _ON_THE_ORBIT // 4], x.mean(axis=1, keepdims=True), levels])


def _search(
    subsets: list[np.ndarray], guesses: int, runner: Runner, values: Values
) -> list[np.ndarray]:
    """For each subset: the roots by cell, rank and species."""
    problem, hints, found = _problem(runner, values), _hints(runner, values), []
    for present in subsets:
        if roots.is_possible(runner, problem, present):
            found.append(roots.search(runner, problem, present, guesses, hints))
        else:
            found.append(hints[:, :0])
    return found


def _branches(job: Lattice, subsets: list[np.ndarray], guesses: int) -> dict[str, Any]:
    """By label: which species are present, and the state in every cell."""
    model, branches, n = job.setup.model, {}, len(subsets[0])
    blocks = job.map(functools.partial(_search, subsets, guesses), _BLOCK, guesses * n**2)
    for present, parts in zip(subsets, zip(*blocks, strict=True), strict=True):
        name = " + ".join(np.array(model.species)[present]) or "none"
        for rank in range(max(part.shape[1] for part in parts)):
            states = [
                part[:, rank] if rank < part.shape[1] else np.full((len(part), n), np.nan)
                for part in parts
            ]
            branches[f"{name} #{rank + 1}" if rank else name] = present, np.concatenate(states)
    return branches


def equilibria(
    model: Model,
    axes: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, float] | None = None,
    boundary: bool = True,
    guesses: int = 12,
) -> xr.Dataset:
    """Equilibria and their stability, in one cell or over a lattice.

    For each subset of the species, Newton's method starts from seeded guesses near ``x0`` and far
    from it, and from its orbit. That can miss a root; raise ``guesses`` to make sure. Where totals
    are conserved, equilibria have those of ``x0``, and one eigenvalue fewer for each.

    Parameters
    ----------
    model, axes, params
        As for ``sweep``.
    boundary
        ``False`` looks only for equilibria with every species present.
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
        ``hopf_equilibrium``.

    Examples
    --------
    >>> ds = gw.equilibria(gw.models.tritrophic_chain(), {"K": [0.6, 0.8]})
    >>> ds.hopf.round(5).values.tolist(), ds.hopf_equilibrium.values.tolist()
    ([0.70401], ['R + C + P'])
    """
    setup = Setup.of(model, params=params, rtol=1e-8)
    model, n = setup.model, len(model.species)
    cells = lattice(model, {} if axes is None else axes, params, _NAMES)
    if setup.system.reads_time:
        raise ValueError("The field depends on t, so it has no equilibria to list. Use gw.sweep.")
    runner, densities = Runner(setup), setup.system.densities
    runner.check_angles()
    problem = _problem(runner, cells.values())
    if not problem.totals.size and (start := [k for k in cells.sizes if k not in model.params]):
        raise ValueError(f"Equilibria do not depend on the start. Remove the axis {start[0]!r}.")
    subsets = [np.ones(n, bool)]
    if boundary:
        if (count := int(densities.sum())) > _MOST_SPECIES:
            raise ValueError(
                f"{count} species have {2**count:,} subsets to search. Pass boundary=False."
            )
        choices = ([True, False] if density else [True] for density in densities)
        subsets = [*map(np.array, sorted(itertools.product(*choices), key=sum))]
    check_memory(cells.count, 100 * n * (len(subsets) + 16), "Use fewer cells, or boundary=False.")
    job = Lattice(setup, cells)
    branches = _branches(job, subsets, checks.count("guesses", guesses))
    present = np.array([mask for mask, _ in branches.values()], bool).reshape(-1, n)
    x = (
        np.array([state for _, state in branches.values()])
        .reshape(-1, cells.count, n)
        .swapaxes(0, 1)
    )
    values = np.empty(x.shape, complex)
    for branch in range(len(branches)):
        values[:, branch] = _eigenvalues(runner, problem, x[:, branch])
    values = values[..., : max(1, n - conserved.number(problem.totals).min())]
    found = np.isfinite(x[..., 0])
    variables = {
        "state": cells.shaped(x, "equilibrium", "species"),
        "found": cells.shaped(found, "equilibrium"),
        "feasible": cells.shaped(found & ~((x < 0) & densities).any(axis=2), "equilibrium"),
        "eigenvalues": cells.shaped(values, "equilibrium", "mode"),
        "stable": cells.shaped(
            values[..., 0].real < -1e-12 * np.abs(np.nan_to_num(values)).max(axis=2), "equilibrium"
        ),
        "routh_hurwitz": cells.shaped(_coefficients(values), "equilibrium", "order"),
        "silnikov": cells.shaped(_silnikov(values), "equilibrium"),
    }
    coords = {
        **cells.coords,
        "equilibrium": np.array(list(branches), str),
        "interior": ("equilibrium", present.all(axis=1)),
        "species": list(model.species),
        "order": np.arange(1, values.shape[2] + 1),
    }
    ds = xr.Dataset(variables, coords, job.describe("equilibria"))
    return (
        ds.assign(_hopf_points(runner, ds, next(iter(cells.sizes)), present))
        if len(cells.sizes) == 1
        else ds
    )

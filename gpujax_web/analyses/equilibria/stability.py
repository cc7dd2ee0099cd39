"""The local stability of equilibria, and the points along an axis at which it changes."""

from __future__ import annotations

import numpy as np
import xarray as xr

from gpujax_web.compiler.program import take
from gpujax_web.execution.grid import Values
from gpujax_web.execution.runner import Runner
from gpujax_web.integrate.system import Roots
from gpujax_web.shapes import States
from gpujax_web.solve import roots
from gpujax_web.trajectories import conserved

_HALVINGS = 45
_CRITICAL = 1e-6  # the real part, beside the imaginary, of a root that lies on the axis


def exponents(runner: Runner, problem: roots.Problem, x: States) -> np.ndarray:
    """For each row of ``x``: eigenvalues, or the logarithms of multipliers, by falling real part.

    NaN stands for each conserved total's 0, and for a delay's roots that cannot be resolved.
    """
    values = np.full((len(x), runner.system.modes), np.nan, complex)
    rows = np.flatnonzero(np.isfinite(x).all(axis=1))
    some, everyone = take(problem, rows), np.ones(x.shape[1], bool)
    jacobians = roots.linearised(runner, some, x[rows], everyone)[1]
    smooth = np.isfinite(jacobians).all(axis=(1, 2))
    found = runner.eigenvalues(
        jacobians[smooth], x[rows[smooth]], some.p[smooth], wanted=Roots.SEVERAL
    )
    values[rows[smooth]] = -np.sort(-runner.system.exponents(found))
    kept = values.shape[1] - conserved.number(problem.invariants)
    return np.where(np.arange(values.shape[1]) < kept[:, None], values, np.nan)


def _crossing(
    runner: Runner,
    axis: str,
    ends: np.ndarray,
    states: np.ndarray,
    present: np.ndarray,
    unstable: int,
) -> tuple[float, complex]:
    """Where, between two values of the axis, the count of unstable directions changes; and the root."""
    for _ in range(_HALVINGS):
        problem = roots.problem_of(runner, Values(1, {axis: ends.mean(keepdims=True)}))
        x = roots.refine(
            runner, problem, states.mean(axis=0, keepdims=True), present, any_sign=False
        )
        values = exponents(runner, problem, x)[0]
        side = int((values.real > 0).sum() != unstable)
        ends[side], states[side] = ends.mean(), x[0]
    return ends.mean(), values[np.argmin(np.nan_to_num(np.abs(values.real), nan=np.inf))]


def bifurcations(
    runner: Runner, ds: xr.Dataset, axis: str, present: np.ndarray, values: np.ndarray
) -> dict[str, tuple[str, np.ndarray]]:
    """Bisect wherever a feasible equilibrium begins or ceases to oscillate outwards."""
    order, system = np.argsort(ds[axis].values), runner.system
    ds, unstable = ds.isel({axis: order}), (values[order].real > 0).sum(axis=2)
    feasible, jumps = ds["feasible"].values, np.abs(np.diff(unstable, axis=0))
    found: dict[str, list[tuple[float, float, str]]] = {kind: [] for kind in system.crossings}
    for k, branch in np.argwhere(
        (jumps >= min(system.crossings.values())) & feasible[1:] & feasible[:-1]
    ):
        ends = ds[axis].values[k : k + 2].astype(float)
        states = ds["state"].values[k : k + 2, branch].copy()
        at, root = _crossing(runner, axis, ends, states, present[branch], unstable[k, branch])
        if abs(root.real) < _CRITICAL * abs(root.imag):
            label = str(ds["equilibrium"].values[branch])
            found[system.crossing(root)].append((at, abs(root.imag), label))
    columns = {"": float, "_frequency": float, "_equilibrium": str}
    return {
        kind + suffix: (f"{kind}_point", np.array([point[i] for point in points], dtype))
        for kind, points in found.items()
        for i, (suffix, dtype) in enumerate(columns.items())
    }

"""The local stability of equilibria, and the points along an axis at which it changes."""

from __future__ import annotations

import numpy as np
import xarray as xr

from gpujax_web.compiler.program import take
from gpujax_web.engine.system import System
from gpujax_web.running import conserved
from gpujax_web.running.cells import Values
from gpujax_web.running.runner import Runner
from gpujax_web.shapes import Matrices, States
from gpujax_web.solving import roots

_HALVINGS = 45
_CRITICAL = 1e-6  # the real part, beside the imaginary, of a root that lies on the axis
_FINE = 2  # coarse forms of a system, which are skipped for its eigenvalues


def _sorted(system: System, jacobians: Matrices) -> np.ndarray:
    values = np.full(jacobians.shape[:2], np.nan, complex)
    smooth = np.isfinite(jacobians).all(axis=(1, 2))
    values[smooth] = -np.sort(
        -system.exponents(np.linalg.eigvals(jacobians[smooth]).astype(complex))
    )
    return values[:, : system.modes]


def exponents(runner: Runner, problem: roots.Problem, x: States) -> np.ndarray:
    """For each row of ``x``: eigenvalues, or the logarithms of multipliers, by falling real part.

    NaN stands for each conserved total's 0, and for what the finest form does not resolve.
    """
    values = np.full((len(x), runner.system.modes), np.nan, complex)
    rows = np.flatnonzero(np.isfinite(x).all(axis=1))
    for group, forms in runner.system.refinements(problem.p[rows], _FINE):
        cells = rows[group]
        for form in forms:
            each, some, at = runner.using(form), take(problem, cells), form.filled(x[cells])
            hidden = [(0, 0), (0, 0), (0, form.n - form.visible)]
            some = roots.Problem(some.p, form.filled(some.x0), np.pad(some.totals, hidden))
            found = _sorted(form, roots.linearised(each, some, at, np.ones(form.n, bool))[1])
            unresolved = np.abs(found.imag) > 2 * form.fastest(some.p)[:, None]
            unresolved = np.logical_or.accumulate(unresolved, axis=1)
            values[cells, : found.shape[1]] = np.where(unresolved, np.nan, found)
            if form.visible == form.n or not len(
                cells := cells[unresolved[:, 0] | each.too_fast(at, some.p)]
            ):
                break
    kept = values.shape[1] - conserved.number(problem.totals)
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

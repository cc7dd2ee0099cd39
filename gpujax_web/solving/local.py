"""The local stability of equilibria, and the points along an axis at which it changes."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from gpujax_web.compiler.program import take
from gpujax_web.kinds.delay import SIZES
from gpujax_web.running import conserved, lags
from gpujax_web.running.cells import Values
from gpujax_web.running.runner import Runner
from gpujax_web.solving import roots

_FROM_HISTORY = 8  # characteristic roots that are kept, beyond one for each species
_HALVINGS = 45
_CRITICAL = 1e-6  # the real part, beside the imaginary, of a root that lies on the axis


def modes(runner: Runner) -> int:
    return runner.system.n + _FROM_HISTORY * bool(runner.model.delays)


def _sorted_eigenvalues(jacobians: np.ndarray, discrete: bool = False) -> np.ndarray:
    values = np.full(jacobians.shape[:2], np.nan, complex)
    smooth = np.isfinite(jacobians).all(axis=(1, 2))
    found = np.linalg.eigvals(jacobians[smooth]).astype(complex)
    values[smooth] = -np.sort(-(np.log(found + 1 + 1e-300) if discrete else found))
    return values


def _characteristic(runner: Runner, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A delay equation's leading roots. Those that its history does not resolve are NaN."""
    values = np.full((len(x), modes(runner)), np.nan, complex)
    for instant, cells in lags.by_zeros(runner, p):
        for size in SIZES[-2:]:
            each, longest = (
                lags.with_history(runner, size, instant),
                lags.delays(runner, p[cells]).max(axis=1),
            )
            found = _sorted_eigenvalues(
                each.linearise(0.0, each.system.filled(x[cells]), p[cells])[1]
            )
            found = found[:, : values.shape[1]]
            unresolved = np.abs(found.imag) * longest[:, None] > lags.RESOLVED * 2 * size
            unresolved = np.logical_or.accumulate(unresolved, axis=1)
            values[cells, : found.shape[1]] = np.where(unresolved, np.nan, found)
            if not len(
                cells := cells[
                    unresolved[:, 0] | lags.too_fast(each, each.system.filled(x[cells]), p[cells])
                ]
            ):
                break
    return values


def exponents(runner: Runner, problem: roots.Problem, x: np.ndarray) -> np.ndarray:
    """For each row of ``x``: eigenvalues, or the logarithms of multipliers, by falling real part.

    NaN stands for each conserved total's 0.
    """
    values, rows = (
        np.full((len(x), modes(runner)), np.nan, complex),
        np.flatnonzero(np.isfinite(x).all(axis=1)),
    )
    if runner.model.delays:
        values[rows] = _characteristic(runner, x[rows], problem.p[rows])
    else:
        jacobians = roots.linearised(
            runner, take(problem, rows), x[rows], np.ones(x.shape[1], bool)
        )[1]
        values[rows] = _sorted_eigenvalues(jacobians, runner.model.discrete)
    kept = values.shape[1] - conserved.number(problem.totals)
    return np.where(np.arange(values.shape[1]) < kept[:, None], values, np.nan)


def coefficients(values: np.ndarray) -> np.ndarray:
    """σ1 ... σn of the characteristic polynomial λⁿ + σ1 λⁿ⁻¹ + ... + σn."""
    polynomial = np.zeros((*values.shape[:-1], values.shape[-1] + 1), complex)
    polynomial[..., 0] = 1
    for value in np.moveaxis(values, -1, 0):
        polynomial[..., 1:] -= value[..., None] * polynomial[..., :-1]
    return polynomial[..., 1:].real


def silnikov(values: np.ndarray) -> np.ndarray:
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
) -> dict[str, Any]:
    """Bisect wherever a feasible equilibrium begins or ceases to oscillate outwards."""
    order, discrete = np.argsort(ds[axis].values), runner.model.discrete
    ds, unstable = ds.isel({axis: order}), (values[order].real > 0).sum(axis=2)
    feasible, jumps = ds["feasible"].values, np.abs(np.diff(unstable, axis=0))
    found: dict[str, list[Any]] = {
        kind: [] for kind in (["flip", "neimark_sacker"] if discrete else ["hopf"])
    }
    for k, branch in np.argwhere((jumps >= 2 - discrete) & feasible[1:] & feasible[:-1]):
        ends, states = (
            ds[axis].values[k : k + 2].astype(float),
            ds["state"].values[k : k + 2, branch].copy(),
        )
        at, root = _crossing(runner, axis, ends, states, present[branch], unstable[k, branch])
        if abs(root.real) < _CRITICAL * abs(root.imag):
            kind = (
                "hopf" if not discrete else "flip" if abs(root.imag) == np.pi else "neimark_sacker"
            )
            found[kind].append((at, abs(root.imag), str(ds["equilibrium"].values[branch])))
    columns = {"": float, "_frequency": float, "_equilibrium": str}
    return {
        kind + suffix: (f"{kind}_point", np.array([point[i] for point in points], dtype))
        for kind, points in found.items()
        for i, (suffix, dtype) in enumerate(columns.items())
    }

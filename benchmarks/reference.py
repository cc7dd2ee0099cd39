"""Labels the outside models, and strips through their chaos: ``python -m benchmarks.reference``.

It shares no code and no rule with the package: Dormand-Prince in Numba on log densities, two
tangents by finite differences, and labels from the signs of the two exponents. A row is kept only
if its label is clear, and the model's own times agree with a tighter run, four times as long, from
a nudged start.
"""

from __future__ import annotations

import itertools
import sys
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy.integrate import RK45

from benchmarks.accuracy import DATA, reference
from benchmarks.outside import CASES, STRIPS, Case

A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
C, E = np.append(RK45.C, 1), RK45.E


@numba.njit(error_model="numpy")
def rates(field: Any, t: float, z: Any, a: float, b: float, x: Any, out: Any) -> None:
    """Row 0 of ``z`` is the log state, and rows 1 and 2 are tangents."""
    season, n = np.sin(2 * np.pi * t), len(x)
    for i in range(n):
        x[i] = out[2, i] = np.exp(max(z[0, i], -250.0))  # row 2 is filled last
    for row in range(3):
        f = field(x, a, b, season)
        for i in range(n):
            rate = f[i] / x[i]
            if row < 2:
                x[i] = out[2, i] * (1 + 1e-7 * z[row + 1, i])
            out[row, i] = (rate - out[0, i]) * 1e7 if row else rate


@numba.njit(error_model="numpy")
def orthonormalise(z: Any, sums: Any, counted: bool) -> None:
    n = z.shape[1]
    for row in (1, 2):
        overlap = length = 0.0
        for i in range(n):
            overlap += z[1, i] * z[2, i] * (row == 2)
        for i in range(n):
            z[row, i] -= overlap * z[1, i]
            length += z[row, i] ** 2
        for i in range(n):
            z[row, i] /= np.sqrt(length)
        sums[row - 1] += np.log(length) / 2 * counted


@numba.njit(error_model="numpy")
def follow(
    field: Any, x0: Any, a: float, b: float, transient: float, window: float, tol: float
) -> Any:
    """Two exponents, and each species' lowest and highest log density in each half of the window."""
    n = len(x0)
    z, k, x = np.zeros((3, n)), np.zeros((7, 3, n)), np.zeros(n)
    z[0], z[1], z[2] = np.log(x0), np.cos(np.arange(n)), np.sin(1.0 + 2 * np.arange(n))
    low, high, sums = np.full((2, n), np.inf), np.full((2, n), -np.inf), np.zeros((2, 2))
    t, h, trial = 0.0, 1e-4, z.copy()
    while t < transient + window:
        for stage in range(7):
            for row in range(3):
                for i in range(n):
                    trial[row, i] = z[row, i]
                    for j in range(stage):
                        trial[row, i] += h * A[stage, j] * k[j, row, i]
            rates(field, t + C[stage] * h, trial, a, b, x, k[stage])
        error = 1e-9
        for row in range(3):
            for i in range(n):
                total = 0.0
                for j in range(7):
                    total += h * E[j] * k[j, row, i]
                error = (
                    max(error, abs(total) / (1e-5 if row else tol)) if np.isfinite(total) else 1e9
                )
        if error <= 1:
            t += h
            z, trial = trial, z
            half = int(t > transient + window / 2)
            orthonormalise(z, sums[half], t > transient)
            if t > transient:
                for i in range(n):
                    low[half, i], high[half, i] = (
                        min(low[half, i], z[0, i]),
                        max(high[half, i], z[0, i]),
                    )
        h = min(h * min(4.0, max(0.2, 0.9 * error**-0.2)), window / 5000)
    return 2 * sums / window, low, high


def label(
    case: Case, field: Any, cell: Any, longer: int, tol: float, nudge: float
) -> tuple[str, str, float]:
    x0 = np.array(case.x0) * (1 + nudge * np.cos(np.arange(len(case.x0))))
    window = longer * case.window
    halves, low, high = follow(field, x0, *cell, longer * case.transient, window, tol)
    if ((high[1] < high[0] - 2) & (high[1] < -12) | (high[1] < -200)).any():
        return "extinction", "deterministic", np.nan
    if case.threshold and low.min() < np.log(case.threshold):
        return "extinction", "oscillation", np.nan
    zero, exponents = 6 / window, halves.mean(axis=0)
    if (high[1] - low[1]).max() < 1e-3:
        return "equilibrium", "none", exponents[0]
    if exponents[0] > zero:  # chaos that fades in the second half was a transient
        return "chaos" if halves[1, 0] > halves[0, 0] / 2 else "unclear", "none", exponents[0]
    across = exponents[0 if case.forced else 1]
    if across < -zero and (case.forced or exponents[0] > -zero):
        return "cycle", "none", exponents[0]
    steady = np.abs(np.diff([low, high], axis=1)).max() < 0.003 * (high - low).max()
    torus = steady and max(abs(across), abs(exponents[0])) < zero / 4
    return "quasiperiodic" if torus else "unclear", "none", exponents[0]


def main(names: list[str]) -> None:
    for case in [*CASES.values(), *STRIPS]:
        name, rows = case.field.__name__, []
        if names and name not in names:
            continue
        field = numba.njit(case.field, error_model="numpy")
        for cell in itertools.product(*case.axes.values()):
            first, second = (
                label(case, field, cell, 1, 1e-7, 0),
                label(case, field, cell, 4, 1e-8, 1e-6),
            )
            if first[:2] == second[:2] and first[0] != "unclear":
                rows.append((*cell, *second[:2], round(second[2], 5)))
        table = pd.DataFrame(rows, columns=[*case.axes, "regime", "extinction_kind", "lyapunov"])
        if case is not CASES.get(name):  # its rows join those of the coarse lattice
            table = pd.concat([reference(name), table]).drop_duplicates(list(case.axes))
        table.to_csv(DATA / f"{name}.csv", index=False)
        print(name, table["regime"].value_counts().to_dict(), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

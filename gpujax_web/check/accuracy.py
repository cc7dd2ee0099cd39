"""The accuracy bar: labels against a reference lattice from an independent integrator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr


class Score(NamedTuple):
    regime: float  # share of all rows that match
    persisting: float  # the same among rows that persist
    kind: float  # share of extinct rows with the right kind of extinction
    exponent: float  # median relative error on chaotic rows

    @property
    def passes(self) -> bool:
        matches = self.regime >= 0.99 and self.persisting >= 0.98
        return matches and not self.kind < 0.97 and not self.exponent > 0.1

    def __str__(self) -> str:
        shares = " / ".join("-" if np.isnan(value) else f"{value:.1%}" for value in self)
        return f"{shares} ({'passes' if self.passes else 'fails'})"


def score(rows: pd.DataFrame, found: pd.DataFrame) -> Score:
    extinct, chaos = (rows["regime"].to_numpy() == name for name in ("extinction", "chaos"))
    same, kind = (
        rows[key].to_numpy() == found[key].to_numpy() for key in ("regime", "extinction_kind")
    )
    error = np.abs(found["lyapunov"].to_numpy()[chaos] / rows["lyapunov"].to_numpy()[chaos] - 1)
    return Score(
        same.mean(),
        same[~extinct].mean(),
        kind[extinct].mean() if extinct.any() else np.nan,
        np.median(np.nan_to_num(error, nan=np.inf)) if chaos.any() else np.nan,
    )


def at_rows(ds: xr.Dataset, rows: pd.DataFrame) -> pd.DataFrame:
    """A sweep's labels at the reference's cells, whose first two columns are the axes."""
    cells = {name: xr.DataArray(rows[name].to_numpy()) for name in rows.columns[:2]}
    picked = (
        ds[["regime", "extinction_kind", "lyapunov"]]
        .load()
        .sel(cells, method="nearest", tolerance=1e-6)
    )
    found = {"lyapunov": picked["lyapunov"].values}
    for name in ("regime", "extinction_kind"):
        found[name] = np.array(ds[name].attrs["flag_meanings"].split())[picked[name].values]
    return pd.DataFrame(found)

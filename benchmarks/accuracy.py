"""The reference lattices, and sweeps of their cells."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpujax_web as gw
from gpujax_web.check.accuracy import at_rows
from gpujax_web.check.trials import REFERENCE

DATA = Path(__file__).parents[1] / "tests" / "data"


def reference(name: str) -> pd.DataFrame:
    """The first two columns are the axes."""
    return pd.read_csv(REFERENCE if name == "chain" else DATA / f"{name}.csv")


def sweep_rows(model: gw.Model, rows: pd.DataFrame, **settings: Any) -> pd.DataFrame:
    axes = {name: np.unique(rows[name]) for name in rows.columns[:2]}
    return at_rows(gw.sweep(model, axes, progress=False, **settings), rows)

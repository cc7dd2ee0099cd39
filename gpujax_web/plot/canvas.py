"""What all figures share: new axes, plain-text labels, scales and colours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
SERIES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999999", "#F0E442")


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.0), **options: Any) -> Any:
    return (
        plt.figure(figsize=size, layout="constrained").add_subplot(**options) if ax is None else ax
    )


def plain(text: object) -> str:
    """Users' names are shown as they are, never as TeX."""
    return str(text).replace("$", r"\$")


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether positive values are spaced far more evenly in their logarithms."""
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0:
        return False
    linear, log = (
        np.std(gaps) / np.mean(gaps) for gaps in (np.diff(values), np.diff(np.log(values)))
    )
    return bool(log < linear / 3 and (values[-1] > 5 * values[0] or log < 1e-6))


def edges(values: np.ndarray) -> np.ndarray:
    """The borders of cells centred on sorted values."""
    if is_logarithmic(values):
        return np.exp(_midpoints(np.log(values)))
    return _midpoints(values.astype(float))


def _midpoints(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]) * (abs(values[0]) or 1)
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def label_axis(ax: Any, which: str, coord: xr.DataArray) -> None:
    ax.set(**{f"{which}label": plain(coord.name)})
    if is_logarithmic(coord.values):
        ax.set(**{f"{which}scale": "log"})


def squeezed(ds: xr.Dataset, dims: Sequence[Any], most: int) -> tuple[xr.Dataset, list[str]]:
    """The result without its axes of length one, sorted along the others, and their names."""
    kept = [str(dim) for dim in dims if ds.sizes[dim] > 1]
    if len(kept) > most:
        raise ValueError(
            f"This plot shows up to {most} of the axes {', '.join(kept)}. Select along the others "
            f"first, as in ds.isel({{{kept[-1]!r}: 0}})."
        )
    ds = ds.isel({dim: 0 for dim in dims if dim not in kept})
    return (ds.sortby(kept) if kept else ds), kept


def legend_beside(ax: Any, handles: Sequence[Any]) -> Any:
    labels = [handle.get_label() for handle in handles]
    return ax.legend(
        handles, labels, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, borderaxespad=0
    )

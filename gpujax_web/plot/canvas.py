"""What all figures share: new axes, plain-text labels, scales and colours."""

from __future__ import annotations

import contextlib
import contextvars
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeAlias, cast

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from gpujax_web.results.selection import is_numeric

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
SERIES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999999", "#F0E442")

Inches: TypeAlias = tuple[float, float]  # width and height
Cmap: TypeAlias = Colormap | str | None
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray  # one, or one for each facet

_FIGSIZE = contextvars.ContextVar[Inches | None]("figsize", default=None)  # the user's
MOST_FACETS = 24


@contextlib.contextmanager
def sized(figsize: Inches | None) -> Iterator[None]:
    token = _FIGSIZE.set(figsize)
    try:
        yield
    finally:
        _FIGSIZE.reset(token)


def _figure(size: Inches) -> Figure:
    return plt.figure(figsize=_FIGSIZE.get() or size, layout="constrained")


def axes_for(ax: Panels | None, size: Inches = (6.4, 4.0), **options: str | None) -> Axes:
    return _figure(size).add_subplot(**options) if ax is None else cast(Axes, ax)


def facet_axes(ax: Panels | None, count: int) -> np.ndarray:
    if ax is not None:
        if np.asarray(ax).size != count:
            raise ValueError(f"This plot has {count} facets. Pass that many Axes as ax, or none.")
        return np.asarray(ax).ravel()
    if count > MOST_FACETS:
        raise ValueError(
            f"That would be {count} facets. Select some values of the third axis first."
        )
    columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    figure = _figure((3.1 * columns + 2.4, 3.1 * rows + 0.4))
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def plain(text: object) -> str:
    """Users' names are shown as they are, never as TeX."""
    return str(text).replace("$", r"\$")


def symbol(name: Hashable) -> str:
    """A parameter that is spelt as a Greek letter, such as ``lambda`` or ``Delta_2``, has that letter."""
    word, rest = re.findall(r"([A-Za-z]*)(.*)", str(name), re.S)[0]
    rest = "" if rest == "_" else rest  # as in lambda_
    case = "SMALL" if word.islower() else "CAPITAL" if word.istitle() else ""
    with contextlib.suppress(KeyError):
        letter = unicodedata.lookup(
            f"GREEK {case} LETTER {word.lower().replace('lambda', 'lamda')}"
        )
        if "α" <= letter.lower() <= "ω":  # and not an archaic one, such as san
            return letter + rest
    return str(name)


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether positive values are spaced far more evenly in their logarithms."""
    if values.dtype.kind not in "iuf":
        return False
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0:
        return False
    linear, log = (
        np.std(gaps) / np.mean(gaps) for gaps in (np.diff(values), np.diff(np.log(values)))
    )
    return bool(log < linear / 3 and (values[-1] > 5 * values[0] or log < 1e-6))


def edges(values: np.ndarray) -> np.ndarray:
    """The borders of cells centred on sorted values."""
    if values.dtype.kind not in "iuf":
        raise ValueError("This plot needs numbers along its axes. Select one value of the other.")
    if is_logarithmic(values):
        return np.exp(_midpoints(np.log(values)))
    return _midpoints(values.astype(float))


def _midpoints(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5]) * (abs(values[0]) or 1)
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def heat_map(ax: Axes, values: xr.DataArray, dims: Sequence[str], cmap: Cmap = None) -> QuadMesh:
    """``dims`` are the horizontal axis and the vertical one."""
    x, y = (edges(values[dim].values) for dim in dims)
    return ax.pcolormesh(x, y, values.transpose(*dims[::-1]).values, cmap=cmap, rasterized=True)


def label_axis(ax: Axes, which: str, coord: xr.DataArray) -> None:
    units = f" ({coord.attrs['units']})" if coord.attrs.get("units") else ""
    ax.set(**{f"{which}label": plain(f"{coord.attrs.get('long_name', symbol(coord.name))}{units}")})
    if is_logarithmic(coord.values):
        ax.set(**{f"{which}scale": "log"})


def setting(coord: xr.DataArray) -> str:
    """Such as ``K = 1.5``, for a coordinate with one value."""
    value = coord.values.item()
    return plain(
        f"{symbol(coord.name)} = " + (f"{value:.4g}" if isinstance(value, float) else str(value))
    )


def title_of(ds: xr.Dataset) -> str:
    """The model's name, and the values that a selection has fixed."""
    name = (
        ds["model_name"].item() if "model_name" in ds.coords and not ds["model_name"].ndim else None
    )
    labels = "model_name", "species_name"
    fixed = [c for key, c in ds.coords.items() if not c.ndim and key not in labels]
    return ", ".join(filter(None, [plain(name or ds.attrs.get("model", "")), *map(setting, fixed)]))


def squeezed(ds: xr.Dataset, dims: Sequence[Hashable], most: int) -> tuple[xr.Dataset, list[str]]:
    """The result without its axes of length one, sorted along the others, and their names."""
    if not all(ds.sizes[dim] for dim in dims):
        raise ValueError("This selection has no cells. Widen it.")
    kept = [str(dim) for dim in dims if ds.sizes[dim] > 1]
    if len(kept) > most:
        raise ValueError(
            f"This plot shows up to {most} of the axes {', '.join(kept)}. Select along the others "
            f"first, as in ds.isel({{{kept[-1]!r}: 0}})."
        )
    ds = ds.isel({dim: 0 for dim in dims if dim not in kept})
    numeric = [dim for dim in kept if is_numeric(ds, dim)]
    return (ds.sortby(numeric) if numeric else ds), kept

"""Alternative states: their count over a plane, their shares along an axis, and their basins."""

from __future__ import annotations

import itertools

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from gpujax_web.model.checks import index_of
from gpujax_web.plot import keys, stability
from gpujax_web.plot.canvas import (
    SERIES,
    Cmap,
    axes_for,
    edges,
    heat_map,
    label_axis,
    plain,
    squeezed,
    title_of,
)
from gpujax_web.plot.curves import one_species
from gpujax_web.plot.layers import COLOURS
from gpujax_web.results.layout import MISSING, Regime
from gpujax_web.results.selection import need

_LISTED = 10  # attractors in a legend


def _looks(ds: xr.Dataset) -> dict[int, tuple[str, ColorType]]:
    """Each attractor that occurs, with its commonest regimes."""
    found, colours = {}, itertools.cycle([*SERIES, *mpl.colormaps["tab20b"](range(0, 20, 2))])
    for k, colour in zip(ds["attractor"].values.tolist(), colours, strict=False):
        one = ds.sel(attractor=k)
        there = one["regime"].values > MISSING
        codes, counts = np.unique(one["regime"].values[there], return_counts=True)
        words = [Regime(int(code)).name.lower() for code in codes[np.argsort(-counts)]]
        if words == ["extinction"] and "survives" in one and "species" in one.dims:
            lost = ds["species"].values[
                ~one["survives"].transpose(..., "species").values[there].astype(bool).any(axis=0)
            ]
            words = [f"{' and '.join(lost)} lost"] if 0 < len(lost) < 4 else words
        if words:
            found[k] = plain(f"{k}: {', '.join(words[:2])}" + ", ..." * (len(words) > 2)), colour
    return found


def _mesh(
    ax: Axes,
    ds: xr.Dataset,
    dims: list[str],
    values: xr.DataArray,
    looks: dict[int, tuple[str, ColorType]],
) -> list[Artist]:
    codes = values.transpose(*dims[::-1]).values.reshape(-1, ds.sizes[dims[0]])
    colours, entries = np.ones((*codes.shape, 4)), list[Artist]()
    for code, (label, colour) in looks.items():
        if (codes == code).any():
            colours[codes == code] = to_rgba(colour)
            entries.append(Patch(fc=colour, ec="#777777", lw=0.5, label=label))
    borders = [edges(ds[dim].values) for dim in dims] + [np.arange(2)] * (len(dims) == 1)
    ax.pcolormesh(*borders, colours, rasterized=True)
    if len(dims) == 1:
        ax.set_yticks([])
    return entries


def _counts(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    most = int(ds["count"].max())
    shown = min(max(most, 3), 6)
    colours = mpl.colormaps["YlGnBu"](np.linspace(0.1, 0.95, shown))
    looks = {
        k: (
            f"{k} {'or more' if k == shown < most else 'attractor' + 's' * (k > 1)}",
            tuple(colours[k - 1]),
        )
        for k in range(1, shown + 1)
    }
    return _mesh(
        ax, ds, dims, ds["count"].clip(max=shown), {**looks, 0: ("undecided", COLOURS["undecided"])}
    )


def _shares(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    borders = edges(ds[dims[0]].values) if dims else np.arange(2)
    below, entries = np.zeros(len(borders) - 1), list[Artist]()
    layers = [(*look, ds["share"].sel(attractor=k)) for k, look in _looks(ds).items()]
    for label, colour, share in [*layers, ("undecided", COLOURS["undecided"], ds["undecided"])]:
        if label != "undecided" or share.any():
            above = below + share.values.ravel()
            entries.append(
                ax.stairs(above, borders, baseline=below, fill=True, color=colour, label=label)
            )
            below = above
    ax.set(xlim=borders[[0, -1]], ylim=(0, 1), ylabel="share of the starts")
    if not dims:
        ax.set_xticks([])
    return entries


def _values(
    ax: Axes, ds: xr.Dataset, dims: list[str], values: xr.DataArray, label: str, cmap: Cmap
) -> list[Artist]:
    if len(dims) == 2:
        if values.sizes.get("attractor", 1) > 1:
            raise ValueError(
                "Over a plane, this layer shows one attractor. Select it first, as in ds.sel(attractor=0)."
            )
        keys.colour_bar(ax, heat_map(ax, values.squeeze(), dims, cmap), label)
        return []
    ax.set_ylabel(label)
    x, values = ds[dims[0]].values if dims else np.zeros(1), values.broadcast_like(ds["share"])
    return [
        ax.plot(x, values.sel(attractor=k).values.ravel(), ".-", color=colour, label=name)[0]
        for k, (name, colour) in _looks(ds).items()
    ]


def plot(
    ds: xr.Dataset,
    ax: Axes | None,
    *,
    layer: str | None = None,
    species: str | None = None,
    cmap: Cmap = None,
    legend: bool | str = True,
    boundaries: xr.Dataset | None = None,
) -> Axes:
    need(ds, "count", "share", "undecided", "regime", "attractor")
    ds = (
        ds
        if "attractor" in ds.dims
        else ds.assign(
            {
                k: v.expand_dims("attractor")
                for k, v in ds.items()
                if k not in ("count", "undecided", "basin")
            }
        )
    )
    basins = layer in (None, "basin") and "basin" in ds
    ds, dims = squeezed(ds, ds["basin" if basins else "count"].dims, 2)
    layer = layer or ("basin" if basins and dims else "count" if len(dims) == 2 else "share")
    index_of("layer", layer, [str(k) for k, v in ds.items() if "flag_meanings" not in v.attrs])
    ax = axes_for(ax, (7.4, 4.4))
    ax.set_title(title_of(ds))
    for which, dim in zip("xy", dims, strict=False):
        label_axis(ax, which, ds[dim])
    if layer == "basin" and dims:
        entries = _mesh(
            ax, ds, dims, ds["basin"], _looks(ds) | {-1: ("undecided", COLOURS["undecided"])}
        )
    elif layer == "count" and dims:
        entries = _counts(ax, ds, dims)
    elif layer == "share" and len(dims) < 2:
        entries = _shares(ax, ds, dims)
    else:
        one, name = one_species(ds, species)
        label = plain(ds[layer].attrs.get("long_name", layer)) + f" of {name}" * (
            "species" in ds[layer].dims
        )
        entries = _values(ax, ds, dims, one[layer].astype(float), label, cmap)
    if len(entries) > _LISTED:
        entries[_LISTED - 1 :] = [Patch(fc="none", label=f"and {len(entries) - _LISTED + 1} more")]
    keys.legend(
        ax,
        entries + ([] if boundaries is None else stability.drawn_over(ax, boundaries, dims)),
        legend,
    )
    return ax

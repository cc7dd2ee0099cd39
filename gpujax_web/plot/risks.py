"""What noisy paths come to: risk and other results over the axes, and a fan of paths."""

from __future__ import annotations

import itertools

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gpujax_web.model.checks import index_of
from gpujax_web.plot import keys, stability
from gpujax_web.plot.canvas import (
    SERIES,
    Cmap,
    axes_for,
    heat_map,
    label_axis,
    plain,
    squeezed,
    title_of,
)
from gpujax_web.plot.curves import one_species
from gpujax_web.plot.layers import COLOURS
from gpujax_web.results.selection import need

_SHOWN = 3  # paths within a fan
_BANDS = (0.05, 0.15), (0.25, 0.3)  # the share of paths beyond each edge, and the band's opacity


def _plane(
    ax: Axes, ds: xr.Dataset, dims: list[str], layer: str, species: str | None, cmap: Cmap
) -> tuple[list[Artist], str]:
    values, label = ds[layer].astype(float), plain(ds[layer].attrs.get("long_name", layer))
    if layer == "risk" and species is None and values.sizes.get("species", 1) > 1:
        values, label = values.max("species"), "highest risk of extinction"
    elif "species" in values.dims:
        one, name = one_species(ds, species)
        values, label = one[layer], f"{label}: {name}"
    mesh = heat_map(ax, values, dims, cmap or ("YlOrRd" if layer == "risk" else None))
    if layer == "risk":
        mesh.set_clim(0, 1)
    ax.set_facecolor(COLOURS["extinction"])
    return [Patch(fc=COLOURS["extinction"], label="no value")] * bool(values.isnull().any()), label


def _lines(
    ax: Axes, ds: xr.Dataset, dims: list[str], layer: str, species: str | None
) -> list[Artist]:
    """With two standard errors on each side."""
    ax.set_ylabel(plain(ds[layer].attrs.get("long_name", layer)))
    names = np.atleast_1d(ds["species"]).tolist() if species is None else [species]
    entries: list[Artist] = []
    for name, colour in zip(
        names if "species" in ds[layer].dims else [None], itertools.cycle(SERIES)
    ):
        one, label = one_species(ds, name)
        y, error = one[layer].astype(float), 2 * one.get(f"{layer}_error", 0)
        if dims:
            ax.fill_between(ds[dims[0]], y - error, y + error, color=colour, alpha=0.25, lw=0)
            entries += ax.plot(ds[dims[0]], y, color=colour, label=label)
        else:
            ax.errorbar(label if name else layer, y, error, fmt="o", color=colour)
    band = [Patch(fc="#555555", alpha=0.25, label="2 standard errors")] * (
        bool(dims) and f"{layer}_error" in ds
    )
    return entries * (len(entries) > 1) + band


def _verified(ds: xr.Dataset, ax: Axes) -> Axes:
    changed = ds["changed"].broadcast_like(ds["risk"]).values.ravel()
    ax.axline((0, 0), slope=1, color="#777777", lw=0.6)
    ax.scatter(ds["risk_before"], ds["risk"], 12, np.where(changed, SERIES[5], SERIES[0]))
    ax.set(
        xlabel="risk",
        ylabel="risk with half the step",
        title=f"{int(ds['changed'].sum())} cells changed",
    )
    return ax


def plot(
    ds: xr.Dataset,
    ax: Axes | None,
    *,
    layer: str = "risk",
    species: str | None = None,
    boundaries: xr.Dataset | None = None,
    cmap: Cmap = None,
    legend: bool | str = True,
) -> Axes:
    need(ds, "status", "species")
    index_of("layer", layer, [str(k) for k in ds if k != "status"])
    if "changed" in ds:
        return _verified(ds, axes_for(ax, (4.6, 4.4)))
    ds, dims = squeezed(ds, ds["status"].dims, 2)
    ax = axes_for(ax, (7.6, 4.6))
    ax.set_title(title_of(ds))
    for which, dim in zip("xy", dims, strict=False):
        label_axis(ax, which, ds[dim])
    entries, label = (
        _plane(ax, ds, dims, layer, species, cmap)
        if len(dims) == 2
        else (_lines(ax, ds, dims, layer, species), "")
    )
    mesh = ax.collections[-1] if label else None
    entries += [] if boundaries is None else stability.drawn_over(ax, boundaries, dims)
    keys.legend(ax, entries, legend, past_a_bar=bool(label))
    if mesh and legend:
        keys.colour_bar(ax, mesh, label)
    return ax


def fan(series: xr.DataArray, ax: Axes | None, *, log: bool) -> Axes:
    """For each species: the median, half and nine tenths of the paths, and a few of them."""
    if further := [dim for dim in series.dims if dim not in ("time", "species", "seed")]:
        raise ValueError(f"A fan is of one cell. Select one value of {further[0]!r} first.")
    ax, times, entries = axes_for(ax, (7.4, 3.8)), series["time"].values, list[Artist]()
    for name, colour in zip(series["species"].values, itertools.cycle(SERIES)):
        paths = series.sel(species=name).transpose("time", "seed").values
        for share, alpha in _BANDS:
            ax.fill_between(
                times,
                *np.quantile(paths, [share, 1 - share], axis=1),
                color=colour,
                alpha=alpha,
                lw=0,
            )
        ax.plot(times, paths[:, :_SHOWN], color=colour, lw=0.4)
        entries += ax.plot(
            times, np.median(paths, axis=1), color=colour, lw=2, label=f"{plain(name)}, median"
        )
    entries += [
        Patch(fc="#555555", alpha=alpha, label=f"{1 - 2 * share:.0%} of the paths")
        for share, alpha in _BANDS[::-1]
    ]
    entries.append(Line2D([], [], color="#555555", lw=0.4, label="single paths"))
    ax.set(xlabel="time", ylabel=plain(series.name or ""), yscale="log" if log else "linear")
    ax.margins(x=0)
    keys.legend(ax, entries)
    return ax

"""Regime maps of lattices and samples."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gpujax_web.model.checks import index_of
from gpujax_web.plot import keys, loops, stability
from gpujax_web.plot.canvas import (
    MOST_FACETS,
    SERIES,
    Cmap,
    Panels,
    axes_for,
    edges,
    facet_axes,
    label_axis,
    plain,
    setting,
    squeezed,
    title_of,
)
from gpujax_web.plot.layers import NAMED, Layer, has_basins, paint, variable
from gpujax_web.results.selection import is_numeric, need, tidy
from gpujax_web.results.summary import sampled

_OVER_A_BAR = 10  # entries of a legend that leave room for a colour bar under them


def _ordered(names: list[str], x: str | None, y: str | None) -> list[str]:
    """The names, with ``x`` first and ``y`` second if they are given."""
    for name in filter(None, (x, y)):
        index_of("axis", name, names)
    rest = [name for name in names if name not in (x, y)]
    first = [x] if x else [rest.pop(0)] if rest else []
    return first + ([y] if y and y != x else []) + rest


def _arranged(
    ds: xr.Dataset, dims: list[str], x: str | None, y: str | None
) -> tuple[list[str], str | None]:
    """The axes of a panel, and the one along the facets: names, or else the last that has few values."""
    dims = _ordered(dims, x, y)
    named = [dim for dim in dims if not is_numeric(ds, dim)]
    if len(named) > 1 or {x, y} & {*named}:
        raise ValueError(
            f"Only facets can show {named[-1]!r}, which has no numbers. Select one value of it."
        )
    free = [dim for dim in dims if dim not in (x, y)]
    if not named and len(dims) == 3:
        named = [
            free[-1] if ds.sizes[free[-1]] <= MOST_FACETS else min(free, key=ds.sizes.__getitem__)
        ]
    return [dim for dim in dims if dim not in named], (named[0] if named else None)


def _explain(
    ax: Axes, layer: Layer, extra: list[Artist], legend: bool | str, beside: bool = False
) -> None:
    key = [
        Patch(fc=colour, ec="#777777", lw=0.5, label=plain(k)) for k, colour in layer.key.items()
    ]
    entries, barred = [*key, *extra], bool(legend) and layer.scale is not None
    long = len(entries) > _OVER_A_BAR
    crowded = keys.legend(ax, entries, legend, beside, past_a_bar=barred and long)
    if barred and layer.scale is not None:
        height = 1 if long or not crowded else 0.3 if len(entries) > 6 else 0.42
        keys.colour_bar(ax, layer.scale, layer.scale_label, height)


def _strip(ax: Axes, ds: xr.Dataset, dims: list[str], colours: np.ndarray) -> None:
    """One axis: a band of colour, under the exponent."""
    need(ds, "lyapunov")
    x = ds[dims[0]].values if dims else np.zeros(1)
    borders, exponent = edges(x), ds["lyapunov"].values.ravel()
    exponent = np.where(np.isinf(exponent), np.nan, exponent)
    band = ax.get_xaxis_transform()
    ax.pcolormesh(borders, [0, 0.14], colours.reshape(1, -1, 4), transform=band, rasterized=True)
    ax.axhline(0, color="#777777", lw=0.6)
    ax.plot(x, exponent, ".-", color="#333333", lw=0.8, ms=3)
    low, high = np.nanmin(exponent, initial=0), np.nanmax(exponent, initial=0)
    span = high - low or 1
    ax.set(ylabel="Lyapunov exponent", ylim=(low - 0.25 * span, high + 0.06 * span))
    if dims:
        label_axis(ax, "x", ds[dims[0]])
    else:
        ax.set_xticks([])
    ax.set_xlim(borders[0], borders[-1])


def _mesh(ax: Axes, ds: xr.Dataset, dims: list[str], colours: np.ndarray) -> list[Artist]:
    """Two axes. Returns entries for the legend."""
    x, y = (ds[dim].values for dim in dims)
    ax.pcolormesh(edges(x), edges(y), colours.swapaxes(0, 1), rasterized=True)
    for which, dim in zip("xy", dims, strict=True):
        label_axis(ax, which, ds[dim])
    if "multistable" not in ds or not ds["multistable"].any():
        return []
    i, j = np.nonzero(ds["multistable"].values)
    style: dict[str, Any] = {"ls": "", "marker": "o", "mfc": "white", "mec": "black", "mew": 0.3}
    ax.plot(x[i], y[j], ms=np.clip(130 / max(len(x), len(y)), 0.8, 4), **style)
    return [Line2D([], [], ms=4, label="depends on the start", **style)]


def _line(
    ds: xr.Dataset, ax: Axes | None, dim: str, layer: str, species: str | None, legend: bool | str
) -> Axes:
    """A variable along one axis. A mean has its range about it."""
    values, label = variable(ds, layer, species)
    ends = (
        [f"{layer.removesuffix('mean')}{end}" for end in ("minimum", "maximum")]
        if layer.endswith("mean")
        else []
    )
    lines = xr.Dataset(
        {"y": values, **{k: variable(ds, k, species)[0] for k in ends if k in ds}}, attrs=ds.attrs
    )
    ax, lines = axes_for(ax, (7.2, 4)), lines.squeeze()
    for way in (
        loops.ways(lines)
        if loops.carried_along(ds)
        else [loops.Way(lines.sortby(dim), "", SERIES[0], ".")]
    ):
        x, y, *band = way.part[dim], *way.part.data_vars.values()
        if len(band) == 2:
            ax.fill_between(x, band[0], band[1], color=way.colour, alpha=0.15, lw=0)
        every = 1 + len(x) // 25 * bool(way.label)
        ax.plot(
            x,
            y,
            color=way.colour,
            marker=way.marker,
            markevery=every,
            ms=5,
            lw=1.3,
            label=way.label,
        )
    label_axis(ax, "x", ds[dim])
    ax.set(ylabel=label, title=title_of(ds))
    keys.legend(ax, ax.get_legend_handles_labels()[0], legend)
    return ax


def lattice(
    ds: xr.Dataset,
    ax: Panels | None = None,
    *,
    layer: str | None = None,
    x: str | None = None,
    y: str | None = None,
    boundaries: xr.Dataset | None = None,
    legend: bool | str = True,
    species: str | None = None,
    cmap: Cmap = None,
) -> Panels:
    along = [dim for dim in ds["regime"].dims if ds.sizes[dim] > 1]
    layer = layer or (
        "mean" if along == [loops.carried_along(ds)] else "basin" if has_basins(ds) else "regime"
    )
    if len(along) == 1 and layer not in NAMED and is_numeric(ds, str(along[0])):
        return _line(ds, cast("Axes | None", ax), str(along[0]), layer, species, legend)
    if (both := loops.as_facets(ds)) is not ds:
        ds = tidy(both)
    ds, dims = squeezed(ds, ds["regime"].dims, 3)
    dims, facets = _arranged(ds, dims, x, y)
    ds = ds.transpose(*dims, *filter(None, [facets]), ...)
    painted, own = paint(ds, layer, species, cmap), ax is None
    if layer.startswith("survivors_"):
        ds = ds.assign(lyapunov=ds["survivors_lyapunov"])
    if boundaries is not None and (len(dims) != 2 or facets):
        raise ValueError("boundaries= needs a map of two axes. Select along the others first.")

    def draw(panel: Axes, part: xr.Dataset, colours: np.ndarray) -> list[Artist]:
        if len(dims) == 2:
            return _mesh(panel, part, dims, colours)
        _strip(panel, part, dims, colours)
        return []

    if facets:
        ax, extra = facet_axes(ax, ds.sizes[facets]), list[Artist]()
        for k, panel in enumerate(ax):
            extra = draw(panel, ds.isel({facets: k}), painted.colours[..., k, :]) or extra
            panel.set_title(setting(ds[facets][k]))
        if own and any(not coord.ndim for coord in ds.coords.values()):
            ax[0].figure.suptitle(title_of(ds))
        beside = max(ax, key=lambda panel: panel.get_position().x1)
    else:
        beside = ax = axes_for(ax, (7.6, 4.6) if len(dims) == 2 else (7.6, 3.6))
        ax.set_title(title_of(ds) + (f", {plain(species)}" if species else ""))
        extra = draw(ax, ds, painted.colours)
        extra += [] if boundaries is None else stability.drawn_over(ax, boundaries, dims)
    _explain(beside, painted, extra, legend, own and bool(facets))
    return ax


def scatter(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    layer: str = "regime",
    x: str | None = None,
    y: str | None = None,
    legend: bool | str = True,
    species: str | None = None,
    cmap: Cmap = None,
) -> Axes:
    if ds["regime"].dims != ("sample",):
        raise ValueError(
            "A sample's plot needs the one dimension 'sample'. Select several along it, and one of any other."
        )
    across, up, *_ = (ds[name] for name in [*_ordered(sampled(ds), x, y), "sample", "sample"])
    ax, painted, extra = axes_for(ax, (7.6, 4.6)), paint(ds, layer, species, cmap), list[Artist]()
    size = np.clip(12000 / ds.sizes["sample"], 3, 30)
    ax.scatter(across, up, size, painted.colours, edgecolors="#777777", linewidths=0.2)
    title = title_of(ds)
    if "changed" in ds:
        changed = ds["changed"].values == 1
        ring: dict[str, Any] = {"fc": "none", "ec": "#D55E00", "lw": 1.5, "label": "label changed"}
        extra = [ax.scatter(across[changed], up[changed], 130, **ring)]
        title += f": {changed.sum()} of {len(changed)} labels changed"
    ax.set_title(title)
    label_axis(ax, "x", across[:1])
    label_axis(ax, "y", up[:1])
    _explain(ax, painted, extra, legend)
    return ax

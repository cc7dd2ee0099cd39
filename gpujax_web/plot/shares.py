"""Draws an ensemble's results, as shares of its models."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from gpujax_web.model.checks import index_of
from gpujax_web.plot import keys
from gpujax_web.plot.canvas import (
    Cmap,
    Panels,
    axes_for,
    edges,
    facet_axes,
    label_axes,
    label_axis,
    squeezed,
    title_of,
)
from gpujax_web.plot.layers import COLOURS
from gpujax_web.results.layout import MISSING, Regime
from gpujax_web.results.selection import need

_ALWAYS_SHOWN = ("extinction", "equilibrium", "cycle", "chaos")
_LAYERS = ["regime", "survivors_regime", "persistence", "richness"]
_LAYERS += [r.name.lower() for r in Regime]


def _means_over_models(ds: xr.Dataset, layer: str) -> dict[str, xr.DataArray]:
    """Return the arrays that a layer shows, by name, each averaged over the models.

    A single regime's share is that among the survivors, if the result has them.
    """
    known = ds["regime"] > MISSING
    if layer in ("persistence", "richness"):
        need(ds, "survives" if layer == "persistence" else "richness")
        left = ds["richness"] if "richness" in ds else ds["survives"].sum("species")
        left = left.where(known & (ds["regime"] != Regime.FAILED)).mean("model")
        return {layer: left / ds.sizes["species"] if layer == "persistence" else left}
    if layer == "survivors_regime":
        need(ds, layer)
    codes = ds["regime"] if layer == "regime" else ds.get("survivors_regime", ds["regime"])
    names = [layer]
    if layer.endswith("regime"):
        names = [
            r.name.lower() for r in Regime if r.name.lower() in _ALWAYS_SHOWN or (codes == r).any()
        ]
    return {name: (codes == Regime[name]).where(known).mean("model") for name in names}


def plot(
    ds: xr.Dataset,
    ax: Panels | None,
    *,
    layer: str = "regime",
    x: str | None = None,
    y: str | None = None,
    cmap: Cmap = None,
    legend: bool | str = True,
) -> Panels:
    """Draw an ensemble's shares: as lines along one axis, or as a map for each regime over two."""
    index_of("layer of an ensemble", layer, _LAYERS)
    ds, dims = squeezed(ds, [dim for dim in ds["regime"].dims if dim != "model"], 2)
    for name in filter(None, (x, y)):
        index_of("axis", name, dims)
    dims.sort(key=lambda dim: (dim != x) + (dim == y))  # x first, and y last
    values = _means_over_models(ds, layer)
    units = {"persistence": "share of species left", "richness": "species left"}
    unit = units.get(layer, "share of models")
    top = ds.sizes["species"] if layer == "richness" else 1
    if len(dims) < 2 or "sample" in dims:
        ax = _draw_lines(axes_for(ax), ds, dims, values, legend)
        ax.set(ylabel=unit, ylim=(-0.03 * top, 1.03 * top))
        return ax
    panels = facet_axes(ax, len(values)) if len(values) > 1 else [axes_for(ax, (5.4, 4.2))]
    most = (
        max(float(array.max()) for array in values.values()) if layer in Regime.__members__ else top
    )
    scale = ScalarMappable(Normalize(0, most or 1), cmap or "cividis")
    for panel, (name, array) in zip(panels, values.items(), strict=True):
        colours = scale.to_rgba(array.transpose(*dims[::-1]).values)
        panel.pcolormesh(*(edges(ds[dim].values) for dim in dims), colours, rasterized=True)
        panel.set_title(name)
        label_axes(panel, ds, dims)
    if legend:
        keys.colour_bar(panels[-1], scale, unit)
    return panels if len(values) > 1 else panels[0]


def _draw_lines(
    ax: Axes, ds: xr.Dataset, dims: list[str], values: dict[str, xr.DataArray], legend: bool | str
) -> Axes:
    """Draw each array along the one axis, or as points against a sample's first parameter."""
    along = ds[dims[0]] if dims else xr.DataArray(np.zeros(1), name="")
    if dims == ["sample"]:
        along = next(
            c for name, c in ds.coords.items() if c.dims == ("sample",) and name != "sample"
        )
    style: dict[str, Any] = {"ls": "" if dims == ["sample"] else "-", "marker": "o", "ms": 4}
    lines = [
        ax.plot(along, np.ravel(array), color=COLOURS.get(name, "#0072B2"), label=name, **style)[0]
        for name, array in values.items()
    ]
    label_axis(ax, "x", along)
    ax.set_title(title_of(ds))
    keys.legend(ax, lines if len(lines) > 1 else [], legend)
    return ax

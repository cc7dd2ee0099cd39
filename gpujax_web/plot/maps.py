"""Regime maps of lattices and samples."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gpujax_web.model.checks import index_of
from gpujax_web.plot import stability
from gpujax_web.plot.canvas import axes_for, edges, label_axis, legend_beside, plain, squeezed
from gpujax_web.plot.layers import Layer, paint
from gpujax_web.results.summary import sampled

_MOST_FACETS = 24


def _ordered(names: list[str], x: str | None, y: str | None) -> list[str]:
    """The names, with ``x`` first and ``y`` second if they are given."""
    for name in filter(None, (x, y)):
        index_of("axis", name, names)
    rest = [name for name in names if name not in (x, y)]
    first = [x] if x else [rest.pop(0)] if rest else []
    return first + ([y] if y and y != x else []) + rest


def _explain(ax: Any, layer: Layer, extra: list[Any]) -> None:
    """The legend beside the top of ``ax``, and the colour bar under it."""
    key = [
        Patch(fc=colour, ec="#777777", lw=0.5, label=plain(k)) for k, colour in layer.key.items()
    ]
    if key or extra:
        legend_beside(ax, key + extra)
    if layer.scale is not None:
        height = 0.3 if len(key + extra) > 6 else 0.42
        bar = ax.figure.colorbar(layer.scale, cax=ax.inset_axes([1.05, 0.0, 0.04, height]))
        bar.set_label(
            layer.scale_label.replace(" exponent", "\nexponent").replace(" lowest", "\nlowest")
        )


def _strip(ax: Any, ds: xr.Dataset, dims: list[str], colours: np.ndarray) -> None:
    """One axis: a band of colour, under the exponent."""
    x = ds[dims[0]].values if dims else np.zeros(1)
    borders, exponent = edges(x), ds["lyapunov"].values.ravel()
    band = {"transform": ax.get_xaxis_transform(), "rasterized": True}
    ax.pcolormesh(borders, [0, 0.14], colours.reshape(1, -1, 4), **band)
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


def _mesh(ax: Any, ds: xr.Dataset, dims: list[str], colours: np.ndarray) -> list[Any]:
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


def _facet_axes(ax: Any, count: int) -> np.ndarray:
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"Three axes give {count} facets. Pass that many Axes as ax, or none.")
        return np.ravel(ax)
    if count > _MOST_FACETS:
        raise ValueError(
            f"That would be {count} facets. Select some values of the third axis first."
        )
    columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    figure = plt.figure(figsize=(3.1 * columns + 2.4, 3.1 * rows + 0.4), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def lattice(
    ds: xr.Dataset,
    ax: Any = None,
    *,
    layer: str = "regime",
    x: str | None = None,
    y: str | None = None,
    boundaries: xr.Dataset | None = None,
    legend: bool = True,
) -> Any:
    ds, dims = squeezed(ds, ds["regime"].dims, 3)
    dims = _ordered(dims, x, y)
    ds = ds.transpose(*dims, ...)
    painted = paint(ds, layer)
    extra: list[Any] = []
    if boundaries is not None and len(dims) != 2:
        raise ValueError("boundaries= needs a map of two axes. Select along the others first.")
    if len(dims) == 3:
        ax = _facet_axes(ax, ds.sizes[dims[2]])
        for k, panel in enumerate(ax):
            extra = _mesh(panel, ds.isel({dims[2]: k}), dims[:2], painted.colours[:, :, k]) or extra
            panel.set_title(f"{plain(dims[2])} = {ds[dims[2]].values[k]:.4g}")
        beside = max(ax, key=lambda panel: panel.get_position().x1)
    else:
        beside = ax = axes_for(ax, (7.6, 4.6) if len(dims) == 2 else (7.6, 3.6))
        ax.set_title(plain(ds.attrs.get("model", "")))
        if len(dims) == 2:
            extra = _mesh(ax, ds, dims, painted.colours)
            extra += [] if boundaries is None else stability.draw_boundaries(ax, boundaries, dims)
        else:
            _strip(ax, ds, dims, painted.colours)
    if legend:
        _explain(beside, painted, extra)
    return ax


def scatter(
    ds: xr.Dataset,
    ax: Any = None,
    *,
    layer: str = "regime",
    x: str | None = None,
    y: str | None = None,
    legend: bool = True,
) -> Any:
    across, up, *_ = (ds[name] for name in [*_ordered(sampled(ds), x, y), "sample", "sample"])
    ax, painted, extra = axes_for(ax, (7.6, 4.6)), paint(ds, layer), []
    size = np.clip(12000 / ds.sizes["sample"], 3, 30)
    ax.scatter(across, up, size, painted.colours, edgecolors="#777777", linewidths=0.2)
    title = plain(ds.attrs.get("model", ""))
    if "changed" in ds:
        changed = ds["changed"].values
        ring = {"fc": "none", "ec": "#D55E00", "lw": 1.5, "label": "label changed"}
        extra = [ax.scatter(across[changed], up[changed], 130, **ring)]
        title += f": {changed.sum()} of {len(changed)} labels changed"
    ax.set(xlabel=plain(across.name), ylabel=plain(up.name), title=title)
    if legend:
        _explain(ax, painted, extra)
    return ax

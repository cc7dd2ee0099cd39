"""Equilibria: eigenvalues in one cell, branches along an axis, stability over a plane."""

from __future__ import annotations

import itertools

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gpujax_web.plot import keys
from gpujax_web.plot.canvas import SERIES, axes_for, edges, label_axis, plain, squeezed
from gpujax_web.plot.curves import one_species
from gpujax_web.results import saved

_BIFURCATIONS = {
    "hopf": ("Hopf point", "o"),
    "flip": ("flip", "s"),
    "neimark_sacker": ("Neimark-Sacker point", "o"),
}


def _feasible_branches(ds: xr.Dataset) -> list[tuple[xr.Dataset, str, str]]:
    """Each with its label and colour, the interior first."""
    branches = (ds.isel(equilibrium=k) for k in reversed(range(ds.sizes["equilibrium"])))
    feasible = [branch for branch in branches if branch["feasible"].any()]
    return [
        (b, plain(b["equilibrium"].item()), c) for b, c in zip(feasible, itertools.cycle(SERIES))
    ]


def draw_boundaries(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    """Where a feasible equilibrium's leading eigenvalue crosses 0. Returns legend entries."""
    if "eigenvalues" not in (ds := saved.restored(ds).compute()) or set(ds["stable"].dims) != {
        *dims,
        "equilibrium",
    }:
        raise ValueError(f"boundaries must be a result of gw.equilibria over {' and '.join(dims)}.")
    ds, limits, entries = ds.sortby(dims), (ax.get_xlim(), ax.get_ylim()), {}
    halo = patheffects.withStroke(linewidth=3, foreground="white")
    for branch, _, _ in _feasible_branches(ds):
        growth = (
            abs(branch["multipliers"]) - 1 if "multipliers" in ds else branch["eigenvalues"].real
        )
        leading = growth.max("mode").where(branch["feasible"]).transpose(*dims)
        if (leading < 0).any() and (leading > 0).any():
            kind, dash = ("interior", "-") if branch["interior"] else ("boundary", "--")
            x, y = (ds[dim].values for dim in dims)
            lines = ax.contour(
                x, y, leading.values.T, [0], colors="black", linewidths=1.2, linestyles=dash
            )
            lines.set_path_effects([halo])
            entries[kind] = Line2D(
                [], [], color="black", ls=dash, label=f"{kind} equilibrium\nloses stability"
            )
    ax.set(xlim=limits[0], ylim=limits[1])
    return list(entries.values())


def _plane(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    inside = ds["feasible"] & ds["interior"]
    code = inside.any("equilibrium").astype(int) + (inside & ds["stable"]).any("equilibrium")
    key = {"no coexistence\nequilibrium": "#8f96a3", "unstable": "#E69F00", "stable": "#a6dcf5"}
    borders, colours = [edges(ds[dim].values) for dim in dims], ListedColormap(list(key.values()))
    ax.pcolormesh(
        *borders, code.transpose(*dims).values.T, cmap=colours, vmin=0, vmax=2, rasterized=True
    )
    patches = [Patch(fc=colour, label=label) for label, colour in key.items()]
    return [*patches, *draw_boundaries(ax, ds, dims)]


def _branches(ax: Axes, ds: xr.Dataset, dim: str, species: str | None) -> list[Artist]:
    ds, name = one_species(ds, species)
    ax.set_ylabel(name)
    entries: list[Artist] = []
    for branch, label, colour in _feasible_branches(ds):
        state = branch["state"].where(branch["feasible"])
        ax.plot(ds[dim], state, ":", color=colour, lw=1.2)
        entries += ax.plot(ds[dim], state.where(branch["stable"]), color=colour, lw=2, label=label)
    entries.append(Line2D([], [], color="#555555", ls=":", label="unstable"))
    for kind, (name, marker) in _BIFURCATIONS.items():
        marks = []
        for at, label in (
            zip(ds[kind].values, ds[f"{kind}_equilibrium"].values, strict=True)
            if kind in ds
            else ()
        ):
            if label in ds["equilibrium"]:
                height = np.interp(at, ds[dim], ds["state"].sel(equilibrium=label))
                marks = ax.plot(at, height, marker, mfc="white", mec="black", label=name)
        entries += marks
    return entries


def _eigenvalues(ax: Axes, ds: xr.Dataset) -> list[Artist]:
    if "multipliers" in ds:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi))
        ax.plot(circle.real, circle.imag, color="#777777", lw=0.6)
    else:
        ax.axvline(0, color="#777777", lw=0.6)
    ax.set(xlabel="real part of eigenvalue", ylabel="imaginary part")
    entries: list[Artist] = []
    for (branch, label, colour), marker in zip(_feasible_branches(ds), itertools.cycle("osD^v")):
        values = branch["eigenvalues"].values
        label += " (stable)" if branch["stable"] else ""
        entries += ax.plot(
            values.real, values.imag, marker, mec=colour, mfc="none", mew=1.5, label=label
        )
    return entries


def plot(ds: xr.Dataset, ax: Axes | None, *, species: str | None = None) -> Axes:
    if "equilibrium" not in ds.dims:
        ds = ds.expand_dims("equilibrium")
    ds, dims = squeezed(ds, [dim for dim in ds["stable"].dims if dim != "equilibrium"], 2)
    ax = axes_for(ax, (7.4, 4.2))
    for which, dim in zip("xy", dims, strict=False):
        label_axis(ax, which, ds[dim])
    if len(dims) == 2:
        entries = _plane(ax, ds, dims)
    else:
        entries = _branches(ax, ds, dims[0], species) if dims else _eigenvalues(ax, ds)
    keys.legend(ax, entries)
    return ax

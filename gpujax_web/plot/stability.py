"""Equilibria: eigenvalues in one cell, branches along an axis, stability over a plane."""

from __future__ import annotations

import itertools
import re

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gpujax_web.plot import keys
from gpujax_web.plot.branches import LOOKS, draw_curves
from gpujax_web.plot.canvas import SERIES, axes_for, heat_map, label_axis, plain, squeezed
from gpujax_web.plot.curves import one_species
from gpujax_web.results import saved
from gpujax_web.results.layout import Regime

_BIFURCATIONS = {
    "hopf": ("Hopf point", "o"),
    "flip": ("flip", "s"),
    "neimark_sacker": ("Neimark-Sacker point", "o"),
}
_LOSSES = {True: ("begins to oscillate", "hopf"), False: ("loses stability", "transcritical")}


def _feasible_branches(ds: xr.Dataset) -> list[tuple[xr.Dataset, str, str]]:
    """Each with its label and colour, the interior first."""
    branches = (ds.isel(equilibrium=k) for k in reversed(range(ds.sizes["equilibrium"])))
    feasible = [branch for branch in branches if branch["feasible"].any()]
    return [
        (b, plain(b["equilibrium"].item()), c) for b, c in zip(feasible, itertools.cycle(SERIES))
    ]


def _communities(ds: xr.Dataset) -> list[xr.Dataset]:
    """The equilibria of each set of species that has a feasible one, the interior first."""
    names = np.array([re.sub(r" #\d+$", "", label) for label in ds["equilibrium"].values])
    each = (ds.isel(equilibrium=names == name) for name in dict.fromkeys(names[::-1]))
    return [community for community in each if community["feasible"].any()]


def drawn_over(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    """What ``boundaries=`` adds to a map. Returns legend entries."""
    if len(dims) != 2:
        raise ValueError("boundaries= needs a map of two axes. Select along the others first.")
    ds = saved.restored(ds).compute() if isinstance(ds, xr.Dataset) else xr.Dataset()
    return (draw_curves if "ranges" in ds.attrs else _borders if "regime" in ds else _boundaries)(
        ax, ds, dims
    )


def _borders(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    """Of a sweep's regimes."""
    if set(ds["regime"].dims) != set(dims):
        raise ValueError(f"A sweep as boundaries= must be over {' and '.join(dims)}.")
    regime = ds["regime"].sortby(dims).transpose(*dims[::-1])
    limits = (ax.get_xlim(), ax.get_ylim())
    inside = {
        "extinction": (regime > Regime.EXTINCTION, "black", "-"),
        "equilibrium": (
            (regime > Regime.EQUILIBRIUM).where(regime > Regime.EXTINCTION),
            "#0b3c9c",
            "--",
        ),
        "chaos": ((regime == Regime.CHAOS).where(regime > Regime.EXTINCTION), "#6b4a1b", ":"),
    }
    entries: list[Artist] = []
    for name, (side, colour, dash) in inside.items():
        if (side := side.where(regime < Regime.UNDECIDED).astype(float)).min() < side.max():
            ax.contour(
                *(regime[dim] for dim in dims),
                side,
                [0.5],
                colors=colour,
                linewidths=1.3,
                linestyles=dash,
            )
            entries.append(Line2D([], [], color=colour, ls=dash, label=f"border of {name}"))
    ax.set(xlim=limits[0], ylim=limits[1])
    return entries


def _boundaries(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    """Where feasible equilibria appear in pairs, or lose their stability. Returns legend entries."""
    if "eigenvalues" not in ds or set(ds["stable"].dims) != {*dims, "equilibrium"}:
        raise ValueError(
            f"boundaries must be a result of gw.continuation or gw.equilibria over {' and '.join(dims)}."
        )
    ds, limits, entries = ds.sortby(dims), (ax.get_xlim(), ax.get_ylim()), {}
    halo = patheffects.withStroke(linewidth=3, foreground="white")

    def draw(values: np.ndarray, label: str, colour: str, dash: str) -> None:
        if (values < 0).any() and (values > 0).any():
            x, y = (ds[dim].values for dim in dims)
            lines = ax.contour(x, y, values.T, [0], colors=colour, linewidths=1.2, linestyles=dash)
            lines.set_path_effects([halo])
            if any(len(path) for path in lines.get_paths()):
                entries[label] = Line2D([], [], color=colour, ls=dash, label=label)

    for community in _communities(ds.transpose(*dims, "equilibrium", ...)):
        values, feasible = community["eigenvalues"].values, community["feasible"].values
        growth = abs(values[..., 0]) - 1 if "multipliers" in ds else values[..., 0].real
        turns = (values[..., 0].imag != 0) | (("multipliers" in ds) & (values[..., 0].real < 0))
        kind, dash = ("interior", "-") if community["interior"][0] else ("boundary", "--")
        counts = feasible.sum(axis=2)
        # Equilibria are ranked in each cell, so a rank is one branch only where there are as many.
        for count in np.unique(counts):
            fold = np.where(counts == count, -1, np.where(counts == count + 2, 1, np.nan))
            draw(fold, "fold", LOOKS["fold"].colour, "-")
            for rank, (oscillates, (words, look)) in itertools.product(
                range(count), _LOSSES.items()
            ):
                same = feasible[..., rank] & (counts == count)
                shown = same & ((growth[..., rank] < 0) | (turns[..., rank] == oscillates))
                draw(
                    np.where(shown, growth[..., rank], np.nan),
                    f"{kind} equilibrium\n{words}",
                    LOOKS[look].colour,
                    dash,
                )
    ax.set(xlim=limits[0], ylim=limits[1])
    return list(entries.values())


def _linked(community: xr.Dataset) -> list[np.ndarray]:
    """Each branch's rank in each cell, or -1. Across a fold, the nearest stay together."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    states, feasible = community["state"].values, community["feasible"].values
    states = states.reshape(*feasible.shape, -1)
    states = states / (np.nanmax(np.abs(states), axis=(0, 1)) + 1e-300)
    branches, last = list[np.ndarray](), dict[int, np.ndarray]()
    for cell, ranks in enumerate(map(np.flatnonzero, feasible)):
        gaps = np.linalg.norm(states[cell - 1, [*last], None] - states[cell, ranks], axis=2)
        before = [*last.values()]
        last = {ranks[j]: before[i] for i, j in zip(*linear_sum_assignment(gaps), strict=True)}
        for rank in ranks.tolist():
            if rank not in last:
                branches.append(last.setdefault(rank, np.full(len(states), -1)))
            last[rank][cell] = rank
    return branches


def _plane(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    inside = ds["feasible"] & ds["interior"]
    code = inside.any("equilibrium").astype(int) + (inside & ds["stable"]).any("equilibrium")
    key = {"no coexistence\nequilibrium": "#8f96a3", "unstable": "#E69F00", "stable": "#a6dcf5"}
    heat_map(ax, code, dims, ListedColormap(list(key.values()))).set_clim(0, 2)
    patches = [Patch(fc=colour, label=label) for label, colour in key.items()]
    return [*patches, *_boundaries(ax, ds, dims)]


def _branches(ax: Axes, ds: xr.Dataset, dim: str, species: str | None) -> list[Artist]:
    whole = ds.transpose(dim, "equilibrium", ...)
    ds, name = one_species(ds, species)
    ax.set_ylabel(name)
    entries: list[Artist] = []
    for community, colour in zip(_communities(whole), itertools.cycle(SERIES)):
        shown, cells = one_species(community, species)[0], np.arange(ds.sizes[dim])
        for ranks in _linked(community):
            state = np.where(ranks < 0, np.nan, shown["state"].values[cells, ranks])
            ax.plot(ds[dim], state, ":", color=colour, lw=1.2)
            ax.plot(
                ds[dim],
                np.where(shown["stable"].values[cells, ranks], state, np.nan),
                color=colour,
                lw=2,
            )
        entries.append(
            Line2D([], [], color=colour, lw=2, label=plain(community["equilibrium"].values[0]))
        )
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

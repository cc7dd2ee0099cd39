"""Bifurcation diagrams: branches along one parameter, and curves over two."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from gpujax_web.plot import keys
from gpujax_web.plot.canvas import SERIES, axes_for, label_axis, title_of
from gpujax_web.plot.curves import one_species
from gpujax_web.results.selection import need
from gpujax_web.results.summary import varied


class Look(NamedTuple):
    name: str
    letters: str
    marker: str
    colour: str = "#000000"  # of its curve, which has a white edge on a map


LOOKS = {
    "fold": Look("fold", "F", "s"),
    "hopf": Look("Hopf", "H", "o", "#0b3c9c"),
    "transcritical": Look("transcritical", "T", "D", "#007a55"),
    "pitchfork": Look("pitchfork", "P", "v", "#6b4a1b"),
    "flip": Look("flip", "PD", "^", "#e67700"),
    "cycle_fold": Look("fold of cycles", "FC", "s", "#c2188a"),
    "neimark_sacker": Look("Neimark-Sacker", "NS", "h", "#7b52d1"),
    "homoclinic": Look("homoclinic", "HC", "X"),
    "cusp": Look("cusp", "CP", "^"),
    "bogdanov_takens": Look("Bogdanov-Takens", "BT", "o"),
    "bautin": Look("Bautin", "GH", "D"),
    "zero_hopf": Look("zero-Hopf", "ZH", "s"),
}
_HALO = [patheffects.withStroke(linewidth=3.2, foreground="white")]
_THIN_HALO = [patheffects.withStroke(linewidth=2, foreground="white")]
_BOUNDARY = {"equilibrium": "#8c8c8c", "cycle": SERIES[4]}  # where a species is absent
_INTERIOR = {"equilibrium": "#000000", "cycle": SERIES[0]}
_CORNERS = ((5, 5), (5, -12), (-5, 5), (-5, -12))  # in points, for a label
_DASHES = (0, (3, 2))


def stretches(ds: xr.Dataset) -> Iterator[tuple[str, bool, np.ndarray]]:
    """Each curve's name, stability and points, as far as these stay the same. The stable come last."""
    branch, stable, found = ds["branch"].values, ds["stable"].values == 1, []
    # A special point is not stable itself, so a line is if either of its ends is.
    joined = (branch[1:] == branch[:-1]) & (np.diff(ds["point"].values) == 1)
    lines = zip(np.where(joined, branch[1:], -1), stable[1:] | stable[:-1], strict=True)
    for (number, solid), group in itertools.groupby(enumerate(lines), lambda it: it[1]):
        firsts = [k for k, _ in group]
        if number >= 0:
            found.append(
                (str(ds["curve"].values[firsts[0]]), bool(solid), np.r_[firsts, firsts[-1] + 1])
            )
    return iter(sorted(found, key=lambda it: it[1]))


def _marked(ax: Axes, ds: xr.Dataset, x: np.ndarray, y: np.ndarray) -> list[Artist]:
    """Letters stand beside the points wherever there is room."""
    entries, taken, special = dict[str, Artist](), list[Bbox](), ds["special"].values
    ax.figure.figure.draw_without_rendering()
    for k in np.flatnonzero(np.isin(special, list(LOOKS))):
        look, pixel = LOOKS[special[k]], ax.transData.transform((x[k], y[k]))
        if not ax.bbox.padded(1).contains(*pixel):
            continue
        subcritical = "criticality" in ds and ds["criticality"].values[k] == "subcritical"
        label = f"{look.letters}: " + "subcritical " * subcritical + look.name
        (entries[label],) = ax.plot(
            x[k], y[k], look.marker, ms=5.5, mew=0.9, mec="black", label=label, zorder=4,
            mfc="#D55E00" if subcritical else "white",
        )  # fmt: skip
        for corner in _CORNERS:
            text = ax.annotate(
                look.letters, (x[k], y[k]), corner, textcoords="offset points", fontsize=8, weight="bold",
                ha="left" if corner[0] > 0 else "right", path_effects=_THIN_HALO, zorder=5,
            )  # fmt: skip
            box = text.get_window_extent().padded(1)
            if not any(box.overlaps(other) for other in taken) and all(
                ax.bbox.contains(*it) for it in box.corners()
            ):
                taken.append(box)
                break
            text.remove()
    return [entries[label] for label in sorted(entries)]


def _diagram(ax: Axes, ds: xr.Dataset, name: str, species: str | None) -> list[Artist]:
    absent = (ds["maximum"] == 0) & ~ds["species"].isin(json.loads(ds.attrs.get("signed", "[]")))
    absent = absent.any("species") if "species" in ds.dims else absent
    absent = absent.values & bool(ds.attrs.get("positive", 1))
    ds, label = one_species(ds, species)
    angle = ds["species"].item() in json.loads(ds.attrs.get("angles", "[]"))
    x, low, high, entries = ds[name].values, ds["minimum"].values, ds["maximum"].values, {}
    for curve, stable, points in stretches(ds):
        partial = bool(absent[points].all())
        colour = (_BOUNDARY if partial else _INTERIOR)[curve]
        for y in (high, low)[: 1 + (curve == "cycle")]:
            wraps = (
                np.flatnonzero(np.abs(np.diff(y[points])) > np.pi * (1 if angle else np.inf)) + 1
            )
            ax.plot(
                *(np.insert(it[points], wraps, np.nan) for it in (x, y)),
                color=colour,
                ls="-" if stable else _DASHES,
                lw=2 if stable else 1,
            )
        words = curve + "'s range" * (curve == "cycle") + ", with\na species absent" * partial
        entries[words] = Line2D([], [], color=colour, lw=2, label=words)
    ax.set_ylabel(label)
    unstable = Line2D([], [], color="#555555", ls=_DASHES, lw=1, label="unstable")
    return [
        *(entries[words] for words in sorted(entries, key=len)),
        unstable,
        *_marked(ax, ds, x, high),
    ]


def draw_curves(ax: Axes, ds: xr.Dataset, dims: list[str]) -> list[Artist]:
    """On Axes whose limits are set. Returns legend entries."""
    check_plane(ds, dims)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    (x, y), entries, ds = (ds[dim].values for dim in dims), dict[str, Artist](), numbered(ds)
    for curve, stable, points in stretches(ds):
        look = LOOKS[curve]
        ax.plot(
            x[points], y[points], color=look.colour, ls="-" if stable else _DASHES,
            lw=1.7 if stable else 0.9, path_effects=_HALO if stable else [],
        )  # fmt: skip
        entries[curve] = Line2D([], [], color=look.colour, lw=1.7, label=look.name)
        if not stable:
            entries[""] = Line2D(
                [], [], color="#555555", ls=_DASHES, lw=0.9, label="of an unstable state"
            )
    return [*(entries[curve] for curve in [*LOOKS, ""] if curve in entries), *_marked(ax, ds, x, y)]


def check_plane(ds: xr.Dataset, dims: list[str]) -> None:
    if set(varied(ds)) != set(dims) or len(dims) != 2:
        raise ValueError(
            f"This continuation is over {' and '.join(varied(ds))}, and the map over {' and '.join(dims)}. "
            "For boundaries=, both need the same two names."
        )


def numbered(ds: xr.Dataset) -> xr.Dataset:
    need(ds, "branch", "curve", "special", "stable", "point")
    return ds if "point" in ds.dims else ds.expand_dims("point")


def plot(
    ds: xr.Dataset, ax: Axes | None, *, species: str | None = None, legend: bool | str = True
) -> Axes:
    ds, ranges, ax = numbered(ds), json.loads(ds.attrs["ranges"]), axes_for(ax, (7.8, 4.6))
    names = varied(ds)
    for which, name in zip("xy", names, strict=False):
        label_axis(ax, which, ds[name][:0])
        low, high = ranges[name]
        ax.set(
            **{
                f"{which}scale": "log" if 0 < 100 * low <= high else "linear",
                f"{which}lim": (low, high),
            }
        )
    ax.set_title(title_of(ds))
    entries = _diagram(ax, ds, names[0], species) if len(names) == 1 else draw_curves(ax, ds, names)
    keys.legend(ax, entries, legend)
    return ax

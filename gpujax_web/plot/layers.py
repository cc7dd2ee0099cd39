"""The colour of each cell of a sweep, and its key. Figures and the widget both draw these."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, SymLogNorm, to_rgba

from gpujax_web.model.checks import index_of
from gpujax_web.plot.canvas import SERIES
from gpujax_web.results.layout import MISSING, ExtinctionKind, Regime

# Greys for the lost, blues for the regular and warm colours for chaos: they differ in lightness
# and along the blue-yellow axis, which red-green colour blindness leaves intact.
_CHAOS = ListedColormap(mpl.colormaps["YlOrRd"](np.linspace(0.22, 0.85, 256)))
_BLANK = "#d9d9d9"
_MOST_GROUPS = 7


class Layer(NamedTuple):
    colours: np.ndarray  # RGBA, over the dimensions of ``regime``
    key: dict[str, Any]  # label -> colour
    scale: ScalarMappable | None = None
    scale_label: str = ""


def _painted(
    ds: xr.Dataset,
    groups: list[tuple[str, Any, np.ndarray]],
    shaded: tuple[np.ndarray, ScalarMappable, str] | None = None,
) -> Layer:
    """``groups`` have a label, a colour and their cells. ``shaded`` values go on top, where finite."""
    regime = ds["regime"].values
    colours, key = np.full((*regime.shape, 4), to_rgba(_BLANK)), {}
    unlabelled = [
        ("undecided", "#ffffff", regime == Regime.UNDECIDED),
        ("failed", "#CC79A7", regime == Regime.FAILED),
        ("not computed", "#f3ead7", regime == MISSING),
    ]
    for label, colour, cells in groups + unlabelled:
        if cells.any():
            colours[cells], key[label] = to_rgba(colour), colour
    if shaded is None:
        return Layer(colours, key)
    values, scale, label = shaded
    cells = np.isfinite(values) & _decided(ds)
    if not cells.any():
        return Layer(colours, key)
    colours[cells] = scale.to_rgba(values[cells])
    return Layer(colours, key, scale, label)


def _decided(ds: xr.Dataset) -> np.ndarray:
    return (ds["regime"].values != MISSING) & (ds["regime"].values < Regime.UNDECIDED)


def _extinct(ds: xr.Dataset) -> tuple[str, Any, np.ndarray]:
    return "extinction", "#8f96a3", ds["regime"].values == Regime.EXTINCTION


def _regime(ds: xr.Dataset) -> Layer:
    regime, kind = ds["regime"].values, ds["extinction_kind"].values
    groups = [
        ("extinction: deterministic", "#33363f", kind == ExtinctionKind.DETERMINISTIC),
        ("extinction: oscillation", "#8f96a3", kind == ExtinctionKind.OSCILLATION),
        ("equilibrium", "#a6dcf5", regime == Regime.EQUILIBRIUM),
        ("cycle", "#0072B2", regime == Regime.CYCLE),
        ("quasi-periodic", "#2fc79e", regime == Regime.QUASIPERIODIC),
        ("chaos", _CHAOS(0.45), regime == Regime.CHAOS),
    ]
    exponent = np.where(regime == Regime.CHAOS, ds["lyapunov"].values, np.nan)
    scale = ScalarMappable(Normalize(0, np.nanmax(exponent, initial=1e-300)), _CHAOS)
    return _painted(ds, groups, (exponent, scale, "Lyapunov exponent"))


def _lyapunov(ds: xr.Dataset) -> Layer:
    exponent = ds["lyapunov"].values
    reach = np.nanmax(np.abs(exponent), initial=0) or 1
    norm = SymLogNorm(10 ** np.floor(np.log10(reach) - 1), vmin=-reach, vmax=reach)
    return _painted(
        ds, [_extinct(ds)], (exponent, ScalarMappable(norm, "RdBu_r"), "Lyapunov exponent")
    )


def _peaks(ds: xr.Dataset) -> Layer:
    peaks, bands = ds["peaks"].values, [(1, 1), (2, 2), (3, 3), (4, 4), (5, 8), (9, np.inf)]
    labels = ["1 peak", "2 peaks", "3 peaks", "4 peaks", "5 to 8 peaks", "more peaks"]
    colours = mpl.colormaps["viridis"](np.linspace(0.05, 1, len(bands)))
    groups = [
        (label, tuple(colour), (low <= peaks) & (peaks <= high))
        for label, colour, (low, high) in zip(labels, colours, bands, strict=True)
    ]
    return _painted(ds, [("no cycle", _BLANK, _decided(ds) & (peaks == 0)), _extinct(ds), *groups])


def _survivors(ds: xr.Dataset) -> Layer:
    alive, decided = ds["survives"].transpose(..., "species").values, _decided(ds)
    communities, counts = np.unique(alive[decided], axis=0, return_counts=True)
    commonest = communities[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]]
    names, groups, others = ds["species"].values, [], decided.copy()
    for community, colour in zip(
        sorted(map(tuple, commonest), key=sum, reverse=True), _COMMUNITIES, strict=False
    ):
        mask = np.array(community)
        label = " + ".join(names[mask]) or "none"
        if mask.sum() > 5:
            label = "all" if mask.all() else "all but " + ", ".join(names[~mask])
        cells = decided & (alive == mask).all(axis=-1)
        groups.append((label, colour, cells))
        others &= ~cells
    return _painted(ds, [*groups, ("other survivors", _BLANK, others)])


def _minimum(ds: xr.Dataset) -> Layer:
    values, label, groups = ds["minimum"].min("species").values, "lowest state", []
    if ds.attrs.get("positive", True):
        groups = [("a density of 0", "#8f96a3", _decided(ds) & (values == 0))]
        values, label = (
            np.log10(np.where(values > 0, values, np.nan)),
            "log10 of the lowest density",
        )
    shown = values[np.isfinite(values)]
    low, high = (shown.min(), shown.max()) if shown.size else (0, 1)
    norm = Normalize(max(low, high - 12) if groups else low, high)
    return _painted(ds, groups, (values, ScalarMappable(norm, "viridis"), label))


_COMMUNITIES = [colour for colour in SERIES if colour != "#CC79A7"]  # that one is for failed cells
LAYERS: dict[str, Callable[[xr.Dataset], Layer]] = {
    "regime": _regime,
    "lyapunov": _lyapunov,
    "peaks": _peaks,
    "survivors": _survivors,
    "minimum": _minimum,
}


def paint(ds: xr.Dataset, layer: str) -> Layer:
    index_of("layer", layer, list(LAYERS))
    return LAYERS[layer](ds)

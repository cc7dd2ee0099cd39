"""The colour of each cell of a sweep, and its key. Figures and the widget both draw these."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, SymLogNorm, to_rgba
from matplotlib.typing import ColorType

from gpujax_web.model.checks import index_of
from gpujax_web.plot.canvas import SERIES, Cmap, plain
from gpujax_web.plot.curves import one_species
from gpujax_web.results.layout import MISSING, ExtinctionKind, Regime
from gpujax_web.results.selection import MASKED, need

# The livelier the darker, so that the order survives printing in grey. Hues differ along the
# blue-yellow axis, which red-green colour blindness leaves intact.
_CHAOS = LinearSegmentedColormap.from_list("chaos", ["#d94801", "#7f1019"])
COLOURS = {
    "extinction": "#b3b3b3",
    "equilibrium": "#a9dcf7",
    "cycle": "#3f97d6",
    "chaos": "#b92e0b",
}
COLOURS |= {"quasiperiodic": "#f0b429", "undecided": "#000000", "failed": "#5e3c99"}
_PALE, _BLANK = "#f2f2f2", "#e0d9c8"
_LINE, _LINES = 26, 3  # letters and lines, at most, of an entry in a legend
_MOST_GROUPS = 7
_ALIKE = 0.01, 0.1  # the difference within one basin: of an equilibrium, and of a cycle's extremes
Group: TypeAlias = tuple[str, ColorType, np.ndarray]  # a label, a colour, and which cells have them


class Layer(NamedTuple):
    colours: np.ndarray  # RGBA, over the dimensions of ``regime``
    key: dict[str, ColorType]  # by label
    scale: ScalarMappable | None = None
    scale_label: str = ""
    shaded: np.ndarray | None = None  # the cells that have their colour from the scale


def _painted(
    ds: xr.Dataset,
    groups: Sequence[Group],
    shaded: tuple[np.ndarray, ScalarMappable, str] | None = None,
) -> Layer:
    """``shaded`` values go on top of the ``groups``, where finite."""
    regime = ds["regime"].values
    colours, key = np.full((*regime.shape, 4), to_rgba(_BLANK)), {}
    unlabelled = [
        ("undecided", COLOURS["undecided"], regime == Regime.UNDECIDED),
        ("failed", COLOURS["failed"], regime == Regime.FAILED),
        ("not computed", "#fff3d6", regime == MISSING),
        ("masked", "#ffffff", regime == MASKED),
    ]
    for label, colour, cells in [*groups, *unlabelled]:
        if cells.any():
            colours[cells], key[label] = to_rgba(colour), colour
    if shaded is None:
        return Layer(colours, key)
    values, scale, label = shaded
    cells = np.isfinite(values) & _decided(ds)
    if not cells.any():
        return Layer(colours, key)
    colours[cells] = scale.to_rgba(values[cells])
    scale.set_array(values[cells])
    return Layer(colours, key, scale, label, cells)


def _decided(ds: xr.Dataset) -> np.ndarray:
    return (ds["regime"].values > MISSING) & (ds["regime"].values < Regime.UNDECIDED)


def _extinct(ds: xr.Dataset) -> Group:
    return "extinction", COLOURS["extinction"], ds["regime"].values == Regime.EXTINCTION


def _regime(ds: xr.Dataset) -> Layer:
    need(ds, "extinction_kind", "lyapunov")
    regime, kind = ds["regime"].values, ds["extinction_kind"].values
    groups = [
        ("extinction: deterministic", _PALE, kind == ExtinctionKind.DETERMINISTIC),
        ("extinction: oscillation", COLOURS["extinction"], kind == ExtinctionKind.OSCILLATION),
        ("none left", _PALE, (regime == Regime.EXTINCTION) & (kind == ExtinctionKind.NONE)),
        ("equilibrium", COLOURS["equilibrium"], regime == Regime.EQUILIBRIUM),
        ("cycle", COLOURS["cycle"], regime == Regime.CYCLE),
        ("quasi-periodic", COLOURS["quasiperiodic"], regime == Regime.QUASIPERIODIC),
        ("chaos", COLOURS["chaos"], regime == Regime.CHAOS),
    ]
    exponent = np.where(regime == Regime.CHAOS, ds["lyapunov"].values, np.nan)
    scale = ScalarMappable(Normalize(0, np.nanmax(exponent, initial=1e-300)), _CHAOS)
    return _painted(ds, groups, (exponent, scale, "Lyapunov exponent"))


def _lyapunov(ds: xr.Dataset) -> Layer:
    need(ds, "lyapunov")
    exponent = ds["lyapunov"].values
    reach = np.abs(exponent[np.isfinite(exponent)]).max(initial=0) or 1
    exponent = exponent.clip(-reach)  # a superstable orbit has the colour of the most stable
    norm = SymLogNorm(10 ** np.floor(np.log10(reach) - 1), vmin=-reach, vmax=reach)
    scale = ScalarMappable(norm, "RdBu_r")
    return _painted(ds, [_extinct(ds)], (exponent, scale, "Lyapunov exponent"))


def _peaks(ds: xr.Dataset) -> Layer:
    need(ds, "peaks")
    peaks, bands = ds["peaks"].values, [(1, 1), (2, 2), (3, 3), (4, 4), (5, 8), (9, np.inf)]
    labels = ["1 peak", "2 peaks", "3 peaks", "4 peaks", "5 to 8 peaks", "more peaks"]
    colours = mpl.colormaps["viridis"](np.linspace(0.05, 1, len(bands)))
    groups = [
        (label, tuple(colour), (low <= peaks) & (peaks <= high))
        for label, colour, (low, high) in zip(labels, colours, bands, strict=True)
    ]
    return _painted(ds, [("no cycle", _BLANK, _decided(ds) & (peaks == 0)), _extinct(ds), *groups])


def _community(names: np.ndarray, alive: np.ndarray, number: int) -> str:
    labels = [" + ".join(names[alive]) or "none"]
    if alive.sum() > 5 or len(labels[0]) > _LINE:
        labels.append("all" if alive.all() else "all but " + ", ".join(names[~alive]))
    lines = textwrap.wrap(min(labels, key=len), _LINE)
    return "\n".join(lines) if len(lines) <= _LINES else f"set {number}, of {alive.sum()} species"


def _survivors(ds: xr.Dataset) -> Layer:
    need(ds, "survives", "species")
    alive, decided = ds["survives"].transpose(..., "species").values, _decided(ds)
    communities, counts = np.unique(alive[decided], axis=0, return_counts=True)
    commonest = communities[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]]
    names = ds.get("species_name", ds["species"]).values.astype(str)
    groups, others = list[Group](), decided.copy()
    for community, colour in zip(
        sorted(map(tuple, commonest), key=sum, reverse=True), _COMMUNITIES, strict=False
    ):
        mask = np.array(community)
        label = _community(names, mask, len(groups) + 1)
        cells = decided & (alive == mask).all(axis=-1)
        groups.append((label, colour, cells))
        others &= ~cells
    return _painted(ds, [*groups, ("other survivors", _BLANK, others)])


def _minimum(ds: xr.Dataset) -> Layer:
    need(ds, "minimum", "species")
    densities = ~np.isin(ds["species"], json.loads(ds.attrs.get("signed", "[]")))
    ds = ds.isel(species=densities) if densities.any() else ds
    values, label, groups = ds["minimum"].min("species").values, "lowest state", list[Group]()
    if ds.attrs.get("positive", True) and densities.any():
        groups = [("a density of 0", COLOURS["extinction"], _decided(ds) & (values == 0))]
        values = np.log10(np.where(values > 0, values, np.nan))
        label = "log10 of the lowest density"
    shown = values[np.isfinite(values)]
    low, high = (shown.min(), shown.max()) if shown.size else (0, 1)
    norm = Normalize(max(low, high - 12) if groups else low, high)
    return _painted(ds, groups, (values, ScalarMappable(norm, "viridis"), label))


def _shaded(ds: xr.Dataset, values: np.ndarray, label: str, groups: Sequence[Group]) -> Layer:
    shown = values[np.isfinite(values) & _decided(ds)]
    low, high = (shown.min(), shown.max()) if shown.size else (0, 1)
    norm = LogNorm(low, high) if 0 < 30 * low < high and label == "period" else Normalize(low, high)
    return _painted(ds, groups, (values, ScalarMappable(norm, "viridis"), label))


def _period(ds: xr.Dataset) -> Layer:
    need(ds, "period")
    groups = [("no cycle", _BLANK, _decided(ds) & ds["period"].isnull().values), _extinct(ds)]
    if "forcing_periods" not in ds:
        return _shaded(ds, ds["period"].values, "period", groups)
    years = ds["forcing_periods"].values
    kinds, counts = np.unique(years[years > 0], return_counts=True)
    shown = np.sort(kinds[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]])
    groups += [
        (f"{k:g} forcing period" + "s" * bool(k > 1), c, years == k)
        for k, c in zip(shown, _COMMUNITIES, strict=False)
    ]
    return _painted(
        ds, [*groups, ("other periods", "#4d4d4d", (years > 0) & ~np.isin(years, shown))]
    )


def _outcomes(ds: xr.Dataset) -> list[Group]:
    """Cells with one label, and the same equilibrium or cycle. After too many, the rest are left out."""
    need(ds, "survives", "final", "minimum", "maximum", "period", "species")
    regime, left, found = ds["regime"].values, _decided(ds).copy(), list[Group]()
    alive, final, low, high = (
        ds[k].transpose(..., "species").values for k in ("survives", "final", "minimum", "maximum")
    )
    resting = (regime == Regime.EQUILIBRIUM)[..., None]
    marks = np.concatenate([np.where(resting, final, low), np.where(resting, final, high)], axis=-1)
    sizes = np.nanmax(np.abs(marks).reshape(-1, marks.shape[-1]), axis=0, initial=0)
    for colour in _COMMUNITIES:
        if left.any():
            first = tuple(np.argwhere(left)[0])
            kind = Regime(regime[first])
            cells = left & (regime == regime[first]) & (alive == alive[first]).all(axis=-1)
            label = kind.name.lower()
            if kind == Regime.EXTINCTION:
                label = "left: " + _community(
                    ds["species"].values.astype(str), alive[first], len(found)
                )
            elif kind <= Regime.CYCLE:
                cells &= (np.abs(marks - marks[first]) <= _ALIKE[kind == Regime.CYCLE] * sizes).all(
                    axis=-1
                )
                cells &= ~(np.abs(ds["period"].values / ds["period"].values[first] - 1) > _ALIKE[0])
                level = ", ".join(f"{x:.3g}" for x in final[first][:3]) + ", ..." * (
                    final.shape[-1] > 3
                )
                label += (
                    f" at\n{level}"
                    if kind == Regime.EQUILIBRIUM
                    else f" of period {ds['period'].values[first]:.4g}"
                )
            found.append(
                (
                    label + f" ({len(found) + 1})" * any(label == it[0] for it in found),
                    colour,
                    cells,
                )
            )
            left &= ~cells
    return [*found, ("other outcomes", _BLANK, left)]


def has_basins(ds: xr.Dataset) -> bool:
    """Whether only the start varies, and leads to a few attractors that their regimes do not tell apart."""
    varied = [str(dim) for dim in ds["regime"].dims if ds.sizes[dim] > 1]
    if (
        not varied
        or not all(dim.startswith("x0_") for dim in varied)
        or not {"survives", "final", "minimum", "maximum", "period"} <= {*ds}
    ):
        return False
    *found, (_, _, left) = _outcomes(ds)
    return not left.any() and len(found) > len(np.unique(ds["regime"].values[_decided(ds)]))


def variable(ds: xr.Dataset, name: str, species: str | None) -> tuple[xr.DataArray, str]:
    """Any that has numbers, and its label. One that is by species is the last's, unless another is named."""
    plain_ones = [
        str(k) for k, v in ds.items() if v.dtype.kind in "biuf" and "flag_meanings" not in v.attrs
    ]
    index_of("layer", name, list(dict.fromkeys([*LAYERS, *SURVIVORS_LAYERS, "basin", *plain_ones])))
    values, label = ds[name].astype(float), plain(ds[name].attrs.get("long_name", name))
    if "species" in values.dims:
        one, which = one_species(ds, species)
        values, label = one[name].astype(float), f"{label} of {which}"
    elif species is not None:
        raise ValueError(
            f"species= goes with a layer that is by species, such as 'mean', and not with {name!r}."
        )
    if further := [dim for dim in values.dims if dim not in ds["regime"].dims]:
        raise ValueError(
            f"The layer {name!r} also runs over {further[0]!r}. Select one value of that."
        )
    return values.transpose(*ds["regime"].dims), label


def _of_survivors(ds: xr.Dataset) -> xr.Dataset:
    """The survivors' variables, under the usual names."""
    need(ds, "survivors_regime", "survivors_lyapunov", "richness")
    regime = ds["survivors_regime"]
    return ds.assign(regime=regime, lyapunov=ds["survivors_lyapunov"], extinction_kind=0 * regime)


_COMMUNITIES = [colour for colour in SERIES if colour != "#999999"]
LAYERS: dict[str, Callable[[xr.Dataset], Layer]] = {
    "regime": _regime,
    "lyapunov": _lyapunov,
    "period": _period,
    "peaks": _peaks,
    "survivors": _survivors,
    "minimum": _minimum,
}
SURVIVORS_LAYERS: dict[str, Callable[[xr.Dataset], Layer]] = {
    "survivors_regime": lambda ds: _regime(_of_survivors(ds)),
    "survivors_lyapunov": lambda ds: _lyapunov(_of_survivors(ds)),
    "richness": lambda ds: _shaded(
        _of_survivors(ds), 1.0 * ds["richness"].values, "species left", []
    ),
}


NAMED = LAYERS | SURVIVORS_LAYERS | {"basin": lambda ds: _painted(ds, _outcomes(ds))}


def paint(ds: xr.Dataset, layer: str, species: str | None = None, cmap: Cmap = None) -> Layer:
    if layer not in NAMED:
        shown, label = variable(ds, layer, species)
        painted = _shaded(
            ds,
            shown.values,
            label,
            [("no value", _BLANK, _decided(ds) & ~np.isfinite(shown.values))],
        )
    elif species is None:
        painted = NAMED[layer](ds)
    elif layer in ("minimum", "survivors"):
        need(ds, "species")
        painted = NAMED[layer](
            ds.isel(species=[index_of("species", species, ds["species"].values.tolist())])
        )
    else:
        raise ValueError(
            "species= goes with a layer that is by species, such as 'mean', 'minimum' or 'survivors'."
        )
    if cmap is not None and painted.scale is not None:
        painted.scale.set_cmap(cmap)
        values = np.asarray(painted.scale.get_array())
        painted.colours[painted.shaded] = painted.scale.to_rgba(values)
        painted.key.update({"chaos": painted.scale.cmap(0.5)} if "chaos" in painted.key else {})
    return painted

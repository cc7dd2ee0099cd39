"""Legends and colour bars that keep out of the way of other panels."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.transforms import ScaledTranslation

_BESIDE = 5.5  # inches that a panel needs for a legend at its side
_UNDER = 0.55  # inches from the axes to a legend under them, past the ticks and their label
_BAR = 1.1  # inches that a colour bar takes, with its label
_LETTER = 0.075  # inches, about, in a legend


def _room(ax: Axes) -> float:
    """The inches of the figure's width that are this panel's."""
    spec = ax.get_subplotspec()
    share = len(spec.colspan) / spec.get_gridspec().ncols if spec else ax.get_position().width
    return share * ax.figure.bbox.width / ax.figure.dpi


def _columns(labels: Sequence[str], inches: float) -> int:
    widest = max(len(line) for label in labels for line in label.splitlines() or [""])
    return max(1, min(len(labels), int(inches / (0.5 + _LETTER * widest))))


def legend(
    ax: Axes,
    handles: Sequence[Artist],
    where: bool | str = True,
    beside: bool = False,
    past_a_bar: bool = False,
) -> bool:
    """Beside the panel, or under it if it is narrow; or once for the whole ``"figure"``.

    Returns whether the panel's side is taken.
    """
    if where not in (True, False, "figure"):
        raise ValueError(f"legend must be True, False or 'figure', not {where!r}.")
    if not where or not handles:
        return False
    figure, entries = ax.figure, {str(handle.get_label()): handle for handle in handles}
    if figure.figure.get_layout_engine() is None:
        with contextlib.suppress(RuntimeError):  # the figure has colour bars of another layout
            figure.figure.set_layout_engine("constrained")
    if where == "figure":
        for old in [old for old in figure.legends if hasattr(old, "gw_entries")]:
            entries = old.gw_entries | entries
            old.remove()
        columns = _columns([*entries], figure.bbox.width / figure.dpi)
        options: dict[str, Any] = dict(loc="outside lower center", ncols=columns, frameon=False)
        vars(figure.legend(entries.values(), entries, **options))["gw_entries"] = entries
        return False
    if beside := beside or _room(ax) >= _BESIDE:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
        if past_a_bar:
            place["bbox_transform"] = ax.transAxes + ScaledTranslation(
                _BAR, 0, figure.dpi_scale_trans
            )
            place["fontsize"] = "small"
    else:
        under = ax.transAxes + ScaledTranslation(0, -_UNDER, figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        place |= {"ncols": _columns([*entries], _room(ax) - 1), "fontsize": "small"}
    ax.legend(entries.values(), entries, frameon=False, borderaxespad=0, **place)
    return beside


def colour_bar(ax: Axes, scale: ScalarMappable, label: str, height: float = 1) -> None:
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.04, 0.0, 0.04, height)))
    short = height < 1 and len(label) > 14
    bar.set_label("\n".join(label.rsplit(" ", 1)) if short else label)

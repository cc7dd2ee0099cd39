"""Legends and colour bars that keep out of the way of other panels."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.transforms import ScaledTranslation

_WIDTH_FOR_SIDE_LEGEND = 5.5  # inches that a panel needs for a legend at its side
_GAP_BELOW = 0.55  # inches from the axes to a legend under them, past the ticks and their label
_BAR_WIDTH = 1.1  # inches that a colour bar takes, with its label
_LETTER_WIDTH = 0.075  # inches, about, in a legend


def _panel_width(ax: Axes) -> float:
    """Return this panel's part of the figure's width, in inches."""
    spec = ax.get_subplotspec()
    share = len(spec.colspan) / spec.get_gridspec().ncols if spec else ax.get_position().width
    return share * ax.figure.bbox.width / ax.figure.dpi


def _column_count(labels: Sequence[str], inches: float) -> int:
    """Return how many columns of legend entries fit in so many inches."""
    widest = max(len(line) for label in labels for line in label.splitlines() or [""])
    return max(1, min(len(labels), int(inches / (0.5 + _LETTER_WIDTH * widest))))


def legend(
    ax: Axes,
    handles: Sequence[Artist],
    where: bool | str = True,
    beside: bool = False,
    past_a_bar: bool = False,
) -> bool:
    """Add a legend, and return whether it takes the space at the panel's side.

    It goes beside the panel if that is wide or ``beside`` is set, and otherwise under it. ``past_a_bar``
    leaves room for a colour bar. With ``where="figure"``, the entries join one legend for the whole
    figure, and with ``False`` nothing is drawn.
    """
    if where not in (True, False, "figure"):
        raise ValueError(f"legend must be True, False or 'figure', not {where!r}.")
    if not where or not handles:
        return False
    figure = ax.figure
    entries = {str(handle.get_label()): handle for handle in handles}
    if figure.figure.get_layout_engine() is None:
        with contextlib.suppress(RuntimeError):  # the figure has colour bars of another layout
            figure.figure.set_layout_engine("constrained")
    if where == "figure":
        for old in [old for old in figure.legends if hasattr(old, "gw_entries")]:
            entries = old.gw_entries | entries
            old.remove()
        columns = _column_count([*entries], figure.bbox.width / figure.dpi)
        options: dict[str, Any] = dict(loc="outside lower center", ncols=columns, frameon=False)
        vars(figure.legend(entries.values(), entries, **options))["gw_entries"] = entries
        return False
    beside = beside or _panel_width(ax) >= _WIDTH_FOR_SIDE_LEGEND
    if beside:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
        if past_a_bar:
            place["bbox_transform"] = ax.transAxes + ScaledTranslation(
                _BAR_WIDTH, 0, figure.dpi_scale_trans
            )
            place["fontsize"] = "small"
    else:
        under = ax.transAxes + ScaledTranslation(0, -_GAP_BELOW, figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        place |= {"ncols": _column_count([*entries], _panel_width(ax) - 1), "fontsize": "small"}
    ax.legend(entries.values(), entries, frameon=False, borderaxespad=0, **place)
    return beside


def colour_bar(ax: Axes, scale: ScalarMappable, label: str, height: float = 1) -> None:
    """Add a colour bar at the panel's right, over the share ``height`` of it from the bottom."""
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.04, 0.0, 0.04, height)))
    short = height < 1 and len(label) > 14
    bar.set_label("\n".join(label.rsplit(" ", 1)) if short else label)

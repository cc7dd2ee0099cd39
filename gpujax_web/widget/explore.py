"""``explore``, kept apart from the widget so that anywidget stays optional."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from gpujax_web.model.model import Model

if TYPE_CHECKING:
    from gpujax_web.widget.explorer import Explorer


def explore(model: Model, ds: xr.Dataset, *, boundaries: xr.Dataset | None = None) -> Explorer:
    """A regime map to explore in Jupyter or Colab.

    Hover for a cell's values. Click it for its time series and attractor. Drag a box to compute
    that region again at full resolution. Change a fixed parameter for a new map.

    Parameters
    ----------
    model
        The model that made the result. Parameters and settings are taken from the result.
    ds
        A sweep of one or two axes, or such a selection of one. It may come from a file.
    boundaries
        A ``continuation`` over the same two names, whose curves to draw. They are hidden while a
        parameter is changed.

    Returns
    -------
    anywidget.AnyWidget
        Its ``dataset`` is the result on view.
    """
    try:
        from gpujax_web.widget.explorer import Explorer
    except ImportError as error:
        raise ImportError(
            "gw.explore needs anywidget. Install gpujax-web's 'explore' extra."
        ) from error
    return Explorer(model, ds, boundaries)

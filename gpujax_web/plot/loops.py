"""Results whose cells carry on from one another: each direction of a hysteresis loop."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpujax_web.plot.canvas import SERIES, plain


class Way(NamedTuple):
    part: xr.Dataset
    label: str
    colour: str
    marker: str


def carried_along(ds: xr.Dataset) -> str | None:
    name = ds.attrs.get("carry")
    return name if name and ds.sizes.get(name, 0) > 1 else None


def ways(ds: xr.Dataset) -> Iterator[Way]:
    """Each stretch of the carried axis that runs one way."""
    name = ds.attrs["carry"]
    steps = np.sign(np.diff(ds[name].values))
    turns = np.flatnonzero(steps[1:] != steps[:-1]) + 1
    for first, last in zip([0, *turns], [*turns, len(steps)], strict=True):
        if rising := steps[first]:
            words, look = (
                ("rising", (SERIES[0], ">")) if rising > 0 else ("falling", (SERIES[5], "<"))
            )
            yield Way(ds.isel({name: slice(first, last + 1)}), f"{plain(name)} {words}", *look)


def as_facets(ds: xr.Dataset) -> xr.Dataset:
    """With a dimension ``direction``, if the carried axis turns back."""
    name = carried_along(ds)
    if not name or len(each := list(ways(ds))) < 2:
        return ds
    labels = [way.label.split()[-1] + f" ({k + 1})" * (len(each) > 2) for k, way in enumerate(each)]
    parts = [way.part.assign_coords({name: way.part[name].round(12)}) for way in each]
    return xr.concat(parts, xr.DataArray(labels, dims="direction"), data_vars="all", join="outer")

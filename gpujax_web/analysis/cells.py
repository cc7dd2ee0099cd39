"""The cells of a study: a lattice, or scattered points."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gpujax_web.model import checks
from gpujax_web.model.model import Model


@dataclasses.dataclass(frozen=True)
class Cells:
    """Cells are numbered in C order. ``coords`` maps each varied name to its dimension and values."""

    sizes: dict[str, int]
    coords: dict[str, tuple[str, np.ndarray]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def values(self, cells: np.ndarray | None = None) -> Values:
        """What varies, in the numbered cells or in all."""
        cells = np.arange(self.count) if cells is None else cells
        if not self.sizes:
            return Values(len(cells), {})
        index = dict(zip(self.sizes, np.unravel_index(cells, self.shape), strict=True))
        return Values(
            len(cells), {k: values[index[dim]] for k, (dim, values) in self.coords.items()}
        )

    def shaped(self, array: np.ndarray, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        """An xarray variable from an array with a row for each cell and further ``dims``."""
        return (*self.sizes, *dims), array.reshape(self.shape + array.shape[1:])


@dataclasses.dataclass(frozen=True)
class Values:
    """The varied parameters and initial densities of some cells."""

    count: int
    columns: dict[str, np.ndarray]

    def table(self, defaults: Mapping[str, float]) -> np.ndarray:
        """A row for each cell, and a column for each name in ``defaults``."""
        table = np.empty((self.count, len(defaults)))
        for column, (name, default) in enumerate(defaults.items()):
            table[:, column] = self.columns.get(name, default)
        return table


def start_axes(model: Model) -> dict[str, float]:
    return {f"x0_{name}": value for name, value in zip(model.species, model.x0, strict=True)}


def checked_axis(
    model: Model, name: str, values: Any, fixed: Collection[str] | None, reserved: Collection[str]
) -> np.ndarray:
    checks.index_of("axis", name, [*model.params, *start_axes(model)])
    if name in reserved:
        raise ValueError(
            f"The axis {name!r} collides with a result variable. Rename the parameter."
        )
    if "/" in name:
        raise ValueError(
            f"netCDF and Zarr allow no '/' in the axis {name!r}. Rename the parameter."
        )
    if name in (fixed or ()):
        raise ValueError(
            f"{name!r} is both varied and fixed. Remove it from params or from the axes."
        )
    array = checks.vector(f"The axis {name!r}", values)
    if name not in model.params and model.positive and name[3:] not in model.signed:
        checks.densities(f"The axis {name!r}", array)
    if name == model.forcing_period:
        checks.number(f"The forcing_period {name!r}", array.min(), above=0)
    return array


def lattice(
    model: Model, axes: Mapping[str, Any], fixed: Collection[str] | None, reserved: Collection[str]
) -> Cells:
    """Every combination of the axes' values. ``reserved`` names belong to the result."""
    if not isinstance(axes, Mapping):
        raise TypeError(f"axes must be a dict such as {{'K': [0.5, 1.0]}}, not {axes!r}.")
    arrays = {name: checked_axis(model, name, axes[name], fixed, reserved) for name in axes}
    return Cells({k: len(v) for k, v in arrays.items()}, {k: (k, v) for k, v in arrays.items()})

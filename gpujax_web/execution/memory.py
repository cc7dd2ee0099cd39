"""Collects a sweep's blocks in memory."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from gpujax_web.backends.monitor import Monitor
from gpujax_web.machine import free_memory
from gpujax_web.results.layout import Status, Variable
from gpujax_web.results.reporting import count_statuses

_CARRIED = 2**19  # the most cells in a block of whole lines
_GOLDEN = (5**0.5 - 1) / 2


def bytes_per_cell(
    sizes: Mapping[Hashable, int] | Mapping[str, int], layout: Mapping[str, Variable]
) -> int:
    return sum(
        math.prod(sizes[dim] for dim in v.dims) * np.dtype(v.dtype).itemsize
        for v in layout.values()
    )


def check_memory(cells: int, bytes_per_cell: float, remedy: str) -> None:
    needed, free = cells * bytes_per_cell, free_memory()
    if needed > 0.8 * free:
        raise MemoryError(
            f"The result for {cells:,} cells needs {needed / 2**30:,.1f} GiB of memory, and "
            f"{free / 2**30:,.1f} GiB is free. {remedy}"
        )


class Memory:
    """``skeleton`` has the result's coordinates and attributes.

    Each of n blocks takes one from every run of n cells. They then cost about the same, and workers
    end together.
    """

    def __init__(
        self,
        skeleton: xr.Dataset,
        dims: tuple[str, ...],
        layout: Mapping[str, Variable],
        whole: int | None = None,
    ) -> None:
        self.skeleton, self.dims, self.layout = skeleton, dims, layout
        self.count = math.prod(skeleton.sizes[dim] for dim in dims)
        # Along a ``whole`` axis, cells stay together.
        shape = [skeleton.sizes[dim] for dim in dims]
        self._line, self._stride = (
            (1, 1) if whole is None else (shape[whole], math.prod(shape[whole + 1 :]))
        )
        shapes = {name: [skeleton.sizes[dim] for dim in v.dims] for name, v in layout.items()}
        self.arrays = {
            name: np.empty((self.count, *shapes[name]), v.dtype) for name, v in layout.items()
        }
        self.counts = np.zeros(len(Status), int)  # cells written, by status

    def blocks(self, size: int, at_least: int) -> list[tuple[int, int]]:
        count = -(-self.count // self._line // max(min(size, _CARRIED // self._line), 1))
        return [(number, count) for number in range(count)]

    def cells(self, block: tuple[int, int]) -> np.ndarray:
        number, count = block
        lines = self.count // self._line
        runs = np.arange(-(-lines // count))
        turns = (runs * _GOLDEN % 1 * count).astype(int)  # so that no block keeps to one column
        cells = runs * count + (number + turns) % count
        outer, inner = np.divmod(cells[cells < lines, None], self._stride)
        return ((outer * self._line + np.arange(self._line)) * self._stride + inner).ravel()

    def write(
        self, block: tuple[int, int], table: Mapping[str, np.ndarray], monitor: Monitor
    ) -> None:
        self.skeleton.attrs.update(kernel=monitor.kernels, device=monitor.device)
        cells = self.cells(block)
        for name, array in self.arrays.items():
            array[cells] = table[name]
        self.counts += count_statuses(table["status"])

    def dataset(self) -> xr.Dataset:
        variables = {}
        for name, variable in self.layout.items():
            dims = self.dims + variable.dims
            shape = [self.skeleton.sizes[dim] for dim in dims]
            variables[name] = dims, self.arrays[name].reshape(shape), variable.attrs
        return self.skeleton.assign(variables)

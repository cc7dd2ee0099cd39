"""The parameters of many cells on the host, with what no axis varies held once."""

from __future__ import annotations

import dataclasses
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

Index: TypeAlias = np.ndarray | slice


@dataclasses.dataclass(frozen=True, eq=False)
class Overlay:
    """A table whose rows are a few ``bases``, but for some ``columns``. It reads as an array does."""

    bases: Float[np.ndarray, "base column"]
    which: Int[np.ndarray, " cell"]
    columns: Int[np.ndarray, " varied"]
    own: Float[np.ndarray, "cell varied"]

    @classmethod
    def of(cls, table: np.ndarray | Overlay) -> Overlay:
        if isinstance(table, Overlay):
            return table
        return cls(table, np.arange(len(table)), np.empty(0, int), table[:, :0])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.which), self.bases.shape[1]

    def __len__(self) -> int:
        return len(self.which)

    def __array__(self, dtype: None = None, copy: bool | None = None) -> np.ndarray:
        return self.at(np.arange(self.shape[1]))

    def __getitem__(self, cells: Index) -> Overlay:
        return dataclasses.replace(self, which=self.which[cells], own=self.own[cells])

    def at(self, columns: np.ndarray) -> np.ndarray:
        """Some columns of every row: the same ones, or a row of them for each."""
        table = self.bases[self.which[:, None], columns]
        for column, values in zip(self.columns, self.own.T, strict=True):
            if columns.ndim == 1:
                table[:, columns == column] = values[:, None]
            else:
                np.copyto(table, values[:, None], where=columns == column)
        return table

    def beside(self, numbers: list[float]) -> Overlay:
        """With further columns, which are the same in every row."""
        more = np.broadcast_to(numbers, (len(self.bases), len(numbers)))
        return dataclasses.replace(self, bases=np.hstack([self.bases, more]))

    def distinct(self, part: slice) -> tuple[np.ndarray, Int[np.ndarray, " cell"]]:
        """The rows of a range of columns, with few repeats; and which of them each cell has."""
        if ((part.start <= self.columns) & (self.columns < part.stop)).any():
            rows, which = self.at(np.arange(part.start, part.stop)), np.arange(len(self))
        else:
            used, which = np.unique(self.which, return_inverse=True)
            rows = self.bases[used, part]
        new = np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)][: len(rows)]
        return rows[new], (np.cumsum(new) - 1)[which]

"""Holds the inputs of a run in the caller's own arrays, from which the SIMD kernel reads them."""

from __future__ import annotations

import functools
import math

import jax
import numpy as np
from jaxtyping import Int

from gpujax_web.compiler.program import pack, take


class Inputs:
    """A pytree of arrays, seen as a table with a row for each cell. Only indexing copies any of it."""

    def __init__(self, tree: object) -> None:
        leaves = (np.asarray(leaf, float) for leaf in jax.tree.leaves(tree))
        self._leaves = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves]

    def __len__(self) -> int:
        return len(self._leaves[0])

    def __getitem__(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the rows of some cells, as one new array."""
        return pack(take(self._leaves, cells))

    @functools.cached_property
    def columns(self) -> Int[np.ndarray, "column 2"]:
        """Each column's address in the first cell, and the bytes from one cell to the next."""
        found = []
        for leaf in self._leaves:
            first, (down, along) = leaf.ctypes.data, leaf.strides
            for column in range(leaf.shape[1]):
                found += [first + column * along, down]
        return np.array(found, np.int64).reshape(-1, 2)

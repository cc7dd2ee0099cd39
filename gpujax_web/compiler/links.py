"""Sparse matrices that stay outside the cells' memory, as lists of links that a product loops over.

A program holds only each list's address. So its code and its cells' memory do not grow with the
matrix, and another matrix of the same shape needs no compiling. XLA cannot follow one.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.overlay import Overlay
from gpujax_web.compiler.program import LINKED, marked

TOGETHER = 4  # rows whose sums take turns, since each addition waits for the one before
NO_LISTS = np.empty(0, np.int64)


class Place(NamedTuple):
    """Of a matrix in a vector of numbers."""

    first: int
    shape: tuple[int, ...]

    @property
    def entries(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))


Linked: TypeAlias = tuple[Place, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Links:
    addresses: Float[Array, "matrix 2"]  # of its rows' lists, and of its columns'
    places: Linked = dataclasses.field(metadata={"static": True})

    def among(self, others: Array) -> Array:
        """The whole vector. Its matrices may only be multiplied; to XLA they are NaN."""
        for (first, shape), pair in zip(self.places, self.addresses, strict=True):
            nothing = jnp.full(shape, jnp.nan, others.dtype)
            matrix = marked(LINKED, lambda _, like: like + 0)(pair, nothing)
            others = jnp.concatenate([others[:first], matrix.ravel(), others[first:]])
        return others


def width(count: int, places: Linked) -> int:
    """Of a vector of ``count`` numbers, once ``taken_out``."""
    return count + sum(2 - math.prod(place.shape) for place in places)


def parted(numbers: Array, places: Linked) -> tuple[Array, Links | None]:
    others, addresses = jnp.split(numbers, [len(numbers) - 2 * len(places)])
    return others, Links(addresses.reshape(-1, 2), places) if places else None


def _listed(matrix: np.ndarray) -> np.ndarray:
    """For each ``TOGETHER`` rows of like length: that length, their numbers, then their links in turns.

    A shorter row is filled up with zeros, and the last row stands in for any that are missing.
    """
    counts, parts = (matrix != 0).sum(axis=1), []
    order = np.pad(np.argsort(counts, kind="stable"), (0, -len(matrix) % TOGETHER), "edge")
    columns = np.argsort(matrix == 0, axis=1, kind="stable")
    links = np.stack([columns, np.take_along_axis(matrix, columns, 1).view(np.int64)], axis=-1)
    for rows in order.reshape(-1, TOGETHER):
        length = max(1, counts[rows[-1]])
        parts += [np.array([length]), rows, links[rows, :length].swapaxes(0, 1).ravel()]
    return np.concatenate(parts, dtype=np.int64)


def taken_out(table: Overlay, places: Linked) -> tuple[np.ndarray, np.ndarray]:
    """A row for each cell, which ends in addresses; and the lists, which must outlive any run."""
    kept, addresses, lists = np.ones(table.shape[1], bool), [], list[np.ndarray]()
    for place in places:
        kept[place.entries], (flat, which) = False, table.distinct(place.entries)
        own = [_listed(side) for m in flat.reshape(-1, *place.shape) for side in (m, m.T)]
        first = sum(map(len, lists))
        offsets = first + np.cumsum([0, *map(len, own)])[:-1]
        addresses.append(offsets.reshape(-1, 2)[which])
        lists += own
    words = np.concatenate([NO_LISTS, *lists])
    addresses = [words.ctypes.data + words.itemsize * offsets for offsets in addresses]
    return np.hstack([table.at(np.flatnonzero(kept)), *addresses], dtype=float), words

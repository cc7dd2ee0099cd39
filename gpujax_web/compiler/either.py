"""Control flow for a routine that serves both one cell in JAX, and a batch of cells in NumPy.

Such a routine works on the last axes of its arrays, and takes its functions from their array namespace.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from gpujax_web.compiler.program import choose
from gpujax_web.compiler.tapes import repeat
from gpujax_web.shapes import Either

T = TypeVar("T")


def select(which: Either, new: T, old: T) -> T:
    """Return the pytree ``new`` for the cells whose flag is set, and ``old`` for the others."""
    if not isinstance(which, np.ndarray):
        return choose(which, new, old)

    def by_cell(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return b if a is b else np.where(which.reshape(-1, *[1] * (b.ndim - 1)), a, b)

    return jax.tree.map(by_cell, new, old)


def loop(going: Either, turn: Callable[[T], tuple[Either, T]], carried: T) -> T:
    """Apply ``turn`` to ``carried`` in each cell for as long as its flag is set, as ``repeat`` does."""
    if not isinstance(going, np.ndarray):
        return repeat(going, turn, carried)
    while going.any():
        going, carried = select(going, turn(carried), (going, carried))
    return carried

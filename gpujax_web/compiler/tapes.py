"""A table that a cell reads and writes at rows that it computes, and loops of a length that it computes.

To XLA a tape is an array in the cell's state. The SIMD kernel gives each lane memory of its own, and the
state holds only the address, so that neither the code nor a step's cost grows with the table.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.program import BLANK, PEEK, POKE, REPEAT, choose, marked
from gpujax_web.shapes import Flag, Scalar

T = TypeVar("T")
WORD = 8  # bytes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tape:
    """Row numbers are finite whole numbers, and wrap round. A row holds junk until it is written.

    Writing is done in place. So what an older version read from the same place must lead to that write.
    """

    data: Float[Array, "row word"] | Scalar
    rows: int = dataclasses.field(metadata={"static": True})
    words: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, rows: int, words: int, addressed: bool) -> Tape:
        """A program may have one, which it makes when a cell begins."""
        data = (
            marked(BLANK, lambda: jnp.full((), jnp.nan))()
            if addressed
            else jnp.zeros((rows, words))
        )
        return cls(data, rows, words)

    def _wrapped(self, row: Scalar) -> Scalar:
        return row - self.rows * jnp.floor(row * (1 / self.rows))

    def _address(self, row: Scalar) -> Scalar:
        return self.data + WORD * self.words * self._wrapped(row)

    def read(self, row: Scalar) -> Float[Array, " word"]:
        if self.data.ndim:
            return self.data[self._wrapped(row).astype(int)]
        return marked(PEEK, lambda at: jnp.full(self.words, at * jnp.nan))(self._address(row))

    def written(self, row: Scalar, values: Float[Array, " word"]) -> Tape:
        if self.data.ndim:
            data = self.data.at[self._wrapped(row).astype(int)].set(values)
        else:
            data = marked(POKE, lambda at, values, data: data + 0)(
                self._address(row), values, self.data
            )
        return dataclasses.replace(self, data=data)


def repeat(going: Flag, turn: Callable[[T], tuple[Flag, T]], carried: T) -> T:
    """Applies ``turn`` for as long as it says so.

    Beside a slower lane, a cell takes further turns from its last values. Only their writes remain, so
    these must go to a spare row.
    """

    def body(state: tuple[Flag, T]) -> tuple[Flag, T]:
        return choose(state[0], turn(state[1]), state)

    return marked(REPEAT, lambda state: jax.lax.while_loop(lambda s: s[0], body, state))(
        (going, carried)
    )[1]

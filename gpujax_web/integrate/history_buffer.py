"""What a cell with delays remembers: a ring of its last steps, each as a quartic, with its tangents.

Time here is the *age*, which is 0 when the cell begins. Each lag has a cursor on the step that it reads.
Where a derivative jumps, a higher one jumps a lag later; steps end on those times while they matter.

Outside the kernels a past is a table of *samples*, oldest first: four for each of some equal pieces.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.program import choose, larger, smaller
from gpujax_web.compiler.tapes import Tape, repeat
from gpujax_web.integrate.tangents import TangentUpdate
from gpujax_web.shapes import Either, Flag, Scalar

# The lowest derivative that may jump at a piece's end.
JUMP, CORNER, JOINT, SMOOTH = 0.0, 1.0, 3.0, 4.0
NODES = (np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1]) - 1) / 2  # Lobatto's, on a piece
FIT = np.linalg.inv(np.vander(NODES, increasing=True))  # a quartic from its values there

_AHEAD = 4  # pieces that one step may read. So it cannot leap over what took many steps before
_INSTANT = 1e-13  # beside the age, a time that is rounding
_SPARE = 70  # rows for the steps of two rounds, between which a full ring is noticed


def value(curve: Either, u: Either) -> Either:
    """A curve's first axis has the powers of ``u``, which runs from -1 to 0."""
    return functools.reduce(lambda total, term: total * u + term, curve[-2::-1], curve[-1])


class Piece(NamedTuple):
    end: Scalar
    pace: Scalar  # the inverse of its length
    order: Scalar
    curve: Float[Array, "5 1+tangent kept"]

    @property
    def slope(self) -> Float[Array, "4 1+tangent kept"]:
        return self.curve[1:] * (self.pace * np.arange(1, 5)[:, None, None])

    @property
    def words(self) -> Float[Array, " word"]:
        return jnp.concatenate(
            [jnp.stack([self.end, self.pace]), self.curve.ravel(), self.order[None]]
        )


class View(NamedTuple):
    """The ends of the next pieces that a lag reads."""

    cursor: Scalar
    ahead: Float[Array, " piece"]  # the time until it reaches each
    orders: Float[Array, " piece"]
    stored: Float[Array, " piece"]  # how many pieces follow each; negative for what is no piece

    def row(self, s: Scalar) -> Scalar:
        """The one that it reads after the time ``s``."""
        return self.cursor + ((self.ahead < s) & (self.stored > 0))[:-1].sum(dtype=float)


class HistoryBuffer(NamedTuple):
    tape: Tape
    age: Scalar
    head: Scalar  # the newest row
    lags: Float[Array, " lag"]
    cursors: Float[Array, " lag"]
    blank: Float[Array, "0 1+tangent kept"]  # only its shape counts
    given: Flag  # before age 0, the model's own history stands in for the pieces
    open: Flag  # it has not been sampled
    length: Scalar  # of the last step
    latest: Float[Array, "5 state"]  # that step's curve, for all the user's states

    @classmethod
    def of(
        cls,
        samples: Float[Array, "sample+1 1+tangent kept"],
        lags: Float[Array, " lag"],
        *,
        order: Scalar,
        rows: int,
        addressed: bool,
    ) -> HistoryBuffer:
        """The last sample is the present. ``order`` is that of the join between them."""
        count, span = len(samples) // 4, lags.max()
        pace = jnp.where(span > 0, count / span, 0)

        def store(it: tuple[Scalar, Array, Tape]) -> tuple[Flag, tuple[Scalar, Array, Tape]]:
            row, left, tape = it
            curve = jnp.tensordot(FIT, left[:5] - left[4], 1).at[0].set(left[4])
            end, last = (row + 1 - count) * span / count, row + 1 >= count
            tape = tape.written(row, Piece(end, pace, jnp.where(last, order, JOINT), curve).words)
            return ~last, (row + 1, jnp.roll(left, -4, axis=0), tape)

        zero, yes = jnp.zeros(()), jnp.ones((), bool)
        blank = Tape.blank(rows, 3 + 5 * samples[0].size, addressed)
        return cls(
            tape=repeat(yes, store, (zero, samples, blank))[2], age=zero, head=zero + count - 1, lags=lags,
            cursors=jnp.clip(jnp.floor(count - lags * pace), 0, count - 1), blank=samples[:0],
            given=~yes, open=yes, length=span / count, latest=jnp.zeros((5, 0)),
        )  # fmt: skip

    @property
    def span(self) -> Scalar:
        return self.lags.max()

    @property
    def instant(self) -> Scalar:
        return _INSTANT * (self.age + self.span)

    @property
    def is_full(self) -> Flag:
        return self.head - self.cursors.min() > self.tape.rows - _SPARE

    def piece(self, row: Scalar) -> Piece:
        words = self.tape.read(row)
        return Piece(words[0], words[1], words[-1], words[2:-1].reshape(5, *self.blank.shape[1:]))

    def place(self, row: Scalar, later: Scalar) -> tuple[Piece, Scalar]:
        """A piece, and where on it the time ``later`` than the age lies. The newest is extrapolated."""
        piece = self.piece(row)
        u = larger((self.age - piece.end + later) * piece.pace, -jnp.ones(()))
        return piece, jnp.where((u > 0) & (row < self.head), 0, u)

    def view(self, lag: int) -> View:
        cursor = self.cursors[lag]
        pieces = [self.piece(cursor + j) for j in range(_AHEAD)]
        return View(
            cursor,
            ahead=jnp.stack([piece.end for piece in pieces]) - self.age + self.lags[lag],
            orders=jnp.stack([piece.order for piece in pieces]),
            stored=self.head - cursor - np.arange(_AHEAD),
        )

    def longest_step(self, view: View, felt: bool) -> Scalar:
        """The longest step for this view. If its lag is ``felt`` by the field, that ends at any corner."""
        reach = jnp.where(view.stored[-1] > 0, larger(view.ahead[-1], self.instant), jnp.inf)
        stops = (view.orders < SMOOTH) & (view.stored >= 0) & (view.ahead > self.instant) & felt
        return functools.reduce(smaller, jnp.where(stops, view.ahead, jnp.inf), reach)

    def _passed(self, view: View, h: Scalar) -> Array:
        return (view.ahead <= h + self.instant) & (view.stored >= 0)

    def lowest_order_met(self, views: list[View], h: Scalar) -> Scalar:
        """The lowest order among the ends that a step comes to."""
        orders = (jnp.where(self._passed(view, h), view.orders, SMOOTH) for view in views)
        return functools.reduce(smaller, jnp.concatenate([*orders]))

    def after(self, h: Scalar, views: list[View], order: Scalar, curve: Array) -> HistoryBuffer:
        """With one more step. If that is not kept, its row stays a spare one."""
        age, head = self.age + h, self.head + (h > self.instant)
        tape = self.tape.written(self.head + 1, Piece(age, 1 / h, order, curve).words)
        passed = jnp.stack([self._passed(view, h).sum(dtype=float) for view in views])
        cursors = smaller(self.cursors + passed, head)
        return self._replace(tape=tape, age=age, head=head, cursors=cursors, length=h)

    def with_tangents_updated(
        self, turn: TangentUpdate, present: Float[Array, "tangent kept"]
    ) -> HistoryBuffer:
        """The tangents' pasts, changed as their present was. Where that cannot be, they are constant."""
        usable = turn.among & jnp.isfinite(turn.mix.sum() + turn.lead.sum())
        constant = jnp.zeros((5, *present.shape)).at[0].set(present)

        def change(it: tuple[Scalar, Tape]) -> tuple[Flag, tuple[Scalar, Tape]]:
            row, tape = it
            piece = self._replace(tape=tape).piece(row)
            flow = jnp.pad(piece.slope[:, :1], [(0, 1), (0, 0), (0, 0)])
            new = (turn.mix[..., None] * piece.curve[:, None, 1:]).sum(axis=2) + turn.lead[
                :, None
            ] * flow
            curve = piece.curve.at[:, 1:].set(jnp.where(usable, new, constant))
            return row < self.head, (row + 1, tape.written(row, piece._replace(curve=curve).words))

        going = turn.wanted & ~self.is_full
        first = jnp.where(going, self.cursors.min(), self.head + 1)
        return self._replace(tape=repeat(going, change, (first, self.tape))[1])

    def sampled(
        self, count: int, when: Flag, whole: bool
    ) -> tuple[HistoryBuffer, Float[Array, "sample 1|3 kept"]]:
        """The states on ``count`` pieces; if ``whole``, also their rates and a tangent. It works once."""

        def sample(later: Scalar) -> Array:
            row = self.cursors.min()
            for stride in 2.0 ** np.arange(self.tape.rows.bit_length() - 1)[::-1]:
                before = self.piece(row + stride - 1).end < self.age + later
                row += jnp.where(before & (row + stride <= self.head), stride, 0)
            piece, u = self.place(row, later)
            both = value(piece.curve, u)
            return jnp.stack([both[0], value(piece.slope, u)[0], both[1]]) if whole else both[:1]

        def fill(it: tuple[Scalar, Array]) -> tuple[Flag, tuple[Scalar, Array]]:
            number, found = it
            new = [sample((number + 1 + u - count) * self.span / count) for u in NODES[:-1]]
            return number + 1 < count, (number + 1, jnp.concatenate([found[4:], jnp.stack(new)]))

        nothing = jnp.zeros((4 * count, 3 if whole else 1, self.blank.shape[-1]))
        found = repeat(when & self.open, fill, (jnp.zeros(()), nothing))[1]
        return self._replace(open=self.open & ~when), found


def kept_if(accepted: Flag, new: HistoryBuffer, old: HistoryBuffer) -> HistoryBuffer:
    return choose(accepted, new, old._replace(tape=new.tape))

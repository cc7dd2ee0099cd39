"""Writes a large graph as a function with loops over species.

Written out, such a function is slow to compile, and overflows a cache of instructions. Here a value
that leaves its loop waits in a slot of the frame, and a table tells each turn its slots.
"""

from __future__ import annotations

import abc
import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpujax_web.compiler import loops
from gpujax_web.compiler.graph import F64, I32, Graph, Node, Number, Routine, Table
from gpujax_web.compiler.instructions import BLOCK
from gpujax_web.compiler.loops import Loop
from gpujax_web.compiler.specialise import unchanging

# Nodes. Loops save compiling, but cost a step up to a third until it is far too large for the cache.
_WORTH_A_LOOK, _IN_A_STEP = 1500, 12_000
_SHRINKS = 0.5  # the share of its operations that a function must be rid of, to pay for the slots


class Plan(NamedTuple):
    graph: Graph
    repeats: int
    once: list[Loop]  # before the first of the repeats
    each: list[Loop]


def planned(graph: Graph, repeats: int, in_a_step: bool) -> Plan | None:
    """``None`` if the graph is better written out."""
    if len(live := graph.live()) < (_IN_A_STEP if in_a_step else _WORTH_A_LOOK):
        return None
    fixed = unchanging(graph) if repeats > 1 else set()
    once, each = (loops.found(graph, [v for v in live if (v in fixed) == it]) for it in (1, 0))
    written, run = sum(len(loop[0]) for loop in each), sum(len(t) for loop in each for t in loop)
    return Plan(graph, repeats, once, each) if written < (1 - _SHRINKS) * run else None


class Looped(abc.ABC):
    """A subclass says it in one language. A method appends to the body, and names its result."""

    # The slots that it reads, its own, and a caller's.
    memory, frame, out = "memory", "frame", "out"

    def __init__(self, plan: Plan) -> None:
        self.plan, self.nodes = plan, plan.graph.nodes
        self.slots, self.size, self.free = dict[int, int](), 1, list[int]()  # of the frame
        self.arguments, self.holds = dict[Routine, int](), dict[int, int]()
        self.results = dict[int, int]()  # for each call, the frame's slot that is its slot 0
        self.last, self.freed = dict[int, int](), collections.defaultdict[int, list[int]](list)
        self.calls = collections.defaultdict[Routine, list[tuple[int, ...]]](list)
        every = [*plan.once, *plan.each]
        for number, loop in enumerate(every):
            for value in (value for turn in loop for value in turn):
                self.last |= dict.fromkeys(self.nodes[value].args, number)
                if self.nodes[value].op == "call":
                    self.calls[self.nodes[value].detail].append(self.nodes[value].args)
        self.last |= dict.fromkeys(plan.graph.stores.values(), len(every))
        self.passed = {arg for lists in self.calls.values() for args in lists for arg in args}

    @abc.abstractmethod
    def _splat(self, value: Number, dtype: np.dtype) -> str: ...

    @abc.abstractmethod
    def _load(self, base: str, slot: int | str, dtype: np.dtype) -> str: ...

    @abc.abstractmethod
    def _store(self, base: str, slot: int | str, name: str, dtype: np.dtype) -> None: ...

    @abc.abstractmethod
    def _compute(self, node: Node, args: list[str], source: np.dtype) -> str: ...

    @abc.abstractmethod
    def _new_block(self) -> None:
        """Marks a place from which operands are read again."""

    @abc.abstractmethod
    def _open(self, turns: int, in_order: bool = False) -> str:
        """Begins a loop, and names its counter. Unless ``in_order``, no turn needs another."""

    @abc.abstractmethod
    def _close(self, at: str, turns: int) -> None: ...

    @abc.abstractmethod
    def _evenly(self, at: str, first: int, stride: int) -> str: ...

    @abc.abstractmethod
    def _listed(self, at: str, table: Table) -> str: ...

    @abc.abstractmethod
    def _written_by(self, callee: Routine) -> range: ...

    @abc.abstractmethod
    def _invoke(self, callee: Routine, first: int, out: int) -> None:
        """With its arguments, and the place for its results, at these slots of the frame."""

    def _body(self, subroutine: bool) -> None:
        """Afterwards, ``size`` is that of the frame."""
        plan, stores = self.plan, self.plan.graph.stores
        operands = (self._columns(loop) for loop in (*plan.once, *plan.each) if len(loop) > 1)
        varied = {
            v for columns in operands for column in columns if len({*column}) > 1 for v in column
        }
        for value in sorted(
            plan.graph.constants.keys() & {*varied, *self.passed, *stores.values()}
        ):
            self._store(self.frame, self._slot(value), self._read(value), self.nodes[value].dtype)
        for number, loop in enumerate(plan.once):
            self._loop(loop, number)
        self._fixed_arguments()
        turn = self._open(plan.repeats, in_order=True)
        for number, loop in enumerate(plan.each, len(plan.once)):
            self._loop(loop, number)
            self.free += self.freed.pop(number, [])
        if subroutine:
            self._move(self.out, {slot - min(stores): value for slot, value in stores.items()})
        else:  # one slot's new value may be another's old one
            old = {value for value in stores.values() if self.nodes[value].op == "load"}
            aside = {self._reserve(1): value for value in old}
            self._move(self.frame, aside)
            self.slots |= {value: slot for slot, value in aside.items()}
            self._move(self.memory, stores)
        self._close(turn, plan.repeats)

    def _reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _slot(self, value: int) -> int:
        self.slots[value] = self.free.pop() if self.free else self._reserve(1)
        return self.slots[value]

    def _place(self, value: int) -> tuple[str, int]:
        op, _, args, slot = self.nodes[value]
        if value in self.slots:
            return self.frame, self.slots[value]
        return (self.memory, slot) if op == "load" else (self.frame, self.results[args[0]] + slot)

    def _read(self, value: int) -> str:
        if self.nodes[value].op == "constant":
            return self._splat(self.plan.graph.constants[value], self.nodes[value].dtype)
        return self._load(*self._place(value), self.nodes[value].dtype)

    def _columns(self, loop: Loop) -> list[tuple[int, ...]]:
        """Each operand from outside the loop, in every turn."""
        inside = {*loop[0]}
        args = ([arg for value in turn for arg in self.nodes[value].args] for turn in loop)
        return [column for column in zip(*args, strict=True) if column[0] not in inside]

    def _index(self, at: str, slots: Sequence[int]) -> str:
        """The slot for this turn."""
        if len({*np.diff(slots)}) <= 1:
            return self._evenly(at, slots[0], slots[1] - slots[0] if slots[1:] else 0)
        return self._listed(at, Table(np.array(slots, I32).tobytes(), I32))

    def _move(self, base: str, values: dict[int, int]) -> None:
        """Put values in these slots."""
        by_base = collections.defaultdict[str, list[tuple[int, int]]](list)
        for slot, value in values.items():
            source, old = self._place(value)
            by_base[source].append((old, slot))
        for source, pairs in by_base.items():
            at, (olds, news) = self._open(len(pairs)), zip(*pairs, strict=True)
            self._store(
                base, self._index(at, news), self._load(source, self._index(at, olds), F64), F64
            )
            self._close(at, len(pairs))

    def _fill(self, arguments: Iterable[tuple[int, int]]) -> None:
        new = {slot: value for slot, value in arguments if self.holds.get(slot) != value}
        self.holds |= new
        self._move(self.frame, new)

    def _fixed_arguments(self) -> None:
        fixed = unchanging(self.plan.graph) if self.plan.repeats > 1 else set()
        for callee, lists in self.calls.items():
            first = self.arguments[callee] = self._reserve(len(lists[0]))
            columns = enumerate(zip(*lists, strict=True), first)
            self._fill((s, v[0]) for s, v in columns if v[0] in fixed and len(set(v)) == 1)

    def _call(self, value: int) -> None:
        _, _, args, callee = self.nodes[value]
        slots, first = self._written_by(callee), self.arguments[callee]
        out = self._reserve(len(slots))
        self.results[value] = out - slots[0]
        self._fill(enumerate(args, first))
        self._invoke(callee, first, out)

    def _loop(self, loop: Loop, number: int) -> None:
        at, names = self._open(len(loop)) if len(loop) > 1 else "", dict[tuple[int, ...], str]()
        columns = list(zip(*loop, strict=True))
        inside = {*columns}

        def operand(column: tuple[int, ...]) -> str:
            if column not in names and len({*column}) == 1:
                names[column] = self._read(column[0])
            elif column not in names:
                bases, slots = zip(*map(self._place, column), strict=True)
                names[column] = self._load(
                    bases[0], self._index(at, slots), self.nodes[column[0]].dtype
                )
            return names[column]

        for count, column in enumerate(columns, 1):
            node = self.nodes[column[0]]
            if node.op == "call" or not count % BLOCK:
                self._new_block()
                for read in names.keys() - inside:
                    del names[read]
            if node.op == "call":
                self._call(column[0])
                continue
            args = map(operand, zip(*(self.nodes[value].args for value in column), strict=True))
            names[column] = self._compute(node, [*args], self.nodes[node.args[-1]].dtype)
            if any(self.last[value] > number or value in self.passed for value in column):
                slots = [*map(self._slot, column)]
                for value, slot in zip(column, slots, strict=True):
                    if number >= len(self.plan.once):
                        self.freed[self.last[value]].append(slot)
                self._store(
                    self.frame,
                    self._index(at, slots) if at else slots[0],
                    names[column],
                    node.dtype,
                )
        if at:
            self._close(at, len(loop))

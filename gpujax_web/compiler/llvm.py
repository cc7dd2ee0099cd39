"""Writes scalar graphs as LLVM functions over vectors, one cell in each lane.

A function takes one pointer, to slots of ``width`` eight-byte words. Pointers are written with
their types, which both old and new versions of LLVM read.
"""

from __future__ import annotations

import collections
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpujax_web.compiler.graph import (
    BOOL,
    COMPARISONS,
    EIGHTHS,
    F64,
    LIBM,
    Graph,
    Node,
    Unsupported,
)

_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "fma": "fma"}


class Module:
    """LLVM source for a set of graphs."""

    def __init__(self, graphs: dict[str, Graph], width: int) -> None:
        self.graphs = graphs
        self.width = width
        self.symbols: set[str] = set()  # what the process must provide
        self.declarations: set[str] = set()
        functions = [_Function(self, graph).source(name) for name, graph in graphs.items()]
        self.source = "\n".join([*sorted(self.declarations), *functions])


def _element(dtype: np.dtype) -> str:
    if dtype == BOOL:
        return "i1"
    if dtype.kind == "f" and dtype.itemsize >= 4:
        return "double" if dtype == F64 else "float"
    if dtype.kind == "i":
        return f"i{8 * dtype.itemsize}"
    raise Unsupported(f"the type {dtype}")


def _literal(values: Sequence[Any], dtype: np.dtype) -> str:
    texts = ("0x" + struct.pack(">d", v).hex() if dtype.kind == "f" else int(v) for v in values)
    return "<" + ", ".join(map(f"{_element(dtype)} {{}}".format, texts)) + ">"


def _store_after(graph: Graph, live: list[int]) -> dict[int | None, list[int]]:
    """The slots to write after each node, or at the end. Writing early frees registers.

    A slot is read when its old value is first used, and must not be written before that.
    """
    read: dict[int, int] = {}
    for index in reversed(live):
        loads = (graph.nodes[arg] for arg in graph.nodes[index].args)
        read.update({load.detail: index for load in loads if load.op == "load"})
    sources = {slot: graph.nodes[value] for slot, value in graph.stores.items()}
    copied = {node.detail for node in sources.values() if node.op == "load"}
    after = collections.defaultdict[int | None, list[int]](list)
    for slot, value in graph.stores.items():
        late = slot in copied or sources[slot].op == "load"
        after[None if late else max(value, read.get(slot, 0))].append(slot)
    return after


def _in_blocks(lines: list[str]) -> list[str]:
    """LLVM takes quadratic time over a long block, so cut it with branches that are never taken."""
    if len(lines) < 6000:
        return lines
    cut = ["%never = icmp eq double* %memory, null"]
    for at in range(0, len(lines), 300):
        cut += [*lines[at : at + 300], f"br i1 %never, label %end, label %b{at}", f"b{at}:"]
    return [*cut, "br label %end", "end:"]


class _Function:
    def __init__(self, module: Module, graph: Graph) -> None:
        self.module = module
        self.graph = graph
        self.lines: list[str] = []
        self.names: dict[int, str] = {}
        self.frame: dict[int, int] = {}  # what the frame's argument slots hold
        self.frame_size = 1

    def source(self, name: str) -> str:
        live = self.graph.live()
        stores = _store_after(self.graph, live)
        for index in live:
            node = self.graph.nodes[index]
            if node.op == "call":
                self._call(node)
            elif node.op not in ("constant", "load"):
                self.names[index] = self._compute(node)
            self._write(stores[index])
        self._write(stores[None])
        head = [
            f"define void @{name}(double* noalias %memory) nounwind {{",
            f"%frame = alloca double, i64 {self.frame_size * self.module.width}, align 64",
        ]
        return "\n".join([*head, *_in_blocks(self.lines), "ret void", "}"])

    def _write(self, slots: list[int]) -> None:
        for slot in slots:  # one slot's new value may be another's old one
            self._name(self.graph.stores[slot])
        for slot in slots:
            self._store("%memory", slot, self.graph.stores[slot])

    def _let(self, expression: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {expression}")
        return f"%v{len(self.lines) - 1}"

    def _vector(self, dtype: np.dtype) -> str:
        return f"<{self.module.width} x {_element(dtype)}>"

    def _splat(self, value: Any, dtype: np.dtype) -> str:
        return _literal([value] * self.module.width, dtype)

    def _name(self, value: int) -> str:
        if value not in self.names:
            node = self.graph.nodes[value]
            if node.op == "load":
                self.names[value] = self._load("%memory", node.detail, node.dtype)
            else:
                self.names[value] = self._splat(self.graph.constants[value], node.dtype)
        return self.names[value]

    def _pointer(self, base: str, slot: int, dtype: np.dtype) -> str:
        word = self._let(f"getelementptr double, double* {base}, i64 {slot * self.module.width}")
        vector = self._vector(dtype)
        return f"{vector}* " + self._let(f"bitcast double* {word} to {vector}*") + ", align 8"

    def _load(self, base: str, slot: int, dtype: np.dtype) -> str:
        kept = F64 if dtype == BOOL else dtype
        value = self._let(f"load {self._vector(kept)}, {self._pointer(base, slot, kept)}")
        return self._convert(value, kept, dtype)

    def _store(self, base: str, slot: int, value: int) -> None:
        dtype = self.graph.dtype(value)
        kept = F64 if dtype == BOOL else dtype
        name = self._convert(self._name(value), dtype, kept)
        self.lines.append(f"store {self._vector(kept)} {name}, {self._pointer(base, slot, kept)}")

    def _call(self, node: Node) -> None:
        callee = self.module.graphs[node.detail]
        self.frame_size = max(self.frame_size, len(node.args), *(s + 1 for s in callee.stores))
        for slot, value in enumerate(node.args):
            if self.frame.get(slot) != value:
                self._store("%frame", slot, value)
        self.frame = dict(enumerate(node.args))
        self.lines.append(f"call void @{node.detail}(double* %frame)")

    def _convert(self, name: str, old: np.dtype, new: np.dtype) -> str:
        if old == new:
            return name
        if new == BOOL:
            compare = "fcmp une" if old.kind == "f" else "icmp ne"
            return self._let(f"{compare} {self._vector(old)} {name}, zeroinitializer")
        if old == BOOL:
            one, vector = self._splat(1, new), self._vector(new)
            choices = f"{vector} {one}, {vector} zeroinitializer"
            return self._let(f"select {self._vector(BOOL)} {name}, {choices}")
        wider = new.itemsize > old.itemsize
        op = {
            "ff": "fpext" if wider else "fptrunc",
            "ii": "sext" if wider else "trunc",
            "if": "sitofp",
            "fi": "fptosi",
        }[old.kind + new.kind]
        return self._let(f"{op} {self._vector(old)} {name} to {self._vector(new)}")

    def _compare(self, op: str, a: str, b: str, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            code = "fcmp une" if op == "ne" else f"fcmp o{op}"
        else:
            order = "u" if dtype == BOOL else "s"
            code = f"icmp {op}" if op in ("eq", "ne") else f"icmp {order}{op}"
        return self._let(f"{code} {self._vector(dtype)} {a}, {b}")

    def _select(self, which: str, a: str, b: str, dtype: np.dtype) -> str:
        vector = self._vector(dtype)
        return self._let(f"select {self._vector(BOOL)} {which}, {vector} {a}, {vector} {b}")

    def _libm(self, function: str, args: list[str], dtype: np.dtype) -> str:
        self.module.symbols.add(function)
        signature = ", ".join(["double"] * len(args))
        self.module.declarations.add(f"declare double @{function}({signature}) nounwind")
        args = [self._convert(arg, dtype, F64) for arg in args]
        vector, result = self._vector(F64), "zeroinitializer"
        for lane in range(self.module.width):
            words = [self._let(f"extractelement {vector} {arg}, i32 {lane}") for arg in args]
            call = self._let(f"call double @{function}({', '.join(f'double {w}' for w in words)})")
            result = self._let(f"insertelement {vector} {result}, double {call}, i32 {lane}")
        return self._convert(result, F64, dtype)

    def _intrinsic(self, name: str, *args: tuple[str, str]) -> str:
        """Arguments are pairs of a type and a value. The result has the first one's type."""
        head = f"{args[0][0]} @llvm.{name}"
        self.module.declarations.add(f"declare {head}({', '.join(kind for kind, _ in args)})")
        return self._let(f"call {head}({', '.join(map(' '.join, args))})")

    def _compute(self, node: Node) -> str:
        op, dtype = node.op, node.dtype
        if op == "result":
            return self._load("%frame", node.detail, dtype)
        args = [self._name(arg) for arg in node.args]
        source, vector = self.graph.dtype(node.args[-1]), self._vector(dtype)
        if op == "convert":
            return self._convert(args[0], source, dtype)
        if op == "bitcast" and source.itemsize == dtype.itemsize:
            return self._let(f"bitcast {self._vector(source)} {args[0]} to {vector}")
        if op in COMPARISONS:
            return self._compare(op, args[0], args[1], source)
        if op == "select":
            return self._select(args[0], args[1], args[2], dtype)
        if dtype.kind != "f":
            if op == "neg":
                return self._let(f"sub {vector} zeroinitializer, {args[0]}")
            if op in ("add", "sub", "mul", "and", "or", "xor", "shl", "ashr"):
                return self._let(f"{op} {vector} {', '.join(args)}")
        elif op in ("add", "sub", "mul", "div", "neg"):
            return self._let(f"f{op} {vector} {', '.join(args)}")
        elif op in LIBM:
            return self._libm(LIBM[op], args, dtype)
        elif op in _INTRINSICS:
            name = f"{_INTRINSICS[op]}.v{self.module.width}f{8 * dtype.itemsize}"
            return self._intrinsic(name, *((vector, arg) for arg in args))
        elif op == "lookup":  # by the lowest three bits
            table = (vector, _literal(EIGHTHS, dtype))
            return self._intrinsic(
                "x86.avx512.permvar.df.512", table, (self._vector(source), args[0])
            )
        elif op == "reduce":  # what is left over from the nearest eighth, or 0 for infinity
            operands = [(vector, args[0]), ("i32", str(3 << 4)), (vector, "zeroinitializer")]
            return self._intrinsic(
                "x86.avx512.mask.reduce.pd.512", *operands, ("i8", "-1"), ("i32", "4")
            )
        elif op == "scale":  # a * 2**floor(b), in every lane and the usual rounding mode
            operands = [(vector, arg) for arg in (*args, "zeroinitializer")]
            return self._intrinsic(
                "x86.avx512.mask.scalef.pd.512", *operands, ("i8", "-1"), ("i32", "4")
            )
        raise Unsupported(f"the operation {op!r} on {source}")

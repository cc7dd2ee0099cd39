"""Writes scalar graphs as LLVM functions over vectors, one cell in each lane.

A function takes one pointer, to slots of ``width`` eight-byte words. Pointers are written with
their types, which both old and new versions of LLVM read.
"""

from __future__ import annotations

import collections
import itertools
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
    Product,
    Table,
    Unsupported,
)

_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "fma": "fma"}
_ROWS_AT_ONCE = (
    8  # of a product: enough sums to keep the multipliers busy, and few enough for registers
)
_NOT_WORTH_TUNING = 12_000  # lines of a function that runs once a round, or less
_RUN = 16  # neighbouring slots that are copied as one block

_COPY = """define void @slots(double* noalias %to, double* noalias %from, i64 %count) nounwind {
entry:
  %target = bitcast double* %to to VECTOR*
  %source = bitcast double* %from to VECTOR*
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %a = getelementptr VECTOR, VECTOR* %source, i64 %i
  %b = getelementptr VECTOR, VECTOR* %target, i64 %i
  %value = load VECTOR, VECTOR* %a, align 8
  store VECTOR %value, VECTOR* %b, align 8
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %loop, label %exit
exit:
  ret void
}"""


class Module:
    """LLVM source for a set of graphs."""

    def __init__(self, graphs: dict[str, Graph], width: int) -> None:
        self.graphs = graphs
        self.width = width
        self.symbols: set[str] = set()  # what the process must provide
        self.declarations: set[str] = set()
        self.tables: dict[Table, str] = {}
        self.products: dict[Product, str] = {}
        functions = [_Function(self, graph).source(name) for name, graph in graphs.items()]
        target = next(iter(graphs.values())).target
        for product, name in self.products.items():
            functions.append(_Function(self, Graph(target)).product(name, product))
        self.source = "\n".join([*sorted(self.declarations), *functions])

    def table(self, table: Table) -> str:
        """A pointer to the table's first entry."""
        if table not in self.tables:
            name, kind = f"@table{len(self.tables)}", f"[{len(table.data)} x i8]"
            escaped = "\\" + table.data.hex("\\")
            self.declarations.add(f'{name} = private constant {kind} c"{escaped}", align 64')
            self.tables[table] = f"bitcast ({kind}* {name} to {_element(table.dtype)}*)"
        return self.tables[table]


def _element(dtype: np.dtype) -> str:
    if dtype == BOOL:
        return "i1"
    if dtype.kind == "f" and dtype.itemsize >= 4:
        return "double" if dtype == F64 else "float"
    if dtype.kind == "i":
        return f"i{8 * dtype.itemsize}"
    raise Unsupported(dtype.name)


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
        hasty = name in ("refill", "review") and len(self.lines) > _NOT_WORTH_TUNING
        head = [
            f"define void @{name}(double* noalias %memory) nounwind{' optnone noinline' * hasty} {{",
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

    def _pointer(self, base: str, slot: int | str, dtype: np.dtype) -> str:
        width = self.module.width
        at = slot * width if isinstance(slot, int) else self._let(f"mul i64 {slot}, {width}")
        word = self._let(f"getelementptr double, double* {base}, i64 {at}")
        vector = self._vector(dtype)
        return f"{vector}* " + self._let(f"bitcast double* {word} to {vector}*") + ", align 8"

    def _load(self, base: str, slot: int | str, dtype: np.dtype) -> str:
        kept = F64 if dtype == BOOL else dtype
        value = self._let(f"load {self._vector(kept)}, {self._pointer(base, slot, kept)}")
        return self._convert(value, kept, dtype)

    def _store(self, base: str, slot: int, value: int) -> None:
        dtype = self.graph.dtype(value)
        kept = F64 if dtype == BOOL else dtype
        name = self._convert(self._name(value), dtype, kept)
        self.lines.append(f"store {self._vector(kept)} {name}, {self._pointer(base, slot, kept)}")

    def _call(self, node: Node) -> None:
        callee, arguments = node.detail, "double* %frame"
        if isinstance(callee, Product):
            size, arguments = callee.columns + callee.rows, arguments + ", double* %memory"
            callee = self.module.products.setdefault(callee, f"product{len(self.module.products)}")
        else:
            size = 1 + max(self.module.graphs[callee].stores)
        self.frame_size = max(self.frame_size, len(node.args), size)
        self._fill([(slot, v) for slot, v in enumerate(node.args) if self.frame.get(slot) != v])
        self.frame = dict(enumerate(node.args))
        self.lines.append(f"call void @{callee}({arguments})")

    def _fill(self, arguments: list[tuple[int, int]]) -> None:
        """Put values in the frame. Parameters, which may be thousands, go there as one block."""

        def shift(entry: tuple[int, tuple[int, int]]) -> tuple[int, int] | None:
            number, (slot, value) = entry
            op, _, _, source = self.graph.nodes[value]
            unchanged = op == "load" and source not in self.graph.stores
            return (slot - number, source - number) if unchanged else None

        for key, group in itertools.groupby(enumerate(arguments), shift):
            run = [argument for _, argument in group]
            if key is None or len(run) < _RUN:
                for slot, value in run:
                    self._store("%frame", slot, value)
                continue
            width, (slot, value) = self.module.width, run[0]
            target, source = (
                self._let(f"getelementptr double, double* {base}, i64 {at * width}")
                for base, at in [("%frame", slot), ("%memory", self.graph.nodes[value].detail)]
            )
            self.module.declarations.add(_COPY.replace("VECTOR", self._vector(F64)))
            self.lines.append(
                f"call void @slots(double* {target}, double* {source}, i64 {len(run)})"
            )

    def product(self, name: str, product: Product) -> str:
        """Sums run along the rows in order, as they do where a product is written out."""
        self.lines += ["br label %after", "after:"]
        dtype, vector, came_from = product.dtype, self._vector(product.dtype), "after"
        for top in range(0, product.rows, _ROWS_AT_ONCE):
            rows = range(top, min(top + _ROWS_AT_ONCE, product.rows))
            self.lines += [f"br label %loop{top}", f"loop{top}:"]
            column = self._let(f"phi i64 [0, %{came_from}], [%next{top}, %loop{top}]")
            start = f"phi {vector} [zeroinitializer, %{came_from}]"
            sums = [self._let(f"{start}, [%sum{row}, %loop{top}]") for row in rows]
            x = self._load("%frame", column, dtype)
            offset = self._let(f"mul i64 {column}, {product.along}")
            for row, total in zip(rows, sums, strict=True):
                at = self._let(f"add i64 {offset}, {product.first + row * product.down}")
                if product.table:
                    entry = self._spread(self._entry(product.table, "i64", at), dtype)
                else:
                    entry = self._load("%memory", at, dtype)
                if self.graph.target.fma:
                    total = self._real_intrinsic("fma", [entry, x, total], dtype)
                else:
                    total = self._let(
                        f"fadd {vector} {total}, {self._let(f'fmul {vector} {entry}, {x}')}"
                    )
                self.lines.append(f"%sum{row} = bitcast {vector} {total} to {vector}")
            self.lines.append(f"%next{top} = add i64 {column}, 1")
            more, came_from = (
                self._let(f"icmp slt i64 %next{top}, {product.columns}"),
                f"after{top}",
            )
            self.lines += [f"br i1 {more}, label %loop{top}, label %{came_from}", f"{came_from}:"]
            for row in rows:
                place = self._pointer("%frame", product.columns + row, dtype)
                self.lines.append(f"store {vector} %sum{row}, {place}")
        head = f"define void @{name}(double* noalias %frame, double* noalias %memory) nounwind {{"
        return "\n".join([head, *self.lines, "ret void", "}"])

    def _entry(self, table: Table, kind: str, index: str) -> str:
        element, base = _element(table.dtype), self.module.table(table)
        place = self._let(f"getelementptr {element}, {element}* {base}, {kind} {index}")
        return self._let(f"load {element}, {element}* {place}")

    def _spread(self, scalar: str, dtype: np.dtype) -> str:
        vector, lanes = self._vector(dtype), f"<{self.module.width} x i32> zeroinitializer"
        first = self._let(f"insertelement {vector} undef, {_element(dtype)} {scalar}, i32 0")
        return self._let(f"shufflevector {vector} {first}, {vector} undef, {lanes}")

    def _look_up(self, table: Table, index: str, kind: np.dtype) -> str:
        vector, element, result = self._vector(table.dtype), _element(table.dtype), "undef"
        for lane in range(self.module.width):
            at = self._let(f"extractelement {self._vector(kind)} {index}, i32 {lane}")
            entry = self._entry(table, _element(kind), at)
            result = self._let(f"insertelement {vector} {result}, {element} {entry}, i32 {lane}")
        return result

    def _real_intrinsic(self, op: str, args: list[str], dtype: np.dtype) -> str:
        name = f"{_INTRINSICS[op]}.v{self.module.width}f{8 * dtype.itemsize}"
        return self._intrinsic(name, *((self._vector(dtype), arg) for arg in args))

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
        if op == "table":
            return self._look_up(node.detail, args[0], source)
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
            return self._real_intrinsic(op, args, dtype)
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
        raise Unsupported(f"{op} of {source}")

"""Writes lowered graphs as C++ functions for one thread, which CUDA and Clang both compile.

A cell's slots are doubles, ``TILE`` apart: the threads of a warp then read neighbouring words, and
every offset is a constant. The caller defines ``INLINE`` and ``APART`` (never inlined).
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator

import numpy as np

from gpujax_web.compiler.graph import (
    BOOL,
    EIGHTHS,
    F32,
    F64,
    I32,
    I64,
    LIBM,
    Graph,
    Node,
    Number,
    Product,
    Table,
    Unsupported,
)
from gpujax_web.compiler.slots import Lowered
from gpujax_web.compiler.specialise import inlined

TILE = 32
_TYPES = {BOOL: "bool", F32: "float", F64: "double", I32: "int", I64: "long long"}
_TYPES |= {np.dtype("int8"): "signed char", np.dtype("int16"): "short"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ashr": ">>"}
_WRAPPING = {"add": "+", "sub": "-", "mul": "*", "shl": "<<"}  # in C, only if unsigned
_EXACT = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "fma": "fma"}

# "lookup", "reduce" and "scale" give what AVX-512's instructions do.
_HELPERS = """
union Word { double float64; float float32; long long int64; int int32; short int16;
             signed char int8; bool bool_; };
static INLINE double as_float64(long long v) { Word w; w.int64 = v; return w.float64; }
static INLINE long long as_int64(double v) { Word w; w.float64 = v; return w.int64; }
static INLINE float as_float32(int v) { Word w; w.int32 = v; return w.float32; }
static INLINE int as_int32(float v) { Word w; w.float32 = v; return w.int32; }
static INLINE double lookup(long long bits) {
  static const double table[] = {EIGHTHS};
  return table[bits & 7];
}
static INLINE double reduce(double x) {
  return ::fabs(x) > 0x1p52 ? 0.0 : ::fma(::rint(x * 8.0), -0.125, x);
}
static INLINE double scale(double x, double power) {
  const long long n = (int)::floor(power > 2000.0 ? 2000.0 : power > -2000.0 ? power : -2000.0);
  if (n < -1022) return 0.0;
  return x * as_float64((n / 2 + 1023) << 52) * as_float64((n - n / 2 + 1023) << 52);
}
""".replace("EIGHTHS", ", ".join(float(entry).hex() for entry in EIGHTHS))


def source(program: Lowered) -> str:
    """Members for a struct: ``refill``, ``steps`` (a whole round) and ``review``, of a cell's slots."""
    nodes = (graph.nodes[index] for graph in program.graphs.values() for index in graph.live())
    details = [node.detail for node in nodes if node.op in ("table", "call")]
    products = dict.fromkeys(detail for detail in details if isinstance(detail, Product))
    tables = [d for d in details if isinstance(d, Table)] + [p.table for p in products if p.table]
    fma = program.graphs["step"].target.fma
    functions = [
        _HELPERS,
        *map(_table, dict.fromkeys(tables)),
        *(_product(p, fma) for p in products),
    ]
    for name, graph in program.graphs.items():
        if name == "step":
            step = inlined(graph, program.graphs)
            head, lines = "steps(double* __restrict__ m)", _round(program, step)
        elif name in ("refill", "review"):
            head, lines = f"{name}(double* __restrict__ m)", _in_place(program, graph, _slot)
        else:
            head, lines = f"{name}(Word* __restrict__ m)", _in_place(program, graph, _argument)
        functions.append("\n".join([f"static APART void {head} {{", *lines, "}"]))
    return "\n".join(functions)


def _name(routine: str | Table | Product) -> str:
    if isinstance(routine, str):
        return routine
    return type(routine).__name__ + hashlib.sha256(repr(routine).encode()).hexdigest()[:16]


def _table(table: Table) -> str:
    kind, bits = _type(table.dtype), np.dtype(f"int{8 * table.dtype.itemsize}")
    entries = ", ".join(_literal(value, bits) for value in table.values.view(bits))
    entry = f"as_{table.dtype.name}(table[i])" if table.dtype.kind == "f" else "table[i]"
    body = f"static const {_type(bits)} table[] = {{{entries}}};\nreturn {entry};"
    return f"static INLINE {kind} {_name(table)}(int i) {{\n{body}\n}}"


def _product(product: Product, fma: bool) -> str:
    member, at = (
        _member(product.dtype),
        f"{product.first} + i * {product.down} + j * {product.along}",
    )
    entry = f"{_name(product.table)}({at})" if product.table else f"m[{at}].{member}"
    x, fused = f"frame[j].{member}", f"::fma{'f' * (product.dtype == F32)}"
    total = f"{fused}({entry}, {x}, total)" if fma else f"total + {entry} * {x}"
    return f"""static APART void {_name(product)}(Word* __restrict__ frame, const Word* m) {{
  for (int i = 0; i < {product.rows}; i++) {{
    {_type(product.dtype)} total = 0;
    for (int j = 0; j < {product.columns}; j++) total = {total};
    frame[{product.columns} + i].{member} = total;
  }}
}}"""


def _frame_size(program: Lowered, callee: str | Product) -> int:
    if isinstance(callee, Product):
        return callee.columns + callee.rows
    return 1 + max(program.graphs[callee].stores)


def _type(dtype: np.dtype) -> str:
    if dtype not in _TYPES:
        raise Unsupported(dtype.name)
    return _TYPES[dtype]


def _member(dtype: np.dtype) -> str:
    return "bool_" if dtype == BOOL else dtype.name


def _slot(slot: int, dtype: np.dtype) -> str:
    return f"m[{slot * TILE}]"


def _argument(slot: int, dtype: np.dtype) -> str:
    return f"m[{slot}].{_member(dtype)}"


def _in_place(program: Lowered, graph: Graph, place: Callable[..., str]) -> Iterator[str]:
    yield from _values(program, graph, place)
    for slot, value in graph.stores.items():
        yield f"{place(slot, graph.dtype(value))} = v{value};"


def _round(program: Lowered, graph: Graph) -> Iterator[str]:
    """The slots that a step uses stay in registers for the whole round."""
    loads = (graph.nodes[index] for index in graph.live())
    used = {node.detail: node.dtype for node in loads if node.op == "load"}
    used |= {slot: graph.dtype(value) for slot, value in graph.stores.items()}
    for slot, dtype in used.items():
        # A flag read as a double would be compared in float64 again at every step.
        read = "as_int64" if dtype == BOOL else ""
        yield f"{_type(dtype)} s{slot} = {read}({_slot(slot, dtype)});"
    yield f"#pragma unroll 1\nfor (int step = 0; step < {program.steps}; step++) {{"
    yield from _in_place(program, graph, lambda slot, _: f"s{slot}")
    yield "}"
    for slot in graph.stores:
        yield f"{_slot(slot, used[slot])} = s{slot};"


def _values(program: Lowered, graph: Graph, place: Callable[..., str]) -> Iterator[str]:
    live = graph.live()
    called = {graph.nodes[i].detail for i in live if graph.nodes[i].op == "call"}
    if called:
        yield f"Word frame[{max(_frame_size(program, callee) for callee in called)}];"
    for index in live:
        node = graph.nodes[index]
        if node.op == "call":
            for slot, arg in enumerate(node.args):
                yield f"frame[{slot}].{_member(graph.dtype(arg))} = v{arg};"
            matrix = ", (const Word*)m" * isinstance(node.detail, Product)
            yield f"{_name(node.detail)}(frame{matrix});"
            continue
        if node.op == "constant":
            value = _literal(graph.constants[index], node.dtype)
        elif node.op == "load":
            value = place(node.detail, node.dtype)
        else:
            value = _expression(node)
        yield f"const {_type(node.dtype)} v{index} = {value};"


def _literal(value: Number, dtype: np.dtype) -> str:
    if dtype.kind != "f":
        return f"({_type(dtype)}){int(value) % 2**64}ULL"
    if np.isfinite(value):
        return float(value).hex() + "f" * (dtype == F32)
    bits = I32 if dtype == F32 else I64
    return f"as_{dtype.name}({_literal(dtype.type(value).view(bits), bits)})"


def _expression(node: Node) -> str:
    op, dtype, args = node.op, node.dtype, [f"v{arg}" for arg in node.args]
    if op == "result":
        return f"frame[{node.detail}].{_member(dtype)}"
    if op == "table":
        return f"{_name(node.detail)}({args[0]})"
    if op in ("convert", "seldom"):
        return f"({_type(dtype)}){args[0]}"
    if op == "bitcast":
        return f"as_{dtype.name}({args[0]})"
    if op == "select":
        return "{} ? {} : {}".format(*args)
    if op == "neg":
        return f"-{args[0]}"
    if dtype.kind == "i" and op in _WRAPPING:
        return f"({_type(dtype)})((unsigned long long){args[0]} {_WRAPPING[op]} {args[1]})"
    if op in _INFIX:
        return f" {_INFIX[op]} ".join(args)
    if op in ("lookup", "reduce", "scale"):
        return f"{op}({', '.join(args)})"
    if dtype.kind == "f" and (name := _EXACT.get(op) or LIBM.get(op)):
        return f"::{name}{'f' * (dtype == F32)}({', '.join(args)})"
    raise Unsupported(f"{op} of {dtype}")

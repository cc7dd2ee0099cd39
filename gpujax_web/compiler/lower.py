"""Lowering: rewrites a graph in the operations that a machine has, and fixes every rounding.

After this, a code generator has no choices left: it may neither fuse nor reorder anything.
"""

from __future__ import annotations

import collections
import math

import numpy as np

from gpujax_web.compiler.elementary import FUNCTIONS
from gpujax_web.compiler.graph import COMPARISONS, LIBM, Graph, Node, Target, Term, Unsupported

# Operations that can magnify the last bit: they jump, or their domain has an edge beyond which is NaN.
_JUMPS = {*COMPARISONS, "floor", "ceil", "rem", "bitcast"}
_EDGES = {"sqrt", "log", "own_log", "log2", "log1p", "pow", "asin", "acos", "acosh", "atanh"}
_EXACTLY = {"div": "quotient", "mul": "product"}  # neither shares a reciprocal, nor is fused
_PLAINLY = {exact: plain for plain, exact in _EXACTLY.items()}


def protect_rounding(graph: Graph, varying: set[int]) -> None:
    """Mark, in place, all that leads to a jump or a domain's edge for IEEE 754 rounding.

    Such a quotient shares no reciprocal and such a product is not fused, so that 49 / 49 is 1.
    Powers and logarithms of parameters get the C library's rounding there too, so that 10**2 is 100.
    What depends on the ``varying`` slots meets such a tie only by coincidence.
    """
    nodes, live = graph.nodes, graph.live()
    varying_values = set[int]()
    for index in live:
        op, _, args, slot = nodes[index]
        if (op == "load" and slot in varying) or varying_values.intersection(args):
            varying_values.add(index)
    exact = set[int]()
    for index in reversed(live):
        node = nodes[index]
        op, dtype, args, _ = node
        if index in exact and dtype.kind == "f":
            if f"libm_{op}" in LIBM and index not in varying_values:
                nodes[index] = node._replace(op=f"libm_{op}")
            elif op in _EXACTLY:
                nodes[index] = node._replace(op=_EXACTLY[op])
        truncates = op == "convert" and dtype.kind != "f"
        if index in exact or op in _JUMPS or op in _EDGES or truncates:
            exact.update(args)


def lower(graph: Graph, target: Target) -> Graph:
    """Return the live part of the graph, in operations that the target has."""
    out, new = Graph(target), dict[int, int]()
    for index in graph.live():
        node = graph.nodes[index]
        if node.op == "constant":
            new[index] = out.constant(graph.constants[index], node.dtype)
        else:
            new[index] = _expanded(out, node._replace(args=tuple(new[arg] for arg in node.args)))
    out.stores = {slot: new[value] for slot, value in graph.stores.items()}
    return _finish(out)


def _expanded(out: Graph, node: Node) -> int:
    """Add the node to ``out``, expanding an elementary function or a quotient into arithmetic."""
    if node.op in ("load", "call", "result", "table", "peek"):
        return out.add(node)
    if node.op == "link":
        raise Unsupported("use of a matrix other than in a product")
    if node.op == "libm_log" and out.constants.get(node.args[0], 0) > 0:
        # A GPU's library could round it otherwise.
        return out.constant(math.log(out.constants[node.args[0]]), node.dtype)
    if node.op in FUNCTIONS:
        return FUNCTIONS[node.op](*(Term(out, arg) for arg in node.args)).index
    if node.op == "div":
        return out.apply("mul", node.args[0], out.reciprocal(node.args[1]))
    return out.apply(node.op, *node.args, dtype=node.dtype)


def _finish(graph: Graph) -> Graph:
    """Return the graph with multiply-adds fused, and with maxima and minima as selections."""
    live, out, new = graph.live(), Graph(graph.target), dict[int, int]()
    fusible = _fusible(graph, live) if graph.target.fma else set()
    for index in live:
        node = graph.nodes[index]
        args = [new[arg] for arg in node.args]
        if node.op == "constant":
            new[index] = out.constant(graph.constants[index], node.dtype)
        elif node.op in ("max", "min"):
            new[index] = _extreme(out, node.op, *args)
        elif node.op in ("add", "sub") and (products := fusible.intersection(node.args)):
            new[index] = _fused(out, node.op, args, node.args.index(max(products)))
        else:
            op = _PLAINLY.get(node.op, node.op)
            new[index] = out.add(Node(op, node.dtype, tuple(args), node.detail))
    out.stores = {slot: new[value] for slot, value in graph.stores.items()}
    return out


def _fusible(graph: Graph, live: list[int]) -> set[int]:
    """Return the real products that have only one use, so that fusing them saves an operation."""
    uses = collections.Counter(arg for index in live for arg in graph.nodes[index].args)
    uses.update(graph.stores.values())
    nodes = graph.nodes
    return {i for i in live if nodes[i].op == "mul" and nodes[i].dtype.kind == "f" and uses[i] == 1}


def _fused(out: Graph, op: str, args: list[int], product: int) -> int:
    """Return the sum or difference of ``args`` as a fused multiply-add. ``args[product]`` is a product."""
    a, b = out.nodes[args[product]].args
    c = args[1 - product]
    if op == "sub" and product == 1:  # c - a * b
        a = out.apply("neg", a)
    elif op == "sub":  # a * b - c
        c = out.apply("neg", c)
    return out.apply("fma", a, b, c)


def _extreme(out: Graph, op: str, *args: int) -> int:
    """Return the maximum or minimum, which in JAX is NaN if either argument is."""
    a, b = sorted(args, key=lambda value: value not in out.constants)
    result = out.apply("select", out.apply("gt" if op == "max" else "lt", a, b), a, b)
    if out.dtype(a).kind != "f" or not np.isnan(out.constants.get(a, np.nan)):
        return result
    return out.apply("select", out.apply("ne", a, a), a, result)

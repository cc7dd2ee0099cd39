"""Rewrites a graph in the operations that a machine has, and settles every rounding.

After this, a renderer has no choices left: it may neither fuse nor reorder anything.
"""

from __future__ import annotations

import collections
import math

import numpy as np

from gpujax_web.compiler.elementary import FUNCTIONS
from gpujax_web.compiler.graph import COMPARISONS, LIBM, Graph, Node, Target, Term, Unsupported

# Operations that can make much of the last bit: they jump, or have an edge beyond which lies NaN.
_JUMPS = {*COMPARISONS, "floor", "ceil", "rem", "bitcast"}
_EDGES = {"sqrt", "log", "log2", "log1p", "pow", "asin", "acos", "acosh", "atanh"}
_EXACTLY = {"div": "quotient", "mul": "product"}  # neither shares a reciprocal, nor is fused
_PLAINLY = {exact: plain for plain, exact in _EXACTLY.items()}


def guard(graph: Graph, varying: set[int]) -> None:
    """Round as IEEE 754 does in all that leads to a jump or an edge, so that 49 / 49 is 1.

    Powers and logarithms of parameters get the C library's rounding there too, so that 10**2 is 100.
    What depends on the ``varying`` slots meets such a tie only by chance.
    """
    nodes, live, moving, exact = graph.nodes, graph.live(), set[int](), set[int]()
    for index in live:
        op, _, args, slot = nodes[index]
        if slot in varying if op == "load" else moving.intersection(args):
            moving.add(index)
    for index in reversed(live):
        op, dtype, args, _ = node = nodes[index]
        if index in exact and dtype.kind == "f":
            if f"libm_{op}" in LIBM and index not in moving:
                nodes[index] = node._replace(op=f"libm_{op}")
            elif op in _EXACTLY:
                nodes[index] = node._replace(op=_EXACTLY[op])
        if (
            index in exact
            or op in _JUMPS
            or op in _EDGES
            or (op == "convert" and dtype.kind != "f")
        ):
            exact.update(args)


def lower(graph: Graph, target: Target) -> Graph:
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
    """The node, with an elementary function or a quotient written out."""
    if node.op in ("load", "call", "result", "table", "peek"):
        return out.add(node)
    if node.op == "link":
        raise Unsupported("use of a matrix other than in a product")
    if node.op == "libm_log" and out.constants.get(node.args[0], 0) > 0:
        # A card's library could round it otherwise.
        return out.constant(math.log(out.constants[node.args[0]]), node.dtype)
    if node.op in FUNCTIONS:
        return FUNCTIONS[node.op](*(Term(out, arg) for arg in node.args)).index
    if node.op == "div":
        return out.apply("mul", node.args[0], out.reciprocal(node.args[1]))
    return out.apply(node.op, *node.args, dtype=node.dtype)


def _finish(graph: Graph) -> Graph:
    """Fuse products into sums, and write maxima and minima as choices."""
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
    """The real products that have only one use, so that fusing them saves an operation."""
    uses = collections.Counter(arg for index in live for arg in graph.nodes[index].args)
    uses.update(graph.stores.values())
    nodes = graph.nodes
    return {i for i in live if nodes[i].op == "mul" and nodes[i].dtype.kind == "f" and uses[i] == 1}


def _fused(out: Graph, op: str, args: list[int], product: int) -> int:
    """The sum or difference of ``args``, of which number ``product`` is one."""
    (a, b), c = out.nodes[args[product]].args, args[1 - product]
    if op == "sub":
        a, c = (out.apply("neg", a), c) if product else (a, out.apply("neg", c))
    return out.apply("fma", a, b, c)


def _extreme(out: Graph, op: str, *args: int) -> int:
    """The maximum or minimum, which in JAX is NaN if either argument is."""
    a, b = sorted(args, key=lambda value: value not in out.constants)
    result = out.apply("select", out.apply("gt" if op == "max" else "lt", a, b), a, b)
    if out.dtype(a).kind != "f" or not np.isnan(out.constants.get(a, np.nan)):
        return result
    return out.apply("select", out.apply("ne", a, a), a, result)

"""Fits a lowered step to its use. No operation is changed, so every result stays the same to the bit."""

from __future__ import annotations

import collections
import copy
from collections.abc import Mapping

from gpujax_web.compiler.graph import BOOL, Graph, Node, Product

# Nodes. Calls cost such a graph a tenth, and a larger one is slow to compile without them.
_SMALL = 4000
_LOGIC = ("select", "and", "or", "xor")


def _copied(out: Graph, graph: Graph, index: int, new: Mapping[int, int]) -> int:
    node = graph.nodes[index]
    if node.op == "constant":
        return out.constant(graph.constants[index], node.dtype)
    args = tuple(new[arg] for arg in node.args)
    if node.op in _LOGIC:  # which fold where a flag is known
        return out.apply(node.op, *args, dtype=node.dtype)
    return out.add(node._replace(args=args))


def _applied(out: Graph, callee: Graph, part: list[int], args: list[int]) -> dict[int, int]:
    """The values in ``out`` of part of a subroutine."""
    new = dict[int, int]()
    for index in part:
        op, _, _, slot = callee.nodes[index]
        new[index] = args[slot] if op == "load" else _copied(out, callee, index, new)
    return new


def assuming(graph: Graph, slot: int) -> Graph:
    """For cells in which the flag in ``slot`` is set."""
    out, new, flag = Graph(graph.target), dict[int, int](), Node("load", BOOL, detail=slot)
    for index in graph.live():
        known = graph.nodes[index] == flag
        new[index] = out.constant(True, BOOL) if known else _copied(out, graph, index, new)
    for place, value in graph.stores.items():
        node = out.nodes[new[value]]
        if (node.op, node.detail) != ("load", place):
            out.stores[place] = new[value]
    return out


def is_small(graph: Graph, library: Mapping[str, Graph], limit: int = _SMALL) -> bool:
    """Whether it stays under ``limit`` nodes with its subroutines written in place."""
    callees = [graph.nodes[i].detail for i in graph.live() if graph.nodes[i].op == "call"]
    if not all(callee in library for callee in callees):
        return False
    nodes = [library[callee].nodes[i] for callee in callees for i in library[callee].live()]
    return len(graph.live()) + len(nodes) < limit and all(node.op != "call" for node in nodes)


def inlined(graph: Graph, library: Mapping[str, Graph]) -> Graph:
    """With its calls written in place, if it is small."""
    if not is_small(graph, library):
        return graph
    out, new = Graph(graph.target), dict[int, int]()
    results: dict[int, dict[int, int]] = {}
    for index in graph.live():
        op, _, args, detail = graph.nodes[index]
        if op == "call":
            callee = library[detail]
            values = _applied(out, callee, callee.live(), [new[arg] for arg in args])
            results[index] = {slot: values[value] for slot, value in callee.stores.items()}
        elif op == "result":
            new[index] = results[args[0]][detail]
        else:
            new[index] = _copied(out, graph, index, new)
    out.stores = {slot: new[value] for slot, value in graph.stores.items()}
    return out


def sharing(graph: Graph, library: Mapping[str, Graph]) -> tuple[Graph, dict[str, Graph]]:
    """What the graph would compute again after its last call becomes further results of that call.

    Also returns the library with those results.
    """
    calls = [index for index in graph.live() if graph.nodes[index].op == "call"]
    if not calls or (name := graph.nodes[calls[-1]].detail) not in library:
        return graph, dict(library)
    callee, given, fixed = copy.copy(library[name]), graph.nodes[calls[-1]].args, unchanging(graph)
    known, twins = {graph.nodes[index]: index for index in graph.live()}, dict[int, int]()
    for index in callee.live():
        node = callee.nodes[index]
        if node.op == "load":
            twins[index] = given[node.detail]
        elif node.op != "call" and all(arg in twins for arg in node.args):
            node = node._replace(args=tuple(twins[arg] for arg in node.args))
            if node in known:
                twins[index] = known[node]
    shared = {
        twin: index for index, twin in twins.items() if twin > calls[-1] and twin not in fixed
    }
    out, new, callee.stores = Graph(graph.target), dict[int, int](), dict(callee.stores)
    for index in graph.live():
        if index in shared:
            slot = max(callee.stores) + 1
            callee.stores[slot] = shared[index]
            new[index] = out.add(Node("result", graph.dtype(index), (new[calls[-1]],), slot))
        else:
            new[index] = _copied(out, graph, index, new)
    out.stores = {slot: new[value] for slot, value in graph.stores.items()}
    return out, {**library, name: callee}


def unchanging(graph: Graph, slots: set[int] | None = None) -> set[int]:
    """The values that depend only on these slots; by default, on those that are never written."""
    found = set[int]()
    for index in graph.live():
        op, _, args, slot = graph.nodes[index]
        if op == "load":
            fixed = slot not in graph.stores if slots is None else slot in slots
        else:
            fixed = op != "call" and found.issuperset(args)
        if fixed:
            found.add(index)
    return found


def with_own_callees(name: str, graph: Graph, library: Mapping[str, Graph]) -> dict[str, Graph]:
    """``graph``, after a copy of each of its subroutines that does only what it must do every time.

    A copy leaves out the results that are not used. What it would compute from parameters alone, it
    is given as further arguments.
    """
    live, fixed = graph.live(), unchanging(graph)
    calls = collections.defaultdict[str, list[tuple[int, ...]]](list)
    for node in (graph.nodes[index] for index in live):
        if node.op == "call" and isinstance(node.detail, str):
            calls[node.detail].append(node.args)
    used: dict[str, set[int]] = {callee: set() for callee in calls}
    while True:  # a result may be used only by an argument that only it needs
        parts = {c: _Split(library[c], used[c], calls[c], fixed) for c in calls}
        out = _calling(graph, name, parts)
        found: dict[str, set[int]] = {callee: set() for callee in calls}
        for node in (out.nodes[index] for index in out.live()):
            if node.op == "result" and isinstance(callee := out.nodes[node.args[0]].detail, str):
                found[callee.removeprefix(f"{name}_")].add(node.detail)
        if found == used:
            return {f"{name}_{c}": part.rest for c, part in parts.items() if used[c]} | {name: out}
        used = found


def _calling(graph: Graph, name: str, parts: Mapping[str, _Split]) -> Graph:
    out, new = Graph(graph.target), dict[int, int]()
    for index in graph.live():
        node = graph.nodes[index]
        if node.op == "call" and node.detail in parts:
            args = parts[node.detail].arguments(out, [new[arg] for arg in node.args])
            new[index] = out.add(node._replace(args=args, detail=f"{name}_{node.detail}"))
        else:
            new[index] = _copied(out, graph, index, new)
    out.stores = {slot: new[value] for slot, value in graph.stores.items()}
    return out


class _Split:
    """A subroutine, as what follows from its ``steady`` arguments and the ``rest``."""

    def __init__(
        self, callee: Graph, results: set[int], calls: list[tuple[int, ...]], fixed: set[int]
    ) -> None:
        columns = enumerate(zip(*calls, strict=True))
        steady = {slot for slot, values in columns if len({*values}) == 1 and values[0] in fixed}
        self.whole = whole = Graph(callee.target)
        whole.nodes, whole.constants = callee.nodes, callee.constants
        whole.stores = {slot: callee.stores[slot] for slot in sorted(results)}
        live, fixed = whole.live(), unchanging(whole, steady)
        self.early = [index for index in live if index in fixed]
        needed = {arg for index in live if index not in fixed for arg in whole.nodes[index].args}
        needed.update(whole.stores.values())
        self.given = [i for i in self.early if i in needed and whole.nodes[i].args]
        self.rest, new = Graph(callee.target), dict[int, int]()
        for slot, index in enumerate(self.given, len(calls[0])):
            new[index] = self.rest.add(Node("load", whole.dtype(index), detail=slot))
        for index in live:
            if index not in fixed or not whole.nodes[index].args:
                new[index] = _copied(self.rest, whole, index, new)
        self.rest.stores = {slot: new[value] for slot, value in whole.stores.items()}
        self.read = set[int]()
        for node in (self.rest.nodes[index] for index in self.rest.live()):
            if node.op == "load":
                self.read.add(node.detail)
            elif isinstance(node.detail, Product) and not node.detail.table:
                self.read.update(node.detail.places)

    def arguments(self, caller: Graph, given: list[int]) -> tuple[int, ...]:
        """For the rest, from those for the whole. One that it does not read is 0."""
        new = _applied(caller, self.whole, self.early, given)
        kept = (v if slot in self.read else caller.like(0, v) for slot, v in enumerate(given))
        return *kept, *(new[index] for index in self.given)

"""Finds the loops over species in a graph of scalars: parts that are the same but for their operands.

No operation is changed, so every result stays the same to the bit.
"""

from __future__ import annotations

import collections
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeAlias

from gpujax_web.compiler.graph import Graph
from gpujax_web.compiler.order import IN_MEMORY

# Values to compute, for each turn. All turns have the same operations, and none needs another's values.
Loop: TypeAlias = list[list[int]]

_ALIKE = 12  # values, or turns, from which a loop is shorter and no slower
_SHARED = 16  # users, from which a value is taken to belong to no one species


def _repeated(graph: Graph, values: Sequence[int]) -> set[int]:
    """Those that are computed as many others are, at the same depth. A sum's terms are; the sum is not."""
    nodes, depth = graph.nodes, dict[int, int]()
    users = collections.Counter(arg for value in values for arg in set(nodes[value].args))
    levels = collections.defaultdict[int, list[int]](list)
    for value in values:
        depth[value] = 1 + max((depth.get(arg, 0) for arg in nodes[value].args), default=0)
        levels[depth[value]].append(value)
    kinds = dict[int, int]()  # by the first of its kind
    for level in sorted(levels):
        found = collections.defaultdict[Hashable, list[int]](list)
        for value in levels[level]:
            op, dtype, args, _ = nodes[value]
            if op != "call" and op not in IN_MEMORY and users[value] < _SHARED:
                found[op, dtype, *map(kinds.get, args)].append(value)
        for alike in found.values():
            if len(alike) >= _ALIKE:
                kinds |= dict.fromkeys(alike, alike[0])
    return set(kinds)


def _parts(graph: Graph, values: list[int]) -> Iterator[list[int]]:
    """The groups of these values that none of them joins."""
    leader = {value: value for value in values}

    def root(value: int) -> int:
        while leader[value] != value:
            leader[value] = leader[leader[value]]
            value = leader[value]
        return value

    for value in values:
        for arg in graph.nodes[value].args:
            if arg in leader:
                leader[root(value)] = root(arg)
    parts = collections.defaultdict[int, list[int]](list)
    for value in values:
        parts[root(value)].append(value)
    return iter(parts.values())


def _form(graph: Graph, part: list[int]) -> Hashable:
    nodes, places = graph.nodes, {value: place for place, value in enumerate(part)}
    return tuple(
        nodes[value]._replace(args=())
        + tuple(places.get(a, (nodes[a].op == "load", nodes[a].dtype)) for a in nodes[value].args)
        for value in part
    )


def found(graph: Graph, values: Sequence[int]) -> list[Loop]:
    """Some of a graph's values, in an order that computes them. What does not repeat has one turn."""
    nodes, repeated, phase = graph.nodes, _repeated(graph, values), dict[int, int]()
    phases = collections.defaultdict[int, list[int]](list)  # the odd ones hold what is repeated
    for value in values:
        least = max((phase.get(arg, 0) for arg in nodes[value].args), default=0)
        phase[value] = least + (least % 2 != (value in repeated))
        if nodes[value].op not in IN_MEMORY:
            phases[phase[value]].append(value)
    loops = list[Loop]()
    for number, own in sorted(phases.items()):
        alike = collections.defaultdict[Hashable, Loop](list)
        for part in _parts(graph, own) if number % 2 else [own]:
            alike[_form(graph, part) if number % 2 else 0].append(part)
        for loop in alike.values():
            loops += [loop] if len(loop) >= _ALIKE else ([part] for part in loop)
    return loops

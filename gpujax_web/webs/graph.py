"""Reads who eats whom from a NetworkX graph, without importing NetworkX."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Protocol

import numpy as np

from gpujax_web.model import checks, limits
from gpujax_web.webs import sheet
from gpujax_web.webs.reading import Reading, is_bookkeeping

Data = Mapping[str, object]


class Graph(Protocol):
    """The methods of a NetworkX graph that are used here."""

    def is_directed(self) -> bool: ...
    def nodes(self, data: bool) -> Iterable[tuple[Hashable, Data]]: ...
    def edges(self, data: bool) -> Iterable[tuple[Hashable, Hashable, Data]]: ...


def _names(nodes: Mapping[Hashable, Data]) -> list[str]:
    """Return the nodes' names. GraphML and igraph number their nodes, and keep names as attributes."""
    names = [*map(sheet.clean, map(str, nodes))]
    if all(name.removeprefix("n").isdecimal() for name in names):
        for key in ("name", "label", "Label"):
            if all(data.get(key) for data in nodes.values()):
                return [sheet.clean(str(data[key])) for data in nodes.values()]
    return names


def read(graph: Graph, arrows: str, reading: Reading) -> tuple[list[str], np.ndarray]:
    """Return a graph's species, and a boolean matrix of who eats whom, with consumers in its rows."""
    if arrows not in ("to_consumer", "to_resource"):
        raise ValueError(f"arrows must be 'to_consumer' or 'to_resource', not {arrows!r}.")
    if not hasattr(graph, "is_directed"):
        raise TypeError(
            f"Expected a NetworkX graph, not {type(graph).__name__}. Read a file with networkx.read_gml, "
            "read_graphml or read_pajek."
        )
    if not graph.is_directed():
        raise ValueError(
            "The graph is undirected, so it does not say who eats whom. Pass a DiGraph."
        )
    nodes = dict(graph.nodes(data=True))
    limits.within("species", len(nodes))
    names = checks.names("species", _names(nodes))
    index = {node: k for k, node in enumerate(nodes)}
    adjacent = np.zeros((len(names), len(names)), bool)
    for tail, head, data in graph.edges(data=True):
        i, j = index[tail], index[head]
        weight = data.get("weight", 1)
        edge = f"{names[i]} → {names[j]}"
        if checks.number(f"The weight of {edge}", weight, at_least=0):
            adjacent[i, j] = True
        else:
            reading.leave_out("for a weight of 0", edge)
    kept = [k for k, name in enumerate(names) if not is_bookkeeping(name)]
    reading.leave_out("as bookkeeping (rename any real species)", *filter(is_bookkeeping, names))
    adjacent = adjacent[np.ix_(kept, kept)]
    if not adjacent.any():
        raise ValueError("The graph has no links between species. Add its edges first.")
    return [names[k] for k in kept], adjacent.T if arrows == "to_consumer" else adjacent

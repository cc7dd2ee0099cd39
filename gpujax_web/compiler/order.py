"""The order in which to compute a graph's values, and which of them can be skipped."""

from __future__ import annotations

import collections
from typing import NamedTuple

from gpujax_web.compiler.graph import Graph

IN_MEMORY = ("load", "constant", "result")  # read when they are used, so they hold no register


def depth_first(graph: Graph) -> list[int]:
    """Each value when it is first needed, or as soon as computing it would free a register.

    JAX's own order does one operation for every species, and then the next. This one finishes a species.
    """
    nodes, live = graph.nodes, graph.live()
    users = collections.defaultdict[int, list[int]](list)
    for index in live:
        for arg in set(nodes[index].args):
            users[arg].append(index)
    waiting = {index: len(users[index]) for index in live}
    done = {index: None for index in live if not nodes[index].args}

    def compute(index: int) -> None:
        due = [index]
        while due:
            index = due.pop()
            if index in done:
                continue
            done[index], args = None, set(nodes[index].args)
            for arg in args:
                waiting[arg] -= 1
            if nodes[index].op == "call":
                done.update(dict.fromkeys(users[index]))
                continue
            for value in (*args, index):
                if waiting[value] == 1 and nodes[value].op not in IN_MEMORY:
                    last = next(user for user in reversed(users[value]) if user not in done)
                    if nodes[last].op != "call" and all(a in done for a in nodes[last].args):
                        due.append(last)

    calls = [index for index in live if nodes[index].op == "call"]
    for root in (*calls, *sorted(graph.stores.values())):
        path = [root]
        while path:
            missing = [arg for arg in nodes[path[-1]].args if arg not in done]
            if missing:
                path += sorted(missing, reverse=True)
            else:
                compute(path.pop())
    return list(done)


class Run(NamedTuple):
    """Values to compute in a row. If there is a ``flag``, only lanes in which it is set use them."""

    values: list[int]
    flag: int | None = None


def in_runs(graph: Graph, order: list[int], kept: set[int]) -> list[Run]:
    """The order, with all that is chosen only under a seldom flag drawn together, except ``kept``."""
    nodes, runs = graph.nodes, [Run([index]) for index in order]
    for flag in (index for index in order if nodes[index].op == "seldom"):
        choices = {i for i in order if nodes[i].op == "select" and nodes[i].args[0] == flag}
        later, needed, skipped = _following(graph, runs, choices), {*graph.stores.values()}, []
        for run in reversed(runs):
            (index, *_), node = run.values, nodes[run.values[0]]
            free = run.flag is None and node.op not in (*IN_MEMORY, "call", "seldom")
            if index in choices:
                needed.update(node.args[::2])
            elif free and not (index in needed or index in later or index in kept):
                skipped.append(index)
            else:
                needed.update(arg for value in run.values for arg in nodes[value].args)
        if skipped:
            moved = _following(graph, runs, {*skipped})
            end = 1 + max(k for k, run in enumerate(runs) if run.values[0] in (flag, skipped[0]))
            before = [run for run in runs[:end] if run.values[0] not in moved]
            waiting = moved.difference(skipped)
            after = [run for run in runs[:end] if run.values[0] in waiting]
            runs = [*before, Run(skipped[::-1], flag), *after, *runs[end:]]
    return runs


def _following(graph: Graph, runs: list[Run], values: set[int]) -> set[int]:
    """These values, and the whole of every run that depends on them."""
    found = set(values)
    for run in runs:
        if any(arg in found for index in run.values for arg in graph.nodes[index].args):
            found.update(run.values)
    return found
